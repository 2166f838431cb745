"""The McCormick relaxation of a model over a box, in standard form.

The variables are `(x, w, z, t)`, where `t` bounds the size of each jump, and then each maximum. The
responses must be affine. Each corner `(y*, w*)` of a product's box gives one inequality on
`z − w*·y − y*·w + y*·w* = (y − y*)(w − w*)`.
"""

from typing import Any

import numpy as np

from dolfinx_mcc.backends.program import Program
from dolfinx_mcc.bounds.certificate import Multipliers
from dolfinx_mcc.model import Box, Floats, Ints, Model
from dolfinx_mcc.model.arrays import entries_of, from_entries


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
        responses, zero = model.responses, np.zeros(model.num_states + model.num_controls)
        sizes = (
            model.num_states,
            model.num_controls,
            model.num_products,
            len(edges),
            len(responses.prices),
        )
        self.states, self.controls, self.product_variables, self.jumps, self.maxima = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        size = sum(sizes)

        y_corner, w_corner, corner_lower, corner_upper = self.corners(box, products)
        each = np.tile(products, 4)
        self._w_corner = w_corner

        # The caller leaves out an edge only if its jump is known or does not matter.
        self._known = np.ones(len(variation.weight), dtype=bool)
        self._known[edges] = False
        self._known_jumps = variation.jumps(box.control_lower) * self._known
        known_variation = float(variation.weight @ np.abs(self._known_jumps))
        weights = variation.weight[edges]

        has_budget = bool(np.isfinite(admissible.budget))
        counts = (
            model.num_states,
            len(each),
            2 * len(edges),
            len(admissible.row_lower),
            len(responses),
        )
        self._row_splits = first = np.cumsum(counts)
        corner_rows, jump_rows = np.arange(*first[:2]), np.arange(*first[1:3])
        self.response_rows = np.arange(*first[3:])
        signs, both = np.repeat([1.0, -1.0], len(edges)), np.tile(edges, 2)
        rows = from_entries(
            (first[4] + has_budget, size),
            entries_of(model.equation),
            (corner_rows, model.product_state[each], -w_corner),
            (corner_rows, self.controls[model.product_control[each]], -y_corner),
            (corner_rows, self.product_variables[each], 1.0),
            (jump_rows, self.controls[variation.head[both]], signs),
            (jump_rows, self.controls[variation.tail[both]], -signs),
            (jump_rows, np.tile(self.jumps, 2), -1.0),
            entries_of(admissible.rows, first[2], model.num_states),
            *self._of_responses(first[3], zero),
            *[(first[4], self.jumps, weights)] * has_budget,
        )
        limits = [
            (model.source, model.source),
            (corner_lower, corner_upper),
            (np.full(len(both), -np.inf), np.zeros(len(both))),
            (admissible.row_lower, admissible.row_upper),
            (np.full(len(responses), -np.inf), responses.slack / 2 - responses.rows(zero)),
            *[(np.array([-np.inf]), np.array([admissible.budget - known_variation]))] * has_budget,
        ]

        objective = model.objective.about(zero)
        free = np.full(size - len(zero), np.inf)
        prices = np.zeros(model.num_products), model.alpha * weights, responses.prices
        self.program = Program(
            from_entries((size, size), entries_of(objective.hessian)),
            np.concatenate([objective.linear, *prices]),
            objective.constant + model.alpha * known_variation,
            rows,
            np.concatenate([lower for lower, _ in limits]),
            np.concatenate([upper for _, upper in limits]),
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
        adjoint, envelopes, jumps, rows, weights, budget = np.split(
            row_multipliers, self._row_splits
        )
        transfer = (model.coupling.T @ adjoint) * self.box.control_lower[model.product_control]
        transfer[self.products] = -(envelopes * self._w_corner).reshape(4, -1).sum(axis=0)
        # The certificate clips an infinite flow to its capacity.
        flow = np.where(self._known_jumps == 0, 0.0, np.copysign(np.inf, self._known_jumps))
        flow[self.edges] = np.subtract(*jumps.reshape(2, -1))
        return Multipliers(adjoint, transfer, flow, rows, float(budget.sum()), weights)

    def _of_responses(self, first: int, zero: Floats) -> list[tuple[Any, ...]]:
        """The entries of their rows, which begin at some row."""
        if not (responses := self.model.responses):
            return []
        rows, maxima, factors = entries_of(responses.sums, first)
        return [
            entries_of(responses.rows.jacobian(zero), first),
            (rows, self.maxima[maxima], factors),
            (self.response_rows[: responses.starts[-1]], self.maxima[responses.maximum], -1.0),
        ]


def counted_edges(model: Model, alpha: float) -> Ints:
    """All edges if total variation has a price or a budget, and otherwise none."""
    matters = alpha > 0 or np.isfinite(model.admissible.budget)
    return np.arange(len(model.variation.weight) if matters else 0)
