"""Reads the lines of numbers of a large file in chunks, and keeps their line numbers."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from torchpt.wannier import text
from torchpt.wannier.text import CHUNK, CUT_OFF, fault

_LONGEST_LINE = 4 * CHUNK
_CHARACTERS_PER_NUMBER = 100  # Far above any format: it stops a gzip bomb of blanks.


class Rows:
    """The lines below the title that are not blank. Those parsed but not yet taken are pending."""

    chunk = CHUNK

    def __init__(self, file: IO[str], path: Path, dtype: type) -> None:
        self.path, self._file, self._dtype = path, file, dtype
        self.title = text.plain(file.readline(CHUNK), path)
        self._next_line, self._allowance = 2, 2 * _LONGEST_LINE
        self._ends_midline = False
        if not self.title.endswith("\n"):
            cause = "it has no line end." if self.title else "the file is empty."
            raise fault(path, 1, f"{cause} {CUT_OFF}")
        self.values: np.ndarray = np.empty(0, dtype)
        """The numbers of the pending rows, one after the other."""
        self.widths = np.empty(0, int)
        """How many numbers each pending row has."""
        self.lines = np.empty(0, int)
        """The line number of each pending row."""
        self.last_line = 1
        """The line number of the last row that was parsed."""
        self.tail = ""
        """The last lines that were parsed."""

    def more(self) -> bool:
        """Add a chunk to the pending rows. False at the end of the file."""
        chunk = self._file.read(self.chunk)
        if not chunk:
            return False
        rest = self._file.readline(_LONGEST_LINE)
        if len(rest) == _LONGEST_LINE:
            line = self._next_line + chunk.count("\n")
            raise fault(self.path, line, "it is too long. Check that this is the right file.")
        chunk = text.plain(chunk + rest, self.path)
        self._ends_midline = not chunk.endswith("\n")
        values, words = text.parse(chunk, self.path, self._next_line, self._dtype)
        widths = _words_per_line(words)
        filled = np.flatnonzero(widths)
        self.values = np.concatenate([self.values, values])
        self.widths = np.concatenate([self.widths, widths[filled]])
        self.lines = np.concatenate([self.lines, self._next_line + filled])
        self._next_line += len(widths) - 1
        if len(filled):
            self.last_line = int(self.lines[-1])
            text.check_last_number(self.tail + chunk[-4000:], self.path, self._next_line)
            self.tail = words.rstrip()[-4000:] + "\n"
        self._allowance += _CHARACTERS_PER_NUMBER * len(values) - len(chunk)
        if self._allowance < 0:
            cause = "megabytes of the file hold no numbers. Check that this is the right file."
            raise fault(self.path, self._next_line, cause)
        return True

    def next_width(self) -> int:
        """How many numbers the next row has. 0 at the end of the file."""
        while not len(self.widths):
            if not self.more():
                return 0
        return int(self.widths[0])

    def pop(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Remove `count` pending rows, and return their numbers, flat, and their lines."""
        size = self.widths[:count].sum()
        taken = self.values[:size], self.lines[:count]
        self.values, self.lines = self.values[size:], self.lines[count:]
        self.widths = self.widths[count:]
        return taken

    def pieces(self, count: int, width: int, what: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The next `count` rows, each of which holds `what`, as `(rows, width)` and their lines."""
        while count:
            if not self.next_width():
                raise self.cut_off(f"{count} more line{'s' * (count > 1)} with {what}")
            if (wrong := self.widths[:count] != width).any():
                raise self.unexpected(int(wrong.argmax()), width, what)
            values, lines = self.pop(count)
            count -= len(lines)
            yield values.reshape(-1, width), lines

    def row(self, width: int, what: str) -> tuple[np.ndarray, int]:
        ((values, lines),) = self.pieces(1, width, what)
        return values[0], int(lines[0])

    def cut_off(self, missing: str) -> ValueError:
        cause = f"the file is cut off: {missing} should follow. {CUT_OFF}"
        return fault(self.path, self.last_line, cause)

    def unexpected(self, row: int, width: int, what: str) -> ValueError:
        """The error for a pending `row` that should have `width` numbers."""
        found, line = self.widths[row], self.lines[row]
        cause = f"it has {found} number{'s' * int(found > 1)}, and should have {width}: {what}."
        if line == self.last_line and not self.more() and (found < width or self._ends_midline):
            return fault(self.path, line, f"{cause} The file is cut off. {CUT_OFF}")
        remedy = "Look for a missing or extra line up to here, or write the file again."
        return fault(self.path, line, f"{cause} {remedy}")

    def integers(
        self, values: np.ndarray, lines: np.ndarray, low: int, high: int, what: str
    ) -> np.ndarray:
        """`(rows, columns)` of `values` as whole numbers from `low` to `high`."""
        whole = values.astype(np.int64)
        if (bad := (whole != values) | (whole < low) | (whole > high)).any():
            row, column = np.argwhere(bad)[0]
            cause = f"{what} must be a whole number from {low} to {high}"
            raise fault(self.path, lines[row], f"{cause}, not {values[row, column]:.10g}.")
        return whole

    def check_end(self) -> None:
        if self.next_width():
            raise fault(
                self.path,
                self.lines[0],
                "the file goes on after all the lines that its header announces. Remove the "
                "rest, or correct the counts in the header.",
            )


@contextlib.contextmanager
def rows_of(path: Path, dtype: type = float) -> Iterator[Rows]:
    with text.opened(path) as file:
        yield Rows(file, path, dtype)


def _words_per_line(chunk: str) -> np.ndarray:
    characters = np.frombuffer(f" {chunk}\n".encode(), np.uint8)
    blank = characters <= ord(" ")
    starts = np.flatnonzero(blank[:-1] > blank[1:])
    ends = np.flatnonzero(characters == ord("\n"))
    return np.diff(np.searchsorted(starts, ends - 1), prepend=0)
