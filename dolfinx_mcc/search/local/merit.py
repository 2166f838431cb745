"""How local solvers weigh the responses.

`Merit` is Rockafellar's augmented Lagrangian for the limits, and Moreau's envelope for the maxima.
Both are smooth, and exact at the right multipliers. Without responses it is the objective.
"""

import numpy as np

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Floats, Ints, Responses
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.search.local.merit_kernel import Penalties, augmented


class Merit:
    """The function, with its present multipliers.

    Attributes:
        size: The size of the objective.
        penalty: For an objective and for responses of unit size.
    """

    def __init__(self, responses: Responses, size: float, penalty: float) -> None:
        self._responses, self.size, self.penalty = responses, size or 1.0, penalty
        self._multipliers = np.zeros(len(responses))
        self._multipliers[: responses.starts[-1]] = 1 / np.diff(responses.starts)[responses.maximum]

    def __call__(self, at: Evaluation) -> float:
        """The merit function's value, without the total variation."""
        if not self._responses:
            return at.smooth_value
        return at.model.objective(at.point) + self._evaluated(at)[0]

    def with_variation(self, at: Evaluation) -> float:
        """The merit function's value, with the total variation."""
        return self(at) + at.model.alpha * at.model.variation(at.control)

    def gradient(self, at: Evaluation) -> Floats:
        """The merit function's gradient in the control."""
        return at.reduced(self.slope(at)) if self._responses else at.gradient

    def slope(self, at: Evaluation) -> Floats:
        """The merit function's gradient in `(x, w)`."""
        weights = self._responses.valid_weights(self._evaluated(at)[1])
        return at.model.objective.gradient(at.point) + self._responses.rows.gradient(
            weights, at.point
        )

    def update(self, at: Evaluation, fraction: float = 1.0) -> float:
        """Take a part of the multipliers' step, and return the length of the whole."""
        if not self._responses:
            return 0.0
        step = self._evaluated(at)[1] - self._multipliers
        self._multipliers += fraction * step
        step[self._responses.limits] /= self.size
        return largest(step) / self.penalty

    def penalties(self, part: Responses, index: Ints) -> Penalties:
        """The kernel's data, for the part that has these responses."""
        penalties = np.full(len(part), self.penalty / self.size)
        penalties[: 2 * part.num_magnitudes] = self.penalty
        penalties[part.limits] = self.penalty * self.size
        sums = part.sums.tocsc()
        by_maximum = sums.indptr.astype(np.int64), sums.indices.astype(np.int64), sums.data
        multipliers = self._multipliers[index]
        return Penalties(
            part.starts, part.prices, *by_maximum, part.tolerance, multipliers, penalties
        )

    def _evaluated(self, at: Evaluation) -> tuple[float, Floats]:
        """What the responses add, and the next multipliers."""
        responses = self._responses
        values = np.tile(responses.rows(at.point) + at.doubts, (3, 1))
        return augmented(self.penalties(responses, np.arange(len(responses))), values)[0], values[2]
