"""Complex drives with their adjoints, and operators that differ between the spins."""

import cmath
import math

import numpy as np
import pytest
import scipy.sparse
import torch

import torchpt as tp
from tests.hamiltonian.evolution import SX, SZ, evolved, moved
from tests.systems import double, error, every_method, hermitian, random_state
from torchpt.core.inputs import CPU

from_matrices = tp.Hamiltonian.from_matrices
RAISING, DOWN = np.triu(SX), tp.State([[0], [1]], [[1]])


@pytest.mark.parametrize(
    "envelope",
    [
        lambda t: 0.3 * torch.exp(-2j * t),
        lambda t: 0.3 * cmath.exp(-2j * t),
        lambda t: 0.3 * cmath.exp(-2j * t) if t > 0 else 0.3,
        lambda t: double([0.3, 0.3]) * torch.exp(-2j * t),
    ],
)
def test_a_rotating_drive_gives_rabis_formula(envelope):
    hamiltonian = from_matrices(SZ) + tp.Matrix(RAISING, envelope, add_adjoint=True)
    rho = tp.propagate(hamiltonian, DOWN, [0, 2]).final.density_matrix()
    assert (rho[..., 0, 0] - math.sin(0.6) ** 2).abs().max() < 3e-6


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_matrix, lambda x: torch.tensor(x).to_sparse()]
)
@pytest.mark.parametrize("size", [3, 150])
def test_any_matrix_gets_its_adjoint(form, size):
    m = (1 + 2j) * np.eye(size, k=1) + np.diag(np.linspace(1, 1j, size))
    for envelope, f in [
        (None, 1),
        (lambda t: t + 1j * t**2, 0.7 + 0.49j),
        (tp.pulses.Continuous(1, 1), math.sin(0.7)),
    ]:
        hamiltonian = from_matrices(0 * m) + tp.Matrix(form(m), envelope, add_adjoint=True)
        assert np.allclose(hamiltonian.matrix(0.7), f * m + np.conj(f * m).T, atol=1e-14)


def test_it_binds_to_the_real_drives_that_it_equals():
    def drives(matrix, envelope):
        hamiltonian = from_matrices(SZ) + tp.Matrix(matrix, envelope, add_adjoint=True)
        system = hamiltonian._bind((), torch.complex128, CPU, [0.0, 1.0])
        return [term.modulation[1].analytic for term in system.varying]

    assert drives(RAISING, lambda t: torch.exp(2j * t)) == [True, True]
    assert drives(RAISING, lambda t: torch.exp(2j * t - t**2)) == [False, False]
    assert drives(SX, lambda t: torch.exp(2j * t)) == [True]


def test_errors_name_add_adjoint_also_for_an_envelope_that_turns_complex_later():
    for drive in [
        (RAISING, torch.cos),
        (scipy.sparse.csr_matrix(RAISING), torch.cos),
        (SX, lambda t: torch.exp(1j * t)),
        (SX, lambda t: np.exp(1j * float(t)) if 1.1 < t < 1.2 else 1.0),
    ]:
        with pytest.raises(ValueError, match="add_adjoint=True"):
            tp.propagate(from_matrices(SZ, [drive]), DOWN, [0, 2])


def by_spin(state):
    return tp.State(state.phi.expand(2, -1, -1), state.sigma)


def test_every_method_gives_each_spin_its_own_matrices():
    rng = np.random.default_rng(0)
    up, down, w = (hermitian(rng, 4) for _ in range(3))
    levels, state = np.diag(np.arange(4.0)), random_state(rng, 4, 2)
    drives = [({"up": levels, "down": w}, torch.sin)]
    hamiltonian = from_matrices({"down": down, "up": [up, 2 * up]}, drives, spin="polarized")
    assert (hamiltonian.batch_shape, hamiltonian.blocks) == ((2,), (2,))
    pairs = [[(up, levels), (down, w)], [(2 * up, levels), (down, w)]]
    exact = [[evolved(lambda t, a=a, b=b: a + np.sin(t) * b, 0, 0.2) for a, b in x] for x in pairs]
    for method in every_method(0.02, 1e-6, linear=True):
        rho = tp.propagate(hamiltonian, by_spin(state), [0, 0.2], method=method).final
        midpoint = isinstance(method, tp.PTIM | tp.SDIM | tp.GaugeIM | tp.VonNeumann)
        limit = 5e-4 if midpoint else 3e-6
        assert error(rho.density_matrix(), moved(state, np.array(exact))) < limit, method


