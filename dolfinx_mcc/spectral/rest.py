"""The problem without its eigenvalues and with some cuts, which the usual relaxations bound."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_mcc.bounds.evidence import Evidence
from dolfinx_mcc.distributed.evaluator import FormEvaluator
from dolfinx_mcc.distributed.sheet import Sheet
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import Clock, Runtime
from dolfinx_mcc.search.driver import Search
from dolfinx_mcc.search.heuristics import Constants, Rounding
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.search.stopping import Status
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.search.tree import Tree
from dolfinx_mcc.settings import changed
from dolfinx_mcc.spectral.cuts import Cut, with_cuts

# The sheet ends when it can gain only this part of its bound.
_SETTLED, _MOST_STEPS = 2e-3, 30


class Task(NamedTuple):
    """What to bound.

    Attributes:
        levels: For each pencil, the eigenvalue that its cuts ask for.
        start: A control that may meet those.
        on_bound: Is told each new bound.
    """

    cuts: Sequence[Cut]
    levels: Sequence[float]
    start: Floats | None
    target: Target
    node_limit: float
    on_bound: Callable[[float], None]


class Outcome(NamedTuple):
    """How a search has ended, its nodes, and its best control within the cuts."""

    status: Status
    nodes: int
    control: Floats | None


class Rest(Protocol):
    """For the leading rank."""

    def bound(self, task: Task, runtime: Runtime) -> Outcome:
        """Search until the task's target or a limit."""


@dataclass(eq=False)
class OnModel:
    """By branch and bound.

    Attributes:
        proof: If one is wanted, the best evidence with its model and its cuts.
    """

    model: Model
    solvers: list[str]
    seed: int
    wants_proof: bool
    proof: tuple[Evidence, Model, Sequence[Cut]] | None = None

    def bound(self, task: Task, runtime: Runtime) -> Outcome:
        """Its designs know no eigenvalue, so the heuristics get no time."""
        model = replace(
            self.model, admissible=with_cuts(self.model.admissible, task.cuts, task.levels)
        )
        incumbent, tree = Incumbent(model), Tree()
        evidence = Evidence(model.admissible) if self.wants_proof else None
        if task.start is not None:
            incumbent.offer(task.start)
        with changed(heuristics=(Constants, Rounding)):
            limits = task.target, self.solvers, runtime, task.node_limit
            search = Search(
                incumbent, tree, *limits, lambda: task.on_bound(tree.lower), self.seed, evidence
            )
            search.termination.log.is_silent = True
            status = search.run()
        task.on_bound(tree.lower)
        if evidence and not (self.proof and self.proof[0].bound > evidence.bound):
            self.proof = evidence, model, task.cuts
        return Outcome(status, tree.nodes, incumbent.best.control if incumbent.best else None)


@dataclass(eq=False)
class OnMesh:
    """By the sheet on the distributed mesh, which cannot branch."""

    evaluator: FormEvaluator

    def bound(self, task: Task, runtime: Runtime) -> Outcome:
        """It sees the first few cuts."""
        evaluator, clock = copy(self.evaluator), runtime.clock
        evaluator.admissible = with_cuts(evaluator.admissible, task.cuts, task.levels)
        sheet = Sheet(evaluator, evaluator.admissible.centre)
        for _ in range(_MOST_STEPS if sheet.applies else 0):
            if sheet.hope < _SETTLED * abs(sheet.bound) < np.inf or not clock.allows(
                evaluator.step
            ):
                break
            timer = Clock()
            sheet.step()
            evaluator.step = timer.cost
            task.on_bound(sheet.bound)
        return Outcome("node_limit" if sheet.applies else "no_bound", 1, None)
