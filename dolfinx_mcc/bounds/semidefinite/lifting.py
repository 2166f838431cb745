"""A box's problem as a linear equation and a quadratic form.

The *rows* of a point are `1, σ, s, ξ, ζ, y` in this order: the constant, the switches, what each
switch adds to the equation, the states, the slack `ζ ≥ 0` of each constraint, and any values `y`
that follow from the states. `products` and `stresses` say what `s`, `ξ` and `y` mean.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.semidefinite.families import (
    ONE,
    Entries,
    Family,
    Multipliers,
    products,
    products_of_rows,
)
from dolfinx_mcc.bounds.semidefinite.switches import Switches, extents
from dolfinx_mcc.model import Floats, Ints, Model, Quadratic, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries, row_maxima, scale_rows, selection
from dolfinx_mcc.model.rounding import (
    EPSILON,
    EXPRESSION,
    NESTED_SUM,
    SHORT_EXPRESSION,
    rounding_matrix,
)
from dolfinx_mcc.settings import settings


class Lifting:
    """The rows of a box's points, and the linear relations between them.

    Args:
        model: The problem.
        switches: The box's switches.
        owner: For each `s`, its switch.
        slots: For each `s`, a number that tells it from those of other controls in all boxes.
        num_factors: The length of `y`.

    Attributes:
        switch: For each `s`, the row of its `σ`.
        names: For each `s`, a number that is the same in all boxes.
        sigma: The rows of `σ`. Likewise `s`, `xi`, `zeta` and `y`.
        extent: For how many switches all count in the scales.
        to_y: The matrix from `(ξ, ζ)` to `y`.
        reference: With `unit`, the states are `reference + unit·ξ`.
        slack_sides: For each `ζ`, its place among all lower limits, and then all upper ones.
        slack_units: What it was divided by, to have about unit spread.
        is_perturbed: Whether the solver perturbs the objective, and has all pairs on a cell.
        is_stiffened: Whether the equation is stiffer than the model's, so that no checker takes it.
        weight_of_states: That of `ξ` in the norm of a proof's margin.
        responses: The responses that get conditions.
        weights: Typical ones for those.
    """

    to_y: Sparse
    reference: Floats
    unit: Floats | float
    is_perturbed = is_stiffened = False
    weight_of_states = 1.0

    def __init__(
        self, model: Model, switches: Switches, owner: Ints, slots: Ints, num_factors: int
    ) -> None:
        self.model, self.switches = model, switches
        self._slacks, self.slack_sides, self.slack_units = _slacks(model, switches)
        sizes = switches.size, len(owner), model.num_states, self._slacks.shape[0], num_factors
        ends = np.cumsum((1, *sizes))
        self.size, self.num_variables = int(ends[-1]), int(ends[-2])
        _, self.sigma, self.s, self.xi, self.zeta, self.y = np.split(
            np.arange(self.size), ends[:-1]
        )
        self.switch, self.extent = self.sigma[owner], float(extents(model)[switches.control].sum())
        self.responses = model.responses
        self.weights = model.responses.valid_weights(0 * model.responses.slack)
        self.names = slots * switches.steps_per_control + switches.step[owner]

    @property
    def is_worth_sharing(self) -> bool:
        """Whether ranks should each take some blocks of a point, with factors of their own."""
        return self.size >= settings().shared_blocks_from and not self.model.has_huge_mesh

    @cached_property
    def equation(self) -> Sparse:
        """The matrix `E` with `E·(1, σ, s, ξ, ζ) = 0`, up to rounding."""
        return self.nodal_equation[0]

    @cached_property
    def nodal_equation(self) -> tuple[Sparse, Sparse]:
        """The matrix `E` in the variables of a proof, and a bound on the error of each entry."""
        states, errors = self._state_equation()
        gap = sp.csr_array((len(self.zeta), len(self.s) + len(self.xi)))
        blocks = [[states, None], [sp.hstack([self._slacks, gap]), -sp.eye_array(len(self.zeta))]]
        matrix = sp.block_array(blocks, format="csr")
        # The slacks are defined by their rows as they are, so those have no error.
        errors.resize(matrix.shape)
        self._row_scales = scales = 1 / np.maximum(row_maxima(matrix), 1e-300)
        return scale_rows(matrix, scales), scale_rows(errors + EPSILON * abs(matrix), scales)

    @cached_property
    def from_nodal(self) -> Sparse:
        """The matrix that gives all rows from the variables of `nodal_equation`."""
        return sp.eye_array(self.size, format="csr")

    @property
    def never_positive(self) -> Floats:
        """The diagonal of a form in those variables that is at most zero for every control."""
        return np.zeros(self.num_variables)

    def objective(self) -> tuple[Sparse, Sparse]:
        """A matrix whose quadratic form on the rows is `j`, and a bound on each entry's error."""
        raise NotImplementedError

    def families(self) -> list[Family]:
        """The conditions on the rows `s`."""
        raise NotImplementedError

    def shift_directions(self) -> list[tuple[float, Multipliers]]:
        """For a proof's second and third shift, the objective's weight and some multipliers."""
        raise NotImplementedError

    def perturbation(self) -> Entries:
        """The convex form of which the solver subtracts a multiple from the objective, if any."""
        return products(np.zeros(0, dtype=int), ONE, ONE)

    @property
    def response_places(self) -> Ints:
        """The place of each of the lifting's responses among the model's."""
        return np.arange(len(self.responses))

    @property
    def is_convex(self) -> bool:
        """Whether the objective is, with its worst cases."""
        return self.model.is_convex

    @cached_property
    def variables(self) -> Sparse:
        """`(1, w, x)` as forms on the rows."""
        switches, size = self.switches, len(self.switches.middle)
        states = 1 + size + np.arange(len(self.xi))
        matrix = from_entries(
            (states[-1] + 1, self.size),
            (
                np.arange(states[-1] + 1),
                0,
                np.concatenate([[1.0], switches.middle, self.reference]),
            ),
            (1 + switches.control, self.sigma, switches.radius),
            (states, self.xi, self.unit),
        )
        matrix.eliminate_zeros()
        return matrix

    def response_entries(self) -> Entries:
        """For each response's row, a quadratic form that lies below it at every design."""
        terms = self.responses.rows.only(self.responses.rows.degrees < 3)
        first, second = ((self.variables, factors) for factors in terms.factors[1:])
        return products_of_rows(terms.row, first, second, terms.coefficients)

    @property
    def slack_pairs(self) -> tuple[Ints, Ints]:
        """The rows of each `ζ`, and of each `σ` that its constraint has."""
        slack, sigma, _ = entries_of(self._slacks)
        return self.zeta[slack[sigma > 0]], sigma[sigma > 0]

    def complete(self, point: Floats) -> None:
        """Fill in the rows of `ζ` and `y` from the others."""
        point[self.zeta] = self._slacks @ point[: 1 + len(self.sigma)]
        point[self.y] = self.to_y @ point[self.xi[0] : self.num_variables]

    def _state_equation(self) -> tuple[Sparse, Sparse]:
        """The equations on `(1, σ, s, ξ)`, and a bound on the error of each entry."""
        raise NotImplementedError

    def _on_rows(
        self, objective: Quadratic, states: Floats, to_states: Sparse
    ) -> tuple[Sparse, Sparse]:
        """An objective in the controls and in `states + to_states·rows`, with its errors."""
        switches = self.switches
        centre = np.concatenate([states, switches.middle])
        step = np.abs(centre - objective.anchor)
        to_controls = switches.matrix @ selection(self.sigma, self.size)
        to_point = sp.vstack([to_states, to_controls], format="csr")

        def form(value: float, slope: Floats, hessian: Sparse) -> Sparse:
            first = to_point.T @ slope
            first[0] = value
            border = selection(np.zeros(1, dtype=int), self.size).T @ sp.csr_array(first[None, :])
            return sp.csr_array(border + to_point.T @ hessian @ to_point / 2)

        slope_error = objective.slope_rounding(step) + EXPRESSION * np.abs(objective.linear)
        value_error = float(step @ slope_error) + NESTED_SUM * objective.term_size(centre)
        drift = np.append(np.zeros(len(states)), switches.drift)
        slope_error += objective.magnitudes @ drift
        value_error += float(drift @ (np.abs(objective.gradient(centre)) + slope_error))
        return (
            form(objective(centre), objective.gradient(centre), objective.hessian),
            form(value_error, 2 * slope_error, EXPRESSION * objective.magnitudes),
        )


def _slacks(model: Model, switches: Switches) -> tuple[Sparse, Ints, Floats]:
    """Rows on `(1, σ)` that are nonnegative for admissible controls, with sides and units."""
    admissible = model.admissible
    values, slopes = (
        admissible.rows @ switches.middle,
        sp.csr_array(admissible.rows @ switches.matrix),
    )
    reach = np.abs(switches.middle) + switches.reach
    margin = admissible.row_slack + 4 * rounding_matrix(admissible.rows) @ reach
    spread, norms = abs(slopes).sum(axis=1), np.sqrt((slopes * slopes).sum(axis=1))
    blocks, sides = [], []
    for sign, limits in ((1, admissible.row_lower), (-1, admissible.row_upper)):
        room = sign * (values - limits) + SHORT_EXPRESSION * np.abs(limits) + margin
        used = np.flatnonzero((room < spread) & (spread > 0))
        rows = sp.hstack([sp.csr_array(room[used, None]), sign * slopes[used]], format="csr")
        blocks.append(scale_rows(rows, 1 / norms[used]))
        sides.append(used + (sign < 0) * len(limits))
    every = np.concatenate(sides)
    return sp.vstack(blocks, format="csr").sorted_indices(), every, np.tile(norms, 2)[every]
