"""The general gauge G and the singular parameter epsilon, against SciPy."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from torchpt import measures

SIZE, RANK, END = 6, 3, 0.5
TIGHT = tp.Anderson(tolerance=1e-13)


def hermitian(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(SIZE, SIZE)) + 1j * rng.normal(size=(SIZE, SIZE))
    return (matrix + matrix.conj().T) / 4


H0, DRIVE, G0, G1 = map(hermitian, range(4))
KERNEL = hermitian(4).real
STATE = tp.State(np.linalg.eigh(hermitian(5))[1][:, :RANK], np.diag([1.0, 0.6, 0.2]))


def model(epsilon=1.0):
    kernel, drives = torch.tensor(KERNEL), [(DRIVE, lambda t: torch.sin(3 * t))]
    return tp.Hamiltonian.from_matrices(H0, drives, lambda rho: kernel * rho, epsilon=epsilon)


def dense(t, rho):
    return H0 + np.sin(3 * t) * DRIVE + KERNEL * rho


def integrate(slope, start, rtol=1e-12):
    run = solve_ivp(slope, (0, END), start.ravel(), "DOP853", rtol=rtol, atol=rtol / 10)
    return run.y[:, -1].reshape(start.shape)


def exact_rho(epsilon=1.0, matrix=dense, state=STATE, rtol=1e-12):
    start = state.density_matrix().numpy()

    def slope(t, flat):
        rho = flat.reshape(start.shape)
        h = matrix(t, rho)
        return (-1j / epsilon * (h @ rho - rho @ h)).ravel()

    return integrate(slope, start, rtol)


def exact_factors(gauge, epsilon):
    """The appendix's equations for Phi and sigma, stacked as one matrix."""

    def slope(t, flat):
        phi, sigma = np.split(flat.reshape(-1, RANK), [SIZE])
        h = dense(t, phi @ sigma @ phi.conj().T)
        turn = phi.conj().T @ (h - gauge(t)) @ phi
        return (
            -1j / epsilon * np.vstack([h @ phi - phi @ turn, turn @ sigma - sigma @ turn]).ravel()
        )

    stacked = integrate(slope, np.vstack([STATE.phi.numpy(), STATE.sigma.numpy()]))
    return tp.State(*np.split(stacked, [SIZE]))


def final(method, hamiltonian=None, state=STATE):
    return tp.propagate(hamiltonian or model(), state, [0, END], method=method).final


def assert_same_factors(state, other, tolerance=1e-11):
    assert measures.phi_error(state, other).max() < tolerance
    assert measures.sigma_error(state, other).max() < tolerance


@pytest.mark.parametrize("epsilon", [1.0, 0.3])
def test_zero_is_parallel_transport_and_h_is_the_schroedinger_gauge(epsilon):
    hamiltonian = model(epsilon)
    transported = final(tp.PTIM(0.05, solver=TIGHT), hamiltonian)
    plain = final(tp.SDIM(0.05, solver=TIGHT), hamiltonian)
    assert measures.phi_error(transported, plain) > 0.1
    for gauge, expected in [(0, transported), (hamiltonian, plain)]:
        assert_same_factors(
            final(tp.GaugeIM(0.05, gauge=gauge, solver=TIGHT), hamiltonian), expected
        )


@pytest.mark.parametrize(
    ("gauge", "matrix", "epsilon"),
    [
        (lambda: 1.5, lambda t: 1.5 * np.eye(SIZE), 1.0),
        (lambda: G0, lambda t: G0, 1.0),
        (lambda: G0, lambda t: G0, 0.5),
        (
            lambda: tp.Hamiltonian.from_matrices(G0, [(G1, torch.cos)]),
            lambda t: G0 + np.cos(t) * G1,
            1.0,
        ),
    ],
    ids=["number", "matrix", "matrix with epsilon", "driven"],
)
def test_any_gauge_converges_to_its_own_factors_and_the_same_rho(gauge, matrix, epsilon):
    factors, rho = exact_factors(matrix, epsilon), exact_rho(epsilon)
    errors = []
    for step in (0.02, 0.01):
        state = final(tp.GaugeIM(step, gauge=gauge()), model(epsilon))
        distance = np.linalg.norm(state.density_matrix().numpy() - rho)
        errors.append([distance, measures.phi_error(state, factors).item()])
        assert measures.sigma_error(state, factors) < 1e-3
        torch.testing.assert_close(state.phi.mH @ state.phi, torch.eye(RANK).to(state.phi))
    assert max(errors[1]) < 5e-4
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 2, atol=0.05)


def test_a_batch_of_gauges_equals_its_members():
    gauges = np.stack([G0, G1])
    together = final(tp.GaugeIM(0.05, gauge=gauges, solver=TIGHT), model([1.0, 0.5]))
    for member, epsilon in enumerate([1.0, 0.5]):
        alone = final(tp.GaugeIM(0.05, gauge=gauges[member], solver=TIGHT), model(epsilon))
        assert_same_factors(together[member], alone)


@pytest.mark.parametrize(
    ("gauge", "message"),
    [
        (np.triu(G0), "not Hermitian"),
        (np.eye(SIZE + 1), "shape"),
        (tp.Hamiltonian.from_matrices(np.eye(2)), "size and blocks"),
        (np.stack([G0, G1]), "batch"),
        (float("nan"), "NaN"),
    ],
)
def test_a_bad_gauge_is_named(gauge, message):
    with pytest.raises(ValueError, match=message):
        final(tp.GaugeIM(0.1, gauge=gauge))


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (tp.PTIM(0.005), 1e-3),
        (tp.SDIM(0.005), 1e-3),
        (tp.VonNeumann(0.004), 1e-3),
        (tp.PTGauss(0.025, order=6), 1e-7),
        (tp.RK4(0.005), 1e-6),
        (tp.Exponential(0.025, order=8), 1e-8),
        (tp.Auto(1e-7), 1e-6),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_batch_of_epsilons_solves_the_singular_equation(method, tolerance):
    epsilons = [2.0, 1.0, 0.25]
    found = final(method, model(epsilons)).density_matrix().numpy()
    for rho, epsilon in zip(found, epsilons, strict=True):
        assert np.linalg.norm(rho - exact_rho(epsilon)) < tolerance


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (tp.models.driven_lattice, tp.Splitting(0.01)),
        (tp.models.yukawa_trap, tp.Exponential(0.01, order=8)),
    ],
)
def test_the_models_take_epsilon(build, method):
    options = {"cells": 1, "points_per_cell": SIZE, "omega": 3.0, "amplitude": 1.0}
    found = final(method, build(**options, epsilon=[1.0, 0.4])).density_matrix().numpy()
    plain = build(**options)
    exact = exact_rho(0.4, lambda t, rho: plain.matrix(t, torch.tensor(rho)).numpy(), rtol=1e-8)
    assert np.linalg.norm(found[1] - exact) < 1e-6 < 0.1 < np.linalg.norm(found[0] - exact)


@pytest.mark.parametrize("epsilon", [0.0, -1.0, [1.0, float("nan")], 1j])
def test_a_bad_epsilon_is_named(epsilon):
    with pytest.raises(ValueError, match="epsilon"):
        model(epsilon)
