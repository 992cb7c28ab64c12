"""Checks that the files of a seed are of one model and one run. Lengths are in angstrom."""

import contextlib
import re
import warnings
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpt.core.errors import InputWarning
from torchpt.wannier.images import Images, first_detour, first_off_mesh
from torchpt.wannier.matrices import Matrices
from torchpt.wannier.text import fault, opened
from torchpt.wannier.win import Win
from torchpt.wannier.xyz import Points

_SAME_CELL = 1e-4  # relative; a cell that is typed again keeps five digits
_SAME_PLACE = 0.05
_DETOUR = 1.0  # below any lattice vector, and above the distance from a centre to its atom
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(r"written on\s+(\d\d?)([a-z]{3})(\d{4})\s+at\s+(\d\d?):(\d\d):(\d\d)")
_VERSION_3 = datetime(2019, 3, 1)  # since which use_ws_distance is on by default

Meshes = list[tuple[int, int, int]]


class Cell(NamedTuple):
    vectors: np.ndarray
    path: Path


def _warn(cause: str) -> None:
    warnings.warn(InputWarning(cause), stacklevel=4)


def _date(title: str) -> datetime | None:
    """When Wannier90 wrote a file. `None` for the title of any other program."""
    if match := _DATE.search(title.lower()):
        day, month, year, hour, minute, second = match.groups()
        with contextlib.suppress(ValueError):
            date = int(year), _MONTHS.index(month) + 1, int(day)
            return datetime(*date, int(hour), int(minute), int(second))
    return None


def warn_if_older(path: Path, hr: Path) -> None:
    """A run writes `_hr.dat` before `_r.dat` and `_tb.dat`, so an older one is left over."""
    dates = []
    for each in (path, hr):
        with contextlib.suppress(ValueError), opened(each) as file:
            dates.append(_date(file.readline(200)))
    if len(dates) == 2 and dates[0] and dates[1] and dates[0] < dates[1]:
        _warn(
            f"{path} is read, but it is from an earlier run ({dates[0]}) than {hr} ({dates[1]}). "
            "If the Wannier functions have changed since, write it again or remove it."
        )


def cell_of(matrices: Matrices, win: Win | None) -> Cell:
    """The cell of `_tb.dat`, which that of `.win` must equal, or else that of `.win`."""
    given = win.cell if win else None
    if matrices.cell is not None:
        cell, path, line = matrices.cell, matrices.path, 2
    elif win and given is not None:
        cell, path, line = given, win.path, win.lines["unit_cell_cart"]
    else:
        lack = f"{win.path} has no unit_cell_cart" if win else "there is no .win file beside it"
        raise ValueError(
            f"{matrices.path} does not hold the cell, and {lack}. Give the .win file of the run, "
            "with its unit_cell_cart, or run Wannier90 with write_tb = true."
        )
    lengths = np.linalg.norm(cell, axis=1)
    if lengths.min() < 1e-6 or abs(np.linalg.det(cell)) < 1e-6 * lengths.prod():
        cause = "the lattice vectors span no volume. Give three, also for a sheet or a chain."
        raise fault(path, line, cause)
    if win and given is not None and (abs(given - cell) > _SAME_CELL * lengths[:, None]).any():
        cause = f"its cell differs from that of {path} by {abs(given - cell).max():.3g} angstrom"
        raise matrices.foreign(win.path, win.lines["unit_cell_cart"], cause)
    return Cell(cell, path)


def check_win(win: Win, matrices: Matrices, meshes: Meshes) -> None:
    if win.size is not None:
        matrices.check_size(win.path, win.lines["num_wann"], win.size)
    from_mesh = meshes and _date(matrices.title) and matrices.degeneracies.max() > 1
    if win.mesh and from_mesh and win.mesh not in meshes:
        cause = f"its mp_grid is {win.mesh}, and {matrices.path} is from the mesh {meshes[0]}"
        raise matrices.foreign(win.path, win.lines["mp_grid"], cause)
    if win.moves_functions:
        _warn(
            f"{win.path} asks for transport or for bands_plot_mode = cut. Wannier90 then moves the "
            "functions into one cell in H, but not in the positions or in _wsvec.dat, so currents "
            "and bands may be wrong. Write the files again without that setting."
        )


