"""Every term under every method that accepts it, against SciPy on the dense equation."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from tests.hamiltonian.tools import close, distances
from tests.systems import error, every_method, hermitian, random_state
from torchpt.core.inputs import CPU
from torchpt.hamiltonian.term import BoundTerm, Term
from torchpt.methods.magnus.stepper import Magnus

GRID = tp.Grid((0, -2, 0), (3, 2, 3), (2, 3, 2), periodic=(True, False, True), stencil=2)
X, Y, Z = (x.numpy() for x in GRID.coordinates)
KERNEL = 1 / np.sqrt(1 + distances(GRID) ** 2)
MATRIX = hermitian(np.random.default_rng(1), GRID.size)
STATE = random_state(np.random.default_rng(2), GRID.size, 2)
WAVE, SOFT, END = tp.pulses.Continuous(1.0, 2.0), tp.kernels.SoftCoulomb(), 0.2


@dataclass(frozen=True, eq=False)
class Stranger(Term):
    """The moving potential cos(y - t), of a class that no method has seen."""

    declared: bool

    def _bind(self, binding):
        return _Stranger(binding.on_points("y", lambda x, y, z: y), self.declared)


@dataclass(frozen=True)
class _Stranger(BoundTerm):
    y: torch.Tensor
    local: bool = False
    name = "stranger"

    def operator(self, context):
        return context.density.space.potential(torch.cos(self.y - context.t[:, None])[:, None])


def hopping(a=0.0):
    """The three-point kinetic energy, for a vector potential `a` along the open axis."""
    total = 0
    for axis, (n, dx) in enumerate(zip(GRID.shape, GRID.spacing, strict=True)):
        hop = np.roll(np.eye(n), 1, 1) if axis != 1 else np.eye(n, k=1) * np.exp(1j * a * dx)
        factors = [np.eye(m) for m in GRID.shape]
        factors[axis] = (2 * np.eye(n) - hop - hop.conj().T) / (2 * dx**2)
        total = total + functools.reduce(np.kron, factors)
    return total


def density(rho):
    return rho.diagonal().real / GRID.volume_element


def peierls(t, rho):
    a = (np.cos(2 * t) - 1) / 2
    return hopping(a) - hopping() + MATRIX * np.exp(-1j * a * (Y[:, None] - Y))


def turning(t):
    upper = np.exp(3j * t) * np.triu(MATRIX)
    return upper + upper.conj().T


VELOCITY = tp.Field(WAVE, (0, 1, 0), "velocity")
# The terms, what they add to the kinetic energy, and whether Splitting has a place for them.
CASES = {
    "potential": ([tp.Potential(X * Y + Z)], lambda t, rho: np.diag(X * Y + Z), True),
    "drive": ([tp.Drive(Y * Z, WAVE)], lambda t, rho: np.diag(Y * Z) * np.sin(2 * t), True),
    "length": ([tp.Field(WAVE, (0, 1, 0))], lambda t, rho: np.diag(Y) * np.sin(2 * t), True),
    "velocity": ([VELOCITY], lambda t, rho: hopping((np.cos(2 * t) - 1) / 2) - hopping(), True),
    "diagonal": ([tp.Matrix(np.diag(Y))], lambda t, rho: np.diag(Y), True),
    "matrix": ([tp.Matrix(MATRIX, WAVE)], lambda t, rho: MATRIX * np.sin(2 * t), False),
    "peierls": ([tp.Matrix(MATRIX), VELOCITY], peierls, False),
    "hartree": ([tp.Hartree(SOFT)], lambda t, rho: np.diag(KERNEL @ rho.diagonal().real), True),
    "exchange": ([tp.Exchange(SOFT)], lambda t, rho: -KERNEL * rho, False),
    "lda": ([tp.LDA(1, 0)], lambda t, rho: np.diag(-np.cbrt(6 / np.pi * density(rho))), True),
    "local_field": ([tp.LocalField(torch.sin)], lambda t, rho: np.diag(np.sin(density(rho))), True),
    "mean_field": ([tp.MeanField(torch.real)], lambda t, rho: rho.real, False),
    "moving potential": (
        [tp.Potential(lambda x, y, z, t: torch.cos(y - 3 * t) * x)],
        lambda t, rho: np.diag(np.cos(Y - 3 * t) * X),
        True,
    ),
    "function": ([tp.Matrix(turning)], lambda t, rho: turning(t), False),
    "adjoint": (
        [tp.Matrix(np.triu(MATRIX), lambda t: torch.exp(3j * t), add_adjoint=True)],
        lambda t, rho: turning(t),
        False,
    ),
    "timed local_field": (
        [tp.LocalField(lambda t, n: torch.sin(n + 3 * t))],
        lambda t, rho: np.diag(np.sin(density(rho) + 3 * t)),
        True,
    ),
    "timed mean_field": (
        [tp.MeanField(lambda t, rho: torch.cos(5 * t) * rho.real)],
        lambda t, rho: np.cos(5 * t) * rho.real,
        False,
    ),
    "absorber": ([tp.Absorber(1.0, 0.5)], lambda t, rho: np.diag(-0.5j * (Y != 0)), True),
    "local stranger": ([Stranger(True)], lambda t, rho: np.diag(np.cos(Y - t)), True),
    "undeclared stranger": ([Stranger(False)], lambda t, rho: np.diag(np.cos(Y - t)), False),
}


@pytest.mark.parametrize("name", CASES)
def test_every_method_takes_the_term_once_or_refuses_it_by_name(name):
    terms, dense, splits = CASES[name]
    hamiltonian, start = tp.Hamiltonian(GRID, [tp.Kinetic(), *terms]), STATE.density_matrix()

    def slope(t, flat):
        rho = flat.reshape(start.shape)
        product = (hopping() + dense(t, rho)) @ rho
        return -1j * (product - product.conj().T).ravel()

    run = solve_ivp(slope, [0, END], start.numpy().ravel(), "DOP853", rtol=1e-10, atol=1e-12)
    exact = run.y[:, -1].reshape(start.shape)
    for method in every_method(0.02, 1e-6, linear=True):
        if isinstance(method, Magnus) and hamiltonian._bind((), torch.complex128, CPU).nonlinear:
            with pytest.raises(ValueError, match=r"Magnus cannot serve.* its \w+ term"):
                tp.propagate(hamiltonian, STATE, [0, END], method=method)
            continue
        if getattr(method, "frame", None) == "eigenbasis" and not diagonalisable(hamiltonian):
            with pytest.raises(ValueError, match=r"DOP853 cannot serve.* eigenbasis"):
                tp.propagate(hamiltonian, STATE, [0, END], method=method)
            continue
        if isinstance(method, tp.Splitting) and not splits:
            with pytest.raises(ValueError, match=r"Splitting cannot serve.* its \w+ term"):
                tp.propagate(hamiltonian, STATE, [0, END], method=method)
            continue
        final = tp.propagate(hamiltonian, STATE, [0, END], method=method).final
        midpoint = isinstance(method, tp.PTIM | tp.SDIM | tp.GaugeIM | tp.VonNeumann)
        assert error(final.density_matrix(), exact) < (5e-4 if midpoint else 3e-6), method


def diagonalisable(hamiltonian):
    system = hamiltonian._bind((), torch.complex128, CPU)
    return all(x.modulation and x.hermitian for x in system.varying)


def test_a_new_term_has_its_energy_and_is_refused_where_a_cannot_reach_it():
    hamiltonian = tp.Hamiltonian(GRID, [tp.Kinetic(), Stranger(False)])
    found = tp.propagate(hamiltonian, STATE, [0.3], observables=["energy_stranger"]).observables
    close(
        found["energy_stranger"],
        [np.cos(Y - 0.3) @ STATE.density_matrix().diag().real.numpy()],
        1e-12,
    )
    with pytest.raises(ValueError, match="nonlocal stranger term cannot follow"):
        hamiltonian + VELOCITY


def test_a_nonlocal_matrix_is_refused_by_name_with_k_points_and_a_field():
    crystal = tp.Hamiltonian(GRID, [tp.Kinetic(), tp.Matrix(MATRIX)], kpoints=2)
    with pytest.raises(ValueError, match="nonlocal matrix term"):
        crystal + tp.Kick((0.1, 0, 0))


@pytest.mark.parametrize("drive", ["kick", "field"])
def test_a_nonlocal_well_moves_alike_in_a_box_and_anywhere_on_a_ring(drive):
    def motion(periodic, shift, gauge):
        grid = tp.Grid(-9, 9 if periodic else 8.625, 48, periodic=periodic)
        bump = torch.exp(-(grid.coordinates[0] ** 2) / 2).roll(shift)
        well = tp.Hamiltonian(
            grid, [tp.Kinetic(), tp.Matrix(-3 * torch.outer(bump, bump) / bump.dot(bump))]
        )
        push = tp.Kick(0.3) if drive == "kick" else tp.Field(tp.pulses.Sin2(0.5, 3, 1), gauge=gauge)
        state, names = tp.thermal_state(well, 1, np.inf), ["current", "acceleration"]
        found = tp.propagate(well + push, state, [0, 0.6], observables=names).observables
        return torch.cat([found[name][-1] for name in names])

    expected = motion(False, 0, "length")
    assert expected.abs().min() > 0.01
    for periodic, shift in [(False, 0), (True, 0), (True, 24)]:
        close(motion(periodic, shift, "velocity"), expected, 2e-4)
