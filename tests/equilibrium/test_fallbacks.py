"""A thermal state that is not quite the one asked for says so, and still adds up."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.crystals import aluminium, atoms, crystal, ground, silicon
from tests.hamiltonian.tools import close, measure
from tests.systems import double
from torchpt.equilibrium import solve


def test_each_member_that_is_warmed_has_its_beta_and_its_warning():
    hamiltonian = crystal(atoms("Al", np.diag([13, 13.02, 13.04]), [(0, 0, 0)]), 1.2)
    with pytest.warns(tp.InputWarning, match="beta=1000") as caught:
        state = tp.thermal_state(hamiltonian, [3, 2, 3, 3], [math.inf, math.inf, 200, math.inf])
    assert state.beta.tolist() == [1000, math.inf, 200, 1000]
    assert [note.message.member for note in caught] == [0, 3]


def test_each_member_that_stalls_is_named(monkeypatch):
    monkeypatch.setattr(solve, "_SLACK", 1e-9)  # so that no stall is good enough
    with pytest.warns(tp.AccuracyWarning, match="has stalled") as caught:
        ground(crystal(silicon(), 1.5), [math.inf, 500.0])
    assert [note.message.member for note in caught] == [0, 1]


@pytest.mark.parametrize("spin", ["restricted", "polarized"])
@pytest.mark.parametrize("rank", [None, 6])
def test_the_electrons_add_up_when_the_rank_takes_every_wave(spin, rank):
    """The k-points have 6 waves or more, and the lift raises the levels above their padding."""
    bare, beta = crystal(aluminium(), 1.5, kpoints=3, spin=spin), double([[2.0], [6.0]])
    lift = double([0.0, 7.0])
    hamiltonian = bare + tp.Potential(lift[:, None].expand(2, math.prod(bare.fft)))
    with pytest.warns(tp.AccuracyWarning, match="cuts off levels.*Raise the cutoff"):
        state = tp.thermal_state(hamiltonian, 3, beta, rank, self_consistent=False)
    close(measure(hamiltonian, state, "density").mean((2, 3, 4)) * bare.volume, 3.0, 1e-10)
    close(state.mu.diff(), 7.0, 1e-10)
    heights = state.energies.flatten(2) - state.mu[..., None]
    filling = state.sigma.diagonal(dim1=-2, dim2=-1).real.flatten(2)
    close(filling, torch.sigmoid(-beta[..., None] * heights), 1e-10)


def test_mu_has_its_gradient_when_the_rank_takes_every_wave():
    hamiltonian, beta = crystal(aluminium(), 1.5, kpoints=3), double(3.0).requires_grad_()

    def mu(beta):
        with warnings.catch_warnings(action="ignore", category=tp.AccuracyWarning):
            return tp.thermal_state(hamiltonian, 3, beta, self_consistent=False).mu

    close(torch.autograd.grad(mu(beta), beta)[0], (mu(3.0001) - mu(2.9999)) / 2e-4, 1e-7)
