"""The solver log, and the history of the bounds."""

import logging
import warnings
from pathlib import Path
from typing import NamedTuple

from dolfinx_mcc.model import AdmissibleSet
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.target import relative_gap

logger = logging.getLogger("dolfinx_mcc")

_SECONDS_BETWEEN_LINES = 5.0
_PACKAGE = str(Path(__file__).parents[1])


class Progress(NamedTuple):
    """The bounds at one moment of a search. `time` is in seconds, summed over resumed runs."""

    time: float
    nodes: int
    lower_bound: float
    upper_bound: float


class SearchLog:
    """Appends to a history on all ranks, and logs on rank 0."""

    def __init__(self, history: list[Progress], runtime: Runtime) -> None:
        self.is_silent = runtime.team.rank > 0
        self._history, self._runtime = history, runtime
        self._methods = "", ""
        self._time_before = (
            max(history[-1].time - runtime.team.agree(runtime.clock.elapsed), 0.0)
            if history
            else 0.0
        )
        self._latest = self._logged = Progress(-_SECONDS_BETWEEN_LINES, 0, 0.0, 0.0)

    def begin(self, num_states: int, admissible: AdmissibleSet, detail: str, ranks: int) -> None:
        """Describe the problem."""
        discrete = "integer" if admissible.levels.listed is None else "discrete"
        controls = f"{len(admissible.lower)} {discrete if admissible.integer else 'continuous'}"
        self._say(f"{num_states} states, {controls} controls, {detail}, {ranks} rank(s)")
        self._say("     time    nodes    open     lower bound     upper bound       gap")

    def record(
        self, nodes: int, num_open: int, bound: tuple[float, str], design: tuple[float, str]
    ) -> None:
        """Note the lower and the upper bound, each with the method that gave it. Collective."""
        (lower, relaxation), (upper, heuristic) = bound, design
        is_new_method = relaxation != self._methods[0]
        self._methods = relaxation, heuristic
        time = self._time_before + self._runtime.team.agree(self._runtime.clock.elapsed)
        self._latest = now = Progress(time, nodes, float(lower), float(upper))
        if not self._history or self._history[-1][2:] != now[2:]:
            self._history.append(now)
        is_news = (
            is_new_method
            or now.upper_bound != self._logged.upper_bound
            or (nodes <= 1 and now[2:] != self._logged[2:])
        )
        if is_news or time >= self._logged.time + _SECONDS_BETWEEN_LINES:
            self._line(num_open)

    def end(self, status: str, num_open: int) -> None:
        """Close the history and the log."""
        if self._history[-1] is not self._latest:
            self._history.append(self._latest)
        if self._logged[1:] != self._latest[1:]:
            self._line(num_open)
        self._say(f"Status: {status}")

    def warn(self, text: str) -> None:
        """Say something that users see without a log too, once and at their own call."""
        if not self.is_silent:
            warnings.warn(text, skip_file_prefixes=(_PACKAGE,), stacklevel=2)

    def _line(self, num_open: int) -> None:
        time, nodes, lower, upper = self._logged = self._latest
        gap = relative_gap(lower, upper)
        named = zip(("bound", "design"), self._methods, strict=True)
        sources = "".join(f"  {what}: {method}" for what, method in named if method)
        counts = f"{time:8.2f}s {nodes:8d} {num_open:7d}"
        self._say(f"{counts} {lower:15.8e} {upper:15.8e} {gap:9.2e}{sources}")

    def _say(self, text: str) -> None:
        if not self.is_silent:
            logger.info(text)
