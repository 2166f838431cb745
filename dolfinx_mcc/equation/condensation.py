"""Static condensation: the problem without the *exterior*, the states that no product touches.

Those that a response sees are kept too.

The exterior is an affine function of a few *inputs*: the states next to it, and the controls that
load it. The condensed model has dense blocks on those. It is exact only to rounding, so solvers and
heuristics may use it, but a proof must go back to the whole model or charge the residuals.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import Factor, blocks
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.model import Floats, Frame, Ints, Model, Quadratic, Sparse
from dolfinx_mcc.model.arrays import largest, row_maxima, selection
from dolfinx_mcc.runtime import work
from dolfinx_mcc.settings import settings

# An exterior that resonates by itself magnifies its inputs, and so would lose too many digits.
_MOST_GROWTH = 1e5


@dataclass(frozen=True, eq=False)
class Condensation:
    """A model and its condensed form, which is the same object if that would gain little.

    Attributes:
        whole: The model as it was stated.
        model: The condensed one. If no state is kept, it is a model without a state.
        kept: The states that both have.
        origin: A point `(x, w)` of the whole that solves the exterior's equations.
        inputs: Places in such a point.
        response: For each input, how all states but the kept ones move with it.
    """

    whole: Model
    model: Model
    kept: Ints
    origin: Floats
    inputs: Ints
    response: Floats

    @classmethod
    def none(cls, model: Model) -> Self:
        """The one that keeps all states."""
        kept = np.arange(model.num_states)
        return cls(model, model, kept, model.objective.anchor, kept[:0], np.zeros((len(kept), 0)))

    @classmethod
    def of(cls, model: Model) -> Self:
        """Condense a model if most states go, and the dense blocks are smaller than its factors."""
        policy, count = settings(), model.num_states
        is_kept = row_maxima(model.coupling) > 0
        is_kept[model.product_state] = is_kept[model.responses.rows.states] = True
        kept, exterior = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
        is_small = len(exterior) < max(policy.condensed_from[0], policy.condensed_from[1] * count)
        if is_small or model.has_huge_mesh or not policy.uses("condensation"):
            return cls.none(model)
        linear = sp.hstack([model.operator, model.control_coupling], format="csr")
        rows, is_free = linear[exterior], model.admissible.lower < model.admissible.upper
        inputs = np.flatnonzero((abs(rows).sum(axis=0) > 0) & np.append(is_kept, is_free))
        is_cheap = (
            len(inputs) ** 2 <= max(model.factor_entries, model.operator.nnz)
            and len(inputs) * count <= policy.most_responses
        )
        if not is_cheap:
            return cls.none(model)
        try:
            factor = Factor(rows[:, exterior], model.is_3d)
        except SingularMatrixError:
            return cls.none(model)
        origin = np.append(model.objective.anchor[:count], model.admissible.centre)
        for _ in range(2):
            origin[exterior] += factor.solve(model.source[exterior] - rows @ origin)
        response = np.zeros((count, len(inputs)))
        for block in blocks(np.arange(len(inputs))):
            response[exterior[:, None], block] = -factor.solve(rows[:, inputs[block]].toarray())
        if largest(response[:, inputs < count]) > _MOST_GROWTH:
            return cls.none(model)
        condensed = _condensed(model, linear, kept, origin, inputs, response)
        return cls(model, condensed, kept, origin, inputs, response)

    @property
    def is_whole(self) -> bool:
        """Whether nothing was condensed."""
        return self.model is self.whole

    def restricted(self, state: Floats) -> Floats:
        """The condensed model's state for one of the whole."""
        return state[self.kept] if len(self.kept) else np.ones(1)

    def extended(self, state: Floats, control: Floats) -> Floats:
        """The whole model's state for one of the condensed."""
        point = np.append(self.origin[: self.whole.num_states], control)
        point[self.kept] = state[: len(self.kept)]
        return point[: -len(control)] + self.response @ (point - self.origin)[self.inputs]


def _condensed(
    whole: Model, linear: Sparse, kept: Ints, origin: Floats, inputs: Ints, response: Floats
) -> Model:
    count, objective = whole.num_states, whole.objective
    places = np.append(kept, count + np.arange(whole.num_controls))
    to_inputs = selection(np.searchsorted(places, inputs), len(places))

    def through_exterior(matrix: Sparse) -> Sparse:
        """What the exterior's columns of a matrix add to those of the condensed point."""
        used = np.flatnonzero(row_maxima(matrix := matrix[:, :count]))
        added = sp.csr_array(matrix[used] @ response) @ to_inputs
        return sp.csr_array(selection(used, matrix.shape[0]).T @ added)

    seen = np.flatnonzero(row_maxima(whole.state_hessian))
    curvature = response[seen].T @ (whole.state_hessian[seen] @ response)
    work.count("dense product", len(seen) * len(inputs) ** 2)
    mixed, slope = through_exterior(objective.hessian[places]), objective.gradient(origin)
    outer = mixed + to_inputs.T @ sp.csr_array(curvature / 2) @ to_inputs
    hessian = sp.csr_array(objective.hessian[places][:, places] + outer + outer.T)
    slope, anchor = slope[places] + slope[:count] @ response @ to_inputs, origin[places]

    if not len(kept):
        hessian = sp.block_diag([sp.csr_array((1, 1)), hessian], format="csr")
        slope, anchor = np.append(0.0, slope), np.append(1.0, anchor)
        reduced = Quadratic(hessian, slope, objective(origin), anchor, 0 * slope, False)
        stateless = replace(whole.without_state(), responses=whole.responses)
        return replace(stateless, objective=reduced, alpha=whole.alpha)
    equation = linear[kept][:, places] + through_exterior(linear[kept])
    return replace(
        whole,
        operator=sp.csr_array(equation[:, : len(kept)]),
        coupling=whole.coupling[kept],
        control_coupling=sp.csr_array(equation[:, len(kept) :]),
        source=(whole.source - linear @ origin)[kept] + equation @ anchor,
        product_state=np.searchsorted(kept, whole.product_state),
        objective=Quadratic(
            hessian, slope, objective(origin), anchor, 0 * slope, objective.is_convex
        ),
        num_dofs=len(kept),
        probes=np.arange(len(kept)),
        frame=Frame(),
        factor_entries=0,
        responses=whole.responses.on_states(kept),
    )
