"""Time limits and interrupts."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf


class OutOfTimeError(Exception):
    """The clock expired during work that has no partial result. Raised on all ranks."""


class Clock:
    """Says when to stop: at a time limit, or after SIGINT or SIGTERM."""

    def __init__(self, limit: float | None = None, parent: "Clock | None" = None) -> None:
        self._start = time.perf_counter()
        self._limit = inf if limit is None else limit
        self._parent = parent
        self.interrupted = False

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        """Seconds left."""
        own = 0.0 if self.interrupted else max(self._limit - self.elapsed, 0.0)
        return min(own, self._parent.remaining) if self._parent else own

    @property
    def expired(self) -> bool:
        """Whether it is time to stop."""
        return self.remaining == 0

    def at_most(self, seconds: float) -> "Clock":
        """A clock for one step, which also stops when this one does."""
        return Clock(seconds, self)

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let SIGINT and SIGTERM expire the clock, so that work stops with valid bounds."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        numbers = (signal.SIGINT, signal.SIGTERM)
        handlers = [signal.signal(number, self._interrupt) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, handlers, strict=True):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
