"""Checks the arguments of a tight-binding model, and makes its basis and its term."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchpt.basis.tight_binding import TightBinding
from torchpt.core import inputs
from torchpt.core.errors import InputWarning
from torchpt.core.inputs import Values
from torchpt.hamiltonian import spins
from torchpt.hamiltonian.spins import BySpin
from torchpt.hamiltonian.terms.hopping import Hopping
from torchpt.wannier.model import WannierModel

GIVE_POSITIONS = "Give centres, which may be zero, or position."
WRITE_POSITIONS = "Run Wannier90 with write_tb = true, or supply _r.dat or _centres.xyz."

_FLAT = 1e-8  # the volume of a cell of unit vectors, below which it has none
_SAME_PLACE = 1e-5  # of the longest lattice vector, by which two accounts of a centre may differ
_FARTHEST = 1 << 30  # cells
_KRAMERS = 1e-4  # hartree, by which the fit of a model may split a pair of levels


def model(
    cell: Values,
    translations: Values,
    hoppings: BySpin[Values],
    kpoints: int | Sequence[int],
    kshift: Values,
    centres: Values | None,
    position: Values | None,
) -> tuple[TightBinding, Hopping]:
    """See `Hamiltonian.from_tight_binding`."""
    vectors = _cell(cell)
    given = _translations(translations, len(vectors))
    size = _size(hoppings, len(given))
    places = None if centres is None else _centres(centres, size, len(vectors))
    if position is not None:
        whole = _position(position, (len(given), len(vectors), size, size))
        places = _centres_of(whole, given, places, _SAME_PLACE * np.abs(vectors).max())
    counts, shift = _counts(kpoints, np.asarray(given.any(0))), _shift(kshift, len(vectors))
    basis = TightBinding(size, vectors, _closed(given), places, counts, shift)
    return basis, Hopping(hoppings, centres, position)


def warn_of_positions(basis: TightBinding, remedy: str) -> None:
    """Warn if several orbitals have no positions. `remedy` says how to give them."""
    if basis.centres is None and basis.size > 1:
        warnings.warn(
            "The orbitals have no positions, so all are put at the origin of their cell. The bands "
            "are right, but a field does not act within the cell: currents and spectra can be off "
            f"by tens of percent, and change with the choice of cell. {remedy}",
            InputWarning,
            stacklevel=4,
        )


def spin_of(read: WannierModel) -> str:
    """That which the files state. If they do not, warn of levels that look like spinors'."""
    if read.spinors is None:
        levels = np.linalg.eigvalsh(read.hoppings.sum(0))
        if not len(levels) % 2 and np.abs(levels[::2] - levels[1::2]).max() < _KRAMERS:
            warnings.warn(
                "There is no .win file to tell the spin, so each function holds two electrons. "
                "But every level at Gamma is double, as for spinors, which hold one. Give "
                "spin='none' or spin='restricted'.",
                InputWarning,
                stacklevel=3,
            )
    return "none" if read.spinors or read.one_spin else "restricted"


def _fixed(name: str, value: Any) -> np.ndarray:
    tensor = inputs.as_real(name, value)
    if tensor.requires_grad:
        raise ValueError(f"A tight-binding model has no gradient in {name}. Detach it.")
    return tensor.numpy(force=True).copy()


def _cell(value: Values) -> np.ndarray:
    cell = _fixed("cell", value)
    cell = cell.reshape(1, 1) if cell.size == 1 else cell
    if cell.shape not in [(d, d) for d in (1, 2, 3)]:
        raise ValueError(
            f"cell has shape {cell.shape}. Give the lattice vectors as the rows of (d, d), for d "
            "of 1, 2 or 3. All members share it."
        )
    if abs(np.linalg.det(cell)) <= _FLAT * np.linalg.norm(cell, axis=1).prod():
        raise ValueError(
            "The vectors of cell span no volume. Give a sheet a cell (2, 2), or a third vector "
            "across it."
        )
    return cell


