"""The step of optimality criteria: each density grows with the root of its gain over its cost."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Responses, Sparse
from dolfinx_mcc.model.arrays import TINY, row_of, sum_by

_BISECTIONS = 20
# Weights are the exponential of the responses' values, and of what a fading sum keeps of those.
_SHARPNESS, _MEMORY, _FADING = 8.0, 2.0, 0.95


@dataclass(frozen=True, eq=False)
class Slopes:
    """What a unit of each density takes from a function, and what it adds. Neither is negative."""

    gains: Floats
    costs: Floats

    @classmethod
    def of(cls, gains: Floats, costs: Floats) -> "Slopes":
        """From gains of either sign. The costs keep theirs."""
        return cls(np.maximum(gains, 0), costs + np.maximum(-gains, 0))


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
        self._charges, self._weight = np.zeros((len(self._batches), len(span))), 0.0

    def reset(self) -> None:
        """Forget the prices."""
        self._charges[:], self._weight = 0.0, 0.0

    def step(
        self,
        density: Floats,
        bounds: tuple[Floats, Floats],
        objective: Slopes,
        limit: tuple[float, Slopes] | None = None,
    ) -> Floats:
        """The next densities. Any limit on the responses has its value and its slopes."""
        gains, costs = objective.gains + TINY, objective.costs

        def moved(charges: Floats, weight: float) -> Floats:
            total, gained = costs + charges, gains
            if limit:
                total, gained = total + weight * limit[1].costs, gains + weight * limit[1].gains
            ratio = (gained + np.maximum(-total, 0)) / (np.maximum(total, 0) + TINY)
            return np.clip(density * np.sqrt(ratio), *bounds)

        sizes = gains + np.abs(costs)
        if limit:
            (value, slopes), charges = limit, self._charges.sum(axis=0)
            unit = sizes.sum() / (np.sum(slopes.gains + np.abs(slopes.costs)) or 1)
            low, high = -12.0, 12.0
            for _ in range(_BISECTIONS):
                self._weight = unit * np.exp(middle := (low + high) / 2)
                new = moved(charges, self._weight)
                change = (new - density) @ (slopes.costs - slopes.gains * density / new)
                low, high = (middle, high) if value + change > 0 else (low, middle)
            sizes += self._weight * (slopes.gains + np.abs(slopes.costs))
        for charges, (batch, rows) in zip(self._charges, self._batches, strict=True):
            charges[:] = 0
            others, row = (
                self._charges.sum(axis=0),
                np.repeat(np.arange(len(batch)), np.diff(rows.indptr)),
            )
            values = rows @ moved(others, self._weight)
            limits = np.clip(values, *self._limits[:, batch])
            units = np.sign(values - limits) * sum_by(row, sizes[rows.indices], len(batch))
            units /= abs(rows).sum(axis=1) + TINY
            middle, stride = np.zeros(len(batch)), 20.0
            for _ in range(_BISECTIONS if units.any() else 0):
                charges[rows.indices] = (units * np.exp(middle))[row] * rows.data
                is_low = units * (rows @ moved(others + charges, self._weight) - limits) > 0
                middle += np.where(is_low, 1, -1) * (stride := stride / 2)
        return moved(self._charges.sum(axis=0), self._weight)


class Aggregate:
    """Weights for the largest responses, as in Kreisselmeier and Steinhauser's function.

    Their memory makes the largest ones equal in the end, however soft the function is.
    """

    def __init__(self, responses: Responses) -> None:
        self._responses, self._memory = responses, np.zeros(len(responses))
        self._group = np.append(responses.maximum, [len(responses.prices)] * len(responses))[
            : len(responses)
        ]

    def weights(self, values: Floats) -> tuple[Floats, Floats]:
        """Those for the objective, and those for the largest limit."""
        responses, limits = self._responses, self._responses.limits
        most = np.append(responses.maxima(values), np.max(values[limits], initial=-1.0))
        sizes = np.append(np.abs(most[:-1]) + TINY, 1 + max(most[-1], 0))
        sizes[: responses.num_magnitudes] = 1
        distances = np.maximum((values - most[self._group]) / sizes[self._group], -1)
        self._memory = _FADING * self._memory + _MEMORY * np.maximum(distances, -0.1)
        weights = np.exp(_SHARPNESS * distances + self._memory)
        of_limits = 0 * weights
        of_limits[limits] = weights[limits] / (weights[limits].sum() or 1.0)
        weights[limits] = 0
        of_limits[: limits.start] = weights[: limits.start]
        return responses.valid_weights(weights), responses.valid_weights(of_limits, 0.0)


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
