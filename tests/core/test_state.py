import math

import numpy as np
import pytest
import torch

import torchpt as tp


def test_lists_become_a_double_precision_state_whose_axes_broadcast():
    state = tp.State([[0.6], [0.8j]], [[[0.5]], [[1.0]]])
    assert state.phi.shape == (2, 2, 1)
    expected = torch.tensor([[0.18, -0.24j], [0.24j, 0.32]], dtype=torch.complex128)
    torch.testing.assert_close(state[0].density_matrix(), expected)
    assert state.to("cpu", torch.complex64).sigma.dtype == torch.complex64


@pytest.mark.parametrize(
    ("phi", "sigma", "message"),
    [
        (np.ones((3, 2)), np.eye(2), "not orthonormal"),
        (np.eye(3, 2), np.diag([2, 1]), r"outside \[0, 1\]"),
        (np.eye(3, 2), np.diag([-0.1, 1]), r"outside \[0, 1\]"),
        (np.eye(3, 2), [[0.5, 0.1], [0, 0.5]], "not Hermitian"),
        (np.eye(3, 2), np.eye(3), r"\(\.\.\., N, N\)"),
        (np.eye(3, 2), np.diag([math.nan, 1]), "NaN"),
        (np.stack([np.eye(3, 2)] * 2), np.stack([np.eye(2)] * 3), "do not broadcast"),
        ("orbitals", np.eye(2), "must be a number"),
    ],
)
def test_what_is_not_a_state_is_refused(phi, sigma, message):
    with pytest.raises(ValueError, match=message):
        tp.State(phi, sigma)
