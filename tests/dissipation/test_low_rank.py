"""The Lindblad equation of large systems, whose rank follows the tolerance."""

import functools
import math

import numpy as np
import pytest
import scipy.sparse as sparse
import torch
from scipy.stats import poisson
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpt as tp
from tests.dissipation.models import Model, error, kerr, lowering, random_ket, solved
from torchpt.methods.dissipative.stepper import LowRank

TIMES = np.array([0, 0.5, 1, 1.3, 2, 3.0])


def run(hamiltonian, state, times=TIMES, **options):
    result = tp.propagate(hamiltonian, state, times, keep_states=True, **options)
    assert isinstance(result.method, LowRank)
    return result


@functools.cache
def exact_kerr(rate=0.8):
    return kerr(rate=rate).exact(TIMES)


def assert_physical(states, trace=1.0):
    tp.State(states.phi, states.sigma)
    unit = torch.eye(states.phi.shape[-1], dtype=states.phi.dtype)
    assert (states.phi.mH @ states.phi - unit).abs().max() < 1e-12
    weights = torch.linalg.eigvalsh(states.sigma)
    assert weights.min() > -1e-14
    assert (weights.sum(-1) - trace).abs().max() < 1e-12


def test_the_tolerance_sets_the_rank_and_covers_the_truncation():
    ranks = []
    for tolerance in 1e-3, 1e-6:
        result = run(*kerr().problem(), method=tp.Auto(tolerance))
        assert error(result.states, exact_kerr()) < 3 * tolerance
        assert_physical(result.states)
        discarded = result.invariants["discarded_weight"]
        assert discarded[0] == 0 < discarded[-1] < tolerance
        assert (discarded.diff() > -0.1 * tolerance).all()
        ranks.append(result.invariants["rank"])
    assert ranks[0][0] == ranks[1][0] == 1 < ranks[0].max() < ranks[1].max() < 20


def test_the_rank_falls_again():
    result = run(
        *kerr(rate=2.0, amplitude=3.0).problem(), [0, 1.5, 14], observables=["occupations"]
    )
    assert result.invariants["rank"][1] >= 5
    assert result.invariants["rank"][2] <= 2
    assert abs(result.final.density_matrix()[0, 0] - 1) < 3e-6
    weights = result.states.sigma.diagonal(0, -2, -1).real
    torch.testing.assert_close(result.observables["occupations"], weights)


def test_members_have_their_own_ranks_with_rates_down_to_zero():
    rates, a = [0.0, 1e-7, 0.8], lowering(130)
    observables = {"a": a, "purity": lambda state: (state.sigma.abs() ** 2).sum((-2, -1))}
    result = run(*kerr(rate=rates).problem(), observables=observables)
    exact = np.stack([exact_kerr(rate) for rate in rates])
    assert error(result.states, exact) < 3e-6
    assert_physical(result.states)
    ranks = result.invariants["rank"].amax(1)
    assert ranks[0] == 1 and ranks[1] < ranks[2]  # noqa: PT018
    mean = np.einsum("ij,btji->bt", a.toarray(), exact)
    assert abs(result.observables["a"].numpy() - mean).max() < 1e-5
    torch.testing.assert_close(result.observables["purity"], result.invariants["trace2"])


def test_sparse_complex_jumps_whose_rate_depends_on_time():
    rng, size = np.random.default_rng(0), 140

    def banded():
        entries = [random_ket(rng, size - abs(k)) * size**0.5 for k in (-2, 0, 1)]
        return sparse.diags_array(entries, offsets=(-2, 0, 1)).tocsr() / 3

    h0, ket = banded(), random_ket(rng, size)
    jumps = [(banded(), lambda t: 0.01 * torch.sin(2 * t) ** 2), (banded(), 1e-4)]
    model, times = Model((h0 + h0.conj().T).tocsr(), jumps, ket), TIMES[:4]
    result = run(*model.problem(), times, method=tp.Auto(1e-4))
    assert error(result.states, model.exact(times)) < 3e-4
    assert_physical(result.states)


class Largest(TorchDispatchMode):
    """Notes the most numbers in any dense tensor that is made."""

    numbers = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        dense = (x for x in tree_leaves(result) if getattr(x, "layout", None) == torch.strided)
        self.numbers = max([self.numbers, *(x.numel() for x in dense)])
        return result


