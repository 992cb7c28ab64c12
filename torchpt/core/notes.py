"""Holds back the warnings of one thread, so that they can be stored with a result."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torchpt.core.errors import AccuracyWarning, InputWarning

Note = warnings.WarningMessage


class _Collector:
    """Python's warning filters belong to the process, and a Dask worker may run several chunks.

    So the first thread to come changes them, the last to go puts them back, and each has its lists.
    """

    def __init__(self) -> None:
        self.lock, self.restore = threading.Lock(), contextlib.ExitStack()
        self.lists: dict[int, list[list[Note]]] = {}

    def add(self, notes: list[Note]) -> None:
        with self.lock:
            if not self.lists:
                self.restore.enter_context(warnings.catch_warnings())
                for category in (AccuracyWarning, InputWarning):
                    warnings.simplefilter("always", category)
                self.outer, warnings.showwarning = warnings.showwarning, self.show
            self.lists.setdefault(threading.get_ident(), []).append(notes)

    def remove(self) -> None:
        with self.lock:
            own = self.lists[threading.get_ident()]
            own.pop()
            if not own:
                del self.lists[threading.get_ident()]
            if not self.lists:
                self.restore.close()

    def show(self, message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        own = self.lists.get(threading.get_ident())
        if own and issubclass(category, UserWarning | RuntimeWarning):  # not those about code
            own[-1].append(Note(message, category, *place, **more))
        else:
            self.outer(message, category, *place, **more)


_COLLECTOR = _Collector()


@contextlib.contextmanager
def collecting() -> Iterator[list[Note]]:
    """Put this thread's warnings into a list as they are given, in place of showing them."""
    notes: list[Note] = []
    _COLLECTOR.add(notes)
    try:
        yield notes
    finally:
        _COLLECTOR.remove()


def member(note: Note) -> int | None:
    """The place in its batch of the member that it concerns, if it concerns only one."""
    return getattr(note.message, "member", None)


def renamed(note: Note, name: Callable[[int], str]) -> Note:
    """`note` with its member called what `name` makes of its place in the batch."""
    given, place = note.message, member(note)
    if not isinstance(given, AccuracyWarning | InputWarning) or place is None:
        return note
    return Note(
        type(given)(given.cause, place, name(place)), type(given), note.filename, note.lineno
    )


def repeat(notes: Iterable[Note]) -> None:
    """Give warnings that were held back."""
    for note in notes:
        warnings.warn_explicit(note.message, note.category, note.filename, note.lineno)
