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
        self._context, self._factor, self._lower = context, 1.0, -np.inf
        self._since_last: Clock | None = None
        self._next_turn = 0

    @contextmanager
    def of(self, clock: Clock, fraction: float) -> Iterator[Clock]:
        """A clock for one turn."""
        context, upper = self._context, self._context.incumbent.value
        others = sum(context.turns[self._next_turn :])
        first = 1.0 if context.model.is_coercive else max(context.clock.spent / 2, 1.0)
        since = max(self._since_last.spent - others, 0.0) if self._since_last else first
        yield (turn := clock.at_most(since * self._factor * fraction))
        gain, rise = upper - context.incumbent.value, context.tree.lower - self._lower
        if not gain > 0:
            self._factor = max(self._factor / 2, 0.25)
        else:
            is_faster = gain * since > rise * turn.spent and not context.model.is_coercive
            self._factor = 1.5 if is_faster else 1.0
        context.turns.append(turn.spent)
        self._since_last, self._lower = Clock(), context.tree.lower
        self._next_turn = len(context.turns)
