"""Many responses as one smooth function of each group."""

import numpy as np

from dolfinx_mcc.model import Floats, Ints, Mask
from dolfinx_mcc.model.arrays import TINY, sum_by

# A response's weight is the exponential of its value times the first number, and of a sum of its
# earlier values times the second. That sum fades by the third.
_SHARPNESS, _MEMORY, _FADING = 2.0, 1.0, 0.95
# A few cases would take turns under a sharper weighting. Beyond so many, it takes this factor.
_FEW, _OF_MANY = 8, 2.5


class Weights:
    """Those of Kreisselmeier and Steinhauser, with a memory.

    That makes the largest responses equal in the end, however soft the weighting is.

    Args:
        group: The number of each response's group.
        is_relative: Whether each group is measured by its largest value, or else in its own unit.
    """

    def __init__(self, group: Ints, is_relative: Mask) -> None:
        self._group, self._is_relative, self._memory = group, is_relative, np.zeros(len(group))
        self.has_many = np.bincount(group) > _FEW

    def forget(self) -> None:
        """Begin a new run."""
        self._memory[:] = 0

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """Each group's largest response, and weights that add up to one over each."""
        group, most = self._group, np.full(len(self.has_many), -np.inf)
        np.maximum.at(most, group, values)
        sizes = np.where(self._is_relative, np.abs(most) + TINY, 1 + np.maximum(most, 0))[group]
        distances = np.maximum(values - most[group], -sizes) / sizes
        self._memory = _FADING * self._memory + _MEMORY * np.maximum(distances, -0.1)
        factors = np.where(self.has_many, _OF_MANY, 1.0)[group]
        weights = np.exp(factors * (_SHARPNESS * distances + self._memory))
        return most, weights / sum_by(group, weights, 0)[group]
