"""CIF files, magnetic ones included: each site is repeated by the symmetry operations.

The atoms that this gives are checked against the formula and the sites' multiplicities. Those also
decide between the settings that a space group's name leaves open.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torchpt.atoms.extra import require
from torchpt.atoms.neighbours import close_pairs, nearest, separation
from torchpt.runfile.structures import space_group
from torchpt.runfile.structures.cif_sites import Sites, formula_of
from torchpt.runfile.structures.cif_syntax import Block, blocks
from torchpt.runfile.structures.reading import (
    Reading,
    UnclearError,
    Unread,
    check_count,
    element_of,
    set_isotopes,
)
from torchpt.runfile.structures.space_group import REMEDY, Group

_SAME_SITE = 0.1  # angstrom; images that are closer are one atom on a special position
_SAME_MOMENT = 0.05  # Bohr magnetons
_ROUNDING = 0.01  # angstrom; no more is lost by writing three decimals in an ordinary cell
_ANGLES = [f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")]
_SYMMETRY = re.compile("_(symmetry|space_group)_")
_MODULATED = re.compile(r".*(_ssg_|_fourier|_wave_vector|_special_func).*")
_OTHER_SYMMETRY = re.compile(
    r"_(space_group_(symop|magn|name)|symmetry_(equiv|space_group_name)).*"
)


@dataclass(frozen=True)
class _Cell:
    """The atoms that a group makes of the sites.

    Attributes:
        sites: The site of each atom.
        printed: Fractional coordinates, as the operations give them from those in the file.
        exact: The same, with the atoms on their special positions.
        moments: Along the lattice vectors, in units of those.
        repeats: Whether an operation takes one site to another.
        order: The number of operations.
    """

    sites: np.ndarray
    printed: np.ndarray
    exact: np.ndarray
    moments: np.ndarray
    repeats: bool
    order: int


def read_cif(text: str) -> list[Unread]:
    """A block with no symmetry of its own takes that of a global block, which has no sites."""
    found, common = list[Unread](), Block()
    for block in blocks(text):
        symmetry = {tag: x for tag, x in block.items() if _SYMMETRY.match(tag) and any(x)}
        if Sites.are_in(block):
            found.append(partial(_structure, block if symmetry else Block(block | common)))
        elif not block.first("_cell_length_a"):
            common |= symmetry
    return found


def _structure(block: Block) -> Reading:
    for tag in filter(_MODULATED.fullmatch, block):
        if any(block[tag]):
            raise UnclearError(f"It is a modulated structure ({tag}). Give a commensurate cell.")
    for tag in (tag for tag in block if re.match("_magnetic_(space_group_symop|atom_site)", tag)):
        raise UnclearError(f"{tag} is of a draft of the magnetic CIF. Convert the file to today's.")
    lattice = _lattice(block)
    sites, make = Sites.of(block, lattice), require("ase").Atoms
    if lattice is None:
        atoms = make(list(map(element_of, sites.species)), sites.positions)
        set_isotopes(atoms, sites.species)
        return Reading(atoms, sites.notes + _doubts(block, sites, np.arange(len(atoms)), 1), atoms)
    group, cell, notes = _expanded(block, sites, lattice)
    species = [sites.species[site] for site in cell.sites]
    earlier = make(list(map(element_of, species)), cell.printed @ lattice, cell=lattice, pbc=True)
    set_isotopes(earlier, species)
    atoms = earlier.copy()
    atoms.positions = cell.exact @ lattice
    if cell.moments.any():
        atoms.set_initial_magnetic_moments(cell.moments @ lattice)
    shifts = np.linalg.norm(atoms.positions - earlier.positions, axis=1)
    if shifts.max() > _ROUNDING:
        notes.append(
            f"The site {sites.labels[cell.sites[shifts.argmax()]]} is {shifts.max():.2g} angstrom "
            "from a special position, and is moved onto it."
        )
    notes += [f"{tag} is missing, and is taken as 90." for tag in _ANGLES if not block.first(tag)]
    if not group.suits(lattice):
        notes.append("The cell lacks the symmetry of its space group. Check its edges and angles.")
    notes += sites.notes + _doubts(block, sites, cell.sites, cell.order)
    misread = _was_misread(block, sites, lattice, cell)
    return Reading(atoms, notes, None if misread else earlier)


def _lattice(block: Block) -> np.ndarray | None:
    tags = [f"_cell_length_{x}" for x in "abc"]
    if not block.first(*tags):
        return None
    lengths = [block.numbers(tag)[0] for tag in tags]
    angles = [block.numbers(tag, missing=90)[0] for tag in _ANGLES]
    cosines = np.cos(np.radians(angles))
    if min(lengths) <= 0 or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-12:
        raise UnclearError(
            f"No cell has the edges {lengths} and the angles {angles}. Correct them."
        )
    return require("ase.cell").Cell.fromcellpar(lengths + angles).array


def _expanded(block: Block, sites: Sites, lattice: np.ndarray) -> tuple[Group, _Cell, list[str]]:
    """The group that the block means, the atoms that it makes, and notes on that choice."""
    if (listed := space_group.listed_group(block)) is not None:
        cell = _orbits(listed, sites, lattice)
        return _completed(block, sites, lattice, listed, cell) or (listed, cell, [])
    if (hall := space_group.hall_group(block)) is not None:
        cell = _orbits(hall, sites, lattice)
        notes = space_group.conflicts(block, hall, lattice)
        return _completed(block, sites, lattice, hall, cell) or (hall, cell, notes)
    groups = space_group.named_groups(block, lattice)
    magnetic = [tag for tag in block if tag.startswith("_space_group_magn")]
    for tag in magnetic if groups else filter(_OTHER_SYMMETRY.fullmatch, block):
        if any(block[tag]):
            raise UnclearError(f"It gives its symmetry by {tag}, which is not read. {REMEDY}")
    system = block.first("_symmetry_cell_setting", "_space_group_crystal_system") or "triclinic"
    hinted = not groups and (system.lower() != "triclinic" or "_atom_site_wyckoff_symbol" in block)
    notes = ["It names no space group, so its sites are taken as all the atoms."] * hinted
    groups = groups or {"P 1": Group.of(["x,y,z"])}
    cells = {name: _orbits(group, sites, lattice) for name, group in groups.items()}
    likely = list(cells)
    if len(likely) > 1:
        likely = [name for name, cell in cells.items() if _agrees(block, sites, cell)] or likely
        whole = sum(formula_of(block).values())  # the formula may be that of the cell
        likely = [name for name in likely if len(cells[name].sites) == whole] or likely
        # A short monoclinic symbol means the axis b wherever the cell allows that.
        likely = [name for name in likely if re.fullmatch(r"\w 1 \S+ 1", name)] or likely
    if len(likely) > 1:
        options = " or ".join(f"'{x}' ({len(cells[x].sites)} atoms)" for x in likely)
        raise UnclearError(
            f"Its space group has two origins or settings. Name it as {options}. Or else: {REMEDY}"
        )
    return groups[likely[0]], cells[likely[0]], notes


def _completed(
    block: Block, sites: Sites, lattice: np.ndarray, listed: Group, cell: _Cell
) -> tuple[Group, _Cell, list[str]] | None:
    """The named group, if the file lists only a part of it and its sites need the rest."""
    try:
        named = {} if space_group.is_magnetic(block) else space_group.named_groups(block, lattice)
        if not named and (hall := space_group.hall_group(block)) and not sites.magnetic_group:
            named = {block.first(*space_group.HALL): hall}
    except UnclearError:  # the operations stand without a name
        return None
    larger = {x: group for x, group in named.items() if set(group.keys()) > set(listed.keys())}
    if not larger or (formula_of(block) and _agrees(block, sites, cell, strictly=True)):
        return None
    try:
        cells = {name: _orbits(group, sites, lattice) for name, group in larger.items()}
    except UnclearError:
        return None
    if any(x.repeats or len(x.sites) == len(cell.sites) for x in cells.values()):
        return None
    likely = [name for name, x in cells.items() if _agrees(block, sites, x)]
    likely = likely or ([] if _agrees(block, sites, cell) else list(cells))
    text = f"It gives {len(listed)} of the symmetry operations of {' or '.join(larger)}."
    if len(likely) != 1:
        return listed, cell, [f"{text} Only those are used, and give {len(cell.sites)} atoms."]
    whole = cells[likely[0]]
    return larger[likely[0]], whole, [f"{text} All are used, and give {len(whole.sites)} atoms."]


def _orbits(group: Group, sites: Sites, lattice: np.ndarray) -> _Cell:
    """Repeat each site, and drop those that an earlier one has made already."""
    signs = group.reversals * np.linalg.det(group.rotations)
    magnetic = sites.magnetic_group
    parts, count = [], 0
    for site, (position, moment) in enumerate(zip(sites.positions, sites.moments, strict=True)):
        images = (group.rotations @ position + group.translations % 1) % 1
        apart = (images - position + 0.5) % 1 - 0.5
        fixing = np.linalg.norm(apart @ lattice, axis=1) < _SAME_SITE
        exact = group.rotations @ (position + apart[fixing].mean(0)) + group.translations
        exact = images + (exact - images + 0.5) % 1 - 0.5
        kept = np.delete(np.arange(len(group)), close_pairs(lattice, exact, _SAME_SITE)[1])
        moments = np.tile(moment, (len(group), 1))
        if magnetic:  # a moment is an axial vector, which time reversal turns over
            moments = signs[:, None] * (group.rotations @ moment)
            if abs((moments[fixing] - moment) @ lattice).max() > _SAME_MOMENT:
                raise UnclearError(
                    f"Its operations forbid the moment of {sites.labels[site]}. Correct it."
                )
        parts.append((np.full(len(kept), site), images[kept], exact[kept], moments[kept]))
        check_count(count := count + len(kept))
    owners, printed, exact, moments = map(np.concatenate, zip(*parts, strict=True))
    pairs = close_pairs(lattice, exact, _SAME_SITE)
    first, second = owners[pairs]
    for i, j in pairs.T[(abs(np.subtract(*moments[pairs]) @ lattice) > _SAME_MOMENT).any(1)]:
        raise UnclearError(
            f"Its operations take {sites.labels[owners[i]]} to {sites.labels[owners[j]]}, which "
            "has another moment. Give the magnetic operations, or all atoms in P 1."
        )
    for i, j in zip(first, second, strict=True):
        if sites.species[i] != sites.species[j]:
            raise UnclearError(
                f"The sites {sites.labels[i]} and {sites.labels[j]} are in one place. Keep one, or "
                "build an ordered supercell."
            )
    new = ~np.isin(owners, second)
    return _Cell(owners[new], printed[new], exact[new], moments[new], not new.all(), len(group))


def _agrees(block: Block, sites: Sites, cell: _Cell, strictly: bool = False) -> bool:
    """Whether the atoms are as the file says. `strictly`, it must say how many there are."""
    counted = block.first("_cell_formula_units_z") or any(sites.multiplicities)
    return not _doubts(block, sites, cell.sites, cell.order) and bool(counted or not strictly)


def _doubts(block: Block, sites: Sites, owners: np.ndarray, order: int) -> list[str]:
    """Where the atoms differ from the formula, or from the multiplicities of their sites."""
    found, formula = Counter(element_of(sites.species[x]) for x in owners), formula_of(block)
    made = " ".join(f"{element}{count}" for element, count in sorted(found.items()))
    check = "Check the coordinates and the space group."
    if formula:
        written = block.first("_chemical_formula_sum")
        for element in sorted(formula.keys() - found.keys()):
            raise UnclearError(
                f"Its formula is {written}, and no site holds {element}. Add those atoms, or "
                "correct _chemical_formula_sum."
            )
        units = len(owners) / sum(formula.values())
        if any(abs(count - units * formula.get(x, 0)) > 0.02 * count for x, count in found.items()):
            return [f"Its formula is {written}, and its sites give {made}. {check}"]
    if space_group.is_magnetic(block):  # whose counts are often those of its parent's cell
        return []
    counts = np.bincount(owners, minlength=len(sites.labels))
    for label, count, stated in zip(sites.labels, counts, sites.multiplicities, strict=True):
        # SHELX writes the order of the site's own symmetry there, and many programs write 1.
        if count and stated not in (0, 1, count, order / count):
            return [f"The site {label} gives {count} atoms, and should give {stated:g}. {check}"]
    stated = block.numbers("_cell_formula_units_z", missing=0)[0]
    # pymatgen gives the formula of the whole cell, whatever Z is.
    if formula and stated and all(abs(units / x - 1) > 0.02 for x in (stated, 1)):
        return [f"It should hold {stated:g} of the formula {written}, and holds {made}. {check}"]
    return []


def _was_misread(block: Block, sites: Sites, lattice: np.ndarray, cell: _Cell) -> bool:
    """Whether revision 2 of run files made other atoms of the block.

    It read no Hall symbol or magnetic operation, and added the negatives of the listed rotations of
    a centrosymmetric group.
    """
    if not block.first(*space_group.LISTED):
        named = block.first(*space_group.NAME, *space_group.NUMBER)
        return len(cell.sites) > len(sites.labels) and (not named or sites.magnetic_group)
    group = Group.of(next(block[tag] for tag in space_group.LISTED if block.first(tag)))
    if space_group.is_centrosymmetric(block):
        group = group.joined(replace(group, rotations=-group.rotations))
    images = (sites.positions @ group.rotations.swapaxes(1, 2) + group.translations[:, None]) % 1
    images = images.reshape(-1, 3)
    hit = nearest(lattice, cell.exact)(images)
    stray = separation(lattice, images, cell.exact[hit]).max() > _SAME_SITE
    return bool(stray) or len(set(hit)) < len(cell.sites)
