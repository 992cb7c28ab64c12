"""Decodes text files, parses numbers, and words the errors in them."""

import codecs
import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator

from torchpt.core.errors import ConvergenceError

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# No-break and thin spaces, the minus sign, and byte-order and end-of-file marks.
_PLAIN = {0xA0: " ", 0x2009: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""}


def decode(data: bytes, name: str) -> str:
    """The text of a file in Unicode or a Windows code page, with plain spaces and line ends.

    Every code page agrees on digits and keys, so an unmarked one is read as the Western one.
    """
    encoding = next((code for mark, code in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise ValueError(f"{name} is not a text file, or is cut off. Save it as UTF-8 text.")
    return re.sub("\r+\n|\r", "\n", text.translate(_PLAIN))


def number(text: str) -> float:
    """The value of text that matches `NUMBER`."""
    return float(text.lower().replace("d", "e"))


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Begin the message of an error from inside with the `place`, a file, key or flag, at fault."""
    try:
        yield
    except (ValueError, ConvergenceError) as error:
        cause = error.cause if isinstance(error, ConvergenceError) else error
        raise ValueError(f"{place}: {cause}") from error


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the likely intended word, or else all of them."""
    known = list(known)
    folded = {name.lower(): name for name in known}
    for close in difflib.get_close_matches(word.lower()[:100], folded, 1):
        return f"Did you mean {folded[close]!r}?"
    return f"Choose from {', '.join(known)}." if known else "None is defined."
