"""The orbitals of a tight-binding or Wannier model, as Bloch sums on a mesh of k-points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.bloch_sums import BlochSums
from torchpt.basis.density_grid import DensityGrid


@dataclass(frozen=True, eq=False)
class TightBinding(Basis):
    """Each function is the sum over R of exp(i (k + A).R) |R n>, so it moves with A.

    The phases leave out the orbitals' positions. An operator within the cell is then the same
    matrix at every k and A, and H(k) is periodic in k.

    Attributes:
        cell: The lattice vectors `(d, d)`, in rows.
        translations: Whole numbers `(R, d)`, with zero and the negative of each.
        centres: Cartesian `(orbitals, d)`, if they are known.
        counts, shift: The mesh is (i + shift) / counts, in fractions of the reciprocal vectors.
        sides: Those of the box of i that a process holds, if that is not the whole mesh.
    """

    size: int
    cell: np.ndarray
    translations: np.ndarray
    centres: np.ndarray | None
    counts: tuple[int, ...]
    shift: np.ndarray
    sides: tuple[int, ...] | None = None

    discrete = True
    has_bands = True
    comoving = True
    description = "a tight-binding model"

    @property
    def periodic(self) -> tuple[bool, ...]:  # type: ignore[override]
        return (True,) * len(self.cell)

    @cached_property
    def density_grid(self) -> DensityGrid:  # type: ignore[override]
        return DensityGrid((self.size,))

    @cached_property
    def sums(self) -> BlochSums:
        return BlochSums(self.cell, self.translations, self.counts, self.shift, self.sides)

    @property
    def coordinates(self) -> tuple[Tensor, ...]:
        if self.centres is None:
            raise ValueError(
                "A function of the coordinates needs the orbitals' centres. Give centres=..., or "
                "one value for each orbital."
            )
        return torch.from_numpy(self.centres.T.copy()).unbind()

    @property
    def extended(self) -> np.ndarray:
        """Along which lattice vectors there are translations, `(d,)`."""
        return np.asarray(self.translations.any(0))

    @property
    def lattice_vectors(self) -> np.ndarray:
        """Those along which it extends: two for a sheet in a box. An isolated cell keeps all."""
        return self.cell[self.extended] if self.extended.any() else self.cell

    @property
    def volume(self) -> float:
        """The length, area or volume that the `lattice_vectors` span."""
        return float(np.sqrt(np.linalg.det(self.lattice_vectors @ self.lattice_vectors.T)))

    @property
    def kpoints(self) -> np.ndarray:
        """The Cartesian mesh `(k-points, d)`, whose fractions are within [-1/2, 1/2)."""
        fractions = (
            np.indices(self.counts).reshape(len(self.cell), -1).T + self.shift
        ) / self.counts
        return self.cartesian((fractions + 0.5) % 1 - 0.5)

    def cartesian(self, fractions: np.ndarray) -> np.ndarray:
        """The momenta at `fractions` `(..., d)` of the reciprocal vectors."""
        return np.asarray(fractions @ (2 * np.pi * np.linalg.inv(self.cell).T))

    def positions(self, device: torch.device) -> Tensor:
        raise ValueError(
            "A tight-binding model is periodic, so it has no dipole. Record 'current', and use "
            "H + Kick(strength) for a kick."
        )

    def crystal_momenta(self, counts: tuple[int, ...], device: torch.device) -> Tensor:
        raise ValueError("The hoppings are a tight-binding model's kinetic energy. Drop Kinetic.")
