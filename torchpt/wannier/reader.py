"""Puts the files of one Wannier90 run together into a model."""

import os
from pathlib import Path

import numpy as np

from torchpt.core.constants import BOHR, HARTREE
from torchpt.wannier import companions, paths
from torchpt.wannier.hermitian import check_hermitian, make_hermitian
from torchpt.wannier.images import read_wsvec, spread
from torchpt.wannier.matrices import Matrices, read_hr, read_r, read_tb
from torchpt.wannier.model import WannierModel
from torchpt.wannier.paths import HR, TB, WIN, WSVEC, XYZ, R
from torchpt.wannier.text import check_copies
from torchpt.wannier.translations import meshes, unpack
from torchpt.wannier.win import read_win
from torchpt.wannier.xyz import Points, read_xyz


def files_of(seed: str | os.PathLike[str]) -> list[Path]:
    """The existing files that `read_wannier90` reads, beginning with the hoppings."""
    return [path for copies in paths.needed(paths.find(seed)).values() for path in copies]


def read_wannier90(seed: str | os.PathLike[str], *, centres_only: bool = False) -> WannierModel:
    """The model in the files of `seed`, a path without its suffix or with that of one of them.

    It reads `_tb.dat`, or else `_hr.dat` with `.win` and `_r.dat` or `_centres.xyz`; and
    `_wsvec.dat` if it is there. A `.win` or `_centres.xyz` that is not needed is checked against
    the rest. With `centres_only`, only <0m|r|0m> is kept of the position matrix.
    """
    found = paths.find(seed)
    if TB not in found and HR not in found:
        raise paths.no_hoppings(seed)
    copies = paths.needed(found)
    files = {suffix: own[0] for suffix, own in copies.items()}
    win = read_win(files[WIN]) if WIN in files else None
    xyz, atoms = read_xyz(files[XYZ]) if XYZ in files else (None, None)
    matrices = _read_matrices(files, whole=not centres_only)
    possible = meshes(matrices.hoppings.keys, matrices.degeneracies)
    if win:
        companions.check_win(win, matrices, possible)
    if xyz:
        line = xyz.lines[-1] if len(xyz.lines) else 3
        matrices.check_size(xyz.path, line, len(xyz.lines))
    cell = companions.cell_of(matrices, win)
    if atoms and win:
        companions.check_atoms(atoms, win, cell.vectors)
    images = read_wsvec(files[WSVEC], matrices) if WSVEC in files else None
    for first, *others in copies.values():
        for other in others:
            check_copies(first, other)

    own = _centres_of(matrices)
    if images:
        companions.check_shifts(images, matrices, possible, cell, [x for x in (xyz, own) if x])
    if WSVEC not in files:
        companions.warn_if_shifts_are_missing(matrices, win, possible)
    if xyz and own:
        companions.compare_centres(xyz, own, win, cell.vectors)
    elif xyz and win:
        companions.warn_if_moved(xyz, win)
    if HR in found and (later := files.get(TB) or files.get(R)):
        companions.warn_if_older(later, found[HR][0])

    keys, hoppings = spread(matrices.hoppings.values, matrices, images, HARTREE)
    make_hermitian(hoppings)
    position = None
    if matrices.position and not centres_only:
        _, position = spread(matrices.position.values, matrices, images, BOHR)
        make_hermitian(position)
    centres = own or xyz
    return WannierModel(
        cell=cell.vectors / BOHR,
        translations=unpack(keys),
        hoppings=hoppings[:, 0],
        centres=centres.positions / BOHR if centres else None,
        position=position,
        spinors=win.flags.get("spinors", False) if win else None,
        one_spin=win.one_spin if win else False,
    )


def _read_matrices(files: dict[str, Path], whole: bool) -> Matrices:
    matrices = (
        read_tb(files[TB], whole) if TB in files else read_hr(files[HR], whole and R in files)
    )
    check_hermitian(matrices)
    return read_r(files[R], matrices, whole) if R in files else matrices


def _centres_of(matrices: Matrices) -> Points | None:
    """The diagonal of r(0), if there is a position matrix."""
    if (blocks := matrices.position) is None:
        return None
    home = abs(blocks.keys).argmin()
    centres = blocks.diagonal / matrices.degeneracies[home]
    return Points(blocks.path, centres, np.diagonal(blocks.lines[home]))
