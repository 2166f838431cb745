"""The state of one control, and derivatives with respect to that control."""

from functools import cached_property

import numpy as np

from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.model import Floats, Model, Sparse
from dolfinx_mcc.model.arrays import largest, scale_rows, selection
from dolfinx_mcc.model.rounding import EPSILON, SHORT_EXPRESSION, TYPICAL

# Corrections of a state, relative to its size.
_ACCURATE, _USABLE = 1e-9, 1e-4
_MOST_REFINEMENTS = 6
# A state with a greater relative error is ill-conditioned, or next to a resonance.
RELIABLE = 1e-8


class Evaluation:
    """The solved state equation at a control `w`: `x = S(w)`, and `j(S(w), w)`.

    A factorisation of the equation's matrix may be given, if there is one already.

    Raises:
        SingularMatrixError: If the state cannot be computed accurately.
    """

    def __init__(self, model: Model, control: Floats, factor: Factor | None = None) -> None:
        self.model, self.control = model, control
        self._matrix = matrix = model.linearised(control[model.product_control])
        self.factor = factor or Factor(matrix, model.is_3d)
        rhs = model.source - model.control_coupling @ control
        state = self.factor.solve(rhs)
        correction = self.factor.solve(rhs - matrix @ state)
        self.state = state + correction
        if not largest(correction) <= _ACCURATE * largest(state):
            self._refine(rhs)
        self.point = np.concatenate([self.state, control])

    @cached_property
    def smooth_value(self) -> float:
        """`j`, and any maxima."""
        responses, value = self.model.responses, self.model.objective(self.point)
        return value + responses.cost(self.responses) if responses else value

    @cached_property
    def responses(self) -> Floats:
        """The value of each."""
        return self.model.responses(self.point)

    @cached_property
    def doubts(self) -> Floats:
        """How far each limit's response may be from the user's expression, by rounding."""
        responses = self.model.responses
        doubts = SHORT_EXPRESSION * responses.rows.term_sizes(self.point)
        doubts[: responses.starts[-1]] = 0
        return doubts

    @cached_property
    def excess(self) -> float:
        """The most by which a limit may be exceeded beyond its tolerance."""
        responses = self.model.responses
        return responses.excess(self.responses + self.doubts) if responses.has_limits else -np.inf

    @property
    def is_feasible(self) -> bool:
        """Whether the responses surely meet their limits."""
        return self.excess <= 0

    @property
    def may_be_feasible(self) -> bool:
        """Whether they meet them but for rounding. Only the user's own expressions can tell."""
        return self.is_feasible or self.model.responses.excess(self.responses - self.doubts) <= 0

    @property
    def rank(self) -> tuple[float, float]:
        """Orders controls by how far they exceed a limit, and then by their value."""
        return max(self.excess, 0.0), self.value

    @cached_property
    def weights(self) -> Floats:
        """The weights with which the responses make up the value."""
        return self.model.responses.active_weights(self.responses)

    @cached_property
    def value(self) -> float:
        """`j + α·TV`."""
        return self.smooth_value + self.model.alpha * self.model.variation(self.control)

    @cached_property
    def adjoint(self) -> Floats:
        """The `p` that makes `j + pᵀ(residual)` stationary in the state."""
        return -self.factor.solve_transposed(self._slope[: self.model.num_states])

    @cached_property
    def gradient(self) -> Floats:
        """The gradient of `w ↦ j(S(w), w)`."""
        return self._slope[self.model.num_states :] + self._pull_back(self.adjoint)

    def reduced(self, slope: Floats) -> Floats:
        """The gradient in `w` of any function with this gradient in `(x, w)`."""
        of_state, of_control = np.split(slope, [self.model.num_states])
        return of_control - self._pull_back(self.factor.solve_transposed(of_state))

    def reduced_rows(self, slopes: Sparse) -> Floats:
        """The gradients in `w` of functions whose gradients in `(x, w)` are a matrix's rows."""
        model, state = self.model, self.state[self.model.product_state]
        of_state, of_control = slopes[:, : model.num_states], slopes[:, model.num_states :]
        owners = scale_rows(selection(model.product_control, model.num_controls), state)
        loads = model.coupling @ owners + model.control_coupling
        adjoints = self.factor.solve_transposed(np.ascontiguousarray(of_state.toarray().T))
        return of_control.toarray() - adjoints.T @ loads

    @cached_property
    def state_error(self) -> Floats:
        """An estimate of how far rounding in assembly or in a solve moves each state."""
        moved = self.factor.solve(np.sign(self.factor.row_scales) * self._term_sizes)
        return EPSILON * np.abs(moved) + SHORT_EXPRESSION * np.abs(
            self.state + self.model.frame.origin
        )

    @property
    def adjoint_error(self) -> float:
        """To first order, the most that the same rounding can move the value."""
        return EPSILON * float(np.abs(self.adjoint) @ self._term_sizes)

    @property
    def relative_error(self) -> float:
        """The relative error of the user's state.

        Loads that cancel, as in a laminate, count by their terms.
        """
        local = largest(self.factor.row_scales * (self.model.magnitudes[2] @ np.abs(self.control)))
        size = max(largest(self.state + self.model.frame.origin), local)
        return largest(self.state_error) / (size or 1.0)

    @cached_property
    def error_from_state(self) -> float:
        """An estimate of how far the state's rounding moves the value."""
        objective, doubt = self.model.objective, np.append(self.state_error, 0 * self.control)
        slope = np.abs(self._slope) + objective.magnitudes @ doubt
        return float(slope @ doubt)

    @property
    def value_error(self) -> float:
        """An estimate of how far the rounding of the state and of `j`'s terms moves the value."""
        size = self.model.objective.term_size(self.point)
        if responses := self.model.responses:
            size += float(self.weights @ responses.rows.term_sizes(self.point))
        return self.error_from_state + TYPICAL * size

    def at(self, control: Floats) -> "Evaluation | None":
        """`evaluate` at another control. Without products, the factors stay the same."""
        return evaluate(self.model, control, None if self.model.num_products else self.factor)

    def derivative(self, direction: Floats) -> Floats:
        """`S'(w)·direction`."""
        model = self.model
        change = model.coupling @ model.products(self.state, direction)
        return -self.factor.solve(change + model.control_coupling @ direction)

    def second_derivative(self, first: Floats, second: Floats) -> Floats:
        """`S''(w)[first, second]`."""
        products = self.model.products(self.derivative(first), second)
        products += self.model.products(self.derivative(second), first)
        return -self.factor.solve(self.model.coupling @ products)

    def hessian_action(self, direction: Floats) -> Floats:
        """The Hessian of `w ↦ j(S(w), w)` times a direction."""
        model, tangent = self.model, self.derivative(direction)
        weights = model.coupling.T @ self.adjoint
        curvature = model.objective.hessian @ (change := np.concatenate([tangent, direction]))
        if model.responses:
            curvature += model.responses.rows.hessian_action(self.weights, self.point, change)
        by_state, by_control = np.split(curvature, [model.num_states])
        by_state = by_state + model.per_state(weights * direction[model.product_control])
        by_control = by_control + model.per_control(weights * tangent[model.product_state])
        return by_control - self._pull_back(self.factor.solve_transposed(by_state))

    @cached_property
    def _slope(self) -> Floats:
        """The value's gradient in `(x, w)`."""
        responses, slope = self.model.responses, self.model.objective.gradient(self.point)
        return slope + responses.rows.gradient(self.weights, self.point) if responses else slope

    @cached_property
    def _term_sizes(self) -> Floats:
        """The sum of the sizes of the terms in each equation."""
        model, stated = self.model, np.abs(self.state + self.model.frame.origin)
        return abs(self._matrix) @ stated + abs(model.control_coupling) @ np.abs(self.control)

    def _refine(self, rhs: Floats) -> None:
        """Refine with residuals in extended precision, as a high contrast of coefficients needs."""
        model = self.model
        for _ in range(_MOST_REFINEMENTS):
            state: np.ndarray = self.state.astype(np.longdouble)
            image = model.operator @ state + model.coupling @ model.products(state, self.control)
            correction = self.factor.solve((rhs - image).astype(float))
            self.state = self.state + correction
            if largest(correction) <= _ACCURATE * largest(self.state):
                return
        if not largest(correction) <= _USABLE * largest(self.state):
            raise SingularMatrixError

    def _pull_back(self, adjoint: Floats) -> Floats:
        """The transposed derivative of the residual with respect to the control."""
        model = self.model
        weights = (model.coupling.T @ adjoint) * self.state[model.product_state]
        return model.per_control(weights) + model.control_coupling.T @ adjoint


def evaluate(model: Model, control: Floats, factor: Factor | None = None) -> Evaluation | None:
    """The evaluation at a control, or None if its state equation is singular."""
    try:
        return Evaluation(model, control, factor)
    except SingularMatrixError:
        return None
