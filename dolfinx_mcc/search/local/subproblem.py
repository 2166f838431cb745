"""The trust-region subproblem that keeps the total variation exact.

minimise  g·(v − w) + α·TV(v)   over admissible v with  Σ volume·|v − w| ≤ radius.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.lp import LinearSolver
from dolfinx_mcc.backends.program import Program
from dolfinx_mcc.model import AdmissibleSet, Floats, Mask
from dolfinx_mcc.model.arrays import largest, power_of_two, row_of
from dolfinx_mcc.runtime import Clock, Cost, work
from dolfinx_mcc.search.local.brush import BrushAnnealer
from dolfinx_mcc.search.local.cuts import MOST_LEVELS, Cuts
from dolfinx_mcc.search.local.moves import Moves
from dolfinx_mcc.settings import settings

# The most table entries of the dynamic program. Each takes two bytes.
_LARGEST_TABLE = 1e8
# A step with this much of the most that cuts allow is not improved.
_ENOUGH = 0.92
# HiGHS looks at its clock within a second on so many cells, and its pauses grow with their square.
_STOPPABLE_CELLS = 1000


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The data that stays the same from step to step."""

    admissible: AdmissibleSet
    volumes: Floats
    alpha: float

    def suits_dynamic_program(self, radius: float) -> bool:
        """Whether the control is integer on a chain of equal cells, and the table fits."""
        admissible, volumes = self.admissible, self.volumes
        is_chain = admissible.variation.is_chain(len(volumes))
        is_integer = admissible.integer and admissible.levels.listed is None
        if not (is_integer and admissible.is_box and is_chain):
            return False
        budget = self._budget(radius)
        levels = min(largest(admissible.upper - admissible.lower), 2 * budget) + 1
        table = len(volumes) * levels * (budget + 1)
        equal = np.ptp(volumes) <= 1e-9 * volumes[0]
        return bool(equal and table <= _LARGEST_TABLE and table * levels <= 20 * _LARGEST_TABLE)

    def step(self, gradient: Floats, control: Floats, radius: float, clock: Clock) -> Floats | None:
        """A good step, or None if none was found. On a small mesh it is nearly the best."""
        if self.suits_dynamic_program(radius):
            return self.by_dynamic_program(gradient, control, radius)
        if self.admissible.features:
            return BrushAnnealer(self.admissible, self.volumes, self.alpha).step(
                gradient, control, radius, clock
            )
        if not self.admissible.integer or len(control) <= settings().milp_cells:
            return self.by_linear_program(gradient, control, radius, clock, gap=1e-2)
        return self.by_cuts(gradient, control, radius, clock)

    def by_cuts(self, gradient: Floats, control: Floats, radius: float, clock: Clock) -> Floats:
        """A good discrete step at any size. If cuts leave doubt, a MILP on a few cells follows."""
        admissible = self.admissible
        cuts = Cuts(admissible, self.volumes, self.alpha, gradient, control)
        best, is_wanted = cuts.trial(control), np.zeros(len(control))
        if self._suits_cuts:
            found = cuts.search(radius, clock)
            if not admissible.violation(found.best.control):
                best = found.best
            if best.change <= _ENOUGH * found.limit:
                return best.control
            is_wanted = 1.0 * (found.longer.control != control)
        if clock.expired:
            return best.control
        part = self._around(gradient, control, best.control, is_wanted)
        step = part.by_linear_program(
            gradient, control, radius, clock.at_most(settings().milp_work), gap=0.05
        )
        return step if step is not None and cuts.trial(step).change < best.change else best.control

    def best_in_time(
        self, gradient: Floats, control: Floats, radius: float, clock: Clock
    ) -> Floats:
        """Within bounds alone: the minimiser if there is time for it, or the best step found."""
        cuts = Cuts(self.admissible, self.volumes, self.alpha, gradient, control)
        walks, candidates, limit = cuts.walks(radius), [control], -np.inf
        if self._suits_cuts:
            found = cuts.search(radius, clock)
            candidates, limit = [found.best.control], found.limit
            if found.best.change <= limit:
                return found.best.control
            walks.peel(found.best.control, clock)
        is_stoppable = _is_stoppable(len(control), clock.part(0.5))
        walking = clock.part(0.5) if is_stoppable else clock
        walks.grow(walking)
        walks.search(limit, walking)
        candidates.append(walks.best)
        if _is_stoppable(len(control), clock) and not clock.expired:
            exact = self.by_linear_program(gradient, control, radius, clock)
            candidates += [] if exact is None else [exact]
        return min(
            candidates, key=lambda v: gradient @ v + self.alpha * self.admissible.variation(v)
        )

    def by_dynamic_program(self, gradient: Floats, control: Floats, radius: float) -> Floats:
        """The minimiser on a chain."""
        from dolfinx_mcc.search.local.chain_kernel import cheapest_path

        admissible, budget = self.admissible, self._budget(radius)
        lower = np.maximum(admissible.lower, control - budget)
        upper = np.minimum(admissible.upper, control + budget)
        integers = (values.astype(np.int64) for values in (control, lower, upper))
        jump_cost = self.alpha * admissible.variation.weight
        path = cheapest_path(gradient, jump_cost, *integers, budget)
        work.count("dynamic program", len(path) * (budget + 1) * (largest(upper - lower) + 1) ** 2)
        return path.astype(float)

    def by_linear_program(
        self,
        gradient: Floats,
        control: Floats,
        radius: float,
        clock: Clock,
        *,
        gap: float = 0.0,
        distance_cost: float = 0.0,
    ) -> Floats | None:
        """The minimiser as an LP or a MILP in the moves, and the parts of the jumps.

        Args:
            gradient: `g`.
            control: `w`, within the bounds.
            radius: The radius of the trust region.
            clock: Stops the solver.
            gap: The fraction of the best decrease that a MILP's answer may miss.
            distance_cost: A price on the distance from `w`, added to the objective.
        """
        admissible, variation, size = self.admissible, self.admissible.variation, len(control)
        moves = Moves.from_control(admissible, control)
        change, unit, count = moves.change, moves.unit, len(moves.room)
        num_edges, weights = len(variation.weight), np.tile(variation.weight, 2)
        jump = sp.hstack([sp.eye_array(num_edges), -sp.eye_array(num_edges)])
        volumes = self.volumes @ abs(change)
        rows = sp.block_array(
            [
                [variation.matrix(size) @ change, -jump],
                [admissible.rows @ change, None],
                [sp.csr_array(volumes[None, :]), None],
                [None, sp.csr_array(weights[None, :])],
                [moves.order, None],
            ],
            format="csr",
        )
        jumps, now = variation.jumps(control), admissible.rows @ control
        margin = admissible.row_slack / 4 if admissible.integer else 0.0
        least = np.concatenate([-jumps, admissible.row_lower - now - margin, [-np.inf, -np.inf]])
        most = [-jumps, admissible.row_upper - now + margin, [radius, admissible.budget]]
        linear = np.concatenate([gradient @ change + distance_cost * volumes, self.alpha * weights])
        program = Program(
            sp.csr_array((len(linear), len(linear))),
            linear,
            -self.alpha * variation(control) / unit,
            rows,
            np.append(least / unit, np.full(len(moves.order_limits), -np.inf)),
            np.append(np.concatenate(most) / unit, moves.order_limits),
            np.zeros(len(linear)),
            np.append(moves.room, np.full(2 * num_edges, np.inf)),
        )
        program = program.scaled(1 / power_of_two(largest(linear)), program.row_scales())
        integer = np.arange(len(linear)) < count if admissible.integer else None
        point = LinearSolver(program, integer, gap).solve(clock).point
        candidate = admissible.clip(control + unit * (change @ point[:count]))
        return None if admissible.violation(candidate) else candidate

    def nearest_admissible(self, control: Floats, clock: Clock) -> Floats | None:
        """An admissible control near a given one, or None if none was found."""
        start = self.admissible.repaired(self.admissible.clip(control))
        if self.admissible.violation(start) is None:
            return start
        if self.admissible.features:
            return BrushAnnealer(self.admissible, self.volumes, 0.0).nearest(control, clock)
        # Prefer to move cells that rounding took furthest, and to add few jumps.
        pull = (
            np.clip(self.admissible.levels.distance(control, start), -0.5, 0.5) * self.volumes
            if self.admissible.integer
            else 0 * start
        )
        admissible, weights = self.admissible, self.admissible.variation.weight
        if admissible.integer and not _is_stoppable(len(start), clock):
            start, is_free = _roughly_repaired(admissible, start, pull / self.volumes)
            if admissible.violation(start) is None:
                return start
            admissible = _fixed_but_for(admissible, is_free, start)
        smoothing = 0.1 * self.volumes.mean() / weights.mean() if len(weights) else 0.0
        repair = Subproblem(admissible, self.volumes, smoothing)
        return repair.by_linear_program(2 * pull, start, np.inf, clock, gap=0.1, distance_cost=1.0)

    def _around(self, gradient: Floats, control: Floats, step: Floats, wanted: Floats) -> Self:
        """The subproblem on a step's cells, and on those that are cheapest to add to it."""
        admissible, edges, size = self.admissible, self.admissible.variation, len(control)
        jumps, ranks = edges.jumps(step), []
        flat = edges.adjacency(size).sum(axis=1) - abs(edges.matrix(size)).T @ (
            edges.weight * (jumps != 0)
        )
        slope = gradient + self.alpha * edges.divergence(edges.weight * np.sign(jumps), size)
        # A constraint may need moves in both directions, so each gets half of the cells.
        for sign, room in ((1, admissible.upper - step), (-1, step - admissible.lower)):
            costs = np.where(room > 0, (sign * slope + self.alpha * flat) / self.volumes, np.inf)
            ranks.append(np.argsort(np.lexsort((costs, -wanted * (room > 0)))))
        is_free = (np.minimum(*ranks) < settings().milp_cells) | (step != control)
        return replace(self, admissible=_fixed_but_for(admissible, is_free, control))

    @property
    def _suits_cuts(self) -> bool:
        """Each level takes a cut."""
        admissible = self.admissible
        ends = admissible.levels.position(np.append(admissible.lower, admissible.upper))
        return bool(np.ptp(ends) <= MOST_LEVELS)

    def _budget(self, radius: float) -> int:
        longest = np.sum(self.admissible.upper - self.admissible.lower)
        return int(min(radius / self.volumes[0] + 1e-6, longest))


