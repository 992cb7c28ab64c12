"""What all experiments share: their sizes, their logged runs, and the form of a claim."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

import torchpt as tp

Numbers: TypeAlias = dict[str, Any]

BETA = 1.453
SPACING = 0.01  # between the times at which runs are compared with their reference


@dataclass(frozen=True)
class Claim:
    """A statement, what was measured of it, and whether that bears it out."""

    statement: str
    measured: str
    holds: bool


@dataclass(frozen=True)
class Study:
    """How one experiment is run. `quick` shrinks the systems and shortens the runs."""

    folder: Path
    quick: bool = False
    reference_step: float | None = None
    device: str = "cpu"

    @property
    def grid(self) -> tuple[int, int]:
        """The cells, and the points in each."""
        return (1, 48) if self.quick else (4, 64)

    @property
    def electrons(self) -> list[int]:
        return [14, 18, 22] if self.quick else [10, 20, 30, 40, 50, 60]

    def rank(self, electrons: int) -> int:
        return electrons + (8 if self.quick else 20)

    def start(self, hamiltonian: tp.Hamiltonian, electrons: Any, rank: int) -> Any:
        """The paper's initial state: Fermi-Dirac, of H without the terms that depend on rho."""
        return tp.thermal_state(
            hamiltonian, electrons, BETA, rank, self_consistent=False, device=self.device
        )

    def run(
        self,
        label: str,
        hamiltonian: tp.Hamiltonian,
        state: tp.State,
        times: Tensor,
        method: Any,
        reference: tp.State | None = None,
        **options: Any,
    ) -> tp.Result:
        """Propagate and log the run. With a `reference`, keep the states to compare with it."""
        board = tp.TensorBoard(self.folder / "logs" / label, reference=reference, overwrite=True)
        options |= {"observables": ["dipole"], "keep_states": reference is not None}
        return tp.propagate(hamiltonian, state, times, method=method, callbacks=[board], **options)


def save_times(end: float, spacing: float = SPACING) -> Tensor:
    return torch.linspace(0, end, round(end / spacing) + 1, dtype=torch.float64)


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    """The exponent p of the power law y = c x^p that fits best."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def listed(values: Iterable[float], form: str = "d") -> str:
    return ", ".join(format(value, form) for value in values)


def short(value: float) -> str:
    """Two digits, as in 2.9e-4."""
    return np.format_float_scientific(value, precision=1, unique=False, exp_digits=1)
