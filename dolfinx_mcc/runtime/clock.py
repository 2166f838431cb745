"""Budgets of work, time limits and interrupts."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from time import perf_counter

from dolfinx_mcc.model import Model
from dolfinx_mcc.runtime import work
from dolfinx_mcc.runtime.work import Cost
from dolfinx_mcc.settings import settings

# A limit may be exceeded by so many seconds or units, so that small problems need no estimates.
_GRACE = 1.0


class OutOfTimeError(Exception):
    """The clock expired during work that has no partial result. Raised on all ranks."""


class Clock:
    """Says when to stop: when its work is spent, at a time limit, or after SIGINT or SIGTERM.

    Algorithms read only the work. Seconds can end a step, or leave out one that would not fit.

    Args:
        limit: In seconds.
        parent: A clock with which this one also stops.
        budget: In units of work.
    """

    def __init__(
        self, limit: float | None = None, parent: "Clock | None" = None, budget: float = inf
    ) -> None:
        self._start, self._first_reading = perf_counter(), work.reading()
        self._limit, self._budget = inf if limit is None else limit, budget
        self._parent, self._reserve = parent, 0.0
        self._solve: Cost = parent.solves(1) if parent else Cost()
        self._listener: Callable[[], bool] | None = None
        self.interrupted = False

    def begin(self, solve: Cost) -> None:
        """Count work from now on, for a problem whose state solve has this cost.

        The clock then expires so early that one more step, begun just before, ends about in time.
        """
        self._solve, self._first_reading, self._budget = (
            solve,
            work.reading(),
            settings().work_limit,
        )
        reserve = max(settings().solves_per_step * solve.seconds - _GRACE, 0.0)
        self._limit, self._reserve = self._limit + self._reserve - reserve, reserve

    @property
    def spent(self) -> float:
        """The work since the start."""
        return work.since(self._first_reading)

    @property
    def cost(self) -> Cost:
        """What all since the start has taken."""
        return Cost(self.spent, self.elapsed)

    @property
    def elapsed(self) -> float:
        """Seconds since the start, for reports."""
        return perf_counter() - self._start

    @property
    def remaining(self) -> float:
        """Seconds left, for the time limit of another library's solver."""
        if self._listener and self._listener():
            self.interrupted = True
        own = 0.0 if self.interrupted else max(self._limit - self.elapsed, 0.0)
        return min(own, self._parent.remaining) if self._parent else own

    @property
    def work_left(self) -> float:
        """What is left of the budget."""
        own = max(self._budget - self.spent, 0.0)
        return min(own, self._parent.work_left) if self._parent else own

    @property
    def expired(self) -> bool:
        """Whether it is time to stop."""
        return self.remaining == 0 or self.work_left == 0

    def solves(self, count: float) -> Cost:
        """The cost of so many factorisations of the state equation."""
        return count * self._solve

    def allows(self, cost: Cost) -> bool:
        """Whether to start a step of about this cost, which cannot be stopped."""
        has_time = self.remaining > max(cost.seconds - self._reserve_of_all - _GRACE, 0.0)
        return has_time and self.work_left > max(cost.work - _GRACE, 0.0)

    def would_overrun(self, cost: Cost) -> bool:
        """Whether such a step would end too long after the limit, even if that has passed."""
        return cost.seconds > self.remaining + _GRACE

    def allows_solves(self, count: float, model: Model) -> bool:
        """Whether to start so many factorisations of the state equation. Small ones always fit."""
        return not model.has_large_mesh or self.allows(self.solves(count))

    def room_for(self, cost: Cost) -> float:
        """How many steps of this cost would still fit."""
        pairs = (self.remaining, cost.seconds), (self.work_left, cost.work)
        return min(left / each if each else inf for left, each in pairs)

    def at_most(self, budget: float) -> "Clock":
        """A clock for a step of so much work, which also stops when this one does."""
        return Clock(None, self, budget)

    def part(self, fraction: float) -> "Clock":
        """A clock for a step that may take only a fraction of the work and the time left."""
        return Clock(fraction * self.remaining, self, fraction * self.work_left)

    def until(self, fraction: float, least: float) -> "Clock":
        """A clock that expires at a fraction of this one's limits, but has some of their units."""
        pairs = (self._limit, self.elapsed), (self._budget, self.spent)
        seconds, budget = (max(fraction * limit - gone, least) for limit, gone in pairs)
        return Clock(seconds, self, budget)

    def before(self, cost: Cost) -> "Clock":
        """A clock that leaves room for a last step of this cost."""
        return Clock(self.remaining - cost.seconds, self, self.work_left - cost.work)

    def set_aside(self, fraction: float) -> float:
        """Expire earlier by a part of the time limit. Return those seconds."""
        seconds = fraction * self._limit
        self._limit *= 1 - fraction
        return seconds

    def afterwards(self, seconds: float, budget: float) -> "Clock":
        """A clock for the same problem with limits of its own, which still stops at a signal."""
        clock = Clock(seconds, budget=budget)
        clock._solve, clock._listener = self._solve, lambda: self.interrupted
        return clock

    def for_small_steps(self) -> "Clock":
        """A clock for work on a model whose solves cost next to nothing."""
        clock = Clock(None, self)
        clock._solve = Cost()
        return clock

    def unlimited(self) -> "Clock":
        """A clock for the same problem that never expires."""
        clock = Clock()
        clock._solve = self._solve
        return clock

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

    @contextmanager
    def listening(self, listener: Callable[[], bool]) -> Iterator[None]:
        """Count it as a signal if a function returns true."""
        self._listener = listener
        try:
            yield
        finally:
            self._listener = None

    @property
    def _reserve_of_all(self) -> float:
        return self._reserve + (self._parent._reserve_of_all if self._parent else 0.0)  # noqa: SLF001

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
