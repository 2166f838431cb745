"""The control-to-state map and the reduced objective, with their derivatives."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_mcc.api.partition import Partition, parts_of
from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.sealed import Sealed
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import (
    require_no_eigenvalue,
    require_no_pairs,
    require_papers_class,
    warn_between_values,
)
from dolfinx_mcc.fem.arguments import Control
from dolfinx_mcc.fem.functions import nodal_function, state_function
from dolfinx_mcc.fem.modelling import export
from dolfinx_mcc.fem.modelling.responses import in_model, responses_of
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.cubic import with_cubic


class ReducedFunctional(Sealed):
    """The state `S(w)` and the objective `J(S(w), w)` as functions of the control.

    Controls and directions are numbers or Functions like `w`, and are averaged over the control's
    cells. They need not be admissible. A `Maximum` has the derivatives of its worst case. All
    methods are collective.

    Args:
        problem: Its state equation and objective are used.
        partition: If given, the product in the equation is `(P_h u)(P_h w)` on this partition.
    """

    def __init__(self, problem: ControlProblem, *, partition: Partition | None = None) -> None:
        require_no_eigenvalue(discretisation_of(problem), "ReducedFunctional")
        self._source = source = discretisation_of(problem)
        self._guard = source.team.guard
        with self._guard():
            self._means = None if partition is None else parts_of(partition, source.mesh)
            if self._means:
                source.refresh()
                require_papers_class(source, "Averaging over a partition")
            self._build()

    def value(self, w: Control) -> float:
        """`J`, without the total variation."""
        with self._guard():
            return self._at(w).smooth_value

    def objective(self, w: Control) -> float:
        """`J + alpha·TV(w)`."""
        with self._guard():
            smooth, control = self._at(w).smooth_value, self._source.control_values("w", w)
            return smooth + self._exact.alpha * self._exact.variation(control)

    def gradient(self, w: Control) -> fem.Function:
        """The L² gradient of `J`: the derivative along `d` is the integral of `gradient·d`."""
        with self._guard():
            return self._in_l2(self._at(w).gradient)

    def hessian_action(self, w: Control, direction: Control) -> fem.Function:
        """The derivative of `gradient` in a direction."""
        with self._guard():
            return self._in_l2(self._at(w).hessian_action(self._values("direction", direction)))

    def state(self, w: Control) -> State:
        """`S(w)`."""
        with self._guard():
            evaluation = self._at(w)
            return state_function(self._source, evaluation.model, evaluation.state)

    def state_derivative(self, w: Control, direction: Control) -> State:
        """`S'(w)·direction`."""
        with self._guard():
            return self._change(self._at(w).derivative(self._values("direction", direction)))

    def state_second_derivative(self, w: Control, first: Control, second: Control) -> State:
        """`S''(w)[first, second]`."""
        with self._guard():
            evaluation = self._at(w)
            directions = self._values("first", first), self._values("second", second)
            return self._change(evaluation.second_derivative(*directions))

    def _build(self) -> None:
        source, means = self._source, self._means
        self._exact, discrete = source.refresh(), source.discrete
        # Maps the user's controls, less a base, to the model's, which include any means.
        self._extend = sp.eye_array(self._exact.num_controls, format="csr")
        if means is None:
            self._base, cubic = discrete.base, export.cubic_term(discrete, with_fixed=True)
            self._model = export.model_for_derivatives(discrete).scaled(*source.units)
            if cubic:
                self._model = with_cubic(
                    self._model, cubic.scaled(source.units[0]), discrete.fields
                )
            if self._exact.responses.prices.any():
                found = in_model(discrete, source.units[0], with_fixed=True)
                of_objective = [
                    replace(q, rows=q.rows[q.needed]) for q in found if not q.is_limited
                ]
                responses = responses_of(of_objective, self._model)
                self._model = replace(self._model, responses=responses)
        else:
            projection, self._base = means.mean_of(source.dofs.spaces[0]), 0 * discrete.base
            self._model = export.averaged_model(discrete, means, projection)
            self._extend = sp.vstack([self._extend, export.control_means(discrete, means)])
        self._last: Evaluation | None = None

    def _values(self, name: str, direction: Control) -> Floats:
        require_no_pairs(self._source, "A derivative")
        return self._extend @ self._source.control_values(name, direction)

    def _at(self, w: Control) -> Evaluation:
        if self._source.refresh() is not self._exact:
            self._build()
        control = self._source.control_values("w", w)
        warn_between_values(self._source, control)
        return self._at_values(self._extend @ (control - self._base))

    def _at_values(self, control: Floats) -> Evaluation:
        if self._last is None or not np.array_equal(self._last.control, control):
            self._last = evaluate(self._model, control)
        if self._last is None:
            raise ValueError("The state equation is singular at this control.")
        return self._last

    def _in_l2(self, derivative: Floats) -> fem.Function:
        require_no_pairs(self._source, "A derivative")
        parts = self._source.parts
        return parts.function(self._extend.T @ derivative / parts.volumes)

    def _change(self, state: Floats) -> State:
        return nodal_function(self._source, self._model.frame.unit * state, "du", lifted=False)


@dataclass(frozen=True)
class TaylorTest:
    """How fast the remainders of Taylor's formula vanish.

    Attributes:
        steps: The step lengths, each half the one before.
        remainders: For each step, `|J(w + t·d) − model|` for the models of degree 0, 1 and 2.
        orders: Their observed orders: 1, 2 and 3 if the derivatives are right. A remainder that
            is at rounding level throughout has the order infinity.
    """

    steps: Floats
    remainders: Floats
    orders: tuple[float, ...]


def taylor_test(
    functional: ReducedFunctional, w: Control, direction: Control, *, step: float = 0.1
) -> TaylorTest:
    """Check the gradient and the Hessian against values along a line. Collective."""
    source = arguments.instance("functional", functional, ReducedFunctional)._source  # noqa: SLF001
    with source.team.guard():
        cells = source.parts
        steps = arguments.number("step", step, least=1e-300) / 2.0 ** np.arange(5)
        start, along = (
            source.control_values("w", w),
            source.control_values("direction", direction),
        )
        value = functional.value(w)
        slope, curvature = (
            (cells.volumes * along) @ source.control_values("derivative", derivative)
            for derivative in (functional.gradient(w), functional.hessian_action(w, direction))
        )
        values = np.array([functional.value(cells.function(start + t * along)) for t in steps])
        terms = np.column_stack(
            [np.full(len(steps), value), steps * slope, steps**2 * curvature / 2]
        )
        remainders = np.abs(values[:, None] - np.cumsum(terms, axis=1))
        at_start = functional._at(w)  # noqa: SLF001
        objective, point = at_start.model.objective, at_start.point
        stated = np.append(at_start.state + at_start.model.frame.origin, at_start.control)
        noise = objective.term_size(point) + np.abs(objective.gradient(point)) @ np.abs(stated)
        noise *= 1e-14
    orders = []
    for column in remainders.T:
        clear = np.log2(column[column > noise])
        orders.append(float(np.median(-np.diff(clear))) if len(clear) > 1 else np.inf)
    return TaylorTest(steps, remainders, tuple(orders))
