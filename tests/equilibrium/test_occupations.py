import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchpt.equilibrium.occupations import Reservoir


def fill(energies, count, beta):
    energies, count, beta, degeneracy_tolerance = (
        torch.tensor(x, dtype=torch.float64) for x in ([[energies]], [[count]], [beta], [1e-12])
    )
    occupations, mu = Reservoir(beta, count).fill(energies, degeneracy_tolerance)
    return occupations[0, 0], mu.item()


@given(
    st.lists(st.floats(-1e3, 1e3).map(lambda x: round(x, 2)), min_size=1, max_size=12),
    st.sampled_from([1e-6, 0.25, 1 / 3, 0.5, 0.9, 1.0]),
    st.sampled_from([1e-3, 1.0, 50.0, 1e5, 1e12, math.inf]),
)
def test_the_electrons_add_up_and_fill_from_below(energies, share, beta):
    occupations, _ = fill(energies, share * len(energies), beta)
    assert occupations.sum().item() == pytest.approx(share * len(energies), rel=1e-9)
    assert occupations.min() >= 0
    assert occupations.max() <= 1
    assert (occupations[torch.tensor(energies).argsort()].diff() <= 1e-15).all()


@pytest.mark.parametrize("beta", [60.0, 1e4, 1e9, math.inf])
def test_mu_in_a_gap_has_its_closed_form(beta):
    # One hole state balances three particle states when mu = 1/2 - log(3) / (2 beta).
    _, mu = fill([0.0, 1.0, 1.0, 1.0], 1, beta)
    assert mu == pytest.approx(0.5 - math.log(3) / (2 * beta), abs=1e-12)
