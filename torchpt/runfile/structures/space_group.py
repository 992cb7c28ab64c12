"""The symmetry operations that a CIF block lists or names, in fractional coordinates."""

import functools
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from torchpt.atoms.extra import require
from torchpt.atoms.symmetry import ask_spglib
from torchpt.runfile.structures.cif_syntax import Block
from torchpt.runfile.structures.reading import UnclearError

LISTED = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
HALL = "_space_group_name_hall", "_symmetry_space_group_name_hall"
NAME = tuple(f"_space_group_name_h-m{x}" for x in ("_alt", "", "_full", "_ref"))
NAME += ("_symmetry_space_group_name_h-m", "_symmetry_space_group_name_h-m_alt")
NUMBER = "_space_group_it_number", "_symmetry_int_tables_number"
REMEDY = "List its symmetry operations, as in a loop of _space_group_symop_operation_xyz."

_MAGNETIC = "_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_centering_xyz"
_CHOICE = "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting"
_LARGEST_GROUP = 4096
_STRAIN = 0.01  # of the metric, up to which a cell counts as having a symmetry
_TERM = re.compile(r"([-+]?)(?:(\d+/\d+|\d+\.?\d*|\.\d+)\*?([xyz]?)|([xyz]))")


@dataclass(frozen=True)
class Group:
    """Operations x -> R x + t. `reversals` is -1 for those that also reverse time, and else 1."""

    rotations: np.ndarray
    translations: np.ndarray
    reversals: np.ndarray

    @classmethod
    def of(cls, texts: list[str]) -> "Group":
        """From texts such as "-y, x-y, z+1/3", with a fourth part if they are magnetic."""
        return cls(*map(np.array, zip(*map(_operation, texts), strict=True)))

    def __len__(self) -> int:
        return len(self.rotations)

    def __getitem__(self, rows: Any) -> "Group":
        return Group(self.rotations[rows], self.translations[rows], self.reversals[rows])

    def keys(self) -> list[tuple[int, ...]]:
        """Whole numbers that are equal for operations that differ by a lattice vector."""
        steps = np.rint(self.translations * 5040) % 5040
        table = np.c_[self.rotations.reshape(-1, 9), steps, self.reversals].astype(int)
        return list(map(tuple, table.tolist()))

    def times(self, other: "Group") -> "Group":
        """Each distinct product of one of these after one of `other`."""
        rotations = self.rotations[:, None] @ other.rotations
        translations = (
            other.translations @ self.rotations.swapaxes(1, 2) + self.translations[:, None]
        )
        reversals = np.outer(self.reversals, other.reversals)
        every = Group(rotations.reshape(-1, 3, 3), translations.reshape(-1, 3), reversals.ravel())
        first: dict[tuple[int, ...], int] = {}
        for row, key in enumerate(every.keys()):
            first.setdefault(key, row)
        return every[list(first.values())]

    def closed(self) -> "Group":
        """The group that these generate, with these first and in their order."""
        group = generators = Group.of(["x,y,z"])
        known = set(group.keys())
        for row, key in enumerate(self.keys()):
            if key not in known:
                generators = generators.joined(self[[row]])
                while len(larger := generators.times(group)) > len(group):
                    group = larger
                    if len(group) > _LARGEST_GROUP or abs(group.rotations).max() > 99:
                        raise UnclearError("Its symmetry operations form no group. Correct them.")
                known = set(group.keys())
        return group[:1].times(self.joined(group))

    def joined(self, other: "Group") -> "Group":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Group(*map(np.concatenate, pairs))

    def suits(self, cell: np.ndarray) -> bool:
        """Whether every operation keeps the lengths and angles of `cell`."""
        metric = cell @ cell.T
        change = self.rotations.swapaxes(1, 2) @ metric @ self.rotations - metric
        return bool((abs(change) < _STRAIN * np.outer(*[metric.diagonal() ** 0.5] * 2)).all())


