"""The course of a search on the distributed mesh: the sheet, a quick design, and then restarts."""

import logging
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dolfinx_mcc.density.chain import Chain
from dolfinx_mcc.distributed.evaluator import FormEvaluator, Server, Solved
from dolfinx_mcc.distributed.sheet import Sheet
from dolfinx_mcc.distributed.solver import SolverError
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock, OutOfTimeError, Runtime
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.local.density_runs import DensityRuns
from dolfinx_mcc.search.local.load_paths import admissible_near
from dolfinx_mcc.search.log import Progress, SearchLog
from dolfinx_mcc.search.stopping import Status
from dolfinx_mcc.search.target import Target, relative_gap
from dolfinx_mcc.settings import settings

logger = logging.getLogger("dolfinx_mcc")

# The sheet pauses when it can gain only this part of its bound, and ends at that part of the gap.
_OF_BOUND, _OF_GAP = 0.02, 0.03
# It has at most so many steps at a time, and before the first design this part of the time.
_MOST_STEPS, _TIME_FOR_SHEET = 30, 0.35
# A restart gains if it narrows the gap by this part. The gap is taken to be at most that.
_GAIN, _USUAL_GAP = 0.02, 0.2
# The exact solve of a run's design takes about as long as so many steps.
_STEPS_OF_DESIGN = 4


class Course:
    """For the leading rank.

    Args:
        evaluator: The problem.
        target: The gap to reach.
        runtime: This rank alone, with the call's limits.
        history: That of any earlier search, which this one continues.
        on_change: Is called after each step, with any news in `history`.

    Attributes:
        best: It meets all limits.
    """

    def __init__(
        self,
        evaluator: FormEvaluator,
        target: Target,
        runtime: Runtime,
        history: list[Progress],
        on_change: Callable[[], None],
    ) -> None:
        self._evaluator, self._target, self._clock = evaluator, target, runtime.clock
        self.history, self.log, self._on_change = history, SearchLog(history, runtime), on_change
        self.lower = history[-1].lower_bound if history else -np.inf
        self.lower = np.inf if evaluator.admissible.has_impossible_row else self.lower
        self.best: Design | None = None
        self._method = ""

    @property
    def value(self) -> float:
        """The upper bound."""
        return self.best.value if self.best else np.inf

    @property
    def status(self) -> Status | None:
        """Why the search is over, if it is."""
        if self.lower == np.inf:
            return "infeasible"
        if self.value - self.lower <= self._target.allowed(self.best):
            return "optimal"
        if self._clock.allows(self._evaluator.step):
            return None
        return "interrupted" if self._clock.interrupted else "time_limit"

    @property
    def has_sheet(self) -> bool:
        """Whether the problem has a bound on the distributed mesh."""
        return self._sheet.applies

    @property
    def obstacle(self) -> str:
        """Why there is no bound, if there is none."""
        if self.has_sheet:
            return "the time limit is too short for this mesh"
        return "J is no compliance or energy, and no other bound fits the time and the memory"

    @property
    def lacks_the_model(self) -> bool:
        """Whether the model's sheet may see more, as it does a price on jumps or an offset."""
        evaluator = self._evaluator
        return evaluator.is_stiffness and (bool(evaluator.alpha) or not self.has_sheet)

    def run(
        self, starts: dict[str, Floats], seed: int | None, may_hand_over: Callable[[], bool]
    ) -> None:
        """Go on until all is idle, or until the design rests and the model may take over.

        Args:
            starts: Controls to try first, by their sources.
            seed: For the density method, or None to work only on the bound.
            may_hand_over: Whether the model's relaxations would fit what is left.

        Raises:
            SolverError: If a solve has failed, and there is no design to return.
        """
        for method, control in starts.items():
            if design := admissible_near(self._evaluator, control, self._clock):
                self._accept(design, method)
        self._evaluator.ask(Server.watch_the_clock)
        steps = self._bound(self._clock) if seed is None else self._designs(seed, may_hand_over)
        first = self._clock.part(settings().time_for_preparation)
        try:
            while not self.status and next(steps, False) is None:
                if self.best and first.expired and self.lacks_the_model and may_hand_over():
                    break
        except SolverError as error:
            self._evaluator.failure = error
        except OutOfTimeError:
            pass
        if (failure := self._evaluator.failure) and not self.best:
            raise failure
        if failure:
            logger.warning("The search has left out a solve that failed. %s", failure)
        self._report()

    def _report(self) -> None:
        """Log the present bounds, and let others see them."""
        bound = min(self.lower, self.value), self._method
        design = self.value, self.best.method if self.best else ""
        self.log.record(int(self.lower > -np.inf), 1, bound, design)
        self._on_change()

    @cached_property
    def _sheet(self) -> Sheet:
        chain = Chain(self._evaluator.admissible, self._evaluator.stiffening)
        return Sheet(self._evaluator, chain.interpolated(chain.even())[0])

    def _bound(self, clock: Clock) -> Iterator[None]:
        """Steps of the sheet, while they are worth it."""
        sheet, evaluator = self._sheet, self._evaluator
        for _ in range(_MOST_STEPS if sheet.applies else 0):
            gap = self.value - self.lower
            enough = _OF_GAP * gap if self.best else _OF_BOUND * abs(self.lower)
            if sheet.hope < enough < np.inf or not clock.allows(evaluator.step):
                return
            timer, self._method = Clock(), "sheet"
            sheet.step()
            evaluator.step, self.lower = timer.cost, max(self.lower, sheet.bound)
            self._report()
            yield

    def _designs(self, seed: int, may_hand_over: Callable[[], bool]) -> Iterator[None]:
        policy, sheet = settings(), self._sheet
        runs = DensityRuns(self._evaluator, seed, self._accept)
        if self.best:
            runs.adopt(self.best.value, self.best.control)
        yield from self._bound(self._clock.part(_TIME_FOR_SHEET))
        # Under a short limit, the first design must still get some steps.
        step, room = self._evaluator.step, self._clock.room_for(self._evaluator.step)
        clock = self._clock.before(min(_STEPS_OF_DESIGN, room / 3) * step)
        if sheet.bound > -np.inf:
            yield from runs.from_sheet(sheet.control, clock, is_short=True)
            yield from self._bound(clock.part(_TIME_FOR_SHEET))
            yield from runs.from_sheet(sheet.control, clock, is_short=False)
        yield from runs.opening(clock, policy.opening_runs)
        idle, last_gain = 0, self._clock.spent
        while idle < policy.idle_restarts and not clock.expired:
            is_narrow = relative_gap(self.lower, self.value) < policy.wide_gap
            if is_narrow or (self._clock.spent > 2 * last_gain and may_hand_over()):
                return
            before = self.value
            runs.run(clock)
            gap = min(self.value - self.lower, _USUAL_GAP * abs(self.value))
            last_gain = self._clock.spent if before - self.value > _GAIN * gap else last_gain
            idle = 0 if self.value < before else idle + 1
            yield

    def _accept(self, design: Solved, method: str = "density") -> None:
        if not design.excess and design.value < self.value:
            self.best = design.design(method)
            self._report()
