"""A status line for long calls."""

import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Self

from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.runtime import Clock, Team
from dolfinx_mcc.search.target import relative_gap

_SECONDS_PER_TICK = 0.5


class ProgressLine:
    """Rewrites one line of standard error, if that is a terminal and this is rank 0."""

    def __init__(self, team: Team, *, is_wanted: bool = True) -> None:
        self._is_shown = is_wanted and team.rank == 0 and sys.stderr.isatty()
        self._next, self._length = Clock(0), 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._length:
            self._write(" " * self._length + "\r")

    def show(self, tightener: Tightener, stage: str, done: float) -> None:
        """Say what the tightener is doing, at most ten times a second."""
        if self._is_shown and self._next.expired:
            width = tightener.model.widest_interval(tightener.box)
            text = f"Tightening, round {tightener.work.rounds}: {stage} {done:4.0%}"
            self._replace(f"{text}, widest interval {width:.4g}")
            self._next = Clock(0.1)

    @contextmanager
    def following(
        self, bracket: Callable[[], tuple[float, float, int]], clock: Clock
    ) -> Iterator[None]:
        """Show a search's bounds and nodes. A thread does that, as one step may take minutes."""
        if not self._is_shown:
            yield
            return
        is_over = threading.Event()

        def tick() -> None:
            while not is_over.wait(_SECONDS_PER_TICK):
                lower, upper, nodes = bracket()
                gap = relative_gap(lower, upper)
                known = f"gap {100 * gap:.3g}%" if gap < inf else "no gap yet"
                found = f"[{lower:.6g}, {upper:.6g}], {nodes:,} nodes"
                self._replace(f"Solving, {clock.elapsed:.0f} s: {known}, {found}")

        thread = threading.Thread(target=tick, daemon=True)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    def _replace(self, text: str) -> None:
        # A line that wraps could not be rewritten.
        text = text[: shutil.get_terminal_size().columns - 1]
        self._write(text.ljust(self._length))
        self._length = max(self._length, len(text))

    def _write(self, text: str) -> None:
        print("\r" + text, end="", file=sys.stderr, flush=True)
