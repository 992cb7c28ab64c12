"""Reads `_wsvec.dat`, and puts each matrix element on its images.

An element (R, m, n) with N shifts T gives 1 / N of itself to each R + T. Wannier90 picks the
multiples T of the k-mesh that bring function n nearest to function m.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpt.wannier.matrices import MOST_ELEMENTS, MOST_POSITION_ELEMENTS, Matrices, element
from torchpt.wannier.rows import Rows, rows_of
from torchpt.wannier.text import CUT_OFF, fault
from torchpt.wannier.translations import FARTHEST, locate, pack, spell, unpack

MOST_SHIFTS = 27
"""The most shifts of one element. Wannier90 stops at 8."""

MOST_GROWTH = 3
"""The factor by which shifts may take a model past the limit of size. They add about half."""

_BATCH = 1 << 18  # images at one time
_HEAD, _COUNT, _SHIFT = 5, 1, 3  # how many numbers each kind of line has
_CONTENT = {_HEAD: "R1, R2, R3, m, n", _COUNT: "the number of shifts", _SHIFT: "a shift"}


@dataclass(frozen=True, eq=False)
class Images:
    """Where the elements go. An element is a flat index of `(R, n, n)` in the order of the file."""

    path: Path
    keys: np.ndarray
    """The packed R + T, sorted, with 0 and the negative of each."""
    elements: np.ndarray
    """The element of each image. The images of one element are adjacent."""
    targets: np.ndarray
    """The index in `keys` of each image."""
    counts: np.ndarray
    """The number of images of each element."""
    lines: np.ndarray
    """The line of each element."""

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The elements and the targets, in pieces whose temporary arrays are small."""
        for start in range(0, len(self.elements), _BATCH):
            part = slice(start, start + _BATCH)
            yield self.elements[part].astype(np.int64), self.targets[part].astype(np.int64)


def read_wsvec(path: Path, matrices: Matrices) -> Images | None:
    """`None` if the file says that the matrices have the shifts in them already."""
    with rows_of(path, np.int32) as rows:
        if re.search(r"(?i)write_ndegen_applied\s*=\s*\.?t", rows.title):
            if (matrices.degeneracies != 1).any():
                cause = f"it says write_ndegen_applied, and {matrices.path} has degeneracies"
                raise matrices.foreign(path, 1, cause)
            return None
        images = _read_images(rows, matrices)
    _check_mirrored(images, matrices)
    return images


