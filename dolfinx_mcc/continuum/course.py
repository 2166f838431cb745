"""The course of one call: one degree after another, each with the barrier method and a proof."""

import logging
from copy import copy
from typing import Literal

import numpy as np

from dolfinx_mcc.continuum.elliptic import elliptic_lagrangian
from dolfinx_mcc.continuum.energies import NoEnergyError, energy_lagrangian
from dolfinx_mcc.continuum.lagrangian import Lagrangian
from dolfinx_mcc.continuum.newton import Iterate, Newton
from dolfinx_mcc.continuum.problem import Problem
from dolfinx_mcc.continuum.proof import MOST_DEGREE, Proved, prove
from dolfinx_mcc.continuum.spaces import Spaces, needed_memory, per_cell
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock, Cost, OutOfTimeError, Runtime, memory

logger = logging.getLogger("dolfinx_mcc")

type Status = Literal[
    "optimal",
    "infeasible",
    "degree_limit",
    "precision_limit",
    "time_limit",
    "memory_limit",
    "interrupted",
    "no_bound",
]

_MOST_LEVEL, _MOST_STEPS = 8, 100
# A degree is begun if so many steps fit. A proof takes about so many, and a step so many setups.
_USEFUL_STEPS, _STEPS_PER_PROOF, _SETUPS_PER_STEP = 5, 1.5, 2
# The next degree goes back so many points on the central path, to have room to move.
_BACK = 3
# The tolerance is relative to at least this part of the objective's size.
_LEAST_SIZE = 1e-6
# A bound of this many times that size is taken for a sign that no control is admissible.
_RUNAWAY = 1e12


def lagrangian_of(problem: Problem) -> Lagrangian:
    """That of energies if it applies, since it needs no flux. Collective."""
    try:
        return energy_lagrangian(problem)
    except NoEnergyError:
        if len(problem.unknowns) > 1 + problem.dim:
            raise
    return elliptic_lagrangian(problem)