def listed_group(block: Block) -> Group | None:
    """The group of the operations that `block` writes out."""
    magnetic = [x for tag in _MAGNETIC for x in [block.get(tag, [])] if any(x)]
    if magnetic:
        return functools.reduce(Group.times, map(Group.of, reversed(magnetic))).closed()
    for tag in (*LISTED, "_space_group_generator_xyz"):
        if any(block.get(tag, [])):
            return Group.of(block[tag]).closed()
    return None


def is_magnetic(block: Block) -> bool:
    return bool(block.first(*_MAGNETIC))


def hall_group(block: Block) -> Group | None:
    """That of the block's Hall symbol. One that cannot be read gives way to a name or a number."""
    if not (hall := block.first(*HALL)):
        return None
    try:
        return _in_tabulated_order(require("gemmi").symops_from_hall(hall.replace("_", " ")))
    except RuntimeError:
        if block.first(*NAME, *NUMBER):
            return None
        raise UnclearError(f"The Hall symbol {hall[:40]!r} is unknown. {REMEDY}") from None


def conflicts(block: Block, hall: Group, cell: np.ndarray) -> list[str]:
    """A note if the block has a name, and its Hall symbol is none of the settings of that."""
    try:
        named = named_groups(block, cell) if block.first(*NAME) else {}
    except UnclearError:
        return []
    if not named or any(set(x.keys()) == set(hall.keys()) for x in named.values()):
        return []
    return [f"Its Hall symbol is used, and has other operations than {block.first(*NAME)}."]


def named_groups(block: Block, cell: np.ndarray) -> dict[str, Group]:
    """Each setting that the block's name or number may mean in `cell`, if it has one."""
    gemmi, name, number = require("gemmi"), block.first(*NAME), block.first(*NUMBER)
    if not (name or number):
        return {}
    name = re.sub(r"(?i)\s*[({]\s*origin choice\s*(\d).*", r":\1", name)
    name = re.sub(r"(?i)\s*[({][^()]*axes.*", "", name)  # which the cell tells
    found = re.fullmatch(r"(?i)(.*?)(?:\s*:\s*(\w+)|\s+([SZHR])|(?<=[a-z])([SZ]))?", name)
    assert found is not None
    symbol, choice = found[1], (found[2] or found[3] or found[4] or block.first(*_CHOICE)).upper()
    known = _settings_named(symbol) if name else []
    if not name and number.isdigit():
        known = list(filter(None, [gemmi.find_spacegroup_by_number(int(number))]))
    if not known:
        raise UnclearError(f"The space group {(name or number)[:40]!r} is unknown. {REMEDY}")
    if number.isdigit() and int(number) != known[0].number:
        raise UnclearError(
            f"The space group {name} has the number {known[0].number}, and not {number}. Remove "
            "the one that is wrong."
        )
    standard = gemmi.find_spacegroup_by_number(known[0].number)
    if known[0].hm == standard.hm and 2 < standard.number < 75 and re.search("[ABC]", choice):
        known, choice = _settings_coded(standard.number, choice.lower()), choice[0]
    settings = [x for x in gemmi.spacegroup_table() if x.hm in {group.hm for group in known}]
    choice = {"S": "1", "Z": "2"}.get(choice, choice)  # as the ICSD writes the origins
    settings = [x for x in settings if x.ext == choice and x.ext in "12"] or settings
    groups = {x.xhm(): _in_tabulated_order(x.operations()) for x in settings}
    fitting = {key: group for key, group in groups.items() if group.suits(cell)}
    if not fitting and any(x.ext in "HR" or x.number < 16 for x in settings):
        raise UnclearError(
            f"The cell's angles do not suit the space group {name or number}. {REMEDY}"
        )
    return fitting or groups


def is_centrosymmetric(block: Block) -> bool:
    """Whether ASE's table has an inversion at the origin for the block's number or name."""
    number, module = block.first(*NUMBER), require("ase.spacegroup.spacegroup")
    try:
        group = module.Spacegroup(int(number) if number.isdigit() else block.first(*NAME) or 1)
    except module.SpacegroupError:
        return False
    return bool(group.centrosymmetric)


