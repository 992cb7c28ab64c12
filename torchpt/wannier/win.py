"""Reads what a model needs from `.win`, the input file of Wannier90."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpt.core.constants import BOHR
from torchpt.wannier.text import MOST_ATOMS, fault, parse, short_text, uncommented

_FLAGS = (
    "spinors",
    "use_ws_distance",
    "translate_home_cell",
    "guiding_centres",
    "write_ndegen_applied",
    "bands_plot",
    "transport",
    "hr_plot",
)
_KEYS = (*_FLAGS, "num_wann", "mp_grid", "spin", "bands_plot_mode")
_KEY = re.compile(rf"({'|'.join(_KEYS)})(?![^\s=:])[\s=:]*(.*)")
_FLAG = re.compile(r"\.?(t|f|true|false)\.?[\s,;]*")
_MARK = re.compile(r"(begin|end)[\s=:_]*(\w*)(.*)")
_BLOCKS = ("unit_cell_cart", "atoms_cart", "atoms_frac")

_Lines = list[tuple[int, str]]


@dataclass(frozen=True, eq=False)
class Win:
    """The settings that are given. Lengths are in angstrom."""

    path: Path
    lines: dict[str, int]
    """Where each key or block stands."""
    flags: dict[str, bool]
    size: int | None
    mesh: tuple[int, ...] | None
    cell: np.ndarray | None
    atoms: np.ndarray | None
    """`(atoms, 3)`, Cartesian."""
    one_spin: bool
    moves_functions: bool
    """Whether a task of the run moves the functions into one cell, which changes only H."""


def read_win(path: Path) -> Win:
    keys, blocks = _split(path)
    if "num_wann" not in keys and "unit_cell_cart" not in blocks:
        cause = "it has neither num_wann nor unit_cell_cart. Give the input file of Wannier90."
        raise fault(path, 1, cause)
    flags = {key: _flag(path, key, *keys[key]) for key in _FLAGS if key in keys}
    size = _counts(path, "num_wann", 1, *keys["num_wann"])[0] if "num_wann" in keys else None
    mesh = _counts(path, "mp_grid", 3, *keys["mp_grid"]) if "mp_grid" in keys else None
    lines = {key: line for key, (line, _) in keys.items()}
    lines |= {name: block[0][0] for name, block in blocks.items()}
    cell = atoms = None
    if "unit_cell_cart" in blocks:
        cell = _vectors(path, blocks["unit_cell_cart"][1:], labelled=False)
        if len(cell) != 3:
            cause = f"unit_cell_cart has {len(cell)} lattice vectors. Give three."
            raise fault(path, lines["unit_cell_cart"], cause)
    if "atoms_cart" in blocks:
        atoms = _vectors(path, blocks["atoms_cart"][1:], labelled=True)
    elif "atoms_frac" in blocks and cell is not None:
        atoms = _vectors(path, blocks["atoms_frac"][1:], labelled=True) @ cell
    line, spin = keys.get("spin", (0, ""))
    if line and not re.search("up|down", spin):
        raise fault(path, line, f"spin must be up or down, not {spin[:40]!r}.")
    one_spin = bool(line) and not flags.get("spinors")
    cut = flags.get("bands_plot", False) and "cut" in keys.get("bands_plot_mode", (0, ""))[1]
    moves = cut or flags.get("transport", False)
    return Win(path, lines, flags, size, mesh, cell, atoms, one_spin, moves)


def _split(path: Path) -> tuple[dict[str, tuple[int, str]], dict[str, _Lines]]:
    """The line and the value of the known keys, and the lines of the known blocks from `begin`."""
    keys: dict[str, tuple[int, str]] = {}
    blocks: dict[str, _Lines] = {}
    name, block = "", []
    texts = uncommented(short_text(path)).lower().split("\n")
    for line, text in enumerate(map(str.strip, texts), 1):
        if not text:
            continue
        if not (mark := _MARK.fullmatch(text)):
            if name in _BLOCKS:
                block.append((line, text))
            elif not name and (key := _KEY.match(text)):
                first, value = keys.setdefault(key[1], (line, key[2]))
                if _meaning(value) != _meaning(key[2]):
                    raise _twice(path, key[1], first, line)
        elif mark[1] == "begin" and mark[2] and not name:
            name, block = mark[2], [(line, "")]
            if name in _BLOCKS and mark[3]:
                raise fault(path, line, f"put {mark[3].strip()[:40]!r} on a line of its own.")
        elif mark[1] == "end" and name and name.startswith(mark[2]):
            earlier = blocks.setdefault(name, block) if name in _BLOCKS else block
            if [row.split() for _, row in earlier] != [row.split() for _, row in block]:
                raise _twice(path, name, earlier[0][0], block[0][0])
            name = ""
        elif name:
            break
        else:
            raise fault(path, line, f"{text[:40]!r} belongs to no block. Correct it, or remove it.")
    if name:
        cause = f"the block {name[:40]} has no end. Add it, or copy the whole file again."
        raise fault(path, block[0][0], cause)
    return keys, blocks


def _meaning(value: str) -> list[str]:
    """Equal for two spellings of a value, as when VASP appends a key that the user has set."""
    return [match[1][0]] if (match := _FLAG.fullmatch(value)) else value.split()


def _twice(path: Path, name: str, first: int, second: int) -> ValueError:
    return fault(path, second, f"{name} is given differently on line {first}. Keep one of them.")


def _flag(path: Path, key: str, line: int, text: str) -> bool:
    if not (match := _FLAG.fullmatch(text)):
        raise fault(path, line, f"{key} must be true or false, not {text[:40]!r}.")
    return match[1][0] == "t"


def _numbers(path: Path, line: int, text: str) -> np.ndarray:
    return parse(text.replace(",", " "), path, line)[0]


def _counts(path: Path, key: str, count: int, line: int, text: str) -> tuple[int, ...]:
    values = _numbers(path, line, text.rstrip(";"))
    if len(values) != count or (values < 1).any() or (values % 1).any():
        what = "a positive whole number" if count == 1 else "three positive whole numbers"
        raise fault(path, line, f"{key} must be {what}, not {text[:40]!r}.")
    return tuple(map(int, values))


def _vectors(path: Path, block: _Lines, labelled: bool) -> np.ndarray:
    """The rows of a block, which may begin with their unit. Those of atoms begin with a label."""
    if len(block) > MOST_ATOMS:
        raise fault(path, block[0][0], f"this block is past the limit of {MOST_ATOMS:,} rows.")
    scale = 1.0
    if block and (unit := re.fullmatch(r"(bohr|ang)[^\s\d]*", block[0][1])):
        scale, block = BOHR if unit[1] == "bohr" else 1.0, block[1:]
    rows = []
    for line, text in block:
        words = text.replace(",", " ").split()
        if len(words) == 1 and text.isalpha():
            raise fault(path, line, f"the unit must come first, and be ang or bohr: {text[:40]!r}.")
        rows.append(_numbers(path, line, " ".join(words[1:4] if labelled else words)))
        if len(rows[-1]) != 3:
            raise fault(path, line, f"it has {len(rows[-1])} coordinates. Give three.")
    return scale * np.reshape(rows, (-1, 3))
