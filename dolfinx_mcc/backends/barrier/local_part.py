"""One rank's part of a program `min ½vᵀPv + qᵀv` with the constraints `Gv + slacks = h`.

A *loose* variable is tied only to earlier ones, as jumps and products are. It goes to one rank with
all its *short* inequalities. Every rank has the other variables, the *core*, and the *kept*
constraints: the equations, which have no slack, and the long inequalities. Of the matrices' entries
on those, each is on one rank only, so that a product is the sum over the ranks.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.program import Program
from dolfinx_mcc.model import Floats, Ints, Mask, Sparse
from dolfinx_mcc.model.arrays import scale_rows
from dolfinx_mcc.runtime import Team
from dolfinx_mcc.settings import settings

# Each rank gets so many runs of neighbours, so that it has its part of every kind of them.
_RUNS = 8


class LocalPart:
    """One rank's part. The core's variables come first, and so do the kept constraints. Collective.

    Attributes:
        hessian: Its part of `P`. Likewise `rows` of `G`, and `columns` of `Gᵀ`.
        linear: `q` on its variables. Likewise `limits` of `h`.
    """

    def __init__(self, team: Team, program: Program) -> None:
        rows, limits, self.num_equations, to_rows = program.one_sided()
        is_short = np.diff(rows.indptr) <= settings().dense_row
        is_short[: self.num_equations] = False
        is_loose = _loose_variables(program.hessian, rows, is_short)
        self.team, self._constant, self._size = team, program.constant, len(is_loose)
        self.num_core, self.num_kept = int(np.sum(~is_loose)), int(np.sum(~is_short))

        magnitudes, has_variable = abs(rows), _dealt(team, is_loose)
        follows = is_short & (magnitudes @ is_loose > 0)
        has_row = np.where(
            follows, magnitudes @ (has_variable & is_loose) > 0, _dealt(team, follows)
        )
        self._variables, constraints = _held(is_loose, has_variable), _held(is_short, has_row)
        self._has_variable, self._has_row = has_variable[self._variables], has_row[constraints]

        own = rows[constraints][:, self._variables]
        own.data *= np.repeat(self._has_row, np.diff(own.indptr)) | (own.indices >= self.num_core)
        hessian = scale_rows(
            program.hessian[self._variables][:, self._variables], self._has_variable.astype(float)
        )
        own.eliminate_zeros()
        hessian.eliminate_zeros()
        self.rows, self.hessian, self.columns = own, hessian, sp.csr_array(own.T)
        self.linear, self.limits = program.linear[self._variables], limits[constraints]
        self._to_rows = to_rows[:, constraints]

    def image(self, point: Floats) -> Floats:
        """`G·point`."""
        image = self.rows @ point
        self.team.add_up(image[: self.num_kept])
        return image

    def slope(self, point: Floats, multipliers: Floats) -> Floats:
        """`P·point + Gᵀ·multipliers`."""
        slope = self.hessian @ point + self.columns @ multipliers
        self.team.add_up(slope[: self.num_core])
        return slope

    def value(self, point: Floats) -> float:
        """The objective."""
        terms = self.hessian @ point / 2 + self.linear * self._has_variable
        return self.team.total(float(point @ terms)) + self._constant

    def over_variables(self, values: Floats) -> float:
        """The sum of a value for each variable."""
        return self.team.total(float(np.sum(values, where=self._has_variable)))

    def over_rows(self, values: Floats, first: int = 0) -> float:
        """The sum of a value for each constraint, from some kept one on."""
        counts = self._has_row[first : self.num_kept]
        return self.team.total(
            float(values[: len(counts)] @ counts + np.sum(values[len(counts) :]))
        )

    def whole(self, point: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """The program's point, and the multipliers of its rows."""
        variables, of_rows = np.zeros(self._size), self._to_rows @ (multipliers * self._has_row)
        variables[self._variables] = point * self._has_variable
        for values in (variables, of_rows):
            self.team.add_up(values)
        return variables, of_rows


def _loose_variables(hessian: Sparse, rows: Sparse, is_short: Mask) -> Mask:
    """No short inequality has two of them, so their block of Newton's matrix is diagonal."""
    short, size = rows[is_short], rows.shape[1]
    short.sort_indices()
    lengths = np.diff(short.indptr)
    last, lengths = short.indices[short.indptr[1:][lengths > 0] - 1], lengths[lengths > 0]
    is_always_last = np.bincount(last, minlength=size) == np.bincount(short.indices, minlength=size)
    earlier = np.bincount(last, lengths - 1, size)
    degree = earlier + np.bincount(rows[~is_short].indices, minlength=size)
    return (
        is_always_last
        & (earlier > 0)
        & (degree < settings().dense_row)
        & (abs(hessian).sum(axis=1) == 0)
    )


def _dealt(team: Team, is_of_kind: Mask) -> Mask:
    """Which items this rank gets: an even part of those of a kind, and one of the others."""
    is_own = np.empty(len(is_of_kind), dtype=bool)
    for items in (np.flatnonzero(is_of_kind), np.flatnonzero(~is_of_kind)):
        runs = np.arange(len(items)) * _RUNS * team.size // max(len(items), 1)
        is_own[items] = runs % team.size == team.rank
    return is_own


def _held(is_private: Mask, is_own: Mask) -> Ints:
    return np.append(np.flatnonzero(~is_private), np.flatnonzero(is_private & is_own))