def _operation(text: str) -> tuple[np.ndarray, np.ndarray, int]:
    parts = re.sub(r"[\s'\"]", "", text.lower()).split(",")
    rotation, translation = np.zeros((3, 3), int), np.zeros(3)
    for row, part in enumerate(parts[:3]):
        for sign, factor, scaled, bare in _TERM.findall(part):
            value = Fraction(sign + (factor or "1"))
            if axis := scaled or bare:
                rotation[row, "xyz".index(axis)] += round(value)
            else:
                simple = value.limit_denominator(24)  # of 0.3333
                translation[row] += simple if abs(simple - value) < 1e-3 else value
    reversal = {"": 1, "1": 1, "+1": 1, "m": 1, "-1": -1, "-m": -1}.get("".join(parts[3:]))
    left = _TERM.sub("", "".join(parts[:3]))
    if left or reversal is None or abs(round(np.linalg.det(rotation))) != 1:
        raise UnclearError(f"{text[:40]!r} is no symmetry operation. Write one as '-y,x-y,z+1/3'.")
    return rotation, translation, reversal


def _squeezed(symbol: str) -> str:
    return re.sub(r"[\s_()]", "", symbol).lower()


@functools.cache
def _table() -> list[Any]:
    """spglib's 530 settings. The standard one of each group comes first."""
    return [ask_spglib("get_spacegroup_type", number) for number in range(1, 531)]


def _of_hall(hall: str) -> Any:
    return (gemmi := require("gemmi")).find_spacegroup_by_ops(gemmi.symops_from_hall(hall))


def _settings_coded(number: int, code: str) -> list[Any]:
    """Those for a code of the axes and the cell choice, such as "cab" or "b2"."""
    settings = [x for x in _table() if x.number == number]
    axes = code.lstrip("12").replace("abc", "") if number > 15 else code
    found = [x for x in settings if x.choice.lstrip("12") in (axes, axes.rstrip("123"))]
    if not found and len({x.choice.lstrip("12") for x in settings}) > 1:
        raise UnclearError(f"The space group {number} has no setting {code[:20]!r}. {REMEDY}")
    return [_of_hall(x.hall_symbol) for x in found or settings]


def _settings_named(symbol: str) -> list[Any]:
    """gemmi's groups for a Hermann-Mauguin symbol. A short monoclinic one leaves the axis open."""
    gemmi, short = require("gemmi"), _squeezed(symbol)
    for setting in (x for x in _table() if _squeezed(x.international_full) == short):
        return [_of_hall(setting.hall_symbol), *_by_axis(short)]
    found = gemmi.find_spacegroup_by_name(short) if short[:1].isalpha() else None
    return [found] * bool(found) + _by_axis(short)


def _by_axis(short: str) -> list[Any]:
    if not re.fullmatch(r"[a-z](21?|[a-z]|21?/[a-z])", short):
        return []
    names = (short[0] + x.format(short[1:]) for x in (" 1 {} 1", " 1 1 {}", " {} 1 1"))
    return list(filter(None, map(require("gemmi").find_spacegroup_by_name, names)))


def _in_tabulated_order(operations: Any) -> Group:
    """gemmi's operations in the order of ASE's table, which sets the order of a file's atoms."""
    group = Group.of([operation.triplet() for operation in operations])
    known, module = require("gemmi").find_spacegroup_by_ops(operations), require("ase.spacegroup")
    for setting in (1, 2) if known else ():
        try:
            pairs = module.Spacegroup(known.number, setting).get_symop()
        except module.spacegroup.SpacegroupError:
            break
        rotations, translations = map(np.array, zip(*pairs, strict=True))
        order = Group(rotations, translations, np.ones(len(pairs))).keys()
        rows = {key: row for row, key in enumerate(group.keys())}
        if set(order) == rows.keys():
            return group[[rows[key] for key in order]]
    return group
