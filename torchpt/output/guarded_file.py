"""A file for HDF5 to write through, since HDF5 may crash the process after a write has failed."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any


class GuardedFile(io.FileIO):
    """It keeps the first failure for `check`, and from then on only pretends to write."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self._guard():
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        self.seek(len(rest), os.SEEK_CUR)
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._guard():
            super().truncate(size)
        return self.tell() if size is None else size

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error


@contextlib.contextmanager
def guarded(path: Path) -> Iterator[GuardedFile]:
    """A new file. A failed write is raised at the end, in place of whatever error it led to."""
    with GuardedFile(path, "w+") as file:
        try:
            yield file
        finally:
            file.check()
