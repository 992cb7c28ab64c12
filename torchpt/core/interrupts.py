"""Puts off Ctrl-C and SIGTERM until the work is in a state that can be stored."""

import signal
import threading
from types import FrameType
from typing import Any, Self


class Interrupts:
    """While entered, a first signal only sets `pending`. A second one acts at once.

    Whatever would have handled the signal gets it at `deliver`, or at the exit. With
    `only_handled`, a signal that would end the process still does so at once.
    """

    def __init__(self, only_handled: bool = False) -> None:
        self.pending: int | None = None
        self._left = (signal.SIG_IGN, None, *[signal.SIG_DFL] * only_handled)
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in self._left:
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number, self.pending = self.pending, None
        if number is not None:
            signal.raise_signal(number)

    def deliver(self) -> None:
        """Pass on the pending signal. This returns only if its handler does."""
        if self.pending is not None:
            self.__exit__()
            self.__enter__()

    def _note(self, number: int, frame: FrameType | None) -> None:
        again, self.pending = self.pending is not None, number
        if again:
            self.deliver()
