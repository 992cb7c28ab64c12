"""Hubbard dynamics against a SciPy script, and the lowest levels of sparse matrices against eigsh.

The script is given the loosest tolerance at which it is as accurate as `Auto` turned out to be.
`eigsh` is asked for as many levels as the state holds, which it could not know beforehand.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigsh

import torchpt as tp
from experiments.benchmarks.jobs import Array
from experiments.benchmarks.measure import best_times

TOLERANCE = 1e-6  # the default


def ising(spins: int, field: float) -> Any:
    """A ring of Ising spins in a transverse field."""
    states, bonds = _ring(spins)
    flips = ((np.full(len(states), -field), (states, states ^ 1 << i)) for i in range(spins))
    return sparse.csr_array(sum(map(sparse.csr_array, flips), sparse.diags_array(-bonds.sum(1))))


def heisenberg(spins: int, exchange: float = 1.0) -> Any:
    """A ring of spins 1/2, which is a ferromagnet for a negative `exchange`."""
    states, bonds = _ring(spins)
    total = sparse.diags_array(bonds.sum(1) / 4)
    for i in range(spins):
        unlike, pair = states[bonds[:, i] < 0], 1 << i | 1 << (i - 1) % spins
        swaps = np.full(len(unlike), 0.5), (unlike, unlike ^ pair)
        total = total + sparse.csr_array(swaps, shape=total.shape)
    return sparse.csr_array(exchange * total)


def _ring(spins: int) -> tuple[Array, Array]:
    """Every state as a number, and the product of each of its spins with the one before."""
    states = np.arange(2**spins)
    signs = 1.0 - 2 * (states[:, None] >> np.arange(spins) & 1)
    return states, signs * np.roll(signs, 1, 1)


def square(side: int, twist: float = 0.0) -> Any:
    """The hopping on a periodic square lattice, with the phase `twist` on its bonds along x."""
    shift, unit = sparse.csr_array(np.roll(np.eye(side), 1, 0)), sparse.eye_array(side)
    along = np.exp(1j * twist) * shift if twist else shift
    forward = sparse.kron(along, unit, "csr") + sparse.kron(unit, shift, "csr")
    return sparse.csr_array(-forward - forward.conj().T)


def levels(matrix: Any, electrons: int, device: str, budget: float) -> dict[str, float]:
    hamiltonian = tp.Hamiltonian.from_matrices(matrix)
    ours = partial(tp.thermal_state, hamiltonian, electrons, math.inf, device=device)
    state = ours()
    vectors, energies = state.phi.numpy(force=True), state.energies.numpy(force=True)
    theirs = partial(eigsh, matrix, len(energies), which="SA")
    found = np.sort(theirs()[0])
    seconds, peer = best_times(ours, theirs, rounds=3 if budget else 1, budget=budget)
    return {
        "levels": len(energies),
        "seconds": seconds,
        "eigsh_seconds": peer,
        "times_eigsh": seconds / peer,
        "residual": float(np.linalg.norm(matrix @ vectors - vectors * energies, axis=0).max()),
        "above_eigsh": float((energies - found).max()),
        "missed_by_eigsh": int((found > energies[-1] + 1e-8).sum()),
    }


@dataclass(frozen=True)
class Quench:
    """Electrons that start on alternating sites of a square lattice, in `samples` of disorder.

    One site in `spacing` starts with each spin. U is 4, plus `swing` times sin 2t.
    """

    side: int = 8
    samples: int = 16
    spacing: int = 2
    swing: float = 0.0
    duration: float = 10.0

    @property
    def times(self) -> Array:
        return np.linspace(0, self.duration, 21)

    @property
    def disorder(self) -> Array:
        return np.random.default_rng(0).uniform(-1, 1, (self.samples, self.side**2))

    @property
    def orbitals(self) -> Array:
        """`(2, sites, N)`."""
        stripes = np.add.outer(range(self.side), range(self.side)).ravel() % self.spacing
        return np.stack([np.eye(self.side**2)[:, stripes == spin] for spin in (0, 1)]) + 0j

    def state(self, orbitals: Array) -> tp.State:
        return tp.State(orbitals, np.eye(orbitals.shape[-1]), check=False)

    def auto(self, device: str) -> Callable[[], tp.Result]:
        h0 = square(self.side).toarray() + self.disorder[:, None] * np.eye(self.side**2)
        u = (lambda t: 4 + self.swing * (2 * t).sin()) if self.swing else 4.0
        hamiltonian = tp.Hamiltonian.from_matrices(h0, spin="polarized") + tp.Hubbard(u)
        start = self.state(self.orbitals)
        return partial(
            tp.propagate, hamiltonian, start, self.times, keep_states=True, device=device
        )

    def script(self, rtol: float) -> Array:
        """The orbitals `(samples, time, 2, sites, N)`, by real products on all of them at once."""
        hopping, potential = square(self.side), self.disorder.T[:, :, None]
        start = np.repeat(self.orbitals.transpose(1, 0, 2)[:, None], self.samples, 1)

        def slope(t: float, y: Array) -> Array:
            parts = y.reshape(start.shape).view(float)
            electrons = np.einsum("ibsk,ibsk->ibs", parts, parts)
            field = potential + (4 + self.swing * math.sin(2 * t)) * electrons[:, :, ::-1]
            applied = (hopping @ parts.reshape(len(parts), -1)).reshape(parts.shape)
            applied += field[..., None] * parts
            applied = applied.view(complex).ravel()
            applied *= -1j
            return applied

        span, limits = (0, self.duration), {"rtol": rtol, "atol": rtol / 100}
        run = solve_ivp(slope, span, start.ravel(), "DOP853", self.times, **limits)
        return run.y.reshape(*start.shape, -1).transpose(1, 4, 2, 0, 3)


def dynamics(job: Quench, device: str, rounds: int) -> dict[str, float]:
    exact, ours = job.state(job.script(1e-10)), job.auto(device)

    def error(states: tp.State | None) -> float:
        assert states is not None
        return tp.measures.density_error(states.to("cpu"), exact, block_dims=1).max().item()

    reached = error(ours().states)
    for rtol in TOLERANCE * 10 ** np.arange(0, -4, -0.25):
        if (theirs := error(job.state(job.script(rtol)))) <= reached:
            break
    seconds, peer = best_times(ours, partial(job.script, rtol), rounds=rounds, budget=0)
    return {
        "auto_seconds": seconds,
        "script_seconds": peer,
        "times_faster": peer / seconds,
        "error_over_tolerance": reached / TOLERANCE,
        "script_error_over_ours": theirs / reached,
    }


QUENCHES = {
    "8 x 8, 16 samples": Quench(),
    "quarter filling": Quench(spacing=4),
    "driven U": Quench(swing=2.0),
    "4 x 4, 16 samples": Quench(4),
    "8 x 8, 1 sample": Quench(samples=1),
    "12 x 12, 4 samples": Quench(12, 4),
}


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    spins, side = (10, 26) if quick else (12, 64)
    matrices = {
        "Ising, critical": ising(spins, 1.0),
        "Ising, ordered": ising(spins, 0.3),
        "Heisenberg": heisenberg(spins),
        "ferromagnet": heisenberg(spins, -1.0),
        "square": square(side),
        "square, complex": square(side, 0.01),
    }
    found = {
        f"{name}, {electrons}": levels(matrix, electrons, device, 0 if quick else 0.3)
        for name, matrix in matrices.items()
        for electrons in ((1,) if quick else (1, 6, 20))
    }
    jobs = {"4 x 4": Quench(4, 4, swing=2.0, duration=1.0)} if quick else QUENCHES
    races = {name: dynamics(job, device, 1 if quick else 3) for name, job in jobs.items()}
    return {"levels": found, "hubbard": races}
