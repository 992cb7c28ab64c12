"""Gibbs states against the matrix exponential."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import hermitian

gibbs = partial(tp.thermal_state, statistics="boltzmann")
H0, W = (torch.as_tensor(hermitian(np.random.default_rng(seed), 6)) for seed in (0, 1))


def exact(h, beta):
    weights = torch.linalg.matrix_exp(-beta * h)
    return weights / weights.trace(), -weights.trace().real.log() / beta


def test_a_sweep_of_beta_has_trace_one_and_the_free_energy_as_mu():
    state = gibbs(tp.Hamiltonian.from_matrices(H0), beta=[0.01, 1.0, 8.0])
    for rho, mu, beta in zip(state.density_matrix(), state.mu, state.beta, strict=True):
        assert (rho - exact(H0, beta)[0]).abs().max() < 1e-10
        assert mu.item() == pytest.approx(exact(H0, beta)[1].item())


def test_a_degenerate_ground_level_is_filled_equally():
    turn = torch.linalg.qr(H0)[0]
    h = turn @ torch.tensor([2, 2, 2, 2.001, 3, 4], dtype=H0.dtype).diag() @ turn.mH
    state = gibbs(tp.Hamiltonian.from_matrices(h), beta=math.inf)
    assert (state.density_matrix() - turn[:, :3] @ turn[:, :3].mH / 3).abs().max() < 1e-10
    assert state.mu.item() == pytest.approx(2)


def test_a_rank_keeps_the_trace_and_warns_of_what_it_cuts():
    ladder = tp.Hamiltonian.from_matrices(np.diag(np.arange(60.0)))
    assert gibbs(ladder, beta=1.0).sigma.shape == (24, 24)  # exp(-23) is just above 1e-10
    with pytest.warns(tp.AccuracyWarning, match="rank=2 cuts off levels that would hold 0.14"):
        state = gibbs(ladder, beta=1.0, rank=2)
    assert state.sigma.diagonal().real.tolist() == pytest.approx([0.7310586, 0.2689414])


def test_a_mean_field_is_self_consistent_and_an_absorber_is_left_out():
    grid = tp.Grid(-4, 4, 12, periodic=False)
    terms = [tp.Kinetic(), tp.Potential(lambda x: x**2), tp.LocalField(lambda n: 3 * n)]
    hamiltonian = tp.Hamiltonian(grid, terms)
    rho = gibbs(hamiltonian + tp.Absorber(1.0, 1.0), beta=2.0).density_matrix()
    assert (rho - exact(hamiltonian.matrix(rho=rho), 2.0)[0]).abs().max() < 1e-9


@pytest.mark.parametrize("beta", [0.7, 9.0])
def test_gradients_in_h_beta_and_the_trace(beta):
    inputs = torch.tensor([0.2, beta, 0.8], dtype=torch.float64, requires_grad=True)
    strength, beta, trace = inputs
    state = gibbs(tp.Hamiltonian.from_matrices(H0 + strength * W), trace, beta)
    rho, free = exact(H0 + strength * W, beta)
    pairs = (state.density_matrix(), state.mu), (trace * rho, free + trace.log() / beta)
    losses = ((rho @ W).trace().real + mu for rho, mu in pairs)
    ours, theirs = (torch.autograd.grad(x, inputs, retain_graph=True)[0] for x in losses)
    assert (ours - theirs).abs().max() < 1e-7


def test_bad_input_is_refused():
    hamiltonian = tp.Hamiltonian.from_matrices(H0)
    with pytest.raises(ValueError, match="gives an orbital the occupation 2"):
        gibbs(hamiltonian, 2, math.inf)
    with pytest.raises(ValueError, match="beta is missing"):
        gibbs(hamiltonian, 2.0)
    with pytest.raises(ValueError, match="electrons is missing"):
        tp.thermal_state(hamiltonian, beta=1.0)
    with pytest.raises(ValueError, match="statistics is 'bose'"):
        tp.thermal_state(hamiltonian, 1, 1.0, statistics="bose")
