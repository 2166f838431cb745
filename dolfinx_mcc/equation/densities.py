"""The algebraic model as an evaluator for the density method.

Where a function has the control in an energy, it sees the *material*, as the equation does. In a
mass or a stress it sees the *amount*: a mixture then costs in full, and its stress fades with it.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.density.evaluator import Analysis
from dolfinx_mcc.density.weights import Weights
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Model, Quadratic
from dolfinx_mcc.model.arrays import scale_both, scale_rows

# Each limit takes an adjoint solve, so further constraints have to share these.
_MOST_LIMITS = 8


class ModelEvaluator:
    """The responses of each maximum and of each constraint are weighted into one function."""

    def __init__(self, model: Model) -> None:
        self.admissible, self.alpha = model.admissible, model.alpha
        self.stiffening = model.stiffening if model.num_products else np.ones(model.num_controls)
        self.is_stiffness, self.dimension = model.multiplies_derivatives, 2 + model.is_3d
        self._model, responses, rows = model, model.responses, model.responses.rows
        self.volumes, self.has_limits = model.volumes, responses.has_limits
        self.is_dear = model.has_huge_mesh and not self.has_limits
        limits = np.unique(responses.names[responses.limits], return_inverse=True)[1] % _MOST_LIMITS
        self._group = np.append(responses.maximum, len(responses.prices) + limits)
        groups = np.arange(self._group.max(initial=-1) + 1)
        is_relative = (responses.num_magnitudes <= groups) & (groups < len(responses.prices))
        self._weights = Weights(self._group, is_relative)
        self._is_pointwise = self._weights.has_many[len(responses.prices) :]
        # The model has turned each energy into the work of a load, with terms in `w·x`.
        self._is_in_energy = abs(model.mixed_hessian).sum(axis=0) > 0
        is_work = (rows.degrees == 2) & (rows.state_degrees == 1)
        self._is_energy = rows.has(is_work) & ~rows.has(rows.degrees > 2)
        self._energies = rows.only(self._is_energy[rows.row])
        self._others = rows.only(~self._is_energy[rows.row])
        # A state that only adds up the control, as within a `Squared`, sees the amount.
        diagonal = model.operator.diagonal()[model.sums]
        self._sums = scale_rows(model.control_coupling[model.sums], -1 / diagonal)
        self._objective, self.fines = _without_fines(model)

    def begin(self) -> None:
        """Forget the last run."""
        self._weights.forget()

    def evaluate(self, control: Floats) -> Evaluation | None:
        """A design, or None if its equation is singular."""
        return evaluate(self._model, control)

    def analyse(self, material: Floats, amount: Floats) -> Analysis | None:
        """The values and the gradients, or None if the equation is singular."""
        model, responses, count = self._model, self._model.responses, self._model.num_states
        if (at := evaluate(model, material)) is None:
            return None
        state = at.state.copy()
        state[model.sums] += self._sums @ (amount - material)
        point = np.append(state, np.where(self._is_in_energy, material, amount))
        values, slopes = np.array([self._objective(point)]), self._objective.gradient(point)[None]
        by_amount = slopes[:, count:] * ~self._is_in_energy
        if responses:
            paid = np.append(state, amount)
            each = self._energies(at.point) + self._others(paid)
            each += responses.sums @ responses.maxima(each)
            largest, weights = self._weighted(each)
            values = np.append(values + responses.cost(each), largest)
            of_others = np.array([self._others.gradient(own, paid) for own in weights])
            of_all = of_others + [self._energies.gradient(own, at.point) for own in weights]
            of_all[:1] += slopes
            of_others[:1, count:] += by_amount
            slopes, by_amount = of_all, of_others[:, count:]
        of_sums = slopes[:, model.sums] @ self._sums
        slopes[:, model.sums] = 0
        by_material = np.array([at.reduced(slope) for slope in slopes]) - by_amount
        by_amount = by_amount + of_sums
        return Analysis(values, by_material, by_amount, self._is_pointwise)

    def _weighted(self, values: Floats) -> tuple[Floats, list[Floats]]:
        """Each limit's largest response. Then the weights for the objective and for each limit."""
        responses, group = self._model.responses, self._group
        (most, weights), count = self._weights(values), len(responses.prices)
        of_limits = [
            responses.valid_weights(weights * ((group < count) | (group == own)), 0.0)
            for own in range(count, len(most))
        ]
        return most[count:], [responses.valid_weights(weights * (group < count)), *of_limits]


def _without_fines(model: Model) -> tuple[Quadratic, Floats]:
    """The objective less its squares of a few long sums, and the roots of those."""
    objective, sums, loads = model.objective, model.sums, model.control_coupling
    curvatures, diagonal = objective.hessian.diagonal(), model.operator.diagonal()
    sums = sums[(curvatures[sums] > 0) & (np.diff(objective.hessian.indptr)[sums] == 1)]
    sums = sums[np.argsort(-np.diff(loads.indptr)[sums], kind="stable")[:_MOST_LIMITS]]
    shifts, roots = objective.linear[sums] / curvatures[sums], np.sqrt(curvatures[sums] / 2)
    rows = np.column_stack([model.source[sums], -loads[sums].toarray()]) / diagonal[sums, None]
    rows[:, 0] += shifts - objective.anchor[sums]
    kept = np.where(np.isin(np.arange(len(curvatures)), sums), 0.0, 1.0)
    rest = replace(
        objective,
        hessian=scale_both(objective.hessian, kept, kept),
        linear=kept * objective.linear,
        constant=objective.constant - np.sum((roots * shifts) ** 2),
    )
    return rest, roots[:, None] * rows
