"""Tables of numbers from CSV, text and .npy files."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from torchpt.runfile import units
from torchpt.runfile.text import NUMBER, decode, number, suggest

_HASH = r"#(?!N/A|DIV/0|(?:NAME|NULL|NUM|REF|VALUE|SPILL)[!?])"  # but no spreadsheet's error
_COMMENT = re.compile(rf'^"?\s*(?:{_HASH}|[%!@]|//)|\s(?:!|//)|{_HASH}')
_STARTS_WITH_NUMBER = re.compile(
    r"""[\s"',;|]*(?:[-+]?[.,]?[0-9][-+.,0-9eEdD]*|(?i:[-+]?(?:nan|inf)))["']?(?:[\s,;|]|$)"""
)
_LIKE_NUMBER = re.compile(r"\d|^(?:nan|[-+]?inf|#.*)$", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Table:
    """The numbers in the file `name`, with the column names and units of its header."""

    name: str
    values: np.ndarray
    header: tuple[str, ...] = ()
    stated: tuple[str, ...] = ()

    def curve(
        self, columns: list[int | str] | None, given: list[str] | None, kinds: tuple[str, str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two columns in atomic units, the first increasing. `kinds` are what they measure."""
        values = self.values
        if values.ndim != 2 or np.iscomplexobj(values) or min(values.shape) < 2:
            raise ValueError(
                f"{self.name} has shape {values.shape}. Give two columns of real numbers, the "
                "points and the values, with at least two rows."
            )
        if columns is None and values.shape[1] > 2:
            raise ValueError(
                f"{self.name} has {values.shape[1]} columns. Pick two, as in columns = [1, 2]. If "
                "its commas are decimal marks, separate the columns with semicolons."
            )
        picked = [self._column(column) for column in columns or (1, 2)]
        both = []
        for index, unit, kind in zip(picked, given or self._units(picked), kinds, strict=True):
            unit = units.known(unit)
            try:
                units.check_kind(unit, kind)
            except ValueError as error:
                raise ValueError(f"{self.name}, column {index + 1}: {error}") from None
            if units.UNITS[unit][0] == "intensity":
                raise ValueError(
                    f"{self.name} must hold the field with its sign, not an intensity."
                )
            both.append(units.to_atomic(values[:, index], unit))
        x, y = both if both[0][0] < both[0][-1] else (column[::-1].copy() for column in both)
        if not (np.diff(x) > 0).all():
            raise ValueError(f"The points in {self.name} repeat or are out of order. Sort them.")
        return x, y

    def _column(self, column: int | str) -> int:
        count = self.values.shape[1]
        if isinstance(column, str):
            names = [re.sub(r"\s*[(\[].*", "", name) for name in self.header]
            for listing in (self.header, names):
                if listing.count(column) == 1:
                    return listing.index(column)
            raise ValueError(
                f"{self.name} has no single column {column!r}. {suggest(column, names)}"
            )
        if not 1 <= column <= count:
            raise ValueError(f"{self.name} has no column {column}. Count them from 1 to {count}.")
        return column - 1

    def _units(self, picked: list[int]) -> list[str]:
        if not self.stated:
            return ["au", "au"]
        if len(self.stated) == self.values.shape[1]:
            found = [self.stated[index] for index in picked]
            if all(units.spelled(unit) in units.UNITS for unit in found):
                return found
        raise ValueError(
            f"The header of {self.name} mentions {', '.join(self.stated)}, which is not a known "
            'unit for each column. State them, as in units = ["fs", "au"].'
        )


def read_table(data: bytes, name: str, decimal: str | None = None) -> Table:
    """Read finite numbers. `decimal` settles the decimal mark of a file that leaves it open."""
    table = _binary(data, name) if data.startswith(b"\x93NUMPY") else _text(data, name, decimal)
    if not (table.values.size and np.isfinite(table.values).all()):
        raise ValueError(f"{name} is empty, or holds NaN or infinity. Give finite numbers.")
    return table


def _binary(data: bytes, name: str) -> Table:
    try:
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header can raise nearly anything
        raise ValueError(
            f"{name} is damaged or holds Python objects. Save plain numbers with numpy.save."
        ) from error
    if values.dtype.kind not in "biufc":
        raise ValueError(f"{name} holds {values.dtype}. Save plain numbers with numpy.save.")
    return Table(name, values.astype(complex if values.dtype.kind == "c" else float))


def _text(data: bytes, name: str, decimal: str | None) -> Table:
    above: list[tuple[int, str]] = []
    lines: list[tuple[int, str]] = []
    for place, whole in enumerate(decode(data, name).split("\n"), 1):
        line = _COMMENT.split(whole, 1)[0]
        if lines or _STARTS_WITH_NUMBER.match(line):
            lines += [(place, line)] if line.strip(" \t,;|\"'") else []
        elif whole.strip(" \t,;|\"'"):
            above.append((place, whole))
    if not lines:
        raise ValueError(f"{name} has no line that starts with a number. Give columns of numbers.")
    separator = _separator([line for _, line in lines[:100]])
    rows = _without_remarks([_cells(line, separator) for _, line in lines])
    width = len(rows[0])
    for place, line in above[-1:]:
        cells = _cells(line, separator)
        if len(cells) == width > 1 and not _COMMENT.match(line) and _is_number(cells[-1]):
            raise ValueError(
                f"{name}, line {place}: {cells[0][:40]!r} is not a number. Correct it, or start "
                "the line with # if it is a title."
            )
    # A sheet may have empty columns on the left.
    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in rows)
    for (place, _), row in zip(lines, rows, strict=True):
        for cell in row[margin:]:
            if not _is_number(cell):
                raise ValueError(
                    f"{name}, line {place}: {cell[:40]!r} is not a number. Fill every cell, use no "
                    "thousands separator, and start a line of text with #."
                )
        if len(row) != width or not row:
            raise ValueError(
                f"{name}, line {place} has {len(row)} columns, and line {lines[0][0]} has {width}. "
                "Fill every row, and start a line of text with #."
            )
    cells = [cell for row in rows for cell in row[margin:]]
    grouping = _grouping(cells, separator, decimal, name)
    values = np.array([number(cell.replace(grouping, "").replace(",", ".")) for cell in cells])
    heading = [re.sub(r"^[\s#%!@/]+", "", line) for _, line in above[-2:]]
    return Table(name, values.reshape(len(rows), -1), *_heading(heading, separator, margin, width))


def _separator(lines: list[str]) -> str | None:
    """`None` stands for white space."""
    text = "\n".join(line.strip() for line in lines)
    for mark in ";|":
        if mark in text:
            return mark
    if re.search(r'[^,\s"]\s*?[ \t]+[^,\s]|"[ \t]+"', text) or "," not in text:
        return "\t" if "\t" in text and " " not in text else None
    return ","


def _cells(line: str, separator: str | None) -> list[str]:
    try:
        split = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:
        split = [line]
    cells = [cell.strip().strip("\"'") for cell in (split if separator else line.split())]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.replace(",", ".")) is not None


def _grouping(cells: list[str], separator: str | None, decimal: str | None, name: str) -> str:
    """The mark that groups thousands, or a space if there is none."""
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    grouped = {mark: all(map(_GROUPED.fullmatch, found)) for mark, found in marked.items()}
    if decimal is not None:
        other = "." if decimal == "," else ","
        if not grouped[other]:
            raise ValueError(f"{name} has numbers with {other!r}, but decimal = {decimal!r}.")
        return other
    if marked["."] and marked[","]:
        raise ValueError(
            f"{name} has both {marked['.'][0]} and {marked[','][0]}. Use one decimal mark, or "
            'name it with decimal = "." or "," if the other groups thousands.'
        )
    if marked[","] and grouped[","] and separator != ";":
        raise ValueError(
            f"In {name}, the comma of {marked[','][0]} may be a decimal mark or group thousands. "
            'Add decimal = "," or decimal = ".".'
        )
    return " "


def _without_remarks(rows: list[list[str]]) -> list[list[str]]:
    """Drop the columns on the right that hold only words."""
    numeric = (i for row in rows for i, cell in enumerate(row) if _LIKE_NUMBER.search(cell))
    width = max(max(numeric, default=0) + 1, 2)
    return [row[:width] for row in rows]


def _heading(
    lines: list[str], separator: str | None, margin: int, width: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the columns, and the units in brackets, after a slash or in a row below."""
    names: tuple[str, ...] = ()
    stated: tuple[str, ...] = ()
    for given in lines:
        line = unicodedata.normalize("NFKC", given)
        joined = line if separator else re.sub(r"\s+(?=[(\[])", "", line)
        cells = _cells(joined, separator)[margin:]
        found = [unit.strip() for unit in re.findall(r"[(\[]([^)\]]{1,30})[)\]]", line)]
        found = [unit for unit in found if unit.lower() not in ("x", "t", "r")]
        certain = len(found) == len(cells) == width - margin
        if len(cells) == width - margin or (separator and len(cells) > width - margin):
            cells = cells[: width - margin]
            if all(map(_like_unit, cells)):
                found = cells
            else:
                names = tuple(cells)
                ends = (re.split(r"\s*[/_]\s*|\s+", cell, maxsplit=1)[1:] for cell in cells)
                found = found or [unit for end in ends for unit in end]
        if certain or any(map(_like_unit, found)):
            stated = tuple(found)
    return names, stated


def _like_unit(text: str) -> bool:
    return units.spelled(text).lower() in map(str.lower, units.UNITS)
