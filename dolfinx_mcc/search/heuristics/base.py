"""What the search asks of a heuristic."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import numpy as np

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.relaxators.base import NodeSolution

type Steps = Iterator[None] | None

# A turn that narrows the gap by less than this part has failed.
_LEAST_GAIN = 0.002
# Success and failure change a share by no more than this.
_MOST_FACTOR = 4.0


class Heuristic:
    """Offers controls at any of three moments, and stops when its clock expires.

    The incumbent checks and evaluates each, so a heuristic may be wrong, or fail. One that is
    random runs on all ranks, each with its own seed, and any other on one. A method that
    takes long may be a generator: at each `yield`, ranks and users get to see its best design.
    """

    name: ClassVar[str]
    is_random: ClassVar[bool] = False

    def __init__(self, context: Context, seed: int) -> None:
        self.context, self.seed = context, seed
        self.incumbent, self.model = context.incumbent, context.model

    def supports(self) -> bool:
        """Whether this is for the kind of problem that the search has."""
        return True

    def begin(self, clock: Clock) -> Steps:
        """Before any relaxation is solved."""

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> Steps:
        """After each relaxation. At the root it is worth being thorough."""

    def improve(self, clock: Clock) -> Steps:
        """Now and then, as long as `may_improve` is true."""

    @property
    def may_improve(self) -> bool:
        """Whether `improve` has anything left to try."""
        return False

    @property
    def condensed(self) -> Model:
        """A model with the same objective for each control, which may be far quicker to solve."""
        return self.context.condensation.model

    def accept(self, evaluation: Evaluation | None) -> None:
        """Try the evaluation of an admissible control."""
        self.incumbent.accept(evaluation, self.name)

    def offer(self, control: Floats) -> bool:
        """Try a control, rounded and clipped to its bounds. Return whether it is admissible."""
        if self.incumbent.best and self.condensed is not self.model:
            admissible = self.model.admissible
            if not admissible.violation(control := admissible.clip(control)):
                self.incumbent.accept(evaluate(self.condensed, control), self.name)
                return True
        return self.incumbent.offer(control, self.name)


class Share:
    """A heuristic's part of the work on the bound. It follows who has narrowed the gap faster."""

    def __init__(self, context: Context) -> None:
        self._context, self._factor = context, 1.0 if context.model.is_coercive else 0.5
        self._lower, self._of_bound = -np.inf, 0.0

    @contextmanager
    def of(self, clock: Clock, fraction: float) -> Iterator[Clock]:
        """A clock for one turn."""
        context, upper = self._context, self._context.incumbent.value
        since, rise = context.bound_work - self._of_bound, context.tree.lower - self._lower
        since = since if self._of_bound else max(since, 1.0)
        self._lower, self._of_bound = context.tree.lower, context.bound_work
        yield (turn := clock.at_most(since * self._factor * fraction))
        gain = upper - context.incumbent.value
        if gain > _LEAST_GAIN * min(context.gap, abs(upper)):
            is_faster = gain * since > rise * turn.spent and not context.model.is_coercive
            self._factor = min(2 * max(self._factor, 1), _MOST_FACTOR) if is_faster else 1.0
        elif turn.spent:
            self._factor = max(self._factor / 2, 1 / _MOST_FACTOR)
