"""A tight-binding model as the files of Wannier90 give it, in hartree and bohr."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class WannierModel:
    """X_mn(k) = sum_R exp(i k.R) <0m|X|Rn>, for H and r. Both are exactly Hermitian."""

    cell: np.ndarray
    """`(3, 3)`: the lattice vectors, as rows."""
    translations: np.ndarray
    """`(R, 3)` distinct integers, sorted. The middle row is 0, and reversing them negates them."""
    hoppings: np.ndarray
    """`(R, n, n)`: <0m|H|Rn>, with the degeneracies and the shifts of `_wsvec.dat` applied."""
    centres: np.ndarray | None
    """`(n, 3)`, Cartesian: <0m|r|0m>, or else those of `_centres.xyz`."""
    position: np.ndarray | None
    """`(R, 3, n, n)`: the Hermitian part of the whole <0m|r|Rn>, centres included."""
    spinors: bool | None
    """Whether the `.win` file says that the functions are spinors. `None` if there is no file."""
    one_spin: bool = False
    """Whether the `.win` file names one spin of a magnet, so that a function holds one electron."""
