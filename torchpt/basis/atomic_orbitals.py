"""The atomic orbitals that the orthonormal basis of a molecule is made of."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

_VALUES_AT_ONCE = 1 << 22


@dataclass(frozen=True, eq=False)
class AtomicOrbitals:
    """Those of `mol`, a molecule of PySCF.

    Attributes:
        coefficients: `(atomic orbitals, size)`, with a column for each basis function.
        levels: `(spins, size, size)`, with a column for each orbital of the converged SCF.
    """

    mol: Any
    coefficients: np.ndarray
    levels: np.ndarray

    @property
    def rounding(self) -> float:
        """Each of an integral's four indices amplifies its rounding by the largest coefficient."""
        return float(np.finfo(float).eps * np.linalg.norm(self.coefficients, 2) ** 4)

    def atoms(self) -> np.ndarray:
        """A row for each atom: its atomic number, its charge without any core, and its position."""
        charges = self.mol.atom_charges()
        cores = [self.mol.atom_nelec_core(atom) for atom in range(self.mol.natm)]
        return np.column_stack([charges + cores, charges, self.mol.atom_coords()])

    @cached_property
    def owners(self) -> np.ndarray:
        """`(atomic orbitals, atoms)`: 1 where an orbital is centred on an atom, and else 0."""
        counts = np.diff(self.mol.aoslice_by_atom()[:, 2:])[:, 0]
        return np.repeat(np.eye(len(counts)), counts, axis=0)

    @cached_property
    def duals(self) -> dict[float, np.ndarray]:
        """S^p times `coefficients`, for the overlap S of the atomic orbitals and p = 0, 1/2, 1."""
        weights, vectors = np.linalg.eigh(self.mol.intor_symmetric("int1e_ovlp"))
        rotated = vectors.T @ self.coefficients
        return {p: vectors * weights.clip(0) ** p @ rotated for p in (0, 0.5, 1)}

    def density_at(self, points: np.ndarray, rho: Tensor) -> np.ndarray:
        """The density at `points` `(n, 3)` of a real density matrix `(size, size)`."""
        matrix, values = self.coefficients @ rho.numpy() @ self.coefficients.T, []
        for part in np.array_split(points, 1 + len(points) * len(matrix) // _VALUES_AT_ONCE):
            orbitals = self.mol.eval_gto("GTOval", part)
            values.append((orbitals @ matrix * orbitals).sum(1))
        return np.concatenate(values)
