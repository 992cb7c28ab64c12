import numpy as np
import pytest

from torchpt.methods.tableaus import RADAU


def test_the_radau_scheme_has_order_four_and_integrates_to_order_nine():
    b, c = np.array(RADAU.weights), np.array(RADAU.nodes)
    a = np.array([[*row, *[0] * (len(c) - len(row))] for row in RADAU.rows])
    exactly = {"rel": 0, "abs": 5e-15}
    assert a.sum(1) == pytest.approx(c, **exactly)
    assert [b @ c**k for k in range(9)] == pytest.approx(1 / np.arange(1, 10), **exactly)
    trees = [b @ a @ c, b * c @ a @ c, b @ a @ c**2, b @ a @ a @ c]
    assert trees == pytest.approx([1 / 6, 1 / 8, 1 / 12, 1 / 24], **exactly)
