"""The usual local solver under limits: filtered SIMP with NLopt's method of moving asymptotes.

A worst case and the pointwise limits are p-norms, rescaled to the true maximum between runs, and
stresses are relaxed by the root of the density. The result is then cut at its best threshold.
"""

from functools import partial

import nlopt
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import dolfinx_mcc as mcc
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model.arrays import scale_rows

_EXPONENT, _NORM, _RUNS, _STEPS = 3, 8, 8, 50
# The filter's radii in cell widths, and the parts of the limits to aim at. Cutting raises stresses.
_RADII, _MARGINS = (1.5, 2.5), (1.0, 0.7, 0.5)
# Of the objective and of the limits, so that NLopt's first steps are not tiny.
_SIZE = 30.0


def baseline(problem: mcc.ControlProblem) -> float:
    """The best objective within the limits, of a binary problem with positive responses."""
    source = discretisation_of(problem)
    model, places = source.refresh(), source.cells.points
    width, tree, best = model.volumes[0] ** 0.5, KDTree(places), np.inf
    has_points = np.bincount(model.responses.names[model.responses.limits]).max(initial=0) > 1
    for radius in _RADII:
        pairs = tree.sparse_distance_matrix(tree, radius * width, output_type="ndarray")
        near = sp.csr_array((radius - pairs["v"] / width, (pairs["i"], pairs["j"])))
        for margin in _MARGINS if has_points else _MARGINS[:1]:
            density = _Densities(model, scale_rows(near, 1 / near.sum(axis=1)), margin).optimised()
            order = np.argsort(np.argsort(-density))
            for count in range(int(0.7 * density.sum()), int(min(1.6 * density.sum(), len(order)))):
                control = 1.0 * (order < count)
                found = None if model.admissible.violation(control) else evaluate(model, control)
                best = min(best, found.value) if found and found.is_feasible else best
    return best


class _Densities:
    def __init__(self, model: object, smoothing: sp.csr_array, margin: float) -> None:
        self._model, self._smoothing, self._margin = model, smoothing, margin
        responses = model.responses
        # A limit's response is its value over its size, less this.
        self._limits = -responses.rows(np.zeros(model.num_states + model.num_controls))
        self._limits[: responses.starts[-1]] = 0
        self._groups = [
            np.flatnonzero(responses.names == name) for name in np.unique(responses.names)
        ]
        self._corrections, self._last = np.ones(len(self._groups)), None

    def optimised(self) -> np.ndarray:
        model, admissible = self._model, self._model.admissible
        solver = nlopt.opt(nlopt.LD_MMA, model.num_controls)
        solver.set_lower_bounds(1e-3)
        solver.set_upper_bounds(1.0)
        solver.set_maxeval(_STEPS)
        fraction = min([1.0, *(admissible.row_upper / admissible.rows.sum(axis=1))])
        variables = np.full(model.num_controls, fraction)
        size = abs(self._at(variables)[0].value) / _SIZE
        solver.set_min_objective(lambda x, out: self._objective(x, out, size))
        for index, group in enumerate(self._groups):
            if self._limits[group].any():
                solver.add_inequality_constraint(lambda x, out, k=index: self._limit(x, out, k))
        for row, most in zip(admissible.rows @ self._smoothing, admissible.row_upper, strict=True):
            solver.add_inequality_constraint(partial(_linear, row.toarray() / most))
        for run in range(_RUNS):
            values = self._at(variables)[2]
            # NLopt needs a start that is about within the limits, so they come down gradually.
            self._aim = self._margin * 4 ** max(1 - run / (_RUNS - 3), 0)
            for index, group in enumerate(self._groups):
                self._corrections[index] = values[group].max() / np.linalg.norm(
                    values[group], _NORM
                )
            variables = solver.optimize(variables)
        return self._smoothing @ variables

    def _at(self, variables: np.ndarray) -> tuple[Evaluation, np.ndarray, np.ndarray]:
        if self._last is None or not np.array_equal(variables, self._last[0]):
            density = self._smoothing @ variables
            found = Evaluation(self._model, density**_EXPONENT)
            point = np.append(found.state, density)
            values = np.maximum(self._model.responses(point) + self._limits, 0)
            self._last = variables.copy(), (found, point, values)
        return self._last[1]

    def _norm(self, variables: np.ndarray, index: int) -> tuple[float, np.ndarray]:
        (_, point, values), group = self._at(variables), self._groups[index]
        norm, weights = np.linalg.norm(values[group], _NORM), 0 * values
        weights[group] = self._corrections[index] * (values[group] / norm) ** (_NORM - 1)
        return self._corrections[index] * norm, self._model.responses.rows.gradient(weights, point)

    def _reduced(self, variables: np.ndarray, slope: np.ndarray) -> np.ndarray:
        (found, point, _), count = self._at(variables), self._model.num_states
        through_state = (found.reduced(slope) - slope[count:]) * point[count:] ** (_EXPONENT - 1)
        return (slope[count:] + _EXPONENT * through_state) @ self._smoothing

    def _objective(self, variables: np.ndarray, out: np.ndarray, size: float) -> float:
        point, objective = self._at(variables)[1], self._model.objective
        value, slope = objective(point), objective.gradient(point)
        if self._model.responses.has_worst_cases:
            worst, of_worst = self._norm(variables, 0)
            value, slope = value + worst, slope + of_worst
        if out.size:
            out[:] = self._reduced(variables, slope) / size
        return value / size

    def _limit(self, variables: np.ndarray, out: np.ndarray, index: int) -> float:
        group, (value, slope) = self._groups[index], self._norm(variables, index)
        most = self._limits[group].max() * (self._aim if len(group) > 1 else 1.0)
        if out.size:
            out[:] = self._reduced(variables, slope) / most * _SIZE
        return (value / most - 1) * _SIZE


def _linear(row: np.ndarray, variables: np.ndarray, out: np.ndarray) -> float:
    if out.size:
        out[:] = row
    return float(row @ variables - 1)
