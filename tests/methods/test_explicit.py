"""The general method, with each structure that it keeps and in each frame, against SciPy."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchpt as tp
from tests.systems import double, error, hermitian, matrices, random_state
from torchpt.methods.explicit import packing
from torchpt.methods.explicit.scheme import STAGES, TERMS, interpolation, scheme
from torchpt.methods.explicit.stepper import DOP853

FRAMES = pytest.mark.parametrize("frame", [None, "diagonal", "eigenbasis"])
TIMES = np.array([0, 0.1, 0.15, 0.2, 0.9, 1.7, 2])


def structured(rng, kind, size, members):
    """A Hermitian matrix as torchpt gets it, and as `(members or 1, size, size)`."""
    band = rng.normal(size=size - 1)
    matrix = {
        "real": lambda: hermitian(rng, size).real,
        "complex": lambda: hermitian(rng, size),
        "diagonal": lambda: np.diag(rng.normal(size=size)),
        "band": lambda: np.diag(band, 1) + np.diag(band, -1) + np.diag(rng.normal(size=size)),
        "current": lambda: 1j * (np.diag(band, 1) - np.diag(band, -1)),
        "own": lambda: np.stack([hermitian(rng, size) for _ in range(members)]),
        "detuned": lambda: (
            hermitian(rng, size) + rng.normal(size=(members, size, 1)) * np.eye(size)
        ),
    }[kind]()
    given = scipy.sparse.csr_array(matrix) if kind in ("band", "current") else matrix
    return given, matrix.reshape(-1, size, size)


@FRAMES
@pytest.mark.parametrize(
    ("static", "drives", "size", "rank", "members"),
    [
        ("complex", ["complex"], 5, 1, 1),
        ("complex", ["complex", "real"], 4, 2, 9),
        ("complex", ["complex"], 60, 9, 2),
        ("real", ["diagonal", "real"], 12, 9, 3),
        ("real", [], 7, 2, 1),
        ("band", ["current", "diagonal"], 160, 1, 3),
        ("diagonal", ["band"], 160, 14, 2),
        ("diagonal", ["diagonal"], 6, 2, 2),
        ("detuned", ["diagonal"], 6, 3, 4),
        ("own", ["own", "complex"], 3, 2, 8),
        ("own", ["own"], 3, 1, 8),
        ("own", ["real"], 10, 2, 3),
    ],
)
def test_each_structure_moves_as_the_dense_equation_does(
    frame, static, drives, size, rank, members
):
    rng, omega = np.random.default_rng(size), np.linspace(1, 9, members)
    (h0, dense), *pairs = (structured(rng, x, size, members) for x in (static, *drives))
    pulses = [(w, tp.pulses.Continuous(0.7, omega, phase=j)) for j, (w, _) in enumerate(pairs)]
    state = random_state(rng, size, rank)
    start = np.tile(state.phi.numpy(), (members, 1, 1))

    def slope(t, y):
        y = y.reshape(start.shape)
        f = (0.7 * np.sin(omega * t + j)[:, None, None] for j in itertools.count())
        return -1j * (dense @ y + sum(next(f) * (w @ y) for _, w in pairs)).ravel()

    run = solve_ivp(slope, (0, 2), start.ravel(), "DOP853", TIMES, rtol=1e-11, atol=1e-12)
    exact = tp.State(run.y.reshape(*start.shape, -1).transpose(0, 3, 1, 2), state.sigma)
    options = {"method": DOP853(tolerance=1e-7, frame=frame), "keep_states": True}
    result = tp.propagate(tp.Hamiltonian.from_matrices(h0, pulses), state, TIMES, **options)
    true = tp.measures.density_error(result.states, exact).max()
    assert true < 1e-7
    assert true < max(3 * result.error_estimate.max(), 1e-9)
    assert (result.states.phi - exact.phi).abs().max() < 1e-6  # with their phases


@pytest.mark.parametrize("frame", [None, "diagonal"])
@pytest.mark.parametrize(("size", "rank"), [(4, 1), (4, 3), (40, 1), (40, 9)])
@pytest.mark.parametrize("real", [False, True])
def test_a_mean_field_of_the_charge_with_each_members_own_occupations(frame, size, rank, real):
    rng = np.random.default_rng(rank)
    h0, filled = hermitian(rng, size), rng.uniform(0.3, 1, (3, 1, rank))
    h0, start = h0.real if real else h0, np.tile(random_state(rng, size, rank).phi, (3, 1, 1))

    def slope(t, y):
        y = y.reshape(start.shape)
        return -1j * (h0 @ y + 2 * (filled * abs(y) ** 2).sum(2, keepdims=True) * y).ravel()

    end = solve_ivp(slope, (0, 3), start.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    hamiltonian = tp.Hamiltonian.from_matrices(h0) + tp.LocalField(lambda n: 2 * n)
    state, method = tp.State(start, filled * np.eye(rank)), DOP853(tolerance=1e-7, frame=frame)
    final = tp.propagate(hamiltonian, state, [0, 3], method=method).final
    exact = tp.State(end.reshape(start.shape), state.sigma)
    assert tp.measures.density_error(final, exact).max() < 1e-7


def test_a_mean_field_sees_the_coherences_of_sigma():
    case = matrices(coupling=3)
    result = case.run(TIMES, DOP853(tolerance=1e-7))
    assert error(result.states.density_matrix(), case.exact(TIMES)) < 1e-7


@pytest.mark.parametrize("frame", ["diagonal", "eigenbasis"])
def test_high_levels_do_not_limit_the_step_in_a_rotating_frame(frame):
    """A resonant force makes a coherent state, whose mean number is known."""
    lower, t = np.diag(np.sqrt(np.arange(1, 60)), 1), 12 * np.pi
    drive = lower + lower.T, tp.pulses.Continuous(0.05, 1.0)
    cavity = tp.Hamiltonian.from_matrices(lower.T @ lower, [drive])

    def run(frame):
        method, number = DOP853(tolerance=1e-6, frame=frame), {"n": lower.T @ lower}
        return tp.propagate(
            cavity, tp.State(np.eye(60, 1), [[1]]), [0, t], method=method, observables=number
        )

    rotating = run(frame)
    assert rotating.observables["n"][-1].item() == pytest.approx((0.05 * t / 2) ** 2, abs=1e-5)
    assert 4 * rotating.stats["steps"] < run(None).stats["steps"]


@pytest.mark.parametrize("gap", [30, 100, 333, 1000])
def test_a_weak_coupling_across_a_wide_gap_is_not_stepped_over(gap):
    h0, times = (
        np.array([[0, 0.01, 0], [0.01, gap, 0.3], [0, 0.3, 2.7 * gap]]),
        np.linspace(0, 2, 8),
    )
    psi = expm(-1j * times[:, None, None] * h0) @ np.full((3, 1), 3**-0.5)
    for tolerance in (1e-2, 1e-3, 1e-5):
        options = {"method": DOP853(tolerance=tolerance, frame="diagonal"), "keep_states": True}
        found = tp.propagate(
            tp.Hamiltonian.from_matrices(h0), tp.State(psi[0], [[1]]), times, **options
        )
        assert error(found.states.density_matrix(), psi @ psi.conj().swapaxes(1, 2)) < 3 * tolerance


@pytest.mark.parametrize(
    "method", [None, DOP853(tolerance=1e-6), tp.Splitting(tolerance=1e-6)], ids=repr
)
def test_a_full_basis_gives_the_propagator_though_rho_stands_still(method):
    rng = np.random.default_rng(0)
    h0, w = hermitian(rng, 30), hermitian(rng, 30)

    def slope(t, u):
        return -1j * ((h0 + np.cos(t) * w) @ u.reshape(30, 30)).ravel()

    exact = solve_ivp(slope, (0, 6), np.eye(30).ravel() + 0j, "DOP853", rtol=1e-10, atol=1e-12)
    hamiltonian, basis = tp.Hamiltonian.from_matrices(h0, [(w, torch.cos)]), np.eye(30)
    final = tp.propagate(hamiltonian, tp.State(basis, basis), [0, 6], method=method).final
    assert error(final.phi, exact.y[:, -1].reshape(30, 30)) < 3e-6


def test_the_interpolant_has_order_six():
    def worst(z):
        rows = [1.0]
        for weights in scheme().stages[: STAGES + 1]:
            rows.append(-1j * z * (weights[: len(rows)] @ rows))
        shares = np.linspace(0, 1, 21)
        found = interpolation(double(shares)).numpy() @ np.array(rows)[TERMS]
        return abs(found - np.exp(-1j * z * shares)).max()

    assert worst(0.8) < 1e-5
    assert worst(0.8) / worst(0.4) > 2**6.5


def test_the_number_of_threads_is_as_it_was_after_a_run_and_after_an_error():
    def failing(n):
        if next(calls) > 200:
            raise KeyError
        return n

    before, calls, case = torch.get_num_threads(), itertools.count(), matrices(coupling=0)
    torch.set_num_threads(2)
    try:
        case.run([0, 1], DOP853(tolerance=1e-6))
        case.hamiltonian += tp.LocalField(failing)
        with pytest.raises(KeyError):
            case.run([0, 50], DOP853(tolerance=1e-6))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("size", "rank"), [(3, 1), (20, 10)])
def test_rounding_in_single_precision_neither_shortens_the_steps_nor_adds_up(size, rank):
    rng = np.random.default_rng(size)
    h0, state = hermitian(rng, size), random_state(rng, size, rank)
    stop = 1500 / np.ptp(np.linalg.eigvalsh(h0))
    exact = tp.State(expm(-1j * stop * h0) @ state.phi.numpy(), state.sigma)
    hamiltonian, method = tp.Hamiltonian.from_matrices(h0), DOP853(tolerance=1e-4)
    single, full = (
        tp.propagate(hamiltonian, state, [0, stop], method=method, dtype=dtype)
        for dtype in (torch.complex64, torch.complex128)
    )
    assert single.stats["evaluations"] < 2 * full.stats["evaluations"]
    assert tp.measures.density_error(single.final.to(dtype=torch.complex128), exact) < 2e-4


@FRAMES
@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize(
    ("static", "drives"),
    [("diagonal", ["band", "diagonal"]), ("own", ["own", "diagonal"]), ("detuned", ["current"])],
)
def test_assembled_and_stacked_matrices_take_the_same_steps(
    monkeypatch, frame, rank, static, drives
):
    rng, omega = np.random.default_rng(rank), np.linspace(1, 9, 3)
    h0, *shapes = (structured(rng, x, 12, 3)[0] for x in (static, *drives))
    pulses = [(w, tp.pulses.Continuous(0.7, omega, phase=j)) for j, w in enumerate(shapes)]
    hamiltonian, state = tp.Hamiltonian.from_matrices(h0, pulses), random_state(rng, 12, rank)
    if frame != "eigenbasis":
        hamiltonian += tp.LocalField(lambda n: n)
        hamiltonian += tp.MeanField(lambda rho: 0.3 * rho.mT)
        state = tp.State(state.phi, state.sigma.diagonal().diag())

    def run(price):
        monkeypatch.setattr(packing, "_assembled_cost", lambda sizes: (price, 0))
        method = DOP853(tolerance=1e-7, frame=frame)
        return tp.propagate(hamiltonian, state, TIMES, method=method, keep_states=True)

    assert (run(0).states.phi - run(np.inf).states.phi).abs().max() < 1e-8


def test_only_the_members_whose_errors_grow_start_again():
    """A dimer at an unstable fixed point amplifies errors, and one at a stable point does not."""
    h0, times = np.array([[0, -1.0], [-1, 0]]), np.linspace(0, 6, 7)
    starts = np.array([[0.7, -0.714], [0.7, 0.714]])[..., None] + 0j
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    dimer = tp.Hamiltonian.from_matrices(h0) + tp.LocalField(lambda n: 5 * n)
    options = {"method": DOP853(tolerance=1e-7), "keep_states": True}
    both = tp.propagate(dimer, tp.State(starts, [[1]]), times, **options)
    for member, start in enumerate(starts):
        exact = solve_ivp(
            lambda t, y: -1j * (h0 @ y + 5 * abs(y) ** 2 * y),
            *((0, 6), start[:, 0], "DOP853", times),
            rtol=1e-13,
            atol=1e-13,
        ).y.T[..., None]
        found = both.states.density_matrix()[member]
        assert error(found, exact @ exact.conj().swapaxes(1, 2)) < 2e-7
        alone = tp.propagate(dimer, tp.State(start, [[1]]), times, **options)
        assert alone.stats["evaluations"] == both.stats["evaluations"][member]
    tried = both.stats["evaluations"] / (2 * STAGES * both.stats["steps"])
    assert tried[0] > 1.4 > tried[1]