def _translations(value: Values, axes: int) -> np.ndarray:
    given = _fixed("translations", value)
    given = given[:, None] if given.ndim == axes == 1 else given
    if given.ndim != 2 or given.shape[1] != axes:
        raise ValueError(
            f"translations has shape {given.shape}, and the cell has {axes} vector(s). Give "
            f"(R, {axes})."
        )
    if np.abs(given - given.round()).max() > 1e-9 or np.abs(given).max() > _FARTHEST:
        raise ValueError(
            "translations must be whole numbers of lattice vectors, below 2^30. Give the places "
            "within the cell as centres."
        )
    whole = given.round().astype(np.int64)
    distinct, counts = np.unique(whole, axis=0, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"translations has {tuple(distinct[counts.argmax()].tolist())} more than once. Add up "
            "its hoppings, and list it once."
        )
    return whole


def _closed(given: np.ndarray) -> np.ndarray:
    """Followed by zero and by their negatives, where they lack those."""
    every = np.concatenate([given, 0 * given[:1], -given])
    return np.asarray(every[np.sort(np.unique(every, axis=0, return_index=True)[1])])


def _size(value: BySpin[Values], count: int) -> int:
    """The number of orbitals, from hoppings for `count` translations."""
    if isinstance(value, Mapping):
        spins.check_keys("hoppings", value)
    each = value.values() if isinstance(value, Mapping) else [value]
    found = [inputs.as_finite("hoppings", x) for x in each]
    for tensor in found:
        if tensor.ndim < 3 or tensor.shape[-3:] != (count, *found[0].shape[-1:] * 2):
            raise ValueError(
                f"hoppings has shape {tuple(tensor.shape)}. Give one square matrix for each of the "
                f"{count} translations, (..., {count}, n, n)."
            )
    return found[0].shape[-1]


def _centres(value: Values, size: int, axes: int) -> np.ndarray:
    centres = inputs.as_real("centres", value).numpy(force=True).copy()
    centres = centres[:, None] if centres.ndim == axes == 1 else centres
    if centres.shape != (size, axes):
        raise ValueError(
            f"centres has shape {centres.shape}. Give the Cartesian position of each orbital, "
            f"({size}, {axes}). All members share them."
        )
    return centres


def _position(value: Values, shape: tuple[int, ...]) -> Tensor:
    position = inputs.as_finite("position", value)
    if position.shape != shape:
        raise ValueError(
            f"position has shape {tuple(position.shape)}. Give <0m|r|Rn> as (R, d, n, n), which "
            f"is {shape}. For the orbitals' positions alone, use centres."
        )
    return position


def _centres_of(
    position: Tensor, translations: np.ndarray, given: np.ndarray | None, slack: float
) -> np.ndarray:
    """The diagonal of r at R = 0, which must agree with any centres that are `given`."""
    home = position.numpy(force=True)[~translations.any(1)].sum(0)
    centres = np.asarray(home.diagonal(axis1=1, axis2=2).real.T)
    if given is not None and (apart := np.abs(given - centres).max()) > slack:
        raise ValueError(
            f"centres differ by {apart:.2g} from the diagonal of position at R = 0. position is "
            "the whole of <0m|r|Rn>, with the centres in it, so give it alone."
        )
    return centres


def _counts(kpoints: Any, extended: np.ndarray) -> tuple[int, ...]:
    """One number, or one for each lattice vector, or for each along which the model extends."""
    given = (
        np.ones(0) if kpoints is None or isinstance(kpoints, bool) else _fixed("kpoints", kpoints)
    )
    shapes = (), extended.shape, (max(extended.sum(), 1),)
    if given.shape not in shapes or (given != given.round()).any() or (given < 1).any():
        raise ValueError(
            f"kpoints is {kpoints!r}. Give one positive whole number, or one for each of the "
            f"{len(extended)} lattice vector(s)."
        )
    counts = np.ones(len(extended))
    counts[slice(None) if given.shape == extended.shape else extended] = given
    return tuple(map(int, counts))


def _shift(value: Values, axes: int) -> np.ndarray:
    shift = _fixed("kshift", value)
    if shift.shape not in ((), (axes,)):
        raise ValueError(f"kshift has shape {shift.shape}. Give one number of steps, or {axes}.")
    return shift + np.zeros(axes)
