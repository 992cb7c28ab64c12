"""Everyday jobs, each as a torchpt problem and as the right-hand side of a user's own script."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

import torchpt as tp

Array = np.ndarray
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


@dataclass
class Job:
    """Fully occupied `orbitals` `(*batch, Ng, N)`, for which `applied(t, y)` is H y.

    `strang` is a second script, from the save times and the steps between two to the orbitals.
    With `sites_first`, y is `(Ng, *batch, N)`, so that one product serves all members.
    """

    hamiltonian: tp.Hamiltonian
    orbitals: Array
    times: Array
    applied: Callable[[float, Array], Array]
    tolerance: float
    strang: Callable[[Array, int], Array] | None = None
    sites_first: bool = False
    name: str = ""


def _bell(
    amplitude: float, omega: float, duration: float
) -> tuple[tp.Field, Callable[[float], float]]:
    def field(t: float) -> float:
        return amplitude * math.sin(math.pi * t / duration) ** 2 * math.sin(omega * t)

    return tp.Field(tp.pulses.Sin2(amplitude, omega, duration)), field


def crossing() -> Job:
    """Two levels swept through resonance."""
    hamiltonian = tp.Hamiltonian.from_matrices(0.3 * X, [(Z, lambda t: t / 2)])
    times = np.linspace(-40, 40, 201)
    return Job(hamiltonian, np.eye(2, 1), times, lambda t, y: (0.3 * X + t / 2 * Z) @ y, 1e-6)


def chevron() -> Job:
    """Two levels under 2,048 frequencies."""
    omega, levels = np.linspace(0.7, 1.3, 2048), np.array([[0.5], [-0.5]])
    hamiltonian = tp.Hamiltonian.from_matrices(Z / 2, [(X, tp.pulses.Continuous(0.15, omega))])

    def applied(t: float, y: Array) -> Array:
        return levels * y + (0.15 * np.sin(omega * t))[:, None, None] * y[:, ::-1]

    return Job(
        hamiltonian, np.tile(np.eye(2, 1), (2048, 1, 1)), np.linspace(0, 60, 61), applied, 1e-5
    )


def quench(sites: int = 14, electrons: int = 6) -> Job:
    """Interacting electrons released from one end of a chain."""
    h0 = np.diag(0.4 * np.cos(2.1 * np.arange(sites))) - np.eye(sites, k=1) - np.eye(sites, k=-1)
    hamiltonian = tp.Hamiltonian.from_matrices(h0) + tp.LocalField(lambda n: 1.5 * n)

    def applied(t: float, y: Array) -> Array:
        return h0 @ y + 1.5 * (abs(y) ** 2).sum(1, keepdims=True) * y

    return Job(hamiltonian, np.eye(sites, electrons), np.linspace(0, 20, 401), applied, 1e-6)


def chain() -> Job:
    """A half-filled dimerised chain of 200 sites in a laser field."""
    hops, x = np.resize([-1.2, -0.8], 199), np.arange(200) - 99.5
    h0, (term, field) = np.diag(hops, 1) + np.diag(hops, -1), _bell(0.05, 0.2, 100)

    def applied(t: float, y: Array) -> Array:
        result = (field(t) * x)[:, None] * y
        result[:-1] += hops[:, None] * y[1:]
        result[1:] += hops[:, None] * y[:-1]
        return result

    hamiltonian = tp.Hamiltonian.from_matrices(h0, position=np.diag(x)) + term
    return Job(hamiltonian, np.linalg.eigh(h0)[1][:, :100], np.linspace(0, 100, 51), applied, 1e-5)


def molecule() -> Job:
    """Ammonia in Hartree-Fock and 6-31G*, under a pulse of 760 nm."""
    from pyscf import gto

    atoms = "N 0 0 0.116; H 0 0.939 -0.271; H 0.813 -0.47 -0.271; H -0.813 -0.47 -0.271"
    mol = gto.M(atom=atoms, basis="6-31g*", verbose=0)
    mf = mol.RHF().run(conv_tol=1e-13)
    (hamiltonian, state), (values, vectors) = tp.from_pyscf(mf), np.linalg.eigh(mf.get_ovlp())
    root, size, field = vectors * values**-0.5 @ vectors.T, mol.nao, _bell(0.025, 0.06, 200)[1]
    eri = np.einsum("pqrs,pi,qj,rk,sl->ijkl", mol.intor("int2e"), *[root] * 4, optimize=True)
    fock = (2 * eri - eri.swapaxes(1, 2)).reshape(size**2, -1)
    core, z = (root @ x @ root for x in (mf.get_hcore(), mol.intor("int1e_r")[2]))

    def applied(t: float, y: Array) -> Array:
        rho = (y @ y.conj().T).ravel()
        return (
            core + field(t) * z + (fock @ rho.real + 1j * (fock @ rho.imag)).reshape(size, -1)
        ) @ y

    hamiltonian += tp.Field(tp.pulses.Sin2(0.025, 0.06, 200), (0, 0, 1))
    return Job(hamiltonian, state.phi.numpy(), np.linspace(0, 200, 401), applied, 1e-4)


def harmonics() -> Job:
    """A one-dimensional atom with an absorber, saved 1,651 times."""
    grid, times, (term, field) = (
        tp.Grid(-120, 120, 512),
        np.linspace(0, 330, 1651),
        _bell(0.04, 0.057, 330),
    )
    x = grid.axes[0].numpy()
    well, kinetic = -((2 + x * x) ** -0.5), 2 * (np.pi * np.fft.fftfreq(512, x[1] - x[0])) ** 2
    atom = tp.Hamiltonian(grid, [tp.Kinetic(), tp.Potential(well)])
    ground = tp.thermal_state(atom, 1, math.inf).phi.numpy()
    static = well - 0.5j * (np.maximum(abs(x) - 90, 0) / 30) ** 2

    def applied(t: float, y: Array) -> Array:
        return scipy.fft.ifft(kinetic * scipy.fft.fft(y[:, 0])) + (static + field(t) * x) * y[:, 0]

    def strang(times: Array, steps: int) -> Array:
        h, saved = times[1] / steps, [ground[:, 0]]
        half = np.exp(-0.5j * h * kinetic)
        for start in times[:-1]:
            modes = scipy.fft.fft(saved[-1])
            for step in range(steps):
                kick = np.exp(-1j * h * (static + field(start + (step + 0.5) * h) * x))
                modes = half * scipy.fft.fft(kick * scipy.fft.ifft(half * modes))
            saved.append(scipy.fft.ifft(modes))
        return np.array(saved)[..., None]

    return Job(atom + term + tp.Absorber(30, 0.5), ground, times, applied, 1e-5, strang)


SIX = [crossing, chevron, quench, chain, molecule, harmonics]
