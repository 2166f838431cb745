"""A box's problem as a linear equation and a quadratic form in `(1, σ, s, ξ)`.

Let `ξ = (x − x̄)/unit` for any reference state `x̄`. On the cell of each switch, let `y = Gξ` be the
values that its control multiplies, in the cell's own basis, and let `s = σ·y`. The state equation
is then linear, with the operator of the middle control. The slack `ζ ≥ 0` of each constraint joins
the states.

All these are the *rows* of a point, in the order `1, σ, s, ξ, ζ, y`.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.semidefinite.bases import CellBases
from dolfinx_mcc.bounds.semidefinite.switches import Switches
from dolfinx_mcc.model import Box, Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import EPSILON, rounding_matrix, scale_rows, selection


class Lifting:
    """The rows of a box's points, and the linear relations between them.

    Attributes:
        product: For each `s`, the model's product.
        switch: For each `s`, the row of its `σ`.
        factor: For each `s`, the row of its `y`.
        sigma: The rows of `σ`. Likewise `s`, `xi`, `zeta` and `y`.
        to_y: `G`, from `(ξ, ζ)` to `y`.
    """

    def __init__(
        self, model: Model, box: Box, bases: CellBases, reference: Floats, unit: float
    ) -> None:
        self.model, self.reference, self.unit = model, reference, unit
        self.switches = switches = Switches.of(model, box)
        self.product, owner = bases.products_of(switches.control)
        self._used, of_s = np.unique(self.product, return_inverse=True)
        self._slacks = _slacks(model, switches)
        sizes = (
            switches.size,
            len(owner),
            model.num_states,
            self._slacks.shape[0],
            len(self._used),
        )
        ends = np.cumsum((1, *sizes))
        self.size, self.num_variables = int(ends[-1]), int(ends[-2])
        _, self.sigma, self.s, self.xi, self.zeta, self.y = np.split(
            np.arange(self.size), ends[:-1]
        )
        self.switch, self.factor = self.sigma[owner], self.y[of_s]

        states = selection(model.product_state, len(self.xi) + len(self.zeta))
        self.to_y = sp.csr_array(bases.forward[self._used] @ states)
        self._to_s, self._from_s = (self._by_switch(m) for m in (bases.forward, bases.backward))

    @property
    def names(self) -> Ints:
        """For each `s`, a number that is the same in all boxes."""
        switches = self.switches
        return self.product * switches.steps_per_control + switches.step[self.switch - 1]

    @cached_property
    def equation(self) -> Sparse:
        """The matrix `E` with `E·(1, σ, s, ξ, ζ) = 0`, up to rounding."""
        blocks = [
            sp.eye_array(1 + len(self.sigma)),
            self._from_s,
            sp.eye_array(self._num_equations),
        ]
        return sp.csr_array(self.nodal_equation[0] @ sp.block_diag(blocks, format="csr"))

    @cached_property
    def nodal_equation(self) -> tuple[Sparse, Sparse]:
        """The same with the nodal `σ·ξ` in place of `s`, and a bound on the error of each entry."""
        model, switches, unit = self.model, self.switches, self.unit
        slopes, by_control = switches.middle[model.product_control], switches.matrix
        of_control = selection(model.product_control, model.num_controls)
        radius = sp.diags_array(switches.radius[self.switch - 1])

        def assembled(f: Floats, x: Floats, w: Floats, a: Floats, *matrices: Sparse) -> Sparse:
            operator, coupling, linear = matrices
            operator = operator + coupling @ scale_rows(model.state_selection, a)
            residual = (operator @ x + linear @ w + f)[:, None]
            linear = (
                linear + coupling @ scale_rows(of_control, x[model.product_state])
            ) @ by_control
            blocks = [residual, linear, unit * coupling[:, self.product] @ radius, unit * operator]
            return sp.hstack([sp.csr_array(block) for block in blocks], format="csr")

        given: list[Any] = [-model.source, self.reference, switches.middle, slopes]
        given += [model.operator, model.coupling, model.control_coupling]
        states, sizes = assembled(*given), assembled(*map(abs, given))
        terms = 2 * np.diff(model.equation.indptr).max() + 12
        gap = sp.csr_array((len(self.zeta), len(self.s) + len(self.xi)))
        blocks = [[states, None], [sp.hstack([self._slacks, gap]), -sp.eye_array(len(self.zeta))]]
        matrix = sp.block_array(blocks, format="csr")
        # The slacks are defined by their rows as they are, so those have no error.
        sizes.resize(matrix.shape)
        scales = 1 / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)
        errors = terms * EPSILON * sizes + EPSILON * abs(matrix)
        return scale_rows(matrix, scales), scale_rows(errors, scales)

    @cached_property
    def from_nodal(self) -> Sparse:
        """The matrix that gives all rows from the variables of `nodal_equation`."""
        states = sp.vstack([sp.eye_array(self._num_equations), self.to_y])
        return sp.block_diag([sp.eye_array(1 + len(self.sigma)), self._to_s, states], format="csr")

    def objective(self) -> tuple[Sparse, Sparse]:
        """A matrix whose quadratic form on the rows is `j`, and a bound on each entry's error."""
        objective, switches = self.model.objective, self.switches
        centre = np.concatenate([self.reference, switches.middle])
        step = np.abs(centre - objective.anchor)
        to_point = sp.vstack(
            [
                self.unit * selection(self.xi, self.size),
                switches.matrix @ selection(self.sigma, self.size),
            ],
            format="csr",
        )

        def form(value: float, slope: Floats, hessian: Sparse) -> Sparse:
            first = to_point.T @ slope
            first[0] = value
            border = selection(np.zeros(1, dtype=int), self.size).T @ sp.csr_array(first[None, :])
            return sp.csr_array(border + to_point.T @ hessian @ to_point / 2)

        slope_error = objective.rounding @ step + 8 * EPSILON * np.abs(objective.linear)
        value_error = step @ slope_error + 64 * EPSILON * objective.term_size(centre)
        drift = np.append(np.zeros(len(self.reference)), switches.drift)
        slope_error += objective.magnitudes @ drift
        value_error += drift @ (np.abs(objective.gradient(centre)) + slope_error)
        return (
            form(objective(centre), objective.gradient(centre), objective.hessian),
            form(value_error, 2 * slope_error, 8 * EPSILON * objective.magnitudes),
        )

    def complete(self, point: Floats) -> None:
        """Fill in the rows of `ζ` and `y` from the others."""
        point[self.zeta] = self._slacks @ point[: 1 + len(self.sigma)]
        point[self.y] = self.to_y @ point[self.xi[0] : self.num_variables]

    @property
    def _num_equations(self) -> int:
        return len(self.xi) + len(self.zeta)

    def _by_switch(self, blocks: Sparse) -> Sparse:
        """A block-diagonal matrix on the products, with a copy of its block for each switch."""
        picked = blocks[self.product].tocoo()
        columns = picked.row + picked.col - self.product[picked.row]
        return sp.csr_array((picked.data, (picked.row, columns)), shape=(len(self.product),) * 2)


def _slacks(model: Model, switches: Switches) -> Sparse:
    """Rows on `(1, σ)` that are nonnegative for admissible controls, each of about unit spread."""
    admissible, rows = model.admissible, []
    values, slopes = (
        admissible.rows @ switches.middle,
        (admissible.rows @ switches.matrix).toarray(),
    )
    reach = np.abs(switches.middle) + switches.reach
    margin = admissible.row_slack + 4 * rounding_matrix(admissible.rows) @ reach
    for sign, limits in ((1, admissible.row_lower), (-1, admissible.row_upper)):
        for index in np.flatnonzero(np.isfinite(limits) & slopes.any(axis=1)):
            room = sign * (values[index] - limits[index]) + 4 * EPSILON * abs(limits[index])
            row = np.append(room + margin[index], sign * slopes[index])
            if row[0] < np.abs(row[1:]).sum():
                rows.append(row / np.linalg.norm(row[1:]))
    return sp.csr_array(np.reshape(rows, (len(rows), 1 + switches.size)))
