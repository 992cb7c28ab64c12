"""What must hold for every term, checked on a small 3D grid against dense NumPy forms."""

import functools

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import close, distances, measure, mixed_state
from tests.systems import double, hermitian
from torchpt.analysis.observables import OBSERVABLES
from torchpt.basis import pairs
from torchpt.core.state import Factors
from torchpt.hamiltonian.terms import exchange

GRID = tp.Grid((-1, -2, 0), (2, 2, 2), (4, 5, 3), periodic=(True, False, True), stencil=2)
X, Y, Z = (x.numpy() for x in GRID.coordinates)
KERNEL = 1 / np.sqrt(1 + distances(GRID) ** 2)
MATRIX = hermitian(np.random.default_rng(1), GRID.size)
STATE = mixed_state(tp.Hamiltonian(GRID, []))
TIME = 0.7


def kinetic(potential=(0, 0, 0)):
    """Three-point hopping, with Peierls phases."""
    total = 0
    for axis, (n, dx) in enumerate(zip(GRID.shape, GRID.spacing, strict=True)):
        hop = np.roll(np.eye(n), 1, 1) if GRID.periodic[axis] else np.eye(n, k=1)
        hop = hop * np.exp(1j * potential[axis] * dx)
        factors = [np.eye(m) for m in GRID.shape]
        factors[axis] = (2 * np.eye(n) - hop - hop.conj().T) / (2 * dx**2)
        total = total + functools.reduce(np.kron, factors)
    return total


def slater(rho):
    return np.diag(-np.cbrt(6 / np.pi * rho.diagonal().real / GRID.volume_element))


def wave(a):
    return tp.pulses.Continuous(a, 2.0)


# Each has terms that are built from a parameter, and its dense form at 1, given one spin's rho
# and the charge on each point.
TERMS = {
    "kinetic": (lambda a: [tp.Kinetic(2 * a)], lambda rho, n: kinetic() / 2),
    "potential": (
        lambda a: [tp.Potential(a[..., None] * double(X * Y + Z))],
        lambda rho, n: np.diag(X * Y + Z),
    ),
    "drive": (
        lambda a: [tp.Drive(lambda x, y, z: y * z, wave(a))],
        lambda rho, n: np.diag(Y * Z) * np.sin(2 * TIME),
    ),
    "matrix": (lambda a: [tp.Matrix(MATRIX, wave(a))], lambda rho, n: MATRIX * np.sin(2 * TIME)),
    "length": (
        lambda a: [tp.Field(wave(a), (3, 4, 0))],
        lambda rho, n: np.diag(0.6 * X + 0.8 * Y) * np.sin(2 * TIME),
    ),
    "velocity": (
        lambda a: [tp.Kinetic(), tp.Field(wave(a), (3, 4, 0), "velocity")],
        lambda rho, n: kinetic(np.array([0.6, 0.8, 0]) * (np.cos(2 * TIME) - 1) / 2),
    ),
    "hartree": (
        lambda a: [tp.Hartree(tp.kernels.SoftCoulomb(a))],
        lambda rho, n: np.diag(KERNEL @ n),
    ),
    "exchange": (
        lambda a: [tp.Exchange(tp.kernels.SoftCoulomb(), a / 4)],
        lambda rho, n: -KERNEL * rho / 4,
    ),
    "pairs": (lambda a: [tp.Exchange(tp.kernels.SoftCoulomb(a))], lambda rho, n: -KERNEL * rho),
    "slater": (lambda a: [tp.LDA(a, 0)], lambda rho, n: slater(rho)),
    "correlation": (lambda a: [tp.LDA(0, a)], None),  # test_lda.py compares it with libxc
    "local_field": (
        lambda a: [tp.LocalField(lambda n: a[..., None] * n * n)],
        lambda rho, n: np.diag(n / GRID.volume_element) ** 2,
    ),
    "mean_field": (
        lambda a: [tp.MeanField(lambda rho: a[..., None, None] * rho)],
        lambda rho, n: rho,
    ),
    "absorber": (
        lambda a: [tp.Absorber(1.5, 2 * a)],
        lambda rho, n: np.diag(-2j * ((np.abs(Y) - 0.5).clip(0) / 1.5) ** 2),
    ),
}
ONE = double(1.0)
SPINS = ["none", "restricted", "polarized"]


@pytest.fixture(params=TERMS)
def name(request, monkeypatch):
    if request.param == "pairs":
        monkeypatch.setattr(exchange, "DENSE_SIZE", 0)
        monkeypatch.setattr(pairs, "_CPU_TILE", 800)
    return request.param


def operator(hamiltonian, state):
    """The engine's matrix-free H, as a function of rows of orbitals, and the state's own rows."""
    system = hamiltonian._bind((), torch.complex128, torch.device("cpu"))
    density = system.density(Factors.of(state, (), hamiltonian.blocks))
    return system.operator(double([TIME]), density), density.phi


