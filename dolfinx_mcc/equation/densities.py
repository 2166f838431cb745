"""The algebraic model as an evaluator for the density method.

Where a function has the control in an energy, it sees the *material*, as the equation does. In a
mass or a stress it sees the *amount*: a mixture then costs in full, and its stress fades with it.
"""

import numpy as np

from dolfinx_mcc.density.evaluator import Analysis
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.model.arrays import TINY, sum_by

# Each limit takes an adjoint solve, so further constraints have to share these.
_MOST_LIMITS = 8
# A response's weight is the exponential of its value times the first number, and of a sum of its
# earlier values times the second. That sum fades by the third.
_SHARPNESS, _MEMORY, _FADING = 2.0, 1.0, 0.95
# A few cases would take turns under a sharper weighting. Many points need it, by this factor.
_OF_MANY = 2.5


class ModelEvaluator:
    """The responses of each maximum and of each constraint are weighted into one function.

    The weights are those of Kreisselmeier and Steinhauser, with a memory. That makes the largest
    responses equal in the end, however soft the weighting is.
    """

    def __init__(self, model: Model) -> None:
        self.admissible, self.alpha = model.admissible, model.alpha
        self.stiffening = model.stiffening if model.num_products else np.ones(model.num_controls)
        self.is_stiffness, self.dimension = model.multiplies_derivatives, 2 + model.is_3d
        self._model, responses, rows = model, model.responses, model.responses.rows
        self._memory = np.zeros(len(responses))
        limits = np.unique(responses.names[responses.limits], return_inverse=True)[1] % _MOST_LIMITS
        self._group = np.append(responses.maximum, len(responses.prices) + limits)
        has_many = np.bincount(self._group) > _MOST_LIMITS
        self._is_pointwise = has_many[len(responses.prices) :]
        self._factors = np.where(has_many, _OF_MANY, 1.0)[self._group]
        # The model has turned each energy into the work of a load, with terms in `w·x`.
        self._is_in_energy = abs(model.mixed_hessian).sum(axis=0) > 0
        is_work = (rows.degrees == 2) & (rows.state_degrees == 1)
        self._is_energy = rows.has(is_work) & ~rows.has(rows.degrees > 2)
        self._energies = rows.only(self._is_energy[rows.row])
        self._others = rows.only(~self._is_energy[rows.row])

    def analyse(self, material: Floats, amount: Floats) -> Analysis | None:
        """The values and the gradients, or None if the equation is singular."""
        model, responses, count = self._model, self._model.responses, self._model.num_states
        if (at := evaluate(model, material)) is None:
            return None
        point = np.append(at.state, np.where(self._is_in_energy, material, amount))
        values, slopes = np.array([model.objective(point)]), model.objective.gradient(point)[None]
        by_amount = slopes[:, count:] * ~self._is_in_energy
        if responses:
            paid = np.append(at.state, amount)
            each = self._energies(at.point) + self._others(paid)
            each += responses.sums @ responses.maxima(each)
            largest, weights = self._weighted(each)
            values = np.append(values + responses.cost(each), largest)
            of_others = np.array([self._others.gradient(own, paid) for own in weights])
            of_all = of_others + [self._energies.gradient(own, at.point) for own in weights]
            of_all[:1] += slopes
            of_others[:1, count:] += by_amount
            slopes, by_amount = of_all, of_others[:, count:]
        by_material = np.array([at.reduced(slope) for slope in slopes]) - by_amount
        return Analysis(values, by_material, by_amount, self._is_pointwise)

    def _weighted(self, values: Floats) -> tuple[Floats, list[Floats]]:
        """Each limit's largest response. Then the weights for the objective and for each limit."""
        responses, group = self._model.responses, self._group
        most, count = np.full(group.max() + 1, -np.inf), len(responses.prices)
        np.maximum.at(most, group, values)
        sizes = np.append(np.abs(most[:count]) + TINY, 1 + np.maximum(most[count:], 0))
        sizes[: responses.num_magnitudes] = 1
        distances = np.maximum(values - most[group], -sizes[group]) / sizes[group]
        self._memory = _FADING * self._memory + _MEMORY * np.maximum(distances, -0.1)
        weights = np.exp(self._factors * (_SHARPNESS * distances + self._memory))
        weights /= sum_by(group, weights, 0)[group]
        of_limits = [
            responses.valid_weights(weights * ((group < count) | (group == own)), 0.0)
            for own in range(count, len(most))
        ]
        return most[count:], [responses.valid_weights(weights * (group < count)), *of_limits]
