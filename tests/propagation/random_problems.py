"""Seeded random systems and drives, each with a dense NumPy form for SciPy."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from tests.systems import hermitian, random_state


@dataclass
class Problem:
    hamiltonian: Any
    state: Any
    dense: Any
    times: np.ndarray
    edges: tuple = ()

    def exact(self):
        """rho at the times, by DOP853 on the orbitals from each edge to the next."""
        phi, sigma, times = self.state.phi.numpy(), self.state.sigma.numpy(), self.times
        bounds = np.unique(
            [times[0], *(x for x in self.edges if times[0] < x < times[-1]), times[-1]]
        )
        found = [phi]
        for start, stop in itertools.pairwise(bounds):

            def slope(t, flat, inside=(start + 1e-12, stop - 1e-12)):
                y = flat.reshape(self.state.phi.shape)
                return -1j * (self.dense(np.clip(t, *inside), y @ sigma @ y.conj().T) @ y).ravel()

            saves = times[(times > start) & (times <= stop)]
            ends = np.unique([*saves, stop])
            run = solve_ivp(
                slope, (start, stop), phi.ravel(), "DOP853", ends, rtol=1e-13, atol=1e-14
            )
            found += list(run.y.T.reshape(-1, *phi.shape)[: len(saves)])
            phi = run.y[:, -1].reshape(phi.shape)
        return np.array(found) @ sigma @ np.conj(found).swapaxes(1, 2)

    def errors(self, method, exact):
        """The result, and its largest true error relative to the initial rho."""
        result = tp.propagate(
            self.hamiltonian, self.state, self.times, method=method, keep_states=True
        )
        gap = np.linalg.norm(result.states.density_matrix().numpy() - exact, axis=(1, 2))
        return result, gap.max() / np.linalg.norm(exact[0])


def drive(rng, span, slow=False):
    """A function of time for torchpt, the same for NumPy, and its edges."""
    a, w = 10 ** rng.uniform(-1.5, 0.5), 10 ** rng.uniform(-0.5, 0.9)
    a, w = (a / 10, w / 10) if slow else (a, w)
    c, s = rng.uniform(0.2, 0.8) * span, rng.uniform(0.03, 0.3) * span
    knots, levels = np.sort(rng.uniform(0, span, 9)), a * rng.normal(size=8)

    def bell(t):
        return a * np.sin(np.pi * np.clip(t / span, 0, 1)) ** 2 * np.sin(w * t)

    def stairs(t):
        return np.pad(levels, 1)[np.searchsorted(knots, t, "right")]

    def gaussian(t, lib=torch):
        return a * lib.exp(-(((t - c) / s) ** 2)) * lib.cos(w * t)

    def chirp(t, lib=torch):
        return a * lib.sin(w * t * t / span)

    def switched(t):
        return a * math.cos(w * t) if t > c else 0.0

    return [
        (tp.pulses.Sin2(a, w, span), bell, ()),
        (gaussian, lambda t: gaussian(t, np), ()),
        (chirp, lambda t: chirp(t, np), ()),
        (switched, switched, (c,)),
        (tp.pulses.PiecewiseConstant(knots, levels), stairs, tuple(knots)),
    ][rng.integers(5)]


def saves(rng, span):
    kind = rng.integers(4)
    if kind == 3:
        return np.unique([0, *rng.uniform(0, span, 17), span])
    return np.linspace(0, span, [2, 9, 150][kind])


def levels(rng):
    """A few levels under one or two drives."""
    size, span = int(rng.choice([2, 2, 3, 7, 20, 50])), rng.uniform(2, 10)
    h0 = 10 ** rng.uniform(-1, 0.7) * hermitian(rng, size)
    drives = [(hermitian(rng, size), *drive(rng, span)) for _ in range(rng.integers(1, 3))]
    hamiltonian = tp.Hamiltonian.from_matrices(h0, [x[:2] for x in drives])

    def dense(t, rho):
        return h0 + sum(f(t) * matrix for matrix, _, f, _ in drives)

    state = random_state(rng, size, int(rng.integers(1, size // 2 + 1)))
    return Problem(hamiltonian, state, dense, saves(rng, span), sum((x[3] for x in drives), ()))


def lattice(rng):
    """A chain in a field, given as sparse matrices, with or without an on-site interaction."""
    size, span = int(rng.choice([8, 16, 150])), rng.uniform(2, 8)
    hops, x = -rng.uniform(0.5, 1.5, size - 1), np.linspace(-2, 2, size)
    h0 = scipy.sparse.diags([hops, rng.normal(size=size) / 2, hops], [-1, 0, 1])
    pulse, field, edges = drive(rng, span)
    coupling = rng.uniform(0.3, 2) * rng.integers(2) * (size < 100)
    hamiltonian = tp.Hamiltonian.from_matrices(h0, position=scipy.sparse.diags(x)) + tp.Field(pulse)
    if coupling:
        hamiltonian += tp.LocalField(lambda n: coupling * n)
    static, rank = h0.toarray(), 26 if size > 100 and rng.integers(2) else 3
    state = tp.State(np.eye(size)[:, :: size // rank][:, :rank], np.diag(rng.uniform(0.5, 1, rank)))

    def dense(t, rho):
        return static + np.diag(field(t) * x + coupling * rho.diagonal().real)

    return Problem(hamiltonian, state, dense, saves(rng, span), edges)


def molecule(rng):
    """A wide spectrum with exchange, at rest or just kicked, under a slow drive."""
    size, span = int(rng.integers(6, 12)), rng.uniform(6, 16)
    turn = np.linalg.eigh(hermitian(rng, size) / 4 + np.diag(np.arange(size)))[1]
    spectrum = np.concatenate([[-rng.uniform(3, 12), -1.5, -1], rng.uniform(0, 3, size - 3)])
    h0, x = turn * spectrum @ turn.conj().T, hermitian(rng, size)
    kernel = rng.uniform(0.3, 1.5) * np.abs(hermitian(rng, size))
    weights, (pulse, field, edges) = torch.tensor(kernel + 0j), drive(rng, span, slow=True)

    def mean_field(rho):
        return torch.diag_embed(rho.diagonal(dim1=-2, dim2=-1) @ weights) / 4 - weights * rho

    def dense(t, rho):
        return h0 + field(t) * x + np.diag(kernel @ rho.diagonal().real) / 4 - kernel * rho

    bare = tp.Hamiltonian.from_matrices(h0, mean_field=mean_field, position=x)
    state = tp.kick(bare, tp.thermal_state(bare, 3, math.inf), 0.02 * rng.integers(2))
    return Problem(bare + tp.Field(pulse), state, dense, saves(rng, span), edges)


def atom(rng):
    """A soft well on a grid, with or without an absorber and a contact interaction."""
    size, span = int(rng.choice([24, 128])), rng.uniform(2, 6)
    grid = tp.Grid(-size / 4, size / 4, size, stencil=2)
    x, unit = grid.axes[0].numpy(), np.eye(size)
    well = -1 / np.sqrt(x * x + rng.uniform(0.3, 2))
    static = 2 * (2 * unit - np.roll(unit, 1, 0) - np.roll(unit, -1, 0)) + np.diag(well + 0j)
    pulse, field, edges = drive(rng, span)
    bare = tp.Hamiltonian(grid, [tp.Kinetic(), tp.Potential(well)])
    hamiltonian, coupling = bare + tp.Drive(x / 10, pulse), rng.uniform(0.3, 2) * rng.integers(2)
    if coupling:
        hamiltonian += tp.LocalField(lambda n: coupling * n)
    if rng.integers(2):
        hamiltonian += tp.Absorber(3, 0.4)
        static -= 0.4j * np.diag((np.maximum(abs(x) - size / 4 + 3, 0) / 3) ** 2)

    def dense(t, rho):
        return static + np.diag(field(t) * x / 10 + 2 * coupling * rho.diagonal().real)

    state = tp.thermal_state(bare, int(rng.integers(1, 3)), math.inf)
    return Problem(hamiltonian, state, dense, saves(rng, span), edges)


KINDS = [levels, lattice, molecule, atom]


def random_problem(seed):
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))