class Course:
    """Collective.

    Attributes:
        best: The best proof.
        level: Its degree.
        control: The mean control there, on this rank's cells.
        bounds: The bound of each degree.
        solver_loss: What more steps and subdivisions might add to the best.
        discretisation_loss: What higher degrees might add.
    """

    def __init__(self, lagrangian: Lagrangian, tolerance: float, runtime: Runtime) -> None:
        self._lagrangian, self._tolerance, self._runtime = lagrangian, tolerance, runtime
        self.best, self.level = Proved(-np.inf, np.inf, 0.0, True), lagrangian.problem.degree
        self.control = lagrangian.problem.data.candidates.mean(axis=0)
        self.bounds: dict[int, float] = {}
        self.solver_loss = self.discretisation_loss = np.inf
        self._step_seconds, self._before = 0.0, -np.inf
        self._start: tuple[Spaces, Iterate] | None = None

    @np.errstate(all="ignore")
    def run(self) -> Status:
        """Raise the degree until something ends that."""
        lagrangian, runtime = self._lagrangian, self._runtime
        problem, fields, first = lagrangian.problem, lagrangian.fields(), self.level
        given = fields, problem.layout.cells, len(problem.data.candidates)
        memory.require(needed_memory(*given, first), runtime.memory_budget, "This relaxation")
        for level in range(first, max(_MOST_LEVEL, first) + 1):
            if level > first:
                integrands = lagrangian.integrands()[0]
                if max(each.degree(level, level) for each in integrands) > MOST_DEGREE[problem.dim]:
                    break
                if needed_memory(*given, level) > runtime.memory_budget:
                    return "memory_limit"
                sizes = [per_cell(*given[:2], each) for each in (level - 1, level)]
                self._step_seconds *= (sizes[1] / sizes[0]) ** max(2, problem.dim - 0.5)
            if not self._allows(_USEFUL_STEPS):
                return runtime.stop_reason() or "time_limit"
            if status := self._at(Spaces(fields, problem.layout.cells, level)):
                return status
        return "degree_limit"

    def _at(self, spaces: Spaces) -> Status | None:
        timer, start = Clock(), None
        if self._start:
            lower, start = self._start
            start = start._replace(vector=spaces.raised(lower, start.vector))
        newton = Newton(self._lagrangian, spaces, start)
        self._step_seconds = self._step_seconds or _SETUPS_PER_STEP * timer.elapsed
        try:
            vector, is_cut = self._iterate(newton)
        finally:
            newton.destroy()
        if vector is not None and newton.estimate > _RUNAWAY * self._lagrangian.size:
            without_state = copy(self._lagrangian)
            without_state.form, without_state.uncertain = without_state.of_slacks, {}
            if (proved := prove(without_state, spaces, vector, 0.0, self._runtime.clock)).bound > 0:
                self.best = proved._replace(bound=np.inf, data_error=0.0)
                return "infeasible"
        self._prove(newton, spaces, vector, is_cut=is_cut)
        if is_cut:
            return self._runtime.stop_reason() or "time_limit"
        if not newton.path:
            return "precision_limit" if self.best.bound > -np.inf else "no_bound"
        if max(self.discretisation_loss, newton.gap) <= self._allowed(self.best.bound) < np.inf:
            return "optimal"
        self._start = spaces, newton.path[-_BACK:][0]
        return None

    def _iterate(self, newton: Newton) -> tuple[Floats | None, bool]:
        """The best multipliers, and whether the clock has ended the steps."""
        best, vector = -np.inf, None
        for _ in range(_MOST_STEPS):
            if not self._allows(1):
                return vector, True
            timer, reserve = Clock(), Cost(0.0, _STEPS_PER_PROOF * self._step_seconds / 2)
            try:
                has_moved = newton.step(self._runtime.clock.before(reserve))
            except OutOfTimeError:
                return vector, True
            self._step_seconds = timer.elapsed
            if newton.estimate > best:
                best, vector = newton.estimate, newton.vector
            is_done = newton.is_centred and newton.gap <= self._allowed(best) / 2
            if is_done or not has_moved or best > _RUNAWAY * self._lagrangian.size:
                break
        return vector, False

    def _prove(
        self, newton: Newton, spaces: Spaces, vector: Floats | None, *, is_cut: bool
    ) -> None:
        """Prove some multipliers, or if they fail, earlier ones that are deeper in their cones."""
        if vector is None or (is_cut and newton.estimate < self.best.bound):
            return
        loss, level = self._allowed(newton.estimate) / 4, spaces.level
        for each in (vector, *(iterate.vector for iterate in newton.path[::-_BACK])):
            proved = prove(self._lagrangian, spaces, each, loss, self._runtime.clock)
            if proved.bound > -np.inf or self._runtime.must_stop():
                break
        self.bounds[level] = proved.bound
        if not spaces.team.rank:
            logger.info("Degree %d, %d multipliers: %.8e", level, spaces.size, proved.bound)
        if proved.bound > self.best.bound:
            self.best, self.level, self.control = proved, level, newton.mean_control()
            self.solver_loss = proved.integration_loss + (newton.gap if newton.path else np.inf)
        if newton.path and not is_cut:
            # Near a corner or a change of the boundary's kind, the error falls like the degree^−2.
            value = proved.bound + proved.integration_loss
            loss = abs(value - self._before) * (level - 1) ** 2 / (2 * level - 1)
            self.discretisation_loss, self._before = np.inf if np.isnan(loss) else loss, value

    def _allowed(self, bound: float) -> float:
        return self._tolerance * max(abs(bound), _LEAST_SIZE * self._lagrangian.size)

    def _allows(self, steps: float) -> bool:
        """Whether so many steps fit, and a proof after them."""
        cost = Cost(0.0, (steps + _STEPS_PER_PROOF) * self._step_seconds)
        return not self._runtime.team.any(not self._runtime.clock.allows(cost))
