"""The names and units of a table's columns, from the text around its numbers.

A unit may be given for one column, in a row of labels such as "t (fs), E (V/nm)" or in a line
such as "column 2: field [V/nm]". Or it is given in prose for the points or for the values, as in
"time in fs" or "yaxis label E (V/nm)". Text that seems to state a unit and cannot be placed is
kept as a doubt, and the table is then refused unless its units are settled otherwise.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from torchpt.runfile import units

_LONGEST_LINE = 4000
_MARKUP = {
    r"^[\s#%!@/*]+": "",
    r"^([^$\\^{]*)\{(.*?)\}([^$\\^{]*)\{(.*?)\}$": r"\1(\2)\3(\4)",  # braces that are not TeX
    r"\\(?:mathrm|text|rm|it)\b|\\N|[${}]": "",
    r"\w+://\S+|[\w./\\-]+\.(?:dat|txt|csv|tsv|out|npy|py)\b": "",  # addresses and file names
    r"^(\d)\. (?=\D)|(?:^|(?<=\s))[(\[](\d)[)\]] (?=[^\W\d])": r"\1\2: ",
    r"(?i)\b(?:first|1st) column": "column 1",
    r"(?i)\b(?:second|2nd) column": "column 2",
    r"(?i)\b(?:third|3rd) column": "column 3",
    r"(?i)\brydberg (?:atomic units|a\.?u\b\.?)": "Rydberg-units",  # which are not hartree's
    r"(?<=[a-z])(?=[FPN]s\b)": "_",
    r"\\S": "^",
    r"\\mu ?": "u",
    r"\\AA": "angstrom",
    r"\\[,; ]|\\cdot": " ",
}
_BRACKET = re.compile(r"[(\[<]\s*((?:[^()\[\]<>]|\([^()]*\)){1,40}?)\s*[)\]>]")
_ARGUMENTS = re.compile(r"(?i)(?:[txyzr\d][, ]*)+")  # as in E(t)
_WORD = re.compile(r"[^\s,;:=|\"'_/*()\[\]]+")
_COLUMN = re.compile(r"(?i)\bcol(?:umn)?\.? *#?(\d+)\b\W?|(?:^|(?<=\s))(\d+) ?[:)] *(?=[^\W\d])")
_SAYS_UNIT = re.compile(r"(?i)units?(?![a-z]| cell| vector)|einheit|unité|unidad")
_INTRODUCED = re.compile(r"(?i)(?:\b(?:in|en)\s|/|_)\s*$")
_SCALE = r"(?:[x*\u00d7] ?)?(?:10\^?[-+]?\d+|1(?:\.0*)?e[-+]?\d+|10+|0\.0*1)"
_VERSUS = re.compile(r"(?i)\b(?:vs|versus|against|over|function of)\b")
_ROLES = {
    0: r"times?|zeit|t|[xzr]|positions?|coordinates?|distances?|lengths?",
    1: r"(?:e-?)?fields?|feld|[eva][xyz]?|y|potentials?|amplitudes?|energy|energies|values?|signal",
}
_AXIS = re.compile(r"(?i)\b(?:([xy])[-_ ]?(?:axis|label|unit)|(horizontal|vertical)\b)")
# Units that are no ordinary word, so that they count wherever they stand.
_UNMISTAKABLE = re.compile(
    r"(?i)[fpn]s(ec)?|[nuμ]m|[mk]?ev|ry|(?-i:au|AU)|a\.u\.?|atomic units?|å|[aå]ngstr\w+"
    r"|(atto|femto|pico|nano|micro|milli)\w+|.+(/|\bper\b|-1).*"
)


@dataclass(frozen=True)
class _Mention:
    """Text that stands where a unit would, and the words before it."""

    text: str
    label: str

    @property
    def known(self) -> bool:
        return units.is_unit(self.text)

    @property
    def role(self) -> int | None:
        """0 if the label names the points, 1 if the values, and otherwise `None`."""
        if axis := _AXIS.search(self.label):
            return int((axis[1] or axis[2]).lower() in ("y", "vertical"))
        words = re.findall(r"[^\W_]+", _VERSUS.split(_BRACKET.sub(" ", self.label))[-1].lower())
        words = words if len(words) == 1 else [word for word in words if word != "a"]
        roles = [role for word in words for role, x in _ROLES.items() if re.fullmatch(x, word)]
        return roles[0] if roles and not ("and" in words[1:] and len(set(roles)) > 1) else None


@dataclass
class Header:
    """What the text of a table says of its columns, which are counted from 0.

    Attributes:
        rows: Each line that has one label per column.
        by_column: The units given for a column.
        by_role: Those given for the points (0), for the values (1) or for everything (`None`).
        doubts: The lines that seem to state a unit which could not be placed.
    """

    rows: list[list[str]] = field(default_factory=list)
    by_column: dict[int, list[str]] = field(default_factory=dict)
    by_role: dict[int | None, list[str]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, lines: list[str], split: Callable[[str], list[str]], width: int) -> "Header":
        """`split` cuts a line into cells as the rows of numbers are cut."""
        header, numbered = cls(), [""] * width
        for given in lines:
            line = unicodedata.normalize("NFKC", given[:_LONGEST_LINE])
            for pattern, plain in _MARKUP.items():
                line = re.sub(pattern, plain, line)
            marks = list(_COLUMN.finditer(line))
            if marks and all(1 <= int(mark[1] or mark[2]) <= width for mark in marks):
                for mark, text in zip(marks, _COLUMN.split(line)[3::3], strict=True):
                    column = int(mark[1] or mark[2]) - 1
                    numbered[column] = text.strip(" \t:=,;")
                    header._label(column, numbered[column], True)
            elif not header._row(line, split, width):
                header._prose(line, width)
        header.rows[:0] = [numbered] * any(numbered)
        return header

    def column(self, name: str) -> int | None:
        """The one column with this label, which may be given without its unit."""
        for row in reversed(self.rows):
            for listing in (row, [label_name(label) for label in row]):
                if listing.count(name) == 1:
                    return listing.index(name)
        return None

    def stated(self, column: int, role: int) -> list[str]:
        """The distinct units given for a column. Text that is no unit is returned as it is."""
        found = self.by_column.get(column) or self.by_role.get(role) or self.by_role.get(None, [])
        first = next((i for i, text in enumerate(found) if units.is_unit(text)), 0)
        return distinct(found[first:])  # other brackets above the first unit belong to titles

    def _label(self, column: int, label: str, bracket_is_unit: bool) -> None:
        """Take the unit from one column's label."""
        mentions = list(_mentions(label, at_end=True))
        for mention in [x for x in mentions if x.known] or mentions:
            if mention.known or bracket_is_unit or mention.role is not None:
                scaled = re.search(rf"(?i)[*/x\u00d7(\[] ?{_SCALE}(?!\w)", label)
                self.by_column.setdefault(column, []).append(label if scaled else mention.text)

    def _row(self, line: str, split: Callable[[str], list[str]], width: int) -> bool:
        """Read `line` as one label or one unit per column, if it is that."""
        line = re.sub(r"(?i)^(?:units?|columns?|variables|fields)\s*[:=]\s*", "", line)
        cuts = [re.split(mark, line.strip()) for mark in (r" *\t *", r"\s{2,}", r"\s*[,;|]\s*")]
        if line.rstrip().endswith((")", "]")) and not _VERSUS.search(line):
            closed = re.split(r"(?<=[)\]])\s+(?=\w)", line.strip())
            cuts += [closed] * all(any(x.known for x in _mentions(cell)) for cell in closed)
        if not _BRACKET.sub("", line).strip(" \t,;"):
            line, cuts = "", [_BRACKET.findall(line)]
        elif len(line.split()) > 4 * width and " in " in line:
            return False  # a sentence, whose order need not be that of the columns
        for cells in (split(line), *cuts):
            cells = [cell.strip("\"' ,;") for cell in cells]
            plain = [units.is_unit(cell) for cell in cells if cell.strip("-")]
            if len(cells) != width or _AXIS.search(line) or _is_setting(cells):
                continue
            if any(plain) and all(plain):
                for column, cell in enumerate(cells):
                    self.by_column.setdefault(column, []).extend([cell] * units.is_unit(cell))
                return True
            self.rows.append(cells)
            found = [list(_mentions(cell, at_end=True)) for cell in cells]
            if any(plain) or any(sum(x.known for x in each) > 1 for each in found):
                return False
            if _SAYS_UNIT.search(line) and not all(found):
                return False
            for column, cell in enumerate(cells):
                self._label(column, cell, all(found))
            return any(found)
        return False

    def _prose(self, line: str, width: int) -> None:
        says_unit = bool(_SAYS_UNIT.search(line))
        mentions = [x for x in _mentions(line) if x.known or x.role is not None]
        listed = says_unit and all(x.role is None and x.known for x in mentions)
        if len(mentions) == width > 0 and (listed or width > 2):
            for column, mention in enumerate(mentions):
                self.by_column.setdefault(column, []).append(mention.text)
            return
        for mention in mentions:
            if mention.known and mention.role is not None:
                self.by_role.setdefault(mention.role, []).append(mention.text)
            elif len(mentions) == 1 and distinct([mention.text]) == ["au"]:
                self.by_role.setdefault(None, []).append("au")
            elif mention.known or _seems_a_unit(mention):
                self.doubts.append(line)
        if re.search(r"Rydberg-units" if mentions else r"\b(?:SI|CGS|cgs)\b", line) or (
            says_unit and not mentions
        ):
            self.doubts.append(line)


