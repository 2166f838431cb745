"""Safe products with the inverse of a matrix `K`, and with the response `H = K⁻¹·inputs`.

Interval arithmetic needs `|H|·radius`, which is `H·radius + 2H⁻·radius`: one solve, and the
negative part of `H`. The first of these that applies gives that part:

1. If `K⁻¹ ≥ 0` can be proved, `|H| ≤ K⁻¹|inputs|`, and no row of the inverse is needed.
2. Adjoint solves give the rows of `H` in blocks, and `H⁻` is kept if it fits the memory.
3. The negative part of `K⁻¹` is kept instead, and `|H| ≤ |K⁻¹||inputs|`.
4. The adjoint solves are repeated for every product.

Computed adjoints need not be accurate: their residuals, and all rounding, widen the results.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import BLOCK_WIDTH, Factor, blocks, unit_vectors
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.enclosures.positivity import inverse_row_sums
from dolfinx_mcc.model import Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import absolute, largest, scale_rows, with_entries
from dolfinx_mcc.model.rounding import rounding_factor, rounding_matrix
from dolfinx_mcc.runtime import Clock, OutOfTimeError, Runtime, work

# One response may keep this fraction of the memory budget, and never more than these bytes.
_MEMORY_FRACTION, _MOST_BYTES = 1 / 32, 2.5e8
_BYTES_PER_ENTRY = 12
# Means of so many dofs that eliminating them fills this much more have no provable sign anyway.
_FILL = 4
_BLOCKS_TO_TIME = 4


class Response:
    """Some rows of `K⁻¹` and of `H`, without storing them. Construction is collective.

    Args:
        matrix: `K`, then a matrix of the sizes of the terms that each of its entries is made of.
        inputs: The matrix of the inputs, then one of the sizes of its terms.
        rows: The rows that are wanted.
        model: The matrix has its rows for the means: with a unit diagonal, and without inputs.
        runtime: Its ranks share the adjoint solves.
        metric: If given, `norms` holds each adjoint's norm in this matrix.

    Attributes:
        leak: For each row's adjoint `p`, a bound on `‖e − Kᵀp‖₁`.
        is_monotone: Whether `K⁻¹ ≥ 0` was proved.

    Raises:
        SingularMatrixError: If `K` is singular.
        OutOfTimeError: If the clock expires, or would.
    """

    def __init__(
        self,
        matrix: tuple[Sparse, Sparse],
        inputs: tuple[Sparse, Sparse],
        rows: Ints,
        model: Model,
        runtime: Runtime,
        metric: Sparse | None = None,
    ) -> None:
        self._matrix, self.inputs, self._rows, self._runtime = matrix[0], inputs[0], rows, runtime
        if model.has_large_mesh and runtime.must_stop():
            raise OutOfTimeError
        self.factor = _factor_on_all_ranks(self._matrix, model.is_3d, runtime)
        self._weights = np.abs(self.factor.row_scales)
        self._rounding, self.input_rounding = (_rounding_either_way(m[1]) for m in (matrix, inputs))

        # H is taken as the product of `K⁻¹·_left`, whose signs are examined, and `_right ≥ 0`.
        self._left = sp.diags_array(np.sign(self.factor.row_scales), format="csr")
        self._right = absolute(self.inputs)
        self._negative: Sparse | None = None
        self.is_monotone = metric is None and self._prove_monotone(matrix[1], model.num_dofs)
        if not self.is_monotone:
            if model.has_huge_mesh and runtime.team.any(not runtime.clock.allows_solves(3, model)):
                raise OutOfTimeError
            self._solve_adjoints(metric)
        self.leak: Floats = self.leak + self._gain * largest(
            self._weights * self._rounding.sum(axis=1)
        )

    @property
    def is_cheap(self) -> bool:
        """Whether `spread` needs no adjoint solves, and so no other rank."""
        return self._negative is not None

    def apply(self, rhs: Floats, rhs_error: Floats) -> tuple[Floats, Floats]:
        """`pᵀrhs` for each row's adjoint `p` from one solve, and a bound on its error."""
        solution = self.factor.solve(rhs)
        residual = np.abs(rhs - self._matrix @ solution) + rhs_error
        residual += self._rounding @ np.abs(solution)
        error = self._gain * largest(self._weights * residual) + self.leak * largest(solution)
        return solution[self._rows], error

    def spread(self, radius: Floats) -> Floats:
        """An upper bound on `|H|·radius`."""
        vector = self._right @ radius
        signed, error = self.apply(self._left @ vector, 3 * (self.input_rounding @ radius))
        if self._negative is None:
            return signed + error + 2 * self._negative_part_again(vector)
        return signed + error + 2 * (self._negative @ vector + self._dropped * largest(vector))

    def _prove_monotone(self, size: Sparse, num_dofs: int) -> bool:
        """Try to prove the sign, with the means eliminated from the rows of the dofs.

        A positive slope on a mean would defeat the proof. Elimination multiplies `K` by a matrix
        `T = I − W` with `W² = 0`, which leaves the inputs as they are.
        """
        scales, count, matrix = self.factor.row_scales, len(self._rows), self._matrix
        ones, rounding, growth = 1 / scales, self._rounding, 1.0
        if num_dofs < len(scales):
            on_means = matrix[:num_dofs, num_dofs:]
            if np.diff(matrix.indptr)[num_dofs:][on_means.indices].sum() > _FILL * matrix.nnz:
                return False
            on_means.resize(len(scales), len(scales) - num_dofs)
            shift = on_means @ sp.eye_array(
                on_means.shape[1], len(scales), k=num_dofs, format="csr"
            )
            matrix, ones = matrix - shift @ matrix, ones + shift @ ones
            error = rounding_matrix(size + abs(shift) @ size)
            rounding = rounding + error + abs(shift) @ error
            growth += largest(self._weights * (abs(shift) @ (1 / self._weights)))
        witness = self.factor.solve(ones)
        sums = self._runtime.team.agree(inverse_row_sums(scale_rows(matrix, scales), witness))
        if sums is not None:
            # For each adjoint p, `_gain` bounds ‖p / weights‖₁.
            self._gain, self._rounding = growth * sums[self._rows], rounding
            self.leak, self._dropped = np.zeros(count), np.zeros(count)
            self._negative = sp.csr_array((count, len(scales)))
        return sums is not None

    def _adjoints(self, rows: Ints) -> Floats:
        return self.factor.solve_transposed(unit_vectors(rows, len(self._weights)))

    def _choose_factors(self, room: float, negligible: float) -> bool:
        """Decide from a sample of rows which negative part to keep. False if neither fits."""
        from dolfinx_mcc.enclosures.response_kernels import negative_part

        sample = self._rows[:: len(self._rows) // BLOCK_WIDTH + 1]
        adjoints = self._adjoints(sample)

        def fits(left: Sparse) -> bool:
            count = len(negative_part(adjoints, _arrays(left.T), negligible)[0])
            return self._runtime.team.agree(2 * count * len(self._rows) / len(sample) < room)

        # Flipping a column changes no |H|, and leaves fewer negative entries.
        flips = np.where(self.inputs.T @ self.factor.row_scales < 0, -1.0, 1.0)
        oriented = sp.csr_array(self.inputs @ sp.diags_array(flips))
        if (whole_fits := fits(oriented)) or not fits(self._left):
            self._left, self._right = oriented, sp.eye_array(len(flips), format="csr")
            return whole_fits
        return True

    def _solve_adjoints(self, metric: Sparse | None) -> None:
        from dolfinx_mcc.enclosures.response_kernels import column_sums, negative_part

        team, clock = self._runtime.team, self._runtime.clock
        # Smaller entries are kept only as a sum. A metric adds a term that dwarfs what that loses.
        negligible = 1e-13 if metric is None else 1e-7
        room = min(self._runtime.memory_budget * _MEMORY_FRACTION, _MOST_BYTES) / _BYTES_PER_ENTRY
        room = room / team.size if self._choose_factors(room, negligible) else -1
        metric = sp.csr_array(self._matrix.shape) if metric is None else metric
        transposed, left, form = _arrays(self._matrix.T), _arrays(self._left.T), _arrays(metric)
        width = self._left.shape[1]

        sums, parts = [np.empty((4, 0))], [sp.csr_array((0, width))]
        pending, timer, is_late = blocks(team.own_part(self._rows)), Clock(), False
        for done, rows in enumerate(pending):
            # Part of the rows is of no use, so give up as soon as the rest clearly cannot be done.
            times = (len(pending) - done) / done if done >= _BLOCKS_TO_TIME else 0
            if is_late := not clock.allows(times / 2 * timer.cost):
                break
            adjoints, dropped = self._adjoints(rows), np.zeros(len(rows))
            work.count("adjoint block", len(rows) * (self._matrix.nnz + self._left.nnz))
            gain, leak, squares = column_sums(adjoints, rows, 1 / self._weights, transposed, form)
            if room >= 0:
                *part, dropped = negative_part(adjoints, left, negligible)
                parts.append(sp.csr_array(sp.csr_array(tuple(part), shape=(width, len(rows))).T))
                room -= parts[-1].nnz
            sums.append(np.array([gain, leak, np.sqrt(np.abs(squares)), dropped]))
        if team.any(is_late or clock.expired):
            raise OutOfTimeError
        gathered = np.hstack(team.gather(np.hstack(sums))) * (1 + 1e-9)
        self._gain, self.leak, self.norms, self._dropped = gathered
        if not team.any(room < 0):
            self._negative = sp.vstack(team.gather(sp.vstack(parts)), format="csr")

    def _negative_part_again(self, vector: Floats) -> Floats:
        """The product with the negative part, when that is too large to keep. Collective."""
        team, values = self._runtime.team, [np.empty(0)]
        for rows in blocks(team.own_part(self._rows)):
            if self._runtime.clock.expired:
                values.append(np.full(len(rows), np.inf))
            else:
                values.append(vector @ np.maximum(-(self._left.T @ self._adjoints(rows)), 0))
        return np.concatenate(team.gather(np.concatenate(values)))


def _factor_on_all_ranks(matrix: Sparse, is_3d: bool, runtime: Runtime) -> Factor:
    try:
        factor = Factor(matrix, is_3d)
    except SingularMatrixError:
        factor = None
    if runtime.team.any(factor is None) or factor is None:
        raise SingularMatrixError
    return factor


def _rounding_either_way(size: Sparse) -> Sparse:
    """A rounding matrix that holds for products with the matrix and with its transpose."""
    size.sum_duplicates()
    in_row, in_column = np.diff(size.indptr), np.bincount(size.indices, minlength=size.shape[1])
    factors = np.repeat(rounding_factor(in_row), in_row)
    np.maximum(factors, rounding_factor(in_column)[size.indices], out=factors)
    return with_entries(size, np.multiply(factors, size.data, out=factors))


def _arrays(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    # One index type keeps the kernels to one compiled version.
    matrix = sp.csr_array(matrix)
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
