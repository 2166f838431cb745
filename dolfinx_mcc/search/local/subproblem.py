"""The trust-region subproblem that keeps the total variation exact.

minimise  g·(v − w) + α·TV(v)   over admissible v with  Σ volume·|v − w| ≤ radius.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.lp import LinearSolver
from dolfinx_mcc.backends.program import Program
from dolfinx_mcc.model import AdmissibleSet, Floats
from dolfinx_mcc.model.arrays import largest, power_of_two
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local.moves import Moves

# The most table entries of the dynamic program. Each takes two bytes.
_LARGEST_TABLE = 1e8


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
        """The minimiser, or a good point if the clock expires, or None if none was found."""
        if self.suits_dynamic_program(radius):
            return self.by_dynamic_program(gradient, control, radius)
        return self.by_linear_program(gradient, control, radius, clock, gap=1e-2)

    def by_dynamic_program(self, gradient: Floats, control: Floats, radius: float) -> Floats:
        """The minimiser on a chain."""
        from dolfinx_mcc.search.local.chain_kernel import cheapest_path

        admissible, budget = self.admissible, self._budget(radius)
        lower = np.maximum(admissible.lower, control - budget)
        upper = np.minimum(admissible.upper, control + budget)
        integers = (values.astype(np.int64) for values in (control, lower, upper))
        jump_cost = self.alpha * admissible.variation.weight
        return cheapest_path(gradient, jump_cost, *integers, budget).astype(float)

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
            radius: Of the trust region.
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
        start = self.admissible.clip(control)
        if self.admissible.violation(start) is None:
            return start
        # Prefer to move cells that rounding took furthest, and to add few jumps.
        pull = (
            np.clip(self.admissible.levels.steps(control, start), -0.5, 0.5) * self.volumes
            if self.admissible.integer
            else 0 * start
        )
        weights = self.admissible.variation.weight
        smoothing = 0.1 * self.volumes.mean() / weights.mean() if len(weights) else 0.0
        repair = Subproblem(self.admissible, self.volumes, smoothing)
        return repair.by_linear_program(2 * pull, start, np.inf, clock, gap=0.1, distance_cost=1.0)

    def _budget(self, radius: float) -> int:
        longest = np.sum(self.admissible.upper - self.admissible.lower)
        return int(min(radius / self.volumes[0] + 1e-6, longest))