def distinct(texts: list[str]) -> list[str]:
    """`texts` without repeats, each in its canonical spelling if it is a unit."""
    found = []
    for text in texts:
        try:
            found.append(units.canonical(text))
        except ValueError:
            found.append(text)
    return list(dict.fromkeys(found))


def stated_anywhere(lines: list[str]) -> list[str]:
    """The distinct units that `lines` state, for a table whose entries share one."""
    header = Header.read(lines, lambda line: [], 0)
    found = [x.text for line in header.doubts for x in _mentions(line) if x.known]
    found += [text for texts in header.by_role.values() for text in texts]
    return distinct(found or header.doubts)


def label_name(label: str) -> str:
    """A label without its unit."""
    name = re.sub(r"\s*[(\[].*", "", label)
    for mention in _mentions(name, at_end=True):
        name = _INTRODUCED.sub("", mention.label) or name
    return name.strip(" /")


def _is_setting(cells: list[str]) -> bool:
    """Whether this is a line such as "Duration (fs), 5"."""
    return len(cells) > 1 and re.fullmatch(r"[-+.,\deE]*\d", cells[-1]) is not None


def _seems_a_unit(mention: _Mention) -> bool:
    """Whether unknown text after a word such as "field" is more likely a unit than a remark."""
    short = len(re.findall(r"\w+", mention.label)) <= 3 and mention.role == 0
    unit_like = r"/|(?i:\barb|norm|unit)|" + _SCALE
    return short or bool(_AXIS.search(mention.label) or re.search(unit_like, mention.text))


