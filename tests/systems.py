"""Small systems, each with an independent dense NumPy form that SciPy can solve."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.magnus.stepper import Magnus


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def hermitian(rng, size):
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return (matrix + matrix.conj().T) / (2 * math.sqrt(size))


def random_state(rng, size, rank):
    """Complex orbitals and a sigma that is not diagonal."""
    phi = np.linalg.eigh(hermitian(rng, size))[1][:, :rank]
    turn = np.linalg.eigh(hermitian(rng, rank))[1]
    return tp.State(phi, turn * rng.uniform(0.1, 1, rank) @ turn.conj().T)


def error(rho, exact):
    """The largest relative Frobenius error."""
    rho, exact = torch.as_tensor(rho), torch.as_tensor(exact)
    return (torch.linalg.matrix_norm(rho - exact) / torch.linalg.matrix_norm(exact)).max().item()


@dataclass
class Case:
    hamiltonian: Any
    state: Any
    dense: Any

    def exact(self, times):
        """rho at `times`, from DOP853 on the dense von Neumann equation."""
        start = self.state.density_matrix().numpy()

        def slope(t, flat):
            rho = flat.reshape(start.shape)
            product = self.dense(t, rho) @ rho
            return -1j * (product - product.conj().T).ravel()

        times = np.asarray(times, dtype=float)
        run = solve_ivp(
            slope, times[[0, -1]], start.ravel(), "DOP853", times, rtol=3e-14, atol=1e-15
        )
        return run.y.T.reshape(-1, *start.shape)

    def run(self, times, method, **options):
        options = {"method": method, "keep_states": True} | options
        return tp.propagate(self.hamiltonian, self.state, times, **options)


def matrices(seed=0, size=6, rank=3, coupling=1.0, scale=2.0, omega=3.0):
    """Random matrices with a drive and a Hartree-Fock mean field."""
    rng = np.random.default_rng(seed)
    h0, drive = scale * hermitian(rng, size), hermitian(rng, size)
    kernel = coupling * np.abs(hermitian(rng, size))
    weights = torch.tensor(kernel + 0j)

    def mean_field(rho):
        return torch.diag_embed(rho.diagonal(dim1=-2, dim2=-1) @ weights) - weights * rho

    def dense(t, rho):
        field = np.diag(kernel @ rho.diagonal().real) - kernel * rho
        return h0 + np.sin(omega * t) * drive + field

    drives = [(drive, lambda t: torch.sin(omega * t))]
    hamiltonian = tp.Hamiltonian.from_matrices(h0, drives, mean_field if coupling else None)
    return Case(hamiltonian, random_state(rng, size, rank), dense)


def ring(seed=0, points=8, rank=3, coupling=2.0, length=2 * math.pi, omega=3.0, amplitude=1.0):
    """A periodic grid with a driven potential and a contact interaction."""
    rng = np.random.default_rng(seed)
    dx, k = length / points, 2 * math.pi / length
    x, unit = np.arange(points) * dx, np.eye(points)
    static = (2 * unit - np.roll(unit, 1, 0) - np.roll(unit, -1, 0)) / (2 * dx**2)
    potential = np.cos(k * x) + rng.normal() * np.sin(2 * k * x)

    def dense(t, rho):
        drive = amplitude * np.sin(k * x) * np.cos(omega * t)
        return static + np.diag(potential + drive + coupling * rho.diagonal().real / dx)

    terms = [tp.Kinetic(), tp.Potential(potential)]
    terms += [tp.Drive(amplitude * np.sin(k * x), lambda t: torch.cos(omega * t))]
    terms += [tp.LocalField(lambda n: coupling * n)] if coupling else []
    grid = tp.Grid(0, length, points, stencil=2)
    return Case(tp.Hamiltonian(grid, terms), random_state(rng, points, rank), dense)


def every_method(step=0.05, tolerance=1e-6, linear=False):
    """One of each kind, with those that only `Auto` picks. All serve `ring`, unless `linear`.

    `SampledETD` needs a molecule's functional, so it is tested with the molecules.
    """
    fixed = [
        tp.PTIM,
        tp.SDIM,
        tp.VonNeumann,
        tp.PTGauss,
        tp.Splitting,
        tp.Exponential,
        tp.Adams,
        tp.RK4,
    ]
    adaptive = [tp.Auto(tolerance), tp.PTGauss(tolerance=tolerance)]
    adaptive += [kind(tolerance=tolerance) for kind in (ETD, DOP853, *[Magnus] * linear)]
    adaptive += [
        DOP853(tolerance=tolerance, frame=x) for x in ["diagonal", "eigenbasis"][: 1 + linear]
    ]
    return [kind(step) for kind in fixed] + [tp.GaugeIM(step, gauge=0.7), *adaptive]
