"""The precedence of a casting, in which each cell has one supporter."""

from functools import cached_property

import numpy as np

from dolfinx_mcc.model.arrays import Floats, selection, sum_by
from dolfinx_mcc.model.precedence import Precedence
from dolfinx_mcc.model.rule import Link

# The steepness of a column's ramp, and the range of its top beside its length.
_STEEPNESS, _RANGE = 3.0, 1.4


class Columns(Precedence):
    """A *column* is the cells behind one cell and ahead of it. Where it forks, branches share."""

    def link(self, densities: Floats) -> Link:
        """Each column's material settles at its foot, as in Gersborg and Andreasen's heights.

        A running maximum would allow a grey column, which is stiff in shear and cannot be rounded.
        """
        shares, depths, lengths = self._shape
        own = densities[self.parts, None]
        sums = self._behind(own, 1.0) + self._ahead(own, shares) - own
        ramp = np.tanh(_STEEPNESS * (_RANGE * (sums / lengths - 0.5) + 0.5 - depths / lengths))
        slopes = _STEEPNESS * _RANGE * (1 - ramp**2) / (2 * lengths)

        def adjoint(rows: Floats) -> Floats:
            own = (rows / self._counts).T[self.parts] * slopes
            found = self._ahead(own, 1.0) + self._behind(own, shares) - own
            return found.T @ selection(self.parts, len(densities))

        return sum_by(self.parts, (1 + ramp[:, 0]) / 2, len(densities)) / self._counts, adjoint

    @cached_property
    def _shape(self) -> tuple[Floats, Floats, Floats]:
        """Each branch's share, and each cell's depth and its column's length, in cells."""
        shares, ones = 1 / np.bincount(self.supporters[:, 0])[self.supporters], self.parts * 0.0 + 1
        depths = self._behind(ones[:, None], 1.0) - 0.5
        return shares, depths, depths + self._ahead(ones[:, None], shares) - 0.5

    def _behind(self, values: Floats, weights: Floats | float) -> Floats:
        """Sums from the foot to each cell. The transpose of `_ahead`."""
        sums, weights = values.copy(), np.broadcast_to(weights, self.supporters.shape)
        for layer in self.layers:
            sums[self.needy[layer]] += weights[layer] * sums[self.supporters[layer, 0]]
        return sums

    def _ahead(self, values: Floats, weights: Floats | float) -> Floats:
        sums, weights = values.copy(), np.broadcast_to(weights, self.supporters.shape)
        for layer in reversed(self.layers):
            np.add.at(sums, self.supporters[layer, 0], weights[layer] * sums[self.needy[layer]])
        return sums
