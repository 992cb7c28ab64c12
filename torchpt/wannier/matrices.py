"""Reads the matrices <0m|H|Rn> and <0m|r|Rn> of `_tb.dat`, `_hr.dat` and `_r.dat`.

They stay as they are written: in eV and angstrom, and not divided by the degeneracies.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchpt.wannier.rows import Rows, rows_of
from torchpt.wannier.text import decimals, fault
from torchpt.wannier.translations import FARTHEST, locate, pack, spell

MOST_ELEMENTS = 50_000_000
"""The most hoppings, functions^2 x translations: 200 functions on 1,250 translations."""

MOST_POSITION_ELEMENTS = 20_000_000
"""The same, if the whole position matrix is kept. It takes three times the memory of H."""

MOST_TRANSLATIONS = 200_000
"""The most translations. A mesh of 50^3 k-points has fewer."""

_Piece = tuple[np.ndarray, np.ndarray, np.ndarray]  # the key of R, `m n values...` and the line


@dataclass(frozen=True, eq=False)
class Blocks:
    """One matrix for each translation, in the order of the file."""

    path: Path
    keys: np.ndarray
    """`(R,)`: the packed translations."""
    values: np.ndarray
    """`(R, components, n, n)`. There are no components if only the `diagonal` is kept."""
    lines: np.ndarray
    """`(R, n, n)`: where each element stands."""
    diagonal: np.ndarray
    """`(n, components)`: the real parts of <0m|X|0m>."""


@dataclass(frozen=True, eq=False)
class Matrices:
    """The content of `_tb.dat`, or of `_hr.dat` and `_r.dat`."""

    title: str
    degeneracies: np.ndarray
    hoppings: Blocks
    rounding: float
    """The last decimal place of the hoppings, in eV. 0 if they are not in a fixed format."""
    cell: np.ndarray | None = None
    position: Blocks | None = None
    """On the translations of the hoppings, in their order."""

    @property
    def path(self) -> Path:
        return self.hoppings.path

    @property
    def size(self) -> int:
        return self.hoppings.lines.shape[1]

    def foreign(self, path: Path, line: int | np.integer, cause: str) -> ValueError:
        """The error for a companion at `path` that does not fit these hoppings."""
        remedy = f"Replace it with the one that was written with {self.path.name}, or remove it."
        return fault(path, line, f"{cause}, so the two are of different models. {remedy}")

    def check_size(self, path: Path, line: int, size: int) -> None:
        if size != self.size:
            cause = f"it has {size} Wannier functions, and {self.path} has {self.size}"
            raise self.foreign(path, line, cause)


def read_tb(path: Path, whole: bool) -> Matrices:
    """Unless `whole`, only the centres of the position matrix are kept."""
    with rows_of(path) as rows:
        if rows.next_width() == 1:
            raise _misnamed(rows, "a count, as in _hr.dat, not a lattice vector", "_hr.dat")
        cell = np.array([rows.row(3, "a lattice vector")[0] for _ in range(3)])
        size, count = _counts(rows, whole)
        degeneracies = _degeneracies(rows, count)
        hoppings = _blocks(rows, _grouped(rows, size, count, 1), size, count, 1)
        matrices = Matrices(rows.title, degeneracies, hoppings, _rounding(rows), cell)
        matrices = _without_padding(matrices)
        if "berri" in rows.title.lower() and not rows.next_width():  # WannierBerri may omit r
            return matrices
        position = _blocks(rows, _grouped(rows, size, count, 3), size, count, 3, whole)
        rows.check_end()
    return _with_position(matrices, position)


def read_hr(path: Path, whole: bool) -> Matrices:
    """`whole` says that a whole position matrix will follow, which lowers the limit of size."""
    with rows_of(path) as rows:
        if rows.next_width() == 3:
            raise _misnamed(rows, "a lattice vector, as in _tb.dat, not a count", "_tb.dat")
        size, count = _counts(rows, whole)
        if rows.next_width() == 11 and (rows.values[:11] < 1).any():
            raise _misnamed(rows, "positions, as in _r.dat, not degeneracies", "_r.dat")
        degeneracies = _degeneracies(rows, count)
        hoppings = _blocks(rows, _listed(rows, size, count, 1), size, count, 1)
        rows.check_end()
    return _without_padding(Matrices(rows.title, degeneracies, hoppings, _rounding(rows)))


def read_r(path: Path, matrices: Matrices, whole: bool) -> Matrices:
    """`matrices` with the positions of `path`. Older files do not count their translations."""
    size, count = matrices.size, len(matrices.degeneracies)
    with rows_of(path) as rows:
        found, line = _count(rows, "the number of Wannier functions")
        matrices.check_size(path, line, found)
        if rows.next_width() == 1:
            found, line = _count(rows, "the number of translations")
            if found != count:
                cause = f"it has {found} translations, and {matrices.path} has {count}"
                raise matrices.foreign(path, line, cause)
        position = _blocks(rows, _listed(rows, size, count, 3), size, count, 3, whole)
        rows.check_end()
    return _with_position(matrices, position)


def _misnamed(rows: Rows, content: str, suffix: str) -> ValueError:
    return fault(rows.path, rows.lines[0], f"it holds {content}. Rename it to end in {suffix}.")


def _count(rows: Rows, what: str) -> tuple[int, int]:
    values, line = rows.row(1, what)
    return rows.integers(values[None], np.array([line]), 1, 10**9, what).item(), line


def _counts(rows: Rows, whole: bool) -> tuple[int, int]:
    size, _ = _count(rows, "the number of Wannier functions")
    count, line = _count(rows, "the number of translations")
    elements, smaller = size**2 * count, "Make a model with fewer functions or a coarser mp_grid."
    if count > MOST_TRANSLATIONS:
        cause = f"{count:,} translations are past the limit of {MOST_TRANSLATIONS:,}. {smaller}"
        raise fault(rows.path, line, cause)
    cause = f"{size} functions on {count} translations make {elements:,} elements, past the limit"
    if elements > MOST_ELEMENTS:
        raise fault(rows.path, line, f"{cause} of {MOST_ELEMENTS:,}. {smaller}")
    if whole and elements > MOST_POSITION_ELEMENTS:
        limit = f"of {MOST_POSITION_ELEMENTS:,} for a whole position matrix"
        raise fault(rows.path, line, f"{cause} {limit}. Set centres_only to keep only the centres.")
    return size, count


def _degeneracies(rows: Rows, count: int) -> np.ndarray:
    """Wannier90 writes 15 on a line, and other programs any number."""
    parts, left = [], count
    while left:
        if not (width := rows.next_width()):
            raise rows.cut_off(f"{left} more degeneracies")
        values, lines = rows.pop(1)
        if width > left:
            cause = f"the degeneracies are not {count}, the number of translations. Correct one."
            raise fault(rows.path, lines[0], cause)
        what = f"each of the {count} degeneracies"
        parts.append(rows.integers(values[None], lines, 1, FARTHEST, what)[0])
        left -= width
    return np.concatenate(parts)


def _columns(components: int) -> str:
    return "m, n, Re H, Im H" if components == 1 else "m, n, and Re and Im of x, y, z"


def _keys(rows: Rows, vectors: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return pack(rows.integers(vectors, lines, -FARTHEST, FARTHEST, "a component of R"))


def _listed(rows: Rows, size: int, count: int, components: int) -> Iterator[_Piece]:
    """Rows that each begin with their R."""
    what = f"R1, R2, R3, {_columns(components)}"
    for table, lines in rows.pieces(count * size**2, 5 + 2 * components, what):
        yield _keys(rows, table[:, :3], lines), table[:, 3:], lines


def _grouped(rows: Rows, size: int, count: int, components: int) -> Iterator[_Piece]:
    """Rows below a line with their R."""
    what = f"the R of a block of {'hoppings' if components == 1 else 'positions'}"
    for _ in range(count):
        vector, line = rows.row(3, what)
        key = _keys(rows, vector[None], np.array([line]))
        for table, lines in rows.pieces(size**2, 2 + 2 * components, _columns(components)):
            yield key.repeat(len(lines)), table, lines


def _blocks(
    rows: Rows,
    pieces: Iterable[_Piece],
    size: int,
    count: int,
    components: int,
    whole: bool = True,
) -> Blocks:
    """Put each row where its R, m and n say, so that their order does not matter."""
    total, start = count * size**2, 0
    keys = np.empty(total, np.int64)
    pairs, lines = np.empty(total, np.int32), np.empty(total, np.int32)
    listed = np.empty((total, components * whole), complex)
    diagonal = np.zeros((size, components))
    for key, table, line in pieces:
        m, n = rows.integers(table[:, :2], line, 1, size, "the index of a function").T - 1
        part = slice(start, start := start + len(line))
        keys[part], pairs[part], lines[part] = key, m * size + n, line
        if whole:
            listed.view(float)[part] = table[:, 2:]
        home = (key == 0) & (m == n)
        diagonal[m[home]] += table[home, 2::2]
    keys, block = _group(rows.path, keys, lines, size**2)
    placed = np.zeros((count, size**2), np.int32)
    placed[block, pairs] = lines
    if not placed.all():
        row = (placed[block, pairs] != lines).argmax()
        missing = placed[block[row]].argmin()
        cause = (
            f"{element(keys[block[row]], pairs[row], size)} is also on line "
            f"{placed[block[row], pairs[row]]}, and {element(keys[block[row]], missing, size)} is "
            "missing. Give each element once."
        )
        raise fault(rows.path, lines[row], cause)
    values = np.empty((count, listed.shape[1], size**2), complex)
    values[block, :, pairs] = listed
    shape = count, listed.shape[1], size, size
    return Blocks(rows.path, keys, values.reshape(shape), placed.reshape(-1, size, size), diagonal)


def element(key: int | np.integer, pair: int | np.integer, size: int) -> str:
    """Names the element at the flat index `pair` of a block."""
    return f"R = {spell(key)}, m = {pair // size + 1}, n = {pair % size + 1}"


def _group(
    path: Path, keys: np.ndarray, lines: np.ndarray, elements: int
) -> tuple[np.ndarray, np.ndarray]:
    """The keys in the order in which they first appear, and the index among them of each row."""
    table = keys.reshape(-1, elements)
    if (table == table[:, :1]).all():
        return table[:, 0].copy(), np.arange(len(table), dtype=np.int32).repeat(elements)
    distinct, first, inverse, counts = np.unique(keys, True, True, True)
    if (counts != elements).any():
        odd = np.where(counts == elements, len(keys) + 1, counts).argmin()
        cause = f"R = {spell(distinct[odd])} has {counts[odd]} of the lines, not {elements}."
        raise fault(path, lines[first[odd]], f"{cause} Give every m and n once for each R.")
    order = np.argsort(first)
    return distinct[order], np.argsort(order)[inverse]


def _rounding(rows: Rows) -> float:
    """Fewer than four decimals are taken for exact numbers, as in a model written by hand."""
    formats = {decimals(word) for word in rows.tail.split()[-2:]}
    digits, exponent = formats.pop()
    return 10.0**-digits if digits >= 4 and not exponent and not formats else 0.0


def _select(blocks: Blocks, index: np.ndarray) -> Blocks:
    if np.array_equal(index, np.arange(len(blocks.keys))):
        return blocks
    keys, values, lines = blocks.keys[index], blocks.values[index], blocks.lines[index]
    return replace(blocks, keys=keys, values=values, lines=lines)


def _repeated(blocks: Blocks, index: int) -> ValueError:
    first = blocks.lines[(blocks.keys == blocks.keys[index]).argmax()].min()
    cause = f"R = {spell(blocks.keys[index])} was given before, on line {first}. Give each R once."
    return fault(blocks.path, blocks.lines[index].min(), cause)


def _without_padding(matrices: Matrices) -> Matrices:
    """Drop repeated blocks of zeros, with which scripts for WannierTools fill up their count."""
    blocks = matrices.hoppings
    first = np.sort(np.unique(blocks.keys, return_index=True)[1])
    for index in np.setdiff1d(np.arange(len(blocks.keys)), first):
        if blocks.values[index].any() or matrices.cell is not None:
            raise _repeated(blocks, index)
    degeneracies = matrices.degeneracies[first]
    return replace(matrices, degeneracies=degeneracies, hoppings=_select(blocks, first))


def _with_position(matrices: Matrices, position: Blocks) -> Matrices:
    index = locate(matrices.hoppings.keys, position.keys)
    if (index < 0).any():
        line, vector = position.lines[index.argmin()].min(), spell(position.keys[index.argmin()])
        if position.path == matrices.path:
            cause = f"R = {vector} has positions but no hoppings. Write the file again."
            raise fault(position.path, line, cause)
        raise matrices.foreign(position.path, line, f"its R = {vector} is not in {matrices.path}")
    first = np.unique(index, return_index=True)[1]
    if len(first) < len(index):
        raise _repeated(position, np.setdiff1d(np.arange(len(index)), first)[0])
    return replace(matrices, position=_select(position, first))
