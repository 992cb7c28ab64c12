"""Opens the text of a file that may be gzipped, and parses numbers as Fortran writes them."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

CHUNK = 1 << 20
"""The characters that are parsed at one time. Their temporary arrays fit in the cache."""

MOST_SHORT_TEXT = 20_000_000
"""The most characters of a `.win` or `.xyz` file. 10^5 k-points take a quarter of them."""

MOST_ATOMS = 20_000
"""The most rows of a `.xyz` file or of a block of atoms. No model has half as many functions."""

LARGEST = 1e9
"""No energy in eV, length in angstrom, count or index of a model is as large."""

CUT_OFF = "Copy the whole file again, or let Wannier90 finish writing it."

_COMMENT = re.compile(r"[!#].*")
_BARE_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})(?![\d.])")  # 1.0-100 stands for 1.0E-100
_JOINED = re.compile(r"(?<=\d)(?=-)|(?<=\.\d{6})(?=\d{5}\.)")  # full fields of I5 and F12.6
_PLAIN = {0xA0: " ", 0x2009: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""}


def fault(path: Path, line: int | np.integer, cause: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {cause}")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[str]]:
    """The text of `path`, with plain line ends. A failure to read it becomes a ValueError."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is not a regular file. Rename it, or remove it.")
        with path.open("rb") as file:
            raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            wide = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            with io.TextIOWrapper(raw, "utf-16" if wide else "utf-8-sig", "replace") as text:
                yield text
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise ValueError(f"{path} is a cut-off or damaged gzip file. Copy it again.") from None
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}.") from None


def plain(text: str, path: Path) -> str:
    """`text` without the special spaces and minus signs of word processors."""
    if "\0" in text:
        raise ValueError(f"{path} is not a text file, or is damaged. Give plain or gzipped text.")
    return text if text.isascii() and "\x1a" not in text else text.translate(_PLAIN)


def short_text(path: Path) -> str:
    with opened(path) as file:
        text = file.read(MOST_SHORT_TEXT + 1)
    if len(text) > MOST_SHORT_TEXT:
        raise ValueError(
            f"{path} has more than {MOST_SHORT_TEXT // 10**6} MB of text, which is too much for "
            "a file of its kind. Check that it is the right file."
        )
    return plain(text, path)


def check_copies(first: Path, second: Path) -> None:
    """Refuse two files with one suffix, such as a plain and a gzipped one, if they differ."""
    line = 1
    with contextlib.closing(_chunks(first)) as ones, contextlib.closing(_chunks(second)) as twos:
        while (one := next(ones, "")) == (two := next(twos, "")):
            if not one:
                return
            line += one.count("\n")
    pairs = enumerate(zip(one.split("\n"), [*two.split("\n"), None], strict=False))
    line += next((i for i, (a, b) in pairs if a != b), one.count("\n"))
    raise fault(first, line, f"it differs from {second}. Remove the one that is out of date.")


def _chunks(path: Path) -> Generator[str, None, None]:
    with opened(path) as file:
        while text := file.read(CHUNK):
            yield text


def uncommented(text: str) -> str:
    return _COMMENT.sub("", text) if "!" in text or "#" in text else text


def parse(text: str, path: Path, line: int, dtype: type = float) -> tuple[np.ndarray, str]:
    """The numbers in `text`, which starts at `line`, and the text with one word for each."""
    if (values := _convert(text, dtype)) is not None:
        return values, text
    text = uncommented(text)
    spelt = text.replace("D", "E").replace("d", "e")
    if (values := _convert(spelt, dtype)) is None:
        values = _convert(spelt := _separate(spelt), dtype)
    if values is None:
        raise _not_numbers(text, path, line, dtype)
    return values, spelt


def _separate(text: str) -> str:
    return _JOINED.sub(" ", _BARE_EXPONENT.sub(r"\1e\2", text))


def _convert(text: str, dtype: type) -> np.ndarray | None:
    if not text.isascii():
        return None
    if not text or text.isspace():
        return np.empty(0, dtype)
    if dtype is not float and any(mark in text for mark in ".eEnN"):  # NumPy 1 would truncate
        return None
    try:
        values: np.ndarray = np.loadtxt([text.replace("\n", " ")], dtype, comments=None, ndmin=1)
    except ValueError:
        return None
    return values if values.min() > -LARGEST and values.max() < LARGEST else None


def _not_numbers(text: str, path: Path, line: int, dtype: type) -> ValueError:
    """The error for the first word of `text` that is not a number."""

    def first_bad(parts: list[str]) -> int:
        low, high = 0, len(parts)
        while high - low > 1:
            middle = (low + high) // 2
            half = _separate(" ".join(parts[low:middle]).lower().replace("d", "e"))
            low, high = (low, middle) if _convert(half, dtype) is None else (middle, high)
        return low

    lines = text.split("\n")
    index = first_bad(lines)
    words = lines[index].split(" ")
    word = words[first_bad(words)].strip()
    if "*" in word:
        cause = "stands for a number too large for its field. Check that the run converged."
    elif re.search("(?i)nan|inf", word) or (_is_float(word) and abs(float(word)) >= LARGEST):
        cause = "is not finite, or is absurdly large. Check that the run converged."
    elif index == len(lines) - 1 and re.fullmatch(r"[-+\d.eEdD]+", word) and index:
        cause = f"is not a number: the file is cut off. {CUT_OFF}"
    else:
        kind = "a number" if dtype is float else "a whole number"
        cause = f"is not {kind}. Correct it, or remove what does not belong to the file."
    return fault(path, line + index, f"{word[:40]!r} {cause}")


def _is_float(word: str) -> bool:
    return re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", word) is not None


def decimals(word: str) -> tuple[int, int]:
    """The number of digits after the point of `word`, and of characters after those."""
    match = re.search(r"\.(\d*)(.*)", word)
    return (len(match[1]), len(match[2])) if match else (0, 0)


def check_last_number(text: str, path: Path, line: int) -> None:
    """Refuse the end of a file, `line`, if it stops inside a number of a fixed format.

    That shows as a last word with fewer digits than all those above it, and no line end.
    """
    if not text or text[-1].isspace():
        return
    *rows, last = (row.split() for row in uncommented(text[-4000:] + "\0").split("\n"))
    if not last or not last[-1].endswith("\0"):
        return
    word = last[-1][:-1]
    alike = [row for row in rows[1:] if len(row) == len(last) and "." in "".join(row)]
    above = {decimals(row[-1]) for row in alike}
    if len(above) == 1 and (usual := above.pop()) >= (4, 0) and decimals(word) < usual:
        cause = f"the file is cut off inside the number {word[:40]!r}. {CUT_OFF}"
        raise fault(path, line, f"{cause} If it is whole, give that line a line end.")
