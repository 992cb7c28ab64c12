"""The tolerance is met, and the estimate says so, on systems that nothing was tuned for."""

import functools
import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchpt as tp
from tests.propagation.random_problems import random_problem
from tests.systems import error, hermitian

X, Z = np.array([[0, 1], [1, 0.0]]), np.diag([1.0, -1])
GROUND = tp.State([[1], [0]], [[1]])


@pytest.mark.parametrize("seed", range(24))
def test_random_systems_and_drives(seed):
    problem = random_problem(seed)
    exact = problem.exact()
    for tolerance in 10.0 ** -np.array([2 + seed // 4 % 4, 6 + seed // 6]):
        result, true = problem.errors(tp.Auto(tolerance), exact)
        assert true < 3 * tolerance
        assert true < max(5 * result.error_estimate.max(), 3e-11)  # the reference's own error


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-6])
def test_a_crossing_with_no_save_between_its_ends(tolerance):
    def slope(t, y):
        return -1j * (0.3 * X + 0.5 * t * Z) @ y

    psi = solve_ivp(slope, (-20, 20), [1, 0j], "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    hamiltonian = tp.Hamiltonian.from_matrices(0.3 * X, [(Z, lambda t: 0.5 * t)])
    result = tp.propagate(hamiltonian, GROUND, [-20, 20], method=tp.Auto(tolerance))
    assert error(result.final.density_matrix(), np.outer(psi, psi.conj())) < tolerance
    assert abs(result.final.phi[:, 0].numpy() - psi).max() < tolerance  # with its phase


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize("sine", [torch.sin, np.sin, math.sin])
def test_a_resonant_drive_with_as_many_cycles_as_it_has_samples(sine):
    def slope(t, u):
        return (-1j * (Z / 2 + 1e-4 * math.sin(t) * X) @ u.reshape(2, 2)).ravel()

    cycle = solve_ivp(slope, (0, 2 * math.pi), [1, 0, 0, 1 + 0j], "DOP853", rtol=1e-13, atol=1e-14)
    psi = np.linalg.matrix_power(cycle.y[:, -1].reshape(2, 2), 4096)[:, 0]
    hamiltonian = tp.Hamiltonian.from_matrices(Z / 2, [(X, lambda t: 1e-4 * sine(t))])
    result = tp.propagate(hamiltonian, GROUND, [0, 8192 * math.pi], method=tp.Auto(1e-4))
    assert error(result.final.density_matrix(), np.outer(psi, psi.conj())) < 3e-4


@pytest.mark.parametrize("count", [7, 1000, 5000])
@pytest.mark.parametrize("form", ["function", "pulse"])
def test_a_piecewise_constant_drive(count, form):
    levels = np.random.default_rng(count).uniform(-0.5, 0.5, count)
    table, psi = torch.from_numpy(levels), np.array([1, 0j])
    for turn in expm(-8j / count * (Z / 2 + levels[:, None, None] * X)):
        psi = turn @ psi
    drive = {
        "function": lambda t: table[(t * (count / 8)).long().clamp(0, count - 1)],
        "pulse": tp.pulses.PiecewiseConstant(np.linspace(0, 8, count + 1), levels),
    }[form]
    hamiltonian = tp.Hamiltonian.from_matrices(Z / 2, [(X, drive)])
    result = tp.propagate(hamiltonian, GROUND, [0, 8], method=tp.Auto(1e-7))
    assert error(result.final.density_matrix(), np.outer(psi, psi.conj())) < 1e-7


def test_jumps_that_are_too_close_to_find_get_a_warning():
    table = torch.from_numpy(np.random.default_rng(0).random(90_002))
    drive = X, lambda t: table[(t * 9e4).long()]
    with pytest.warns(tp.AccuracyWarning, match="PiecewiseConstant"):
        tp.propagate(tp.Hamiltonian.from_matrices(Z, [drive]), GROUND, [0, 1], method=tp.Auto(0.1))


@functools.cache
def closely_saved():
    hamiltonian = tp.models.driven_lattice(1, 8, omega=1.0, amplitude=0.3)
    state, times = tp.thermal_state(hamiltonian, 2, 3.0), np.linspace(0, 2, 301)
    run = functools.partial(tp.propagate, hamiltonian, state, times, keep_states=True)
    return run, run(method=tp.RK4(0.01))


@pytest.mark.parametrize("kind", [tp.Auto, tp.Splitting, tp.Exponential, tp.PTGauss])
def test_close_saves_do_not_set_the_step(kind):
    run, exact = closely_saved()
    result = run(method=kind(tolerance=1e-5))
    assert result.stats["steps"] < 40
    assert error(result.states.density_matrix(), exact.states.density_matrix()) < 1e-5


def interacting(size=9, seed=0):
    rng = np.random.default_rng(seed)
    h0 = hermitian(rng, size) + np.diag(np.linspace(-3, 8, size))
    kernel = torch.tensor(np.abs(hermitian(rng, size)) + 0j)
    return tp.Hamiltonian.from_matrices(
        h0, mean_field=lambda rho: -kernel * rho, position=hermitian(rng, size)
    )


@pytest.mark.parametrize("beta", [math.inf, 1.0])
def test_a_stationary_state_stays_still_at_long_steps(beta):
    hamiltonian = interacting()
    state = tp.thermal_state(hamiltonian, 3, beta, rank=9)
    result = tp.propagate(hamiltonian, state, np.linspace(0, 100, 11), keep_states=True)
    assert result.stats["steps"] < 30
    assert error(result.states.density_matrix(), state.density_matrix()) < 1e-7


@pytest.mark.parametrize("way", ["term", "function", "in two runs"])
def test_the_default_follows_the_response_to_a_weak_kick(way):
    hamiltonian, times = interacting(), np.linspace(0, 12, 7)
    state = tp.thermal_state(hamiltonian, 3, math.inf)

    def response(strength, method):
        options = {"observables": ["dipole"], "method": method}
        if way == "term":
            result = tp.propagate(hamiltonian + tp.Kick(strength), state, times, **options)
        else:
            start = tp.kick(hamiltonian, state, strength)
            if way == "in two runs":
                start = tp.propagate(hamiltonian, start, [-0.01, 0], **options).final
            result = tp.propagate(hamiltonian, start, times, **options)
        dipole = result.observables["dipole"][..., 0]
        return (dipole - dipole[..., :1]) / torch.tensor(strength)[:, None]

    exact = response([1e-4], tp.Exponential(0.1, order=8))
    assert (response([1e-6, 1e-5], None) - exact).abs().max() < 0.003 * exact.abs().max()


def test_a_weak_kick_on_a_state_that_is_not_at_rest_gets_a_warning():
    hamiltonian = interacting()
    rough = tp.thermal_state(hamiltonian + tp.Matrix(1e-5 * np.ones((9, 9))), 3, math.inf)
    with pytest.warns(tp.AccuracyWarning, match=r"member 1.*not stationary enough"):
        tp.propagate(hamiltonian + tp.Kick([0.1, 1e-6]), rough, [0, 0.1])
    with pytest.warns(tp.AccuracyWarning, match="not stationary enough"):
        tp.propagate(hamiltonian, tp.kick(hamiltonian, rough, 1e-6), [0, 0.1])
    assert tp.propagate(hamiltonian + tp.Kick(1e-6), rough, [0, 0.1], method=tp.Auto(1e-8)).ok