def warn_if_shifts_are_missing(matrices: Matrices, win: Win | None, meshes: Meshes) -> None:
    """For a seed with no `_wsvec.dat`. Models of other programs and of version 2 need none."""
    flags, date = win.flags if win else {}, _date(matrices.title)
    if win and win.mesh:
        from_mesh = win.mesh in meshes
    else:
        from_mesh = bool(meshes) and matrices.degeneracies.max() > 1
    by_default = date is not None and date >= _VERSION_3 and "hr_plot" not in flags
    applied = flags.get("write_ndegen_applied", False)
    if from_mesh and flags.get("use_ws_distance", by_default) and not applied:
        _warn(
            f"{matrices.path} has no _wsvec.dat beside it, though use_ws_distance is on, as it is "
            "by default since Wannier90 3.0. Between the k-points of its mesh, the bands may "
            "differ from Wannier90's by tenths of an eV. Copy that file too, or put "
            "use_ws_distance = false in the .win file."
        )


def check_shifts(
    images: Images, matrices: Matrices, meshes: Meshes, cell: Cell, centres: list[Points]
) -> None:
    """Refuse shifts that fit no mesh of the hoppings, or none of the given sets of `centres`."""
    if not meshes:
        return
    if all(lines := [first_off_mesh(images, matrices, mesh) for mesh in meshes]):
        cause = f"a shift is not a multiple of the mesh {meshes[0]} of {matrices.path}"
        raise matrices.foreign(images.path, lines[0] or 0, cause)
    slack = min(_DETOUR, np.linalg.norm(cell.vectors, axis=1).min() / 2)
    for points in centres:
        if not (line := first_detour(images, matrices, cell.vectors, points.positions, slack)):
            return
    if centres and line:
        cause = (
            f"these shifts are not the nearest ones for the centres in {points.path} and the "
            f"cell in {cell.path}. One of the files is of another model, or translate_home_cell "
            "has moved the centres. Take all files from one run, with write_tb = true."
        )
        raise fault(images.path, line, cause)


def check_atoms(atoms: Points, win: Win, cell: np.ndarray) -> None:
    """Each atom of `_centres.xyz` must be in `.win`, in any order and in any cell."""
    if win.atoms is None or not len(win.atoms):
        return
    for position, line in zip(atoms.positions, atoms.lines, strict=True):
        if _reduced_lengths(win.atoms - position, cell).min() > _SAME_PLACE:
            cause = (
                f"this atom is not among those of {win.path}, so the two are of different "
                "models. Take both from the run that wrote the hoppings."
            )
            raise fault(atoms.path, line, cause)


def compare_centres(xyz: Points, own: Points, win: Win | None, cell: np.ndarray) -> None:
    """Warn if `_centres.xyz` contradicts the centres of the position matrix, which are used.

    Wannier90 finds the latter without its guiding centres, so they may lie on another branch of
    a logarithm. Only then does a difference by a lattice vector matter.
    """
    flags = win.flags if win else {}
    if flags.get("translate_home_cell"):
        return
    offsets, guided = xyz.positions - own.positions, flags.get("guiding_centres")
    distances = np.linalg.norm(offsets, axis=1) if guided else _reduced_lengths(offsets, cell)
    if distances[worst := distances.argmax()] > _SAME_PLACE:
        remedy = (
            "With guiding_centres, the position matrix may be wrong for functions far from the "
            "origin. Move the atoms near it, or give only _hr.dat and _centres.xyz."
            if guided
            else "Remove the file that is from another run."
        )
        _warn(
            f"{xyz.path}, line {xyz.lines[worst]}: this centre is {distances[worst]:.3g} angstrom "
            f"from that of {own.path}, line {own.lines[worst]}, which is used. {remedy}"
        )


def warn_if_moved(xyz: Points, win: Win) -> None:
    """For centres that come from `_centres.xyz` alone."""
    if win.flags.get("translate_home_cell"):
        _warn(
            f"{win.path}, line {win.lines['translate_home_cell']}: translate_home_cell moves the "
            f"centres in {xyz.path} but not the hoppings, so the currents are wrong if it moved "
            "any. Run Wannier90 with write_tb = true, or without that setting."
        )


def _reduced_lengths(vectors: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The distance of each vector from the lattice, if it is small."""
    fractions = vectors @ np.linalg.inv(cell)
    return np.linalg.norm((fractions - fractions.round()) @ cell, axis=1)
