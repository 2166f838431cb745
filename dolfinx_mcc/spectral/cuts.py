"""The cuts of some modes: as constraints of the rest, and as a bound on an eigenvalue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.lp import LinearSolver
from dolfinx_mcc.backends.program import Program
from dolfinx_mcc.equation.pencil import Pencil
from dolfinx_mcc.model import AdmissibleSet, Floats
from dolfinx_mcc.model.admissible import FEASIBILITY_TOLERANCE
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.model.rounding import of_operations
from dolfinx_mcc.runtime import Clock

# Dinkelbach's method takes at most so many linear programs, and ends at this relative gain.
_PROGRAMS, _GAIN = 6, 1e-5


@dataclass(frozen=True, eq=False)
class Cut:
    """One vector's energy and mass, as the factors of `(1, w)` in the admissible set's values.

    Attributes:
        number: That of its pencil.
        errors: Bounds on those of the energy and of the mass.
    """

    number: int
    vector: Floats
    energy: Floats
    mass: Floats
    errors: Floats

    @classmethod
    def of(
        cls, pencil: Pencil, number: int, vector: Floats, admissible: AdmissibleSet, origin: float
    ) -> Self:
        """For controls that are counted from an origin."""
        reach, matrices = (
            np.abs(admissible.scale_bounds).max(axis=0),
            (pencil.stiffness, pencil.mass),
        )
        reach = np.maximum(reach, np.maximum(-admissible.lower, admissible.upper)) + abs(origin)
        forms = np.array([matrix.form(vector) for matrix in matrices])
        forms[:, 0] += origin * forms[:, 1:].sum(axis=1)
        return cls(
            number,
            vector,
            forms[0],
            forms[1],
            np.array([each.rounding(vector, reach) for each in matrices]),
        )

    def row(self, level: float) -> Floats:
        """Its product with `(1, w)` is not negative if a design's eigenvalue reaches a level."""
        level -= 2 * FEASIBILITY_TOLERANCE * abs(level)
        row = self.energy - level * self.mass
        row[0] += self.errors @ [1, abs(level)]
        return row


def with_cuts(
    admissible: AdmissibleSet, cuts: Sequence[Cut], levels: Sequence[float]
) -> AdmissibleSet:
    """With the cuts of each pencil that has a finite level, after the user's own constraints."""
    rows = [cut.row(levels[cut.number]) for cut in cuts if levels[cut.number] > -np.inf]
    if not rows:
        return admissible
    table, place = np.array(rows), admissible.num_limits
    table = np.ldexp(table, -np.frexp(np.abs(table[:, 1:]).max(axis=1, keepdims=True))[1])

    def inserted(values: np.ndarray | float | None, new: Floats | float) -> np.ndarray:
        given = np.broadcast_to(0 if values is None else values, len(admissible.row_lower))
        return np.insert(given, place, np.broadcast_to(new, len(rows)))

    return replace(
        admissible,
        rows=sp.vstack(
            [admissible.rows[:place], sp.csr_array(table[:, 1:]), admissible.rows[place:]], "csr"
        ),
        row_lower=inserted(admissible.row_lower, -table[:, 0]),
        row_upper=inserted(admissible.row_upper, np.inf),
        row_rounding=inserted(admissible.row_rounding, 0.0),
        row_names=inserted(admissible.row_names, -1),
    )


def highest(admissible: AdmissibleSet, cuts: Sequence[Cut], guess: float, clock: Clock) -> float:
    """A level that no mixture within the constraints reaches in all of some cuts of one pencil."""
    size, best = len(admissible.lower), np.inf
    energies, masses = (
        np.array(each) for each in zip(*((c.energy, c.mass) for c in cuts), strict=True)
    )
    for _ in range(_PROGRAMS):
        # The largest `z` that all cuts exceed at the guess, with each in the unit of its terms.
        table = energies - guess * masses
        units = (np.abs(energies[:, 1:]) + np.abs(guess * masses[:, 1:])).mean(axis=1) + TINY
        rows = sp.block_array(
            [[admissible.rows, None], [table[:, 1:] / units[:, None], -np.ones((len(cuts), 1))]]
        )
        program = Program(
            sp.csr_array((size + 1, size + 1)),
            -np.eye(1, size + 1, size)[0],
            0.0,
            sp.csr_array(rows),
            np.append(admissible.row_lower, -table[:, 0] / units),
            np.append(admissible.row_upper, np.full(len(cuts), np.inf)),
            np.append(admissible.lower, -np.inf),
            np.append(admissible.upper, np.inf),
        )
        scales = program.row_scales()
        solution = LinearSolver(program.scaled(1.0, scales)).solve(clock)
        of_rows, of_cuts = np.split(solution.multipliers * scales, [len(admissible.row_lower)])
        level = _refuted(admissible, cuts, np.maximum(-of_cuts, 0) / units, of_rows, guess)
        if not level < best - _GAIN * abs(level) or clock.expired:
            return min(level, best)
        best = guess = level
    return best


def _refuted(
    admissible: AdmissibleSet, cuts: Sequence[Cut], weights: Floats, of_rows: Floats, level: float
) -> float:
    """The least level at which a sum of cuts and constraints is negative within the bounds."""
    ends = np.where(of_rows > 0, admissible.row_upper, admissible.row_lower)
    of_rows, ends = np.where(np.isfinite(ends), [of_rows, ends], 0.0)
    slack = np.append(
        of_rows @ ends + np.abs(of_rows) @ admissible.row_slack, -of_rows @ admissible.rows
    )
    reach = np.append(1.0, np.maximum(-admissible.lower, admissible.upper))
    sizes = np.abs(of_rows) @ (np.abs(ends) + admissible.row_magnitudes @ reach[1:])
    mass = weights @ np.array([cut.mass for cut in cuts])

    def most(level: float) -> tuple[float, Floats]:
        rows = np.array([cut.row(level) for cut in cuts])
        total = weights @ rows + slack
        point = np.append(1.0, np.where(total[1:] > 0, admissible.upper, admissible.lower))
        rounding = of_operations(len(reach) + len(cuts)) * (sizes + weights @ np.abs(rows) @ reach)
        return float(total @ point + rounding), point

    # Newton's method. The function is convex, so it ends just below the root.
    for _ in range(50):
        value, point = most(level)
        if not mass @ point > 0 or abs(step := value / (mass @ point)) <= 1e-10 * abs(level):
            break
        level += step
    found = (level + part * (abs(level) + TINY) for part in (1e-8, 1e-6, 1e-4))
    return next((each for each in found if most(each)[0] < 0), np.inf)
