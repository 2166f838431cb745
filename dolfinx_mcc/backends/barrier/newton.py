"""Newton's systems, for one set of slacks and multipliers after another.

Each rank eliminates its short inequalities, and then its loose variables, on each of which MUMPS
would spend as long as on a large dense block. That leaves the core and the kept multipliers.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.barrier.local_part import LocalPart
from dolfinx_mcc.backends.mumps import SpreadFactors, upper_triangle
from dolfinx_mcc.backends.product_kernel import add_product
from dolfinx_mcc.model import Floats, Sparse

# With these on the diagonal, any order of pivots will do. Refinement takes most of them out again.
_PRIMAL, _DUAL = 1e-8, 1e-8


class Newton:
    """Solves `P·dv + Gᵀ·dλ = −slope` and `G·dv − (slacks/λ)·dλ = target`. Collective."""

    def __init__(self, local: LocalPart) -> None:
        self._part, team, core, kept = local, local.team, local.num_core, local.num_kept
        # Times the weights, this gives all of `dλ` from the unknowns that are left.
        blocks = [[None, sp.eye_array(kept)], [local.rows[kept:, :core], None]]
        self._to_multipliers = sp.block_array(blocks, format="csr")
        columns, hessian = local.columns, local.hessian[:core, :core]
        self._of_core, self._of_loose = columns[:core], columns[core:]
        self._squares = self._of_loose[:, kept:] ** 2
        self._of_core.resize(core + kept, len(local.limits))
        hessian.resize(core + kept, core + kept)

        self._ties = ties = _ones(_ones(self._of_loose) @ _ones(self._to_multipliers))
        ties.data = np.arange(ties.nnz, dtype=float)
        self._transposed = sp.csr_array(ties.T)
        self._order = self._transposed.data.astype(np.intp)
        unit = sp.eye_array(core + kept, format="csr")
        pattern = _ones(self._of_core) @ _ones(self._to_multipliers) + _ones(hessian) + unit
        pattern = upper_triangle(pattern + _ones(self._transposed) @ _ones(ties))
        self._matrix = matrix = sum(team.gather(pattern), start=unit)
        matrix.sort_indices()
        matrix.data[:] = 0
        add_product(unit, np.ones(core + kept), hessian, matrix)
        self._constant = matrix.data.copy()

        self._ends = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, team.size + 1))
        self._own = slice(*self._ends[team.rank : team.rank + 2])
        self._rows = matrix[self._own]
        self._factors = SpreadFactors(team, self._rows.shape[0], core + kept, "quasi-definite")

    def factorise(self, slack_ratios: Floats) -> bool:
        """Return whether that has worked."""
        team, kept, matrix, ties = self._part.team, self._part.num_kept, self._matrix, self._ties
        self._slack_ratios, weights = (
            slack_ratios,
            np.append(np.ones(kept), 1 / slack_ratios[kept:]),
        )
        self._pivots = self._squares @ weights[kept:] + _PRIMAL
        ties.data[:], matrix.data[:] = 0, self._constant
        add_product(self._of_loose, weights, self._to_multipliers, ties)
        self._transposed.data = ties.data[self._order]
        add_product(self._of_core, weights, self._to_multipliers, matrix)
        add_product(self._transposed, -1 / self._pivots, ties, matrix)

        rows, counts = self._rows, np.diff(matrix.indptr[self._ends])
        team.comm.Reduce_scatter(matrix.data, rows.data, counts.tolist())
        diagonal = np.append(np.full(self._part.num_core, _PRIMAL), -_DUAL - slack_ratios[:kept])
        rows.data[rows.indptr[:-1]] += diagonal[self._own]
        is_finite = all(team.gather(bool(np.all(np.isfinite(rows.data)))))
        return is_finite and self._factors.factorise(rows) > 0

    def solve(
        self, slope: Floats, target: Floats, solves: int, tolerance: float
    ) -> tuple[Floats, Floats, Floats]:
        """`dv`, `dλ` and `G·dv`, refined until the residuals add up to less than a tolerance."""
        local, slack_ratios, kept = self._part, self._slack_ratios, self._part.num_kept
        by_point, image = np.zeros(len(slope)), np.zeros(len(target))
        by_multipliers = np.append(np.zeros(kept), -target[kept:] / slack_ratios[kept:])
        for done in range(solves):
            of_point = -slope - local.slope(by_point, by_multipliers)
            of_kept = target[:kept] - image[:kept] + slack_ratios[:kept] * by_multipliers[:kept]
            if done and (
                local.over_variables(np.abs(of_point)) + local.over_rows(np.abs(of_kept))
                <= tolerance
            ):
                break
            move, of_kept = self._solve(of_point, of_kept)
            by_point += move
            image = local.image(by_point)
            by_multipliers[:kept] += of_kept
            by_multipliers[kept:] = (image[kept:] - target[kept:]) / slack_ratios[kept:]
        return by_point, by_multipliers, image

    def destroy(self) -> None:
        """Free the factors."""
        self._factors.destroy()

    def _solve(self, of_point: Floats, of_kept: Floats) -> tuple[Floats, Floats]:
        team, core = self._part.team, self._part.num_core
        loose = of_point[core:] / self._pivots
        team.add_up(eliminated := self._transposed @ loose)
        rhs = np.append(of_point[:core], of_kept) - eliminated
        own, solution = self._factors.solve(rhs[self._own]), np.empty(len(rhs))
        team.comm.Allgatherv(own, (solution, np.diff(self._ends).tolist()))
        loose -= self._ties @ solution / self._pivots
        return np.append(solution[:core], loose), solution[core:]


def _ones(matrix: Sparse) -> Sparse:
    """A matrix's pattern, in whose products and sums no entry can cancel."""
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