def test_a_damped_oscillator_stays_coherent_and_forms_no_square_matrix():
    size, times = 3000, np.array([0, 0.02, 0.05])
    a, ket = lowering(size), np.zeros(size)
    ket[:60] = [math.exp(-4.5) * 3**n / math.sqrt(math.factorial(n)) for n in range(60)]
    model = Model(0.1 * a.T @ a, [(a, 0.4)], ket)
    with Largest() as largest:
        result = run(*model.problem(), times, observables=["energy", {"a": a}])
    assert abs(result.observables["a"].numpy() - 3 * np.exp(-(0.1j + 0.2) * times)).max() < 3e-6
    assert abs(result.observables["energy"].numpy() - 0.9 * np.exp(-0.4 * times)).max() < 3e-6
    assert result.invariants["rank"].max() <= 3
    assert largest.numbers < size**2 / 5


def test_rho_is_whole_while_its_rank_is_high():
    size, top = 220, 70
    ladder = sparse.diags_array(np.arange(1, size) <= top, offsets=1, dtype=float).tocsr()
    result = run(
        *Model(0 * ladder, [(ladder, 1.0)], np.eye(size)[top]).problem(), [0, 1, 40, 150, 600]
    )
    assert result.invariants["rank"][2] == size
    assert result.invariants["rank"][-1] < 4
    exact = np.diag(poisson.pmf(top - np.arange(size), 40))  # of the number of steps down
    exact[0, 0] = poisson.sf(top - 1, 40)
    assert error(result.states[2], exact) < 3e-6
    assert error(result.final, np.diag(np.eye(size)[0])) < 3e-6
    assert_physical(result.states)


def test_a_mean_field_for_two_spins():
    model, size = kerr(amplitude=0.8), 130
    kets = np.stack([np.eye(size)[0], np.eye(size)[1]])
    (jump, rate), (drive, envelope), times = model.jumps[0], model.drives[0], TIMES[:4]
    closed = tp.Hamiltonian.from_matrices(model.h0, model.drives, spin="polarized")
    hamiltonian = closed + tp.LocalField(lambda n: 2 * n) + tp.Lindblad(jump, rate)
    result = run(hamiltonian, tp.State.from_ket(kets), times, method=tp.Auto(1e-5))

    def h(t, rho):
        charge = np.diag(2 * rho.diagonal(0, 1, 2).sum(0).real)
        return (model.h0 + float(envelope(torch.tensor(t))) * drive).toarray()[:30, :30] + charge

    small = kets[:, :30, None] * kets[:, None, :30]
    exact = solved(h, [(jump.toarray()[:30, :30], rate)], small, times)
    assert error(result.states, np.pad(exact, [(0, 0), (0, 0), (0, 100), (0, 100)])) < 3e-5
    assert result.invariants["rank"].max() < 20


def test_a_grid_with_an_absorber_and_a_kick():
    grid = tp.Grid(-30, 30, 128, periodic=False)
    (x,), times = grid.coordinates, [0, 0.5, 1.0]
    closed = tp.Hamiltonian(grid, [tp.Kinetic(), tp.Absorber(28.0, 20.0)])
    ket = torch.exp(-((x - 1) ** 2) / 2)
    start, jump = tp.State.from_ket(ket / ket.norm()), torch.diag(torch.tanh(x / 4))
    hamiltonian = closed + tp.Lindblad(jump, 0.1) + tp.Kick(1.0, time=0.5)
    result = run(hamiltonian, start, times, observables=["ionised_charge"])
    h, jumps = closed.matrix().numpy(), [(sparse.csr_array(jump.numpy()), 0.1)]
    before = solved(lambda *_: h, jumps, start.density_matrix().numpy(), times[:2])[-1]
    kicked = tp.kick(closed, tp.State.from_density_matrix(before), 1.0).density_matrix().numpy()
    exact = solved(lambda *_: h, jumps, kicked, times[1:])
    assert error(result.states[1:], exact) < 3e-6
    assert (
        1e-3
        < result.observables["ionised_charge"][-1]
        == pytest.approx(1 - exact[1].trace().real, abs=3e-6)
    )


def test_single_precision():
    result = run(*kerr().problem(), dtype=torch.complex64)
    assert result.final.phi.dtype == torch.complex64
    assert error(result.states, exact_kerr()) < 3e-4


def test_a_run_goes_on_from_its_final_state():
    hamiltonian, start = kerr().problem()
    middle = run(hamiltonian, start, TIMES[:3]).final
    assert error(run(hamiltonian, middle, TIMES[2:]).states, exact_kerr()[2:]) < 3e-6
