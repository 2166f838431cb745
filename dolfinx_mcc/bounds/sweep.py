"""A sweep: new bounds for many states from one factorisation.

Choose any slope `a_k` for each product, and let `s_k = z_k − a_k·x_i(k)`. Every point of the
relaxation solves

    K x = f − B s − C w,        K = A + B·diag(a)·E,

where `E` picks each product's state and `s` lies in an interval that the box gives. Interval
arithmetic on `x = K⁻¹(f − B s − C w)` bounds all states at once. It needs `|H|·radius` for
`H = K⁻¹[B, C]`, which is `H·radius + 2H⁻·radius`: one solve, and the negative part of `H`.
That part is zero if `K⁻¹ ≥ 0` can be proved, and is otherwise found by adjoint solves.

A cutoff confines `v = (x, w)` to an ellipsoid `½‖v − v̂‖²_Q ≤ Δ`, where `Q = [[M, N], [Nᵀ, R]]`.
To use it, add `σ(M x + N w)` to both sides. The matrix `K + σM` damps the effect of `s`, and by
Cauchy–Schwarz the new term on the right moves a state by at most `σ‖p‖_M·√(2Δ)`, where `p` is
that state's adjoint solution.

Computed adjoints `p` need not be accurate: their residuals, and all rounding, widen the result.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import Factor, SingularMatrixError, blocks, unit_vectors
from dolfinx_mcc.bounds.positivity import inverse_row_sums
from dolfinx_mcc.model import Box, Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import EPSILON, largest, rounding_matrix
from dolfinx_mcc.runtime import OutOfTimeError, Runtime

# The share of the memory budget that one sweep may keep of H⁻.
_MEMORY_SHARE = 1 / 16
# Entries of H⁻ below this fraction of their row's sum are kept only as a total.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The points `v = (x, w)` with `½‖v − centre‖²_Q ≤ level`."""

    centre: Floats
    level: float