def _mentions(line: str, at_end: bool = False) -> Iterator[_Mention]:
    """The units in `line`, and any other text in their place, but not those of "800 nm".

    A unit that is also a word, such as "as" or "second", counts only in brackets, after "in",
    "unit" or a slash, or with `at_end` as the last word.
    """
    place = label = 0
    while word := _WORD.search(line, place):
        bracket = _BRACKET.search(line, place)
        if bracket and bracket.start() < word.start():
            text, start, place = re.sub(r"^in ", "", bracket[1]), bracket.start(), bracket.end()
            counts = not _ARGUMENTS.fullmatch(text)
        else:
            start, before = word.start(), line[: word.start()]
            ends = [x.end() for x in _WORD.finditer(line[: start + 50], start)][:6]
            end = next((x for x in ends[::-1] if units.is_unit(line[start:x].rstrip("."))), 0)
            text, place = line[start : end or word.end()], end or word.end()
            if not end:  # but "statV/cm" and the like, or "time in ticks", do stand for a unit
                ratio = re.match(r"[^\W_]{2,}/[cmnk]?m\b", line[start:])
                text, place = (ratio[0], start + ratio.end()) if ratio else (text, place)
                counts = bool(ratio or re.search(r"(?i)\btimes? in $", before))
                counts &= text.lower() not in ("the", "column", "units")
            elif re.search(r"(?<![^\W\d])\d\s*$", before):
                scale = re.search(r"(?i)(?:\bin|\bof|/)\s*(\S*\d)\s*$", before)
                counts = bool(scale and (re.fullmatch(_SCALE, scale[1]) or "units of" in before))
                text = f"{scale[1]} {text}" if scale else text
            else:
                last = at_end and start > 0 and not line[place:].strip()
                listed = _SAYS_UNIT.search(before) or re.search(r"[:=]\s*$", before)
                counts = bool(last or listed or _INTRODUCED.search(before)) and text != "a"
                counts |= bool(_UNMISTAKABLE.fullmatch(text.rstrip(".")))
            text = text if text.lower() == "a.u." else text.rstrip(".")
        if counts and not re.match(r"\s*[:=,;\t]\s*[-+.]?\d+(?![\d:)])", line[place:]):
            yield _Mention(text, line[label:start])
            label = place
