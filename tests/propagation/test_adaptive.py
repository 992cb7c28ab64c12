import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import double, error, matrices, ring
from torchpt.methods.explicit.stepper import DOP853

SIGMA_X = [[0, 1], [1, 0]]
GROUND = tp.State([[1], [0]], [[1]])


def random_case(seed):
    rng = np.random.default_rng(1000 + seed)
    shared = {"rank": int(rng.integers(1, 5)), "omega": rng.uniform(0.5, 12)}
    shared["coupling"] = rng.uniform(0.5, 4) if seed % 4 < 3 else 0
    if seed % 2:
        return ring(seed, points=int(rng.integers(6, 17)), amplitude=rng.uniform(0.2, 4), **shared)
    return matrices(seed, size=int(rng.integers(5, 11)), scale=rng.uniform(1, 12), **shared)


@pytest.mark.parametrize("seed", range(8))
def test_auto_is_within_three_times_its_tolerance_and_says_so(seed):
    case, times = random_case(seed), np.linspace(0, 2, 2 + seed)
    exact = case.exact(times)
    for tolerance in (1e-3, 1e-5, 1e-7, 1e-8):
        result = case.run(times, tp.Auto(tolerance))
        true, estimate = error(result.states.density_matrix(), exact), result.error_estimate.max()
        assert true < 3 * tolerance
        assert true / 5 < estimate < 50 * true


@pytest.mark.parametrize(
    "kind", [tp.PTIM, tp.SDIM, tp.PTGauss, tp.RK4, tp.Splitting, tp.Exponential]
)
def test_every_scheme_takes_adaptive_steps(kind):
    case, times = ring(), [0, 0.2, 0.5]
    result = case.run(times, kind(tolerance=1e-4))
    assert error(result.states.density_matrix(), case.exact(times)) < 3e-4


@pytest.mark.slow
def test_auto_is_the_default_and_picks_by_structure():
    assert isinstance(ring().run([0, 0.1], None).method, DOP853)
    assert isinstance(ring(points=600).run([0, 0.1], None).method, tp.Splitting)
    assert repr(matrices(coupling=0).run([0, 100], None).method) == "Magnus(tolerance=1e-06)"
    terms = [tp.Kinetic(), tp.Exchange(lambda r: torch.exp(-r))]
    large = tp.Hamiltonian(tp.Grid(0, 2000, 2000), terms)
    result = tp.propagate(large, tp.State(np.eye(2000, 1), [[1]]), [0, 0.01])
    assert isinstance(result.method, tp.PTGauss)


def bump(t, centre):
    return torch.exp(-(((t - centre) / 0.05) ** 2)) / (0.05 * math.sqrt(math.pi))


@pytest.mark.parametrize(
    ("envelope", "end", "max_step"),
    [
        (
            lambda: (
                tp.pulses.Sin2(8, 0, 0.1, math.pi / 2, 3)
                + tp.pulses.Sin2(8, 0, 0.1, math.pi / 2, 9071)
            ),
            1e4,
            None,
        ),
        (lambda: lambda t: 0.4 * (bump(t, 3) + bump(t, 71.3)), 100, None),
        (lambda: lambda t: 0.4 * (bump(t, 3) + bump(t, 7.3)), 10, 0.05),
    ],
    ids=["pulses", "function", "max_step"],
)
def test_two_short_pulses_with_a_long_gap_both_act(envelope, end, max_step):
    hamiltonian = tp.Hamiltonian.from_matrices(np.zeros((2, 2)), [(SIGMA_X, envelope())])
    result = tp.propagate(hamiltonian, GROUND, [0, end], method=tp.Auto(1e-6, max_step=max_step))
    assert result.final.density_matrix()[1, 1].real == pytest.approx(math.sin(0.8) ** 2, abs=3e-6)
    assert result.stats["steps"] >= end / max_step if max_step else result.stats["steps"] < 1000


