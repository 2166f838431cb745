"""The McCormick relaxation of a model over a box, in standard form.

The variables are `(x, w, z, t)`, where `t` bounds the size of each jump. Each corner `(y*, w*)`
of a product's box gives one inequality on `z − w*·y − y*·w + y*·w* = (y − y*)(w − w*)`.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.program import Program
from dolfinx_mcc.bounds.certificate import Multipliers
from dolfinx_mcc.model import Box, Floats, Ints, Model
from dolfinx_mcc.model.arrays import selection


class McCormick:
    """The relaxation's program, and the meaning of its rows.

    Args:
        model: The problem.
        box: The bounds.
        products: The products that get inequalities. The caller substitutes the others.
        edges: The edges that get a variable `t`.
    """

    def __init__(self, model: Model, box: Box, products: Ints, edges: Ints) -> None:
        self.model, self.box, self.products, self.edges = model, box, products, edges
        admissible, variation = model.admissible, model.variation
        sizes = (model.num_states, model.num_controls, model.num_products, len(edges))
        self.states, self.controls, self.product_variables, self.jumps = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        size = sum(sizes)

        y_corner, w_corner, corner_lower, corner_upper = self.corners(box, products)
        each = np.tile(products, 4)
        columns = (
            model.product_state[each],
            self.controls[model.product_control[each]],
            self.product_variables[each],
        )
        envelopes = sp.csr_array(
            (
                np.column_stack([-w_corner, -y_corner, np.ones(len(each))]).ravel(),
                np.column_stack(columns).ravel(),
                3 * np.arange(len(each) + 1),
            ),
            shape=(len(each), size),
        )
        self._w_corner = w_corner

        pick_controls, pick_jumps = selection(self.controls, size), selection(self.jumps, size)
        jumps = variation.matrix(model.num_controls)[edges] @ pick_controls
        # The caller leaves out an edge only if its jump is known or does not matter.
        self._known = np.ones(len(variation.weight), dtype=bool)
        self._known[edges] = False
        self._known_jumps = variation.jumps(box.control_lower) * self._known
        known_variation = float(variation.weight @ np.abs(self._known_jumps))
        weights = variation.weight[edges]

        unbounded, zero = np.full(2 * len(edges), -np.inf), np.zeros(2 * len(edges))
        groups = [
            (model.equation @ sp.eye_array(size - len(edges), size), model.source, model.source),
            (envelopes, corner_lower, corner_upper),
            (sp.vstack([jumps - pick_jumps, -jumps - pick_jumps]), unbounded, zero),
            (admissible.rows @ pick_controls, admissible.row_lower, admissible.row_upper),
        ]
        if np.isfinite(admissible.budget):
            row = sp.csr_array(weights[None, :]) @ pick_jumps
            groups.append(
                (row, np.array([-np.inf]), np.array([admissible.budget - known_variation]))
            )
        self._row_splits = np.cumsum([rows.shape[0] for rows, _, _ in groups[:4]])

        smooth = sp.eye_array(model.num_states + model.num_controls, size)
        objective = model.objective.about(np.zeros(smooth.shape[0]))
        linear = smooth.T @ objective.linear
        linear[self.jumps] = model.alpha * weights
        free = np.full(model.num_products + len(edges), np.inf)
        self.program = Program(
            sp.csr_array(smooth.T @ objective.hessian @ smooth),
            linear,
            objective.constant + model.alpha * known_variation,
            sp.vstack([rows for rows, _, _ in groups], format="csr"),
            np.concatenate([lower for _, lower, _ in groups]),
            np.concatenate([upper for _, _, upper in groups]),
            np.concatenate([box.state_lower, box.control_lower, -free]),
            np.concatenate([box.state_upper, box.control_upper, free]),
        )

    def corners(self, box: Box, products: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """`y*`, `w*` and the row limits of the four inequalities of some products."""
        y_lower, y_upper, w_lower, w_upper = (b[products] for b in self.model.product_bounds(box))
        y_corner = np.concatenate([y_lower, y_upper, y_upper, y_lower])
        w_corner = np.concatenate([w_lower, w_upper, w_lower, w_upper])
        limit, from_below = -y_corner * w_corner, np.arange(len(y_corner)) < 2 * len(products)
        lower, upper = np.where(from_below, limit, -np.inf), np.where(from_below, np.inf, limit)
        return y_corner, w_corner, lower, upper

    def envelope_rows(self, positions: Ints) -> Ints:
        """The rows of the products at these positions of `products`, in the order of `corners`."""
        offsets = self.model.num_states + len(self.products) * np.arange(4)
        return (offsets[:, None] + positions).ravel()

    @np.errstate(all="ignore")
    def multipliers(self, row_multipliers: Floats) -> Multipliers:
        """Translate a solver's multipliers."""
        model = self.model
        adjoint, envelopes, jumps, rows, budget = np.split(row_multipliers, self._row_splits)
        transfer = (model.coupling.T @ adjoint) * self.box.control_lower[model.product_control]
        transfer[self.products] = -(envelopes * self._w_corner).reshape(4, -1).sum(axis=0)
        # The certificate clips an infinite flow to its capacity.
        flow = np.where(self._known_jumps == 0, 0.0, np.copysign(np.inf, self._known_jumps))
        flow[self.edges] = np.subtract(*jumps.reshape(2, -1))
        return Multipliers(adjoint, transfer, flow, rows, float(budget.sum()))


def counted_edges(model: Model, alpha: float) -> Ints:
    """All edges if total variation has a price or a budget, and otherwise none."""
    matters = alpha > 0 or np.isfinite(model.admissible.budget)
    return np.arange(len(model.variation.weight) if matters else 0)
