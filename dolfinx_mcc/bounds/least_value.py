"""The least value of the objective, whatever the state. It needs no box and no state equation."""

import numpy as np

from dolfinx_mcc.backends.factor import Factor, least_eigenvalue
from dolfinx_mcc.model import Box, Model
from dolfinx_mcc.model.rounding import EPSILON, NESTED_SUM
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.settings import settings


class LeastValue:
    """Bounds `j` if it is strictly convex in all that it is not linear in, and sees no other state.

    With `Q ⪰ λ·diag(Q)` there, `j` lies no more than `½‖gradient‖²/(λ·diag(Q))` below its value at
    any point, such as a computed minimiser. Without time for a few factorisations, the bound is −∞.
    """

    def __init__(self, model: Model, clock: Clock | None = None) -> None:
        objective, self._bound = model.objective, -np.inf
        curved = objective.magnitudes.sum(axis=1) > 0
        slope = np.where(curved, 0.0, objective.linear)
        self._slope, self._anchor = slope[model.num_states :], objective.anchor[model.num_states :]
        has_time = not clock or clock.allows_solves(settings().solves_for_least_value, model)
        if model.responses.has_worst_cases or not has_time:
            return
        hessian, point = objective.hessian[curved][:, curved], objective.anchor.copy()
        least = least_eigenvalue(hessian, model.is_3d) if curved.any() else 1.0
        if least is None or slope[: model.num_states].any():
            return
        if curved.any():
            point[curved] -= Factor(hessian, model.is_3d).solve(objective.linear[curved])
        error = objective.slope_rounding(point - objective.anchor)
        gradient = (np.abs(objective.gradient(point)) + error + EPSILON * np.abs(objective.linear))[
            curved
        ]
        drop = np.sum(gradient**2 / hessian.diagonal()) / least
        rounding = error @ np.abs(point - objective.anchor) + NESTED_SUM * objective.term_size(
            point
        )
        self._bound = float(objective(point) - drop - rounding)

    def on(self, box: Box) -> float:
        """A lower bound on the objective of the controls in a box."""
        ends = (
            self._slope * (end - self._anchor) for end in (box.control_lower, box.control_upper)
        )
        terms = np.minimum(*ends)
        return self._bound + float(np.sum(terms) - NESTED_SUM * np.sum(np.abs(terms)))