def test_a_jump_in_a_plain_function_is_found():
    drive = (SIGMA_X, lambda t: 1.0 if 0.313 < t < 1.1 else 0.0)
    result = tp.propagate(tp.Hamiltonian.from_matrices(np.zeros((2, 2)), [drive]), GROUND, [0, 2])
    assert result.final.density_matrix()[1, 1].real == pytest.approx(math.sin(0.787) ** 2, abs=3e-6)


@pytest.mark.parametrize("kind", [tp.Splitting, tp.Exponential, tp.PTGauss])
@pytest.mark.parametrize("shape", ["jump", "kink"])
def test_steps_land_on_each_members_own_edge(kind, shape):
    # On two points with no kinetic energy to speak of, the drive only turns their relative phase.
    edge = double([0.0003, 0.25, 0.4921, 0.977, 0.9996, 5])
    after = (1 - edge).clamp(min=0)
    envelope, area = {
        "jump": (lambda t: (t > edge).double(), after),
        "kink": (lambda t: (t - edge).clamp(min=0), after**2 / 2),
    }[shape]
    terms = [tp.Kinetic(), tp.Drive([0, 1], envelope)]
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 1e9, 2), terms)
    state = tp.State(np.full((2, 1), 0.5**0.5), [[1]])
    result = tp.propagate(hamiltonian, state, [0, 1], method=kind(tolerance=1e-9))
    assert (result.final.density_matrix()[:, 0, 1].angle() - area).abs().max() < 3e-9


@pytest.mark.parametrize("method", [tp.Auto(1e-6), tp.PTGauss(tolerance=1e-5)], ids=repr)
def test_an_easy_member_beside_a_stiff_one_takes_its_own_steps(method):
    times = [0, 0.5, 1] if isinstance(method, tp.Auto) else [0, 0.1, 0.2]

    def run(omega):
        hamiltonian = tp.models.driven_lattice(1, 8, omega=omega, amplitude=2.0)
        return tp.propagate(hamiltonian, ring().state, times, method=method)

    both = run(double([0.5, 90]))
    assert both.stats["steps"][1] > 2 * both.stats["steps"][0]
    for member, omega in enumerate([0.5, 90]):
        alone = run(omega)
        assert both.stats["steps"][member] == alone.stats["steps"]
        assert error(both.final[member].density_matrix(), alone.final.density_matrix()) < 1e-10


def test_a_step_whose_solver_fails_is_retried_smaller():
    case, solver = matrices(scale=10), tp.Anderson(alpha=1.0, max_iterations=5, tolerance=1e-6)
    result = case.run([0, 1], tp.PTGauss(tolerance=1e-3, solver=solver))
    assert result.stats["rejected"] > 0
    assert result.stats["residual"] <= 1e-6
    assert error(result.states.density_matrix(), case.exact([0, 1])) < 3e-3


@pytest.mark.slow
def test_chaos_is_met_with_shorter_steps_or_else_reported():
    case = matrices(seed=3, size=5, rank=2, coupling=12)
    exact = case.exact([0, 40])
    assert error(case.run([0, 40], DOP853(tolerance=1e-3)).states.density_matrix(), exact) < 1e-3
    with pytest.warns(tp.AccuracyWarning, match=r"amplify.*tolerance of 1e-0[4-7], or an earlier"):
        result = case.run([0, 40], tp.Exponential(tolerance=1e-3))
    assert error(result.states.density_matrix(), exact) > 3e-3
    with pytest.warns(tp.AccuracyWarning, match="amplify.*No tolerance makes up"):
        case.run([0, 70], tp.Auto(1e-10))


def test_a_tolerance_beyond_the_precision_is_refused():
    with pytest.raises(ValueError, match="complex64 allows"):
        ring().run([0, 1], tp.Auto(1e-8), dtype=torch.complex64)


def test_rounding_in_a_long_single_precision_run_shows_in_the_estimate():
    case, method = ring(coupling=0), tp.Splitting(tolerance=1e-5, max_step=0.01)
    with pytest.warns(tp.AccuracyWarning, match="complex128"):
        result = case.run([0, 5], method, dtype=torch.complex64)
    true = error(result.states.density_matrix(), case.exact([0, 5]))
    assert true / 3 < result.error_estimate.max() < 3 * true


