"""The four workloads, each as a torchpt problem and as plain arrays for the peers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

import torchpt as tp


@dataclass
class Workload:
    """H = -1/2 Laplacian + potential + amplitude profile sin(omega t) - kernel * rho.

    The Laplacian is the periodic three-point stencil, and the last product is entrywise.
    `omega` and `amplitude` hold one entry per member, and all members share the initial state.
    """

    hamiltonian: tp.Hamiltonian
    state: tp.State
    times: np.ndarray
    x: np.ndarray
    potential: np.ndarray
    profile: np.ndarray
    omega: np.ndarray
    amplitude: np.ndarray
    kernel: np.ndarray | None = None

    @property
    def hop(self) -> float:
        return 0.5 / self.x[1] ** 2

    @property
    def psi(self) -> np.ndarray:
        """The initial orbitals as rows, `(N, Ng)`."""
        return np.ascontiguousarray(self.state.phi.cpu().numpy().T)

    @property
    def occupations(self) -> np.ndarray:
        return self.state.sigma.diagonal().real.cpu().numpy()

    def propagate(self, method: Any, **options: Any) -> tp.Result:
        result = tp.propagate(self.hamiltonian, self.state, self.times, method=method, **options)
        if result.final.phi.is_cuda:
            torch.cuda.synchronize()
        return result


def _points(cells: int, points_per_cell: int) -> np.ndarray:
    return np.arange(cells * points_per_cell) * 2 * math.pi / points_per_cell


def lattice(device: str, points: int = 64, electrons: int = 60, rank: int = 80) -> Workload:
    """The paper's linear example."""
    hamiltonian, x = tp.models.driven_lattice(4, points), _points(4, points)
    state = tp.thermal_state(hamiltonian, electrons, 1.453, rank, device=device)
    drive = np.sin(x / 4), np.array([16 * math.pi]), np.array([10.0])
    return Workload(hamiltonian, state, np.linspace(0, 1, 11), x, np.cos(x), *drive)


def trap(device: str, points: int = 64, electrons: int = 60, rank: int = 80) -> Workload:
    """The paper's nonlinear example."""
    hamiltonian, x = tp.models.yukawa_trap(4, points), _points(4, points)
    state = tp.thermal_state(
        hamiltonian, electrons, 1.453, rank, self_consistent=False, device=device
    )
    drive = np.sin(x / 4), np.array([16 * math.pi]), np.array([10.0])
    kernel = 2 * math.pi * np.exp(-0.01 * abs(x[:, None] - x))
    return Workload(hamiltonian, state, np.linspace(0, 0.5, 6), x, x**2, *drive, kernel)


def metal(device: str, points: int = 128, electrons: int = 12, rank: int = 24) -> Workload:
    """A fine grid, a slow drive and a self-consistent start: stiff, as real-time TDDFT is."""
    x = _points(4, points)
    terms = [
        tp.Kinetic(),
        tp.Potential(torch.cos),
        tp.Drive(np.sin(x / 4), tp.pulses.Continuous(0.2, 0.5)),
        tp.Exchange(lambda r: 0.5 * torch.exp(-0.5 * r)),
    ]
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 8 * math.pi, len(x), stencil=2), terms)
    state = tp.thermal_state(hamiltonian, electrons, 4.0, rank, device=device)
    distance = abs(x[:, None] - x)
    kernel = 0.5 * np.exp(-0.5 * np.minimum(distance, 8 * math.pi - distance))
    drive = np.sin(x / 4), np.array([0.5]), np.array([0.2])
    return Workload(hamiltonian, state, np.linspace(0, 8, 5), x, np.cos(x), *drive, kernel)


def ensemble(device: str, side: int = 32) -> Workload:
    """`side` frequencies by `side` amplitudes on a small lattice."""
    sweep = np.meshgrid(np.linspace(0.5, 4, side), np.linspace(0.1, 1, side), indexing="ij")
    omega, amplitude = (values.ravel() for values in sweep)
    hamiltonian, x = tp.models.driven_lattice(2, 16, omega, amplitude), _points(2, 16)
    state = tp.thermal_state(tp.models.driven_lattice(2, 16), 3, 4.0, rank=8, device=device)
    drive = np.sin(x / 2), omega, amplitude
    return Workload(hamiltonian, state, np.linspace(0, 10, 11), x, np.cos(x), *drive)


WORKLOADS: dict[str, Callable[..., Workload]] = {
    build.__name__: build for build in (lattice, trap, metal, ensemble)
}
_TOY_SIZES = {"lattice": (16, 3, 32), "trap": (8, 2, 6), "metal": (8, 2, 8), "ensemble": (2,)}


def workload(name: str, device: str, quick: bool = False) -> Workload:
    """With `quick`, it is a toy: at most 64 points and four members, over two intervals."""
    if not quick:
        return WORKLOADS[name](device)
    work = WORKLOADS[name](device, *_TOY_SIZES[name])
    return replace(work, times=work.times[:3])
