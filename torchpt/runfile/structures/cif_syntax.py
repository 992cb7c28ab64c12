"""The values in a CIF file that describe a structure, parsed by gemmi.

Files in use break the syntax in many ways, mostly in items that a run does not need. Those are
blanked before the parser sees them, with the line numbers kept for its messages.
"""

import re
from collections.abc import Iterator

from torchpt.atoms.extra import require
from torchpt.runfile.structures.reading import UnclearError
from torchpt.runfile.text import NUMBER, number

_NEEDED = re.compile(
    r"(?i)(?<!\S)_(cell[._](length|angle|formula|wave|modulation)|symmetry|space_group|magnetic"
    r"|atom_sites?[._](?!aniso|phason)|chemical_formula[._]sum)"
)
_START = r"^[ \t]*(?:loop_|data_|save_|global_|_)"
_ITEM = re.compile(rf"(?ims)(?:^[ \t]*loop_(?:\s+(?:#[^\n]*|_\S+))+|{_START}).*?(?={_START}|\Z)")
_TEXT_FIELD = re.compile(r"(?ms)^;(.*?)^;")
_BARE_WORDS = re.compile(
    r"(?m)^([ \t]*_\S+\s+)((?![_#'\"])\S+(?:[ \t]+(?![_#])\S+)+)(?=[ \t]*(#|$))"
)


class Block(dict[str, list[str]]):
    """From each tag, in lower case and with _ for a point, to its values. A missing one is ""."""

    def first(self, *tags: str) -> str:
        """The first value of the first of `tags` that has one."""
        return next((x for tag in tags for x in self.get(tag, [])[:1] if x), "")

    def numbers(self, tag: str, missing: float | None = None) -> list[float]:
        """The values of `tag`, without their uncertainties."""
        values = []
        for text in self.get(tag) or [""]:
            found = re.fullmatch(rf"({NUMBER})(?:/([1-9]\d*))?(?:\([\d.]*\)?)?", text)
            if found:
                values.append(number(found[1]) / int(found[2] or 1))
            elif not text and missing is not None:
                values.append(missing)
            else:
                raise UnclearError(f"{tag} is {text[:20] or 'missing'}. Give a number.")
        return values


def blocks(text: str) -> Iterator[Block]:
    cif = require("gemmi").cif
    for parsed in cif.read_string(_mended(text), check_level=0):
        block = Block()
        for item in parsed:
            tags, values = [], []
            if item.pair is not None:
                tags, values = item.pair[:1], item.pair[1:]
            elif item.loop is not None:
                tags, values = item.loop.tags, item.loop.values
            for index, tag in enumerate(tags):
                column = values[index :: len(tags)]
                if "fract" in tag.lower():  # where the ICSD writes zero as a point
                    column = ["0" if x == "." else x for x in column]
                column = [cif.as_string(x).strip() for x in column]
                column = [x if x not in ("?", ".") else "" for x in column]
                known = block.setdefault(tag.lower().replace(".", "_"), column)
                if known != column and re.match("(?i)_cell.(length|angle)|_atom_site.fract", tag):
                    raise UnclearError(f"{tag} is given twice in one block. Remove one.")
        yield block


def _mended(text: str) -> str:
    def one_line(field: re.Match[str]) -> str:
        words, breaks = " ".join(field[1].split()), "\n" * field[0].count("\n")
        if '"' in words and "'" not in words:  # as in a Hall symbol
            return f" '{words}'{breaks}"
        return ' "' + words.replace('"', "") + f'"{breaks}'

    text = _TEXT_FIELD.sub(one_line, text.encode("ascii", "replace").decode())
    items = list(_ITEM.finditer(text))
    pieces = ["data_ " * (not re.search(r"(?im)^[ \t]*data_", text))]
    pieces += ["\n" * text.count("\n", 0, items[0].start())] if items else []
    begun = bool(pieces[0])
    for item in (x[0] for x in items):
        if re.match(r"(?i)\s*data_", item):
            begun, found = True, _NEEDED.search(item)
            item = "data_ " + (item[found.start() :] if found else "\n" * item.count("\n"))
        elif not (begun and _NEEDED.search(item)):
            item = "\n" * item.count("\n")
        elif not re.match(r"(?i)\s*loop_", item):
            item = _BARE_WORDS.sub(r'\1"\2"', item) if len(item.split()) > 1 else f" {item} ? "
        elif re.search("(?i)xyz", item):  # operations with blanks and no quotes
            item = re.sub(
                r"(?i)(?<=[xyz\d])[ \t]*(,)[ \t]*|(?<=[xyz])[ \t]+([-+])[ \t]*|(?<=\d) ([-+]) ",
                r"\1\2\3",
                item,
            )
        pieces.append(item)
    return "".join(pieces).replace("data_ ", "data_block ")