@pytest.mark.parametrize("spin", SPINS)
def test_matrix_free_equals_dense_and_is_the_derivative_of_the_energy(name, spin):
    build, dense = TERMS[name]
    hamiltonian = tp.Hamiltonian(GRID, build(ONE), spin)
    state, other = mixed_state(hamiltonian, 5), mixed_state(hamiltonian, 5, seed=1)
    rho, weight = state.density_matrix(), 2 if spin == "restricted" else 1
    matrix = hamiltonian.matrix(TIME, rho)
    apply, own = operator(hamiltonian, state)
    for orbitals in own, other.phi.mT.reshape(own.shape)[:, :, :3]:
        close(apply(orbitals), orbitals @ matrix.mT, 1e-12)

    if dense is not None:
        channels = rho.reshape(-1, GRID.size, GRID.size).numpy()
        charge = weight * np.einsum("sii->i", channels).real
        close(matrix, np.reshape([dense(x, charge) for x in channels], rho.shape), 1e-12)

    def moved(step):
        return tp.State(state.phi + step * other.phi, state.sigma + step * other.sigma, check=False)

    change = (moved(1e-5).density_matrix() - moved(-1e-5).density_matrix()) / 2e-5
    higher, lower = (measure(hamiltonian, moved(step), "energy", TIME) for step in (1e-5, -1e-5))
    expected = weight * ((matrix + matrix.mH).mT / 2 * change).sum().real
    close((higher - lower) / 2e-5, expected, 1e-7)


def final(name, a, **options):
    hamiltonian = tp.Hamiltonian(GRID, [*TERMS[name][0](a), tp.Matrix(MATRIX)])
    names = ["dipole", "current", "acceleration", "energy", "populations", "excited_charge"]
    options = {"method": tp.RK4(0.1), "observables": names} | options
    result = tp.propagate(hamiltonian, STATE, [TIME, TIME + 0.2], **options)
    return torch.cat([x.reshape(*a.shape, -1) for x in result.observables.values()], -1)


def test_a_batch_equals_its_members_in_both_precisions(name):
    values = double([0.5, 1.5])
    together = final(name, values)
    close(together, torch.stack([final(name, a) for a in values]), 1e-11)
    single = final(name, values, dtype=torch.complex64)
    assert single.dtype == torch.float32
    close(single, together, 2e-4)


def test_gradients_of_the_observables_match_central_differences(name):
    a = ONE.clone().requires_grad_()
    values = final(name, a)
    weights = torch.cos(torch.arange(len(values), dtype=torch.float64))
    (slope,) = torch.autograd.grad(values @ weights, a)
    close(slope, (final(name, ONE + 1e-5) - final(name, ONE - 1e-5)) @ weights / 2e-5, 1e-7)


@pytest.mark.parametrize("dense_size", [0, 1024])
def test_no_tensor_is_made_on_the_default_device(dense_size, monkeypatch):
    monkeypatch.setattr(exchange, "DENSE_SIZE", dense_size)
    state = mixed_state(tp.Hamiltonian(GRID, [], "polarized"))
    absent = ("potential", "drive", "local_field", "mean_field", "core", "nuclear")
    absent += (
        "local",
        "nonlocal",
        "forces",
        "total_dipole",
        "total_current",
        "total_acceleration",
        "positions",
        "velocities",
        "work",
        "nuclear_kinetic",
        "mo_populations",
        "mulliken_charges",
        "lowdin_charges",
        "intraband_current",
        "interband_current",
    )
    names = [name for name in OBSERVABLES if name.removeprefix("energy_") not in absent]

    def run():
        pulse = wave([0.1, 0.2]) + tp.pulses.Gaussian(0.1, 1, 1) + tp.pulses.Sin2(0.1, 1, 1)
        pulse += tp.pulses.Trapezoid(0.1, 1, 1, 0.3) + tp.pulses.Tabulated([0, 1, 2], [0, 1, 0])
        terms = [tp.Kinetic(), tp.Field(pulse), tp.Field(pulse, (1, 1, 0), "velocity"), tp.LDA()]
        terms += [tp.Hartree(tp.kernels.Coulomb(), "nearest"), tp.Absorber(1, 1), tp.Matrix(MATRIX)]
        terms += [tp.Exchange(lambda r: torch.exp(-r * r), images="all")]
        hamiltonian = tp.Hamiltonian(GRID, terms, "polarized")
        method = tp.PTGauss(tolerance=1e-3)
        result = tp.propagate(hamiltonian, state, [0, 0.02], method=method, observables=names)
        return [*result.observables.values(), pulse(0.3)]

    expected = run()
    with torch.device("meta"):
        found = run()
    for one, other in zip(found, expected, strict=True):
        close(one, other, 1e-13)