def _is_stoppable(cells: int, clock: Clock) -> bool:
    """Whether the pauses of a MILP on so many cells are short beside what is left."""
    pause = (cells / _STOPPABLE_CELLS) ** 2
    return pause <= 1 or clock.room_for(Cost(pause, pause)) >= 1


def _fixed_but_for(admissible: AdmissibleSet, is_free: Mask, control: Floats) -> AdmissibleSet:
    lower, upper = (np.where(is_free, end, control) for end in (admissible.lower, admissible.upper))
    return replace(admissible, lower=lower, upper=upper)


def _roughly_repaired(
    admissible: AdmissibleSet, start: Floats, pull: Floats
) -> tuple[Floats, Mask]:
    """Meet one constraint after another, by moving the cells that rounding took furthest.

    Also return a few cells with which a MILP may finish: those last moved, and the next in line.
    """
    control, is_free = start.copy(), np.zeros(len(start), dtype=bool)
    # Without its slack, a limit that is met but for rounding would cost one more cell.
    limits = (
        admissible.row_lower - admissible.row_slack / 2,
        admissible.row_upper + admissible.row_slack / 2,
    )
    for _ in range(MOST_LEVELS):
        values = admissible.rows @ control
        for index in np.flatnonzero((values < limits[0]) | (limits[1] < values)):
            (own, row), least, most = (
                row_of(admissible.rows, index),
                limits[0][index],
                limits[1][index],
            )
            if not (excess := row @ (now := control[own]) - np.clip(row @ now, least, most)):
                continue
            way = -np.sign(excess * row)
            moved = admissible.levels.nearest(admissible.levels.moved(now, way))
            moved = np.clip(moved, admissible.lower[own], admissible.upper[own])
            cells = np.flatnonzero(moved != now)
            cells = cells[np.argsort((way * pull[own])[cells], kind="stable")]
            count = 1 + np.searchsorted(np.cumsum(np.abs(row * (moved - now))[cells]), abs(excess))
            control[own[cells[:count]]], half = moved[cells[:count]], settings().milp_cells // 2
            if np.count_nonzero(is_free) < _STOPPABLE_CELLS - 2 * half:
                is_free[own[cells[max(count - half, 0) : count + half]]] = True
    return control + 0.0, is_free
