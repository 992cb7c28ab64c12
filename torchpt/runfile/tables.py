"""Tables of numbers from CSV, text and .npy files."""

import csv
import io
import re
from dataclasses import dataclass, field

import numpy as np

from torchpt.runfile import revisions, units
from torchpt.runfile.headers import Header, label_name, stated_anywhere
from torchpt.runfile.text import NUMBER, decode, number, suggest

_HASH = r"#(?!N/A|DIV/0|(?:NAME|NULL|NUM|REF|VALUE|SPILL)[!?])"  # but no spreadsheet's error
_COMMENT = re.compile(rf'^"?\s*(?:{_HASH}|[%!@]|//)|\s(?:!|//)|{_HASH}')
_STARTS_WITH_NUMBER = re.compile(
    r"""[\s"',;|]*(?:[-+]?[.,]?[0-9][-+.,0-9eEdD]*|(?i:[-+]?(?:nan|inf)))["']?(?:[\s,;|]|$)"""
)
_TWO_NUMBERS = re.compile(r"""[\s"',;|]*[-+.,\deEdD]*\d\.?["']?[\s,;|]+["']?[-+.]*\d""")
_NUMBER_AND_WORDS = re.compile(r"\s*[\d.]+ +(?:[^\W\d]{2,}\S* +\S|(?:point|row|sample|line)s\b)")
_DATE = re.compile(
    r"""[\s"',;|]*(?:\d{4}([-.])\d\d?\1\d\d?|\d\d?([-.])\d\d?\2(?:\d\d){1,2})(?!\d)"""
)
_END = re.compile(r"(?i)\s*(?:&|e|eof|\W*end\b\D*)\s*")  # as Grace, gnuplot and others close data
_BLANK = " \t,;|\"'"
_MOST_TEXT = 200
_LIKE_NUMBER = re.compile(r"\d|^(?:nan|[-+]?inf|#.*)$", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Table:
    """The numbers in the file `name`, its lines of `text`, and what those say of the columns."""

    name: str
    values: np.ndarray
    header: Header = field(default_factory=Header)
    text: list[str] = field(default_factory=list)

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
        for index, unit, kind in zip(
            picked, given or self._units(picked, kinds), kinds, strict=True
        ):
            try:
                units.check_kind(unit := units.canonical(unit), kind)
            except ValueError as error:
                hint = " If the points are in the second column, add columns = [2, 1]."
                hint *= columns is None and not given
                raise ValueError(f"{self.name}, column {index + 1}: {error}{hint}") from None
            if units.dimension(unit) == "intensity":
                raise ValueError(
                    f"{self.name} must hold the field with its sign, not an intensity."
                )
            both.append(units.to_atomic(values[:, index], unit))
        x, y = both if both[0][0] < both[0][-1] else (column[::-1].copy() for column in both)
        if not (np.diff(x) > 0).all():
            raise ValueError(f"The points in {self.name} repeat or are out of order. Sort them.")
        return x, y

    def array(self, given: str | None, kind: str) -> np.ndarray:
        """All the values in atomic units, from the unit `given` or else the one in the text."""
        stated = [given] if given else stated_anywhere(self.text if kind != "number" else [])
        if not given and stated and not (len(stated) == 1 and units.is_unit(stated[0])):
            raise ValueError(
                f"{self.name} seems to state a unit, in {' and '.join(stated)[:80]!r}, which is "
                'not one known unit. Add unit = "...", with "au" for atomic units.'
            )
        try:
            units.check_kind(unit := units.canonical(stated[0] if stated else "au"), kind)
        except ValueError as error:
            raise ValueError(f'{self.name}: {error} Add unit = "..." to overrule it.') from None
        return units.to_atomic(self.values, unit)

    def _column(self, column: int | str) -> int:
        count = self.values.shape[1]
        if isinstance(column, str):
            if (found := self.header.column(column)) is None:
                names = [label_name(label) for row in self.header.rows[-1:] for label in row]
                raise ValueError(
                    f"{self.name} has no single column {column!r}. {suggest(column, names)}"
                )
            return found
        if not 1 <= column <= count:
            raise ValueError(f"{self.name} has no column {column}. Count them from 1 to {count}.")
        return column - 1

    def _units(self, picked: list[int], kinds: tuple[str, str]) -> list[str]:
        """The units that the text states. The hint of a refusal holds only those it is sure of."""
        stated = [self.header.stated(column, role) for role, column in enumerate(picked)]
        sure = [x[0] if len(x) == 1 and units.is_unit(x[0]) else "" for x in stated]
        everything = set(sure) == {"au"} and None in self.header.by_role
        if all(sure) and not (everything and self.header.doubts):
            return sure
        if not any(stated) and not self.header.doubts:
            return ["au", "au"]
        sure = [x if _fits(x, kind) else "" for x, kind in zip(sure, kinds, strict=True)]
        seen = ", ".join([*stated[0], *stated[1], *(repr(x[:60]) for x in self.header.doubts[:1])])
        hint = ", ".join(
            f'"{unit}"' if unit and not everything else f'"<unit of column {column + 1}>"'
            for unit, column in zip(sure, picked, strict=True)
        )
        raise ValueError(
            f"The text of {self.name} mentions {seen}, which is not one known unit for each "
            f'column. Add units = [{hint}], with "au" for atomic units or a pure number.'
        )


def _fits(unit: str, kind: str) -> bool:
    try:
        return units.fits(units.canonical(unit), kind)
    except ValueError:
        return False


def read_table(
    data: bytes, name: str, decimal: str | None = None, revision: int = revisions.CURRENT
) -> Table:
    """Read finite numbers. `decimal` settles the decimal mark of a file that leaves it open."""
    binary = data.startswith(b"\x93NUMPY")
    table = _binary(data, name) if binary else _text(data, name, decimal, revision)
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


def _text(data: bytes, name: str, decimal: str | None, revision: int) -> Table:
    numbered = enumerate(decode(data, name).split("\n"), 1)
    filled = [(place, line) for place, line in numbered if line.strip(_BLANK)]
    first = _first_row([line for _, line in filled])
    above, lines, remarks = filled[:first], [], []
    for place, whole in filled[first:]:
        line = _COMMENT.split(whole, 1)[0]
        lines += [(place, line)] if line.strip(_BLANK) else []
        remarks += [whole[len(line) :]] if line != whole else []
    if lines and _END.fullmatch(lines[-1][1]):
        lines.pop()
    if not lines:
        raise ValueError(f"{name} has no line that starts with a number. Give columns of numbers.")
    separator = _separator([line for _, line in lines[:100]])
    rows = _without_remarks([_cells(line, separator) for _, line in lines])
    width = len(rows[0])
    for place, line in above[-1:]:
        cells = _cells(line, separator)
        title = _COMMENT.match(line) or _DATE.match(line) or _STARTS_WITH_NUMBER.match(line)
        if len(cells) == width > 1 and not title and _is_number(cells[-1]):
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
    width -= margin

    def split(line: str) -> list[str]:
        if separator:
            return _cells(line, separator)[margin : margin + width]
        return _cells(re.sub(r"\s+(?=[(\[])", "", line), None)

    text = [line for _, line in above]
    around = _ends(text) + _ends(list(dict.fromkeys(remarks)))
    header = Header.read(around, split, width)
    if revision == 1:
        stated = revisions.first_units(text, split, width)
        header, around = Header(header.rows, {i: [unit] for i, unit in enumerate(stated)}), []
    return Table(name, values.reshape(len(rows), -1), header, around)


def _ends(lines: list[str]) -> list[str]:
    """The lines that are searched for units, which bounds the time that a long text takes."""
    return lines if len(lines) <= 2 * _MOST_TEXT else lines[:_MOST_TEXT] + lines[-_MOST_TEXT:]


def _first_row(lines: list[str]) -> int:
    """Where the numbers begin. A title may start with a date, or with a number and words."""
    bare = [_COMMENT.split(line, 1)[0] for line in lines[:10_000]]
    has_columns = any(map(_TWO_NUMBERS.match, bare))
    for index, whole in enumerate(lines):
        line = _COMMENT.split(whole, 1)[0]
        if _STARTS_WITH_NUMBER.match(line) and not _DATE.match(line):
            following = bare[index + 1 :][:1]
            text_follows = any(x and not _STARTS_WITH_NUMBER.match(x) for x in following)
            alone = text_follows and re.fullmatch(r"\s*(\d+|\d{4} \d\d \d\d)[\s,;]*", line)
            if not (has_columns and (alone or _NUMBER_AND_WORDS.match(line))):
                return index
    return len(lines)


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