@pytest.mark.parametrize("times", [[0, 1e-20, 1e-13, 2], [0, 1, 1 + 1e-13, 2], [0, 1, 1 + 1e-13]])
def test_a_save_time_within_rounding_of_the_start_or_a_kick_is_recorded(times):
    rabi = tp.Hamiltonian.from_matrices(SIGMA_X, position=SIGMA_X) + tp.Kick(0.3, time=1)
    result = tp.propagate(rabi, GROUND, times, observables={"upper": [[0, 0], [0, 1]]})
    exact = [math.sin(t - 0.3 * (t >= 1)) ** 2 for t in times]
    assert result.observables["upper"].tolist() == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("cusp", [0.0, 2.2, 5.0])
def test_the_tolerance_holds_at_the_cusp_of_a_square_root(cusp):
    drive = (SIGMA_X, lambda t: (t - cusp).abs().sqrt())
    hamiltonian = tp.Hamiltonian.from_matrices(np.zeros((2, 2)), [drive])
    rho = tp.propagate(hamiltonian, GROUND, [0, 5]).final.density_matrix()
    area = 2 / 3 * (cusp**1.5 + (5 - cusp) ** 1.5)
    exact = np.array([math.cos(area), -1j * math.sin(area)])
    assert np.linalg.norm(rho.numpy() - np.outer(exact, exact.conj())) < 1e-6


@pytest.mark.filterwarnings("error")
def test_a_member_without_a_mean_field_is_exact_beside_others_in_single_precision():
    hopping, strength = -np.eye(6, k=1) - np.eye(6, k=-1), double([[0.0], [1.0], [6.0]])
    lattice = tp.Hamiltonian.from_matrices(hopping) + tp.LocalField(lambda n: strength * n)
    start = tp.State(np.eye(6)[:, 2:3], [[1]])
    result = tp.propagate(lattice, start, np.linspace(0, 8, 5), dtype=torch.complex64)
    exact = torch.matrix_exp(-8j * torch.from_numpy(hopping))[:, 2]
    assert (result.final.density_matrix()[0] - exact.outer(exact.conj())).norm() < 1e-4


def test_explicit_steps_stay_stable_for_nearly_empty_orbitals():
    terms = [tp.Kinetic(), tp.Potential(torch.cos), tp.Drive(torch.sin, torch.sin)]
    lattice = tp.Hamiltonian(tp.Grid(0, 2 * math.pi, 16), terms)
    warm = tp.thermal_state(lattice, electrons=2, beta=2.0)
    result = tp.propagate(lattice, warm, [0, 2, 5], method=tp.RK4(tolerance=1e-3))
    exact = tp.propagate(lattice, warm, [0, 5], method=tp.Splitting(0.1))
    assert tp.measures.density_error(result.final, exact.final) < 1e-3
    assert result.invariants["orthogonality"].max() < 0.1


def test_steps_without_a_defect_do_not_inflate_the_estimate():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        h0, w = (x + x.T for x in rng.normal(size=(2, 5, 5)) / 10)
        pulse = tp.pulses.Continuous(1.0, 3.0, phase=1.0, delay=np.linspace(0.1, 0.4, 8))
        system = tp.Hamiltonian.from_matrices(h0, [(w, pulse)]) + tp.LocalField(lambda n: 2 * n)
        result = tp.propagate(system, tp.State(np.full((5, 1), 5**-0.5), [[1]]), [0, 0.5])
        assert result.error_estimate.max() < 1e-6


@pytest.mark.slow
def test_a_high_order_is_not_trusted_on_modes_that_its_steps_skip():
    trap, times = tp.models.yukawa_trap(4, 24), np.linspace(0, 0.5, 6)
    state = tp.thermal_state(trap, 20, 1.453, 28, self_consistent=False)
    exact, found = (
        tp.propagate(trap, state, times, method=method, keep_states=True).states
        for method in (tp.RK4(step=5e-4), tp.Exponential(tolerance=1e-4, order=8))
    )
    assert tp.measures.density_error(found, exact).max() < 1e-4