class Sweep:
    """The factorisation and the adjoint data for one choice of slopes. Construction is collective.

    Args:
        model: The problem.
        slopes: `a`.
        states: The states to bound.
        runtime: Its ranks share the adjoint solves.
        shift: `σ`. If it is not zero, each use needs an ellipsoid.

    Raises:
        SingularMatrixError: If `K + σM` is singular.
        OutOfTimeError: If the clock expires.
    """

    def __init__(
        self, model: Model, slopes: Floats, states: Ints, runtime: Runtime, shift: float = 0.0
    ) -> None:
        self.model, self.slopes, self.states, self.shift = model, slopes, states, shift
        self._runtime = runtime
        matrix = model.linearised(slopes) + shift * model.state_hessian
        self.factor = _factor_on_all_ranks(matrix, runtime)
        self._weights = np.abs(self.factor.row_scales)
        self._matrix = matrix

        inputs = sp.hstack([model.coupling, model.control_coupling + shift * model.mixed_hessian])
        self._inputs = inputs = sp.csr_array(inputs)
        # Flipping a column changes no |H|, and leaves fewer negative entries.
        flips = np.where(inputs.T @ self.factor.row_scales < 0, -1.0, 1.0)
        self._oriented = sp.csr_array(inputs @ sp.diags_array(flips))

        matrix_size = abs(model.operator) + abs(shift) * abs(model.state_hessian)
        matrix_size += abs(model.coupling) @ sp.diags_array(np.abs(slopes)) @ model.state_selection
        input_size = sp.hstack(
            [abs(model.coupling), abs(model.control_coupling) + abs(shift * model.mixed_hessian)]
        )
        self._matrix_rounding = _rounding_either_way(matrix_size)
        self._input_rounding = _rounding_either_way(input_size)

        # For each state's adjoint p: `_gain` ≥ ‖p / weights‖₁ and `_leak` ≥ ‖e − Kᵀp‖₁.
        self._negative: Sparse | None = None
        self.is_monotone = not shift and self._prove_monotone()
        if not self.is_monotone:
            self._solve_adjoints()
        self._leak += self._gain * largest(self._weights * self._matrix_rounding.sum(axis=1))

    @property
    def is_cheap(self) -> bool:
        """Whether a use needs no adjoint solves, and so no other rank."""
        return self.is_monotone or self._negative is not None

    def tighten(self, box: Box, ellipsoid: Ellipsoid | None = None) -> Box:
        """Intersect a box with the bounds that it implies."""
        lower, upper = self.enclose(box, ellipsoid)
        return self.model.with_bounded_means(box.with_states(self.states, lower, upper))

    def enclose(self, box: Box, ellipsoid: Ellipsoid | None = None) -> tuple[Floats, Floats]:
        """The bounds that a box, and the ellipsoid if there is a shift, imply for the states."""
        model = self.model
        y_lower, y_upper, w_lower, w_upper = model.product_bounds(box)
        corners = [(w - self.slopes) * y for w in (w_lower, w_upper) for y in (y_lower, y_upper)]
        lower = np.concatenate([np.minimum.reduce(corners), box.control_lower])
        upper = np.concatenate([np.maximum.reduce(corners), box.control_upper])
        middle, radius = (lower + upper) / 2, (upper - lower) / 2

        rhs = model.source - self._inputs @ middle
        rhs_error = 2 * self._input_rounding @ (np.abs(middle) + radius)
        rhs_error += 2 * EPSILON * np.abs(model.source)
        spread = self.spread(radius) + self._leak * largest(box.state_magnitude)
        if self.shift:
            assert ellipsoid is not None
            objective, rows = model.objective, slice(model.num_states)
            rhs += self.shift * (objective.hessian @ ellipsoid.centre)[rows]
            rhs_error += abs(self.shift) * (objective.rounding @ np.abs(ellipsoid.centre))[rows]
            if objective.indefiniteness:
                # The ellipsoid is then in the norm of Q + δ·diag(Q), which differs from Q by this.
                distance = box.state_magnitude + np.abs(ellipsoid.centre[rows])
                excess = objective.indefiniteness * model.state_hessian.diagonal()
                rhs_error += abs(self.shift) * excess * distance
            spread += abs(self.shift) * self._energy * np.sqrt(2 * ellipsoid.level)
        centre, error = self._apply(rhs, rhs_error)
        spread = (spread + error) * (1 + 1e-10) + 2 * EPSILON * np.abs(centre)
        return centre - spread, centre + spread

    def spread(self, radius: Floats) -> Floats:
        """An upper bound on `|H|·radius`, for a radius on `(s, w)`."""
        rounding = self._input_rounding @ radius
        if self.is_monotone:
            signs = np.sign(self.factor.row_scales)
            return np.add(*self._apply(signs * (abs(self._inputs) @ radius), rounding))
        signed, error = self._apply(self._oriented @ radius, 3 * rounding)
        if self._negative is None:
            return signed + error + 2 * self._negative_part_again(radius)
        return signed + error + 2 * (self._negative @ radius + self._dropped * largest(radius))

    def _apply(self, rhs: Floats, rhs_error: Floats) -> tuple[Floats, Floats]:
        """`pᵀrhs` for each state's adjoint `p` from one solve, and a bound on its error."""
        solution = self.factor.solve(rhs)
        residual = np.abs(rhs - self._matrix @ solution) + rhs_error
        residual += self._matrix_rounding @ np.abs(solution)
        error = self._gain * largest(self._weights * residual) + self._leak * largest(solution)
        return solution[self.states], error

    def _prove_monotone(self) -> bool:
        scales = self.factor.row_scales
        scaled = sp.csr_array(sp.diags_array(scales) @ self._matrix)
        sums = self._runtime.team.agree(inverse_row_sums(scaled, self.factor.solve(1 / scales)))
        if sums is not None:
            self._gain, self._leak = sums[self.states], np.zeros(len(self.states))
        return sums is not None

    def _adjoints(self, states: Ints) -> Floats:
        return self.factor.solve_transposed(unit_vectors(states, self.model.num_states))

    def _solve_adjoints(self) -> None:
        from dolfinx_mcc.bounds.sweep_kernels import column_sums, negative_part

        team, clock = self._runtime.team, self._runtime.clock
        transposed, oriented = sp.csr_array(self._matrix.T), sp.csr_array(self._oriented.T)
        hessian = self.model.state_hessian
        if self.shift:
            excess = self.model.objective.indefiniteness * hessian.diagonal()
            excess += (len(excess) + 6) * EPSILON * abs(hessian).sum(axis=1)  # Rounding of pᵀMp.
            hessian = sp.csr_array(hessian + sp.diags_array(2 * excess))
        else:
            hessian = sp.csr_array(hessian.shape)
        room = self._runtime.memory_budget * _MEMORY_SHARE / 12 / team.size
        sums, parts = [np.empty((4, 0))], [sp.csr_array((0, oriented.shape[0]))]
        for states in blocks(team.share(self.states)):
            if clock.expired:
                break
            adjoints = self._adjoints(states)
            gain, leak, energy = column_sums(
                adjoints, states, 1 / self._weights, _arrays(transposed), _arrays(hessian)
            )
            dropped = np.zeros(len(states))
            if room >= 0:
                *part, dropped = negative_part(adjoints, _arrays(oriented), _NEGLIGIBLE)
                shape = (oriented.shape[0], len(states))
                parts.append(sp.csr_array(sp.csr_array(tuple(part), shape=shape).T))
                room -= parts[-1].nnz
            sums.append(np.array([gain, leak, np.sqrt(np.abs(energy)), dropped]))
        if self._runtime.must_stop():
            raise OutOfTimeError
        gathered = np.hstack(team.gather(np.hstack(sums))) * (1 + 1e-9)
        self._gain, self._leak, self._energy, self._dropped = gathered
        if not team.any(room < 0):
            self._negative = sp.vstack(team.gather(sp.vstack(parts)), format="csr")

    def _negative_part_again(self, radius: Floats) -> Floats:
        """`H⁻·radius` when `H⁻` is too large to keep. Collective."""
        team, values = self._runtime.team, [np.empty(0)]
        for states in blocks(team.share(self.states)):
            if self._runtime.clock.expired:
                values.append(np.full(len(states), np.inf))
            else:
                values.append(radius @ np.maximum(-(self._oriented.T @ self._adjoints(states)), 0))
        return np.concatenate(team.gather(np.concatenate(values)))


def _factor_on_all_ranks(matrix: Sparse, runtime: Runtime) -> Factor:
    try:
        factor = Factor(matrix)
    except SingularMatrixError:
        factor = None
    if runtime.team.any(factor is None) or factor is None:
        raise SingularMatrixError
    return factor


def _rounding_either_way(size: Sparse) -> Sparse:
    """A rounding matrix that holds for products with the matrix and with its transpose."""
    return sp.csr_array(rounding_matrix(size).maximum(rounding_matrix(size.T).T))


def _arrays(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    # One index type keeps the kernels to one compiled version.
    return matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int64), matrix.data