SIZE = 160
HOP = scipy.sparse.eye(SIZE, k=1, format="csr")
CHAIN, TILT = HOP + HOP.T, scipy.sparse.diags(np.linspace(-1, 1, SIZE))


@pytest.mark.parametrize("down", [CHAIN - TILT, 1j * (HOP - HOP.T), TILT])
def test_sparse_spins_stay_sparse_in_runs_and_give_their_ground_state(down):
    hamiltonian = from_matrices({"up": CHAIN + TILT, "down": down}, spin="polarized")
    assert hamiltonian._bind((), torch.complex128, CPU).static.matrix is None
    levels, vectors = np.linalg.eigh([(CHAIN + TILT).toarray(), down.toarray()])
    state = random_state(np.random.default_rng(0), SIZE, 2)
    exact = moved(state, vectors * np.exp(-1j * levels)[:, None] @ vectors.conj().swapaxes(1, 2))
    assert (
        error(tp.propagate(hamiltonian, by_spin(state), [0, 1]).final.density_matrix(), exact)
        < 3e-6
    )
    ground = tp.thermal_state(hamiltonian, 3, math.inf)
    energy = tp.propagate(hamiltonian, ground, [0], observables=["energy"]).observables["energy"]
    assert abs(energy.item() - np.sort(levels, None)[:3].sum()) < 1e-8


def test_functions_adjoints_and_potentials_for_each_spin_with_k_points():
    ring, m = tp.Grid(0, 2 * math.pi, 4), np.eye(4, k=1)
    x, both = np.diag(ring.coordinates[0].numpy()), m + m.T
    for term, up, down in [
        (tp.Potential({"up": torch.cos, "down": 2}), np.cos(x) * np.eye(4), 2 * np.eye(4)),
        (tp.Potential({"up": 0, "down": lambda x, t: t * x}), 0 * x, 0.5 * x),
        (tp.Drive({"up": lambda x: x, "down": lambda x: -x}, lambda t: t), x / 2, -x / 2),
        (tp.Matrix({"up": lambda t: t * both, "down": x}), both / 2, x),
        (
            tp.Matrix({"up": m, "down": x}, lambda t: 2j * t, add_adjoint=True),
            1j * (m - m.T),
            0 * x,
        ),
    ]:
        found = tp.Hamiltonian(ring, [term], "polarized", kpoints=3).matrix(0.5)
        assert np.allclose(found, np.array([[up] * 3, [down] * 3]), atol=1e-14)


def test_the_gradient_in_a_zeeman_field_of_zero():
    field, state = double(0).requires_grad_(), tp.State([[[1], [0]]] * 2, [[1]])
    h0 = {"up": (1 + field) * torch.tensor(SX), "down": (1 - 2 * field) * torch.tensor(SX)}
    rho = tp.propagate(from_matrices(h0, spin="polarized"), state, [0, 1]).final.density_matrix()
    rho[:, 1, 1].real.sum().backward()
    assert abs(field.grad + math.sin(2)) < 1e-5


def test_a_leading_axis_is_still_a_batch_and_bad_dicts_are_refused():
    assert from_matrices([SX, SZ], spin="polarized").batch_shape == (2,)
    for message, h0, spin in [
        ("Use spin='polarized'", {"up": SX, "down": SZ}, "restricted"),
        (r"keys \['up'\]", {"up": SX}, "polarized"),
        ("for spin down is not Hermitian", {"up": SX, "down": RAISING}, "polarized"),
        ("for spin down has shape", {"up": SX, "down": np.eye(3)}, "polarized"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_matrices(h0, spin=spin)
