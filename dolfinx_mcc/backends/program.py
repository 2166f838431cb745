"""The one sparse standard form that every optimisation solver is given."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.model.arrays import power_of_two, row_maxima, scale_rows
from dolfinx_mcc.runtime import Clock


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `½ vᵀPv + qᵀv + r` over `row_lower ≤ rows·v ≤ row_upper` and `lower ≤ v ≤ upper`."""

    hessian: Sparse
    linear: Floats
    constant: float
    rows: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def value(self, point: Floats) -> float:
        """The objective at a point."""
        return float(point @ (self.hessian @ point / 2 + self.linear) + self.constant)

    def row_scales(self) -> Floats:
        """Factors that bring the largest entry of each row near 1."""
        return 1 / power_of_two(row_maxima(self.rows))

    def scaled(self, objective: float, rows: Floats) -> "Program":
        """The program with the objective and the rows multiplied by positive factors."""
        return Program(
            self.hessian * objective,
            self.linear * objective,
            self.constant * objective,
            scale_rows(self.rows, rows),
            self.row_lower * rows,
            self.row_upper * rows,
            self.lower,
            self.upper,
        )

    def substituted(self, matrix: Sparse, shift: Floats, lower: Floats, upper: Floats) -> "Program":
        """The program in `ξ`, where `v = matrix·ξ + shift`, with new bounds for the variables."""
        offset, transposed = self.rows @ shift, matrix.T.tocsr()
        return Program(
            transposed @ self.hessian @ matrix,
            transposed @ (self.hessian @ shift + self.linear),
            self.value(shift),
            self.rows @ matrix,
            self.row_lower - offset,
            self.row_upper - offset,
            lower,
            upper,
        )

    def one_sided(self) -> tuple[Sparse, Floats, int, Sparse]:
        """All constraints as `G v = h` in the first rows, and `G v ≤ h` in the rest.

        Returns:
            `G`, `h`, the number of equations, and the matrix that turns multipliers of these
            rows into multipliers of the program's rows.
        """
        num_rows = self.rows.shape[0]
        stacked = sp.vstack([self.rows, sp.eye_array(len(self.linear))], format="csr")
        lower = np.concatenate([self.row_lower, self.lower])
        upper = np.concatenate([self.row_upper, self.upper])
        equal = lower == upper
        unit = sp.eye_array(len(lower), format="csr")
        below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        pick = sp.vstack([unit[equal], unit[below], -unit[above]], format="csr")
        limits = np.concatenate([upper[equal], upper[below], -lower[above]])
        return pick @ stacked, limits, int(equal.sum()), sp.csr_array(pick.T)[:num_rows]


@dataclass(frozen=True)
class Effort:
    """How hard a solver should try.

    Attributes:
        relative_error: For the barrier, an error below this fraction of the objective will do.
    """

    accuracy: float = 1e-9
    max_iterations: int = 100
    clock: Clock = field(default_factory=Clock)
    relative_error: float = 0.0
    is_3d: bool = False


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver returned. None of it is trusted.

    Attributes:
        status: The solver's own word.
        point: Its last point.
        multipliers: One per row, positive at the row's upper limit and negative at its lower.
    """

    status: Literal["solved", "infeasible", "stopped"]
    point: Floats
    multipliers: Floats