def spread(
    values: np.ndarray, matrices: Matrices, images: Images | None, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted keys, and `(R, components, n, n)` of `values` on them, with their weights applied.

    The `values` are overwritten, since they may take gigabytes.
    """
    values /= unit * matrices.degeneracies[:, None, None, None]
    keys = np.union1d(matrices.hoppings.keys, [0]) if images is None else images.keys
    result = np.zeros((len(keys), *values.shape[1:]), complex)
    if images is None:
        result[np.searchsorted(keys, matrices.hoppings.keys)] = values
        return keys, result
    components, pairs = values.shape[1], matrices.size**2
    for elements, targets in images.batches():
        block, pair = np.divmod(elements, pairs)
        weights = 1 / images.counts[elements]
        for component in range(components):
            shares = weights * values.reshape(-1)[(block * components + component) * pairs + pair]
            np.add.at(result.reshape(-1), (targets * components + component) * pairs + pair, shares)
    return keys, result


def _records(rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """For the whole records of each chunk: `R m n`, its line, its count, and the packed shifts."""
    more = True
    while more:
        more = rows.more()
        heads, end = np.flatnonzero(rows.widths == _HEAD), len(rows.widths)
        if more and len(heads) and end - heads[-1] <= MOST_SHIFTS + 2:
            heads, end = heads[:-1], heads[-1]  # the last record may go on in the next chunk
        if not end:
            continue
        widths = rows.widths[:end]
        expected = np.full(end + 1, _SHIFT)
        expected[heads], expected[0] = _HEAD, _HEAD
        expected[heads + 1] = _COUNT
        if (wrong := widths != expected[:end]).any():
            row = int(wrong.argmax())
            raise rows.unexpected(row, expected[row], _CONTENT[expected[row]])
        values, lines = rows.pop(end)
        starts, found = np.cumsum(widths) - widths, np.diff(heads, append=end) - 2
        if found[-1] < 0:
            cause = f"its number of shifts is missing. {CUT_OFF}"
            raise fault(rows.path, lines[-1], cause if more else f"the file is cut off: {cause}")
        stated = values[starts[heads + 1], None]
        counts = rows.integers(stated, lines[heads + 1], 1, MOST_SHIFTS, _CONTENT[_COUNT])[:, 0]
        if (wrong := counts != found).any():
            at = wrong.argmax()
            ends = not more and at == len(heads) - 1
            remedy = f"The file is cut off. {CUT_OFF}" if ends else "Write the file again."
            cause = f"it announces {counts[at]} shifts, and {found[at]} follow. {remedy}"
            raise fault(rows.path, lines[heads[at] + 1], cause)
        own = widths == _SHIFT
        shifts = values[starts[own, None] + np.arange(_SHIFT)]
        shifts = rows.integers(shifts, lines[own], -FARTHEST, FARTHEST, "a component of a shift")
        yield values[starts[heads, None] + np.arange(_HEAD)], lines[heads], counts, pack(shifts)


def _read_images(rows: Rows, matrices: Matrices) -> Images:
    path, size, keys = rows.path, matrices.size, matrices.hoppings.keys
    counts, lines = np.zeros(len(keys) * size**2, np.int8), np.zeros(len(keys) * size**2, np.int32)
    whole = matrices.position is not None and matrices.position.values.size
    most = MOST_GROWTH * (MOST_POSITION_ELEMENTS if whole else MOST_ELEMENTS)
    sources, parts, reached, total = [], [], np.zeros(1, np.int64), 0
    for heads, line, count, shifts in _records(rows):
        own = pack(rows.integers(heads[:, :3], line, -FARTHEST, FARTHEST, "a component of R"))
        m, n = rows.integers(heads[:, 3:], line, 1, FARTHEST, "the index of a function").T - 1
        block = locate(keys, own)
        if (beyond := np.maximum(m, n) >= size).any():
            cause = f"it has more Wannier functions than the {size} of {matrices.path}"
            raise matrices.foreign(path, line[beyond.argmax()], cause)
        if block.min() < 0:
            cause = f"its R = {spell(own[block.argmin()])} is not in {matrices.path}"
            raise matrices.foreign(path, line[block.argmin()], cause)
        elements = (block * size + m) * size + n
        other = lines[elements]
        lines[elements], counts[elements] = line, count
        other = np.where(other, other, lines[elements])
        if (twice := other != line).any():
            at = twice.argmax()
            cause = f"{element(own[at], m[at] * size + n[at], size)} is also on line {other[at]}."
            raise fault(path, line[at], f"{cause} Give each element once.")
        distinct, inverse = np.unique(own.repeat(count) + shifts, return_inverse=True)
        reached, total = np.union1d(reached, [distinct, -distinct]), total + len(shifts)
        if max(len(reached) * size**2, total) > most or len(reached) > most // 100:
            cause = "the shifts take the model past the limit of size. Check that they are right."
            raise fault(path, line[-1], cause)
        sources.append(elements.astype(np.int32).repeat(count))
        parts.append((distinct, inverse.astype(np.int32)))
    if not lines.all():
        raise _incomplete(rows, matrices, lines.reshape(-1, size, size))
    targets = [np.searchsorted(reached, own).astype(np.int32)[inverse] for own, inverse in parts]
    return Images(path, reached, np.concatenate(sources), np.concatenate(targets), counts, lines)


def _incomplete(rows: Rows, matrices: Matrices, lines: np.ndarray) -> ValueError:
    given = lines[lines.any((1, 2))]
    if len(given) > 1 and (size := int(given.any((0, 1)).sum())) < matrices.size:
        cause = f"it has {size} Wannier functions, and {matrices.path} has {matrices.size}"
        return matrices.foreign(rows.path, rows.last_line, cause)
    block, pair = divmod(int(lines.argmin()), matrices.size**2)
    missing = element(matrices.hoppings.keys[block], pair, matrices.size)
    cause = (
        f"it ends with no shifts for {missing} of {matrices.path}. It is cut off, or of another "
        "model. Copy it again from the run that wrote the hoppings."
    )
    return fault(rows.path, rows.last_line, cause)


def _check_mirrored(images: Images, matrices: Matrices) -> None:
    """For H to stay Hermitian, (-R, n, m) must have the shifts of (R, m, n), negated."""
    keys, size, reach = matrices.hoppings.keys, matrices.size, len(images.keys)
    minus = locate(keys, -keys)

    def partner(elements: np.ndarray) -> np.ndarray:
        block, m, n = np.unravel_index(elements, (len(keys), size, size))
        return (minus[block] * size + n) * size + m

    codes, mirrored = np.empty((2, len(images.elements)), np.int64)
    start = 0
    for elements, targets in images.batches():
        part = slice(start, start := start + len(elements))
        codes[part] = elements * reach + targets
        mirrored[part] = partner(elements) * reach + reach - 1 - targets
    codes.sort()
    mirrored.sort()
    if (wrong := codes != mirrored).any():
        at = np.array(min(codes[wrong.argmax()], mirrored[wrong.argmax()]) // reach)
        cause = (
            f"these shifts are not the negatives of those on line {images.lines[partner(at)]}, so "
            "the hoppings would not be Hermitian. Copy the file again, or write it again."
        )
        raise fault(images.path, images.lines[at], cause)
    if (twice := codes[1:] == codes[:-1]).any():
        line = images.lines[codes[twice.argmax()] // reach]
        raise fault(images.path, line, "a shift of this element is given twice. Give each once.")


def first_off_mesh(images: Images, matrices: Matrices, mesh: tuple[int, int, int]) -> int | None:
    """The line of the first element with a shift that is not a multiple of `mesh`."""
    before, after = (pack(unpack(keys) % mesh) for keys in (matrices.hoppings.keys, images.keys))
    for elements, targets in images.batches():
        if (wrong := before[elements // matrices.size**2] != after[targets]).any():
            return int(images.lines[elements[wrong.argmax()]])
    return None


def first_detour(
    images: Images, matrices: Matrices, cell: np.ndarray, centres: np.ndarray, slack: float
) -> int | None:
    """The line of the first element whose shifts cannot be the nearest ones for these `centres`.

    No shift may make the distance between the two functions longer, and all shifts of one
    element must give one distance, within `slack`.
    """
    size = matrices.size
    before, after = unpack(matrices.hoppings.keys) @ cell, unpack(images.keys) @ cell
    for elements, targets in images.batches():
        moved = images.keys[targets] != matrices.hoppings.keys[elements // size**2]
        moved |= images.counts[elements] > 1
        elements, targets = elements[moved], targets[moved]
        block, m, n = np.unravel_index(elements, (len(before), size, size))
        bonds = centres[n] - centres[m]
        distance = np.linalg.norm(after[targets] + bonds, axis=1)
        wrong = distance > np.linalg.norm(before[block] + bonds, axis=1) + slack
        wrong[1:] |= (np.diff(elements) == 0) & (abs(np.diff(distance)) > slack)
        if wrong.any():
            return int(images.lines[elements[wrong.argmax()]])
    return None
