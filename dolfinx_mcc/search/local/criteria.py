"""The step of optimality criteria: each density grows with the root of its gain over its cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Responses, Sparse
from dolfinx_mcc.model.arrays import TINY, row_indices, row_of, sum_by

_BISECTIONS, _MOST_LIMITS = 20, 8
# A limit's greatest weight, beside the one that balances the objective. A peak among many may be a
# local minimum, as at a corner, and would then fill the whole domain. It is left to annealing.
HEAVIEST, _HEAVIEST_OF_MANY = 1e3, 3.0
# Weights are the exponential of the responses' values, and of what a fading sum keeps of those.
_SHARPNESS, _MEMORY, _FADING = 2.0, 1.0, 0.95


@dataclass(frozen=True, eq=False)
class Slopes:
    """What a unit of each density takes from a function, and what it adds. Neither is negative."""

    gains: Floats
    costs: Floats

    @classmethod
    def of(cls, gains: Floats, costs: Floats) -> "Slopes":
        """From gains of either sign. The costs keep theirs."""
        return cls(np.maximum(gains, 0), costs + np.maximum(-gains, 0))

    @property
    def sizes(self) -> Floats:
        """Both together."""
        return self.gains + np.abs(self.costs) + TINY

    def __add__(self, other: "Slopes") -> "Slopes":
        return Slopes(self.gains + other.gains, self.costs + other.costs)

    def __mul__(self, factor: float) -> "Slopes":
        return Slopes(factor * self.gains, factor * self.costs)


class Criteria:
    """Finds the prices of the constraints, one batch after another, from those of the last step.

    Args:
        admissible: The conditions on the control.
        soft: The control at a density of zero.
        span: What a density of one adds to it.
    """

    def __init__(self, admissible: AdmissibleSet, soft: Floats, span: Floats) -> None:
        limits = np.array([admissible.row_lower, admissible.row_upper]) - admissible.rows @ soft
        self._limits = limits + np.outer([-0.5, 0.5], admissible.row_slack)
        rows = sp.csr_array(admissible.rows @ sp.diags_array(span))
        self._batches = [(batch, rows[batch]) for batch in _disjoint(rows)]
        self._charges = np.zeros((len(self._batches), len(span)))
        self._weights: dict[int, float] = {}

    def step(
        self,
        density: Floats,
        bounds: tuple[Floats, Floats],
        objective: Slopes,
        limits: Sequence[tuple[float, Slopes, float]],
    ) -> Floats:
        """The next densities, for some limits with their values, slopes and greatest weights."""

        def moved(slopes: Slopes, charges: Floats) -> Floats:
            total = slopes.costs + charges
            ratio = (slopes.gains + TINY + np.maximum(-total, 0)) / (np.maximum(total, 0) + TINY)
            return np.clip(density * np.sqrt(ratio), *bounds)

        def without(left_out: int) -> Slopes:
            others = (
                slopes * self._weights.get(k, 0.0)
                for k, (_, slopes, _) in enumerate(limits)
                if k != left_out
            )
            return sum(others, objective)

        for index, (value, slopes, heaviest) in enumerate(limits):
            others, charges = without(index), self._charges.sum(axis=0)
            unit = (density @ objective.sizes) / (density @ slopes.sizes + TINY)
            low, high = -12.0, np.log(heaviest)
            for _ in range(_BISECTIONS):
                self._weights[index] = unit * np.exp(middle := (low + high) / 2)
                new = moved(others + slopes * self._weights[index], charges)
                change = (new - density) @ (slopes.costs - slopes.gains * density / new)
                low, high = (middle, high) if value + change > 0 else (low, middle)
        whole = without(-1)
        for charges, (batch, rows) in zip(self._charges, self._batches, strict=True):
            charges[:] = 0
            rest, row = self._charges.sum(axis=0), row_indices(rows)
            values = rows @ moved(whole, rest)
            nearest = np.clip(values, *self._limits[:, batch])
            units = np.sign(values - nearest) * sum_by(row, whole.sizes[rows.indices], len(batch))
            units /= abs(rows).sum(axis=1) + TINY
            exponents, stride = np.zeros(len(batch)), 20.0
            for _ in range(_BISECTIONS if units.any() else 0):
                charges[rows.indices] = (units * np.exp(exponents))[row] * rows.data
                is_low = units * (rows @ moved(whole, rest + charges) - nearest) > 0
                exponents += np.where(is_low, 1, -1) * (stride := stride / 2)
        return moved(whole, self._charges.sum(axis=0))


class Aggregates:
    """Weights for the largest responses of each maximum and of each constraint.

    They are those of Kreisselmeier and Steinhauser's function, with a memory. That makes the
    largest responses equal in the end, however soft the function is.
    """

    def __init__(self, responses: Responses) -> None:
        self._responses, self._memory = responses, np.zeros(len(responses))
        # Each constraint takes an adjoint solve, so many have to share one.
        limits = np.unique(responses.names[responses.limits], return_inverse=True)[1] % _MOST_LIMITS
        self._group = np.append(responses.maximum, len(responses.prices) + limits)

    def weights(self, values: Floats) -> tuple[Floats, list[tuple[float, Floats, float]]]:
        """The responses' weights in the objective.

        Then each constraint's largest value, weights and cap.
        """
        responses, group, count = self._responses, self._group, len(self._responses.prices)
        most = np.full(group.max() + 1, -np.inf)
        np.maximum.at(most, group, values)
        sizes = np.append(np.abs(most[:count]) + TINY, 1 + np.maximum(most[count:], 0))
        sizes[: responses.num_magnitudes] = 1
        distances = np.maximum((values - most[group]) / sizes[group], -1)
        self._memory = _FADING * self._memory + _MEMORY * np.maximum(distances, -0.1)
        weights = np.exp(_SHARPNESS * distances + self._memory)
        weights /= sum_by(group, weights, 0)[group]
        limits = []
        for k in range(count, len(most)):
            own = responses.valid_weights(weights * ((group < count) | (group == k)), 0.0)
            limits.append(
                (
                    float(most[k]),
                    own,
                    _HEAVIEST_OF_MANY if np.sum(group == k) > _MOST_LIMITS else HEAVIEST,
                )
            )
        return responses.valid_weights(weights * (group < count)), limits


def _disjoint(rows: Sparse) -> list[Ints]:
    """Batches of rows, in each of which no two share a control."""
    taken, labels = [0] * rows.shape[1], np.zeros(rows.shape[0], dtype=int)
    for row in range(rows.shape[0]):
        own, used = row_of(rows, row)[0].tolist(), 0
        for control in own:
            used |= taken[control]
        labels[row] = (free := ~used & (used + 1)).bit_length()
        for control in own:
            taken[control] |= free
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
