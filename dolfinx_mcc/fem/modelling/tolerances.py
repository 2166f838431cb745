"""By how much a design may exceed a limit. Each row has a scale of its own.

The model takes the numbers from its polynomials, and the judge from DOLFINx's values.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_mcc.model import Floats

# A limit may be exceeded by the first fraction of itself, and by the second of all that cancels.
TOLERANCE, ROUNDING = 1e-8, 1e-13
# A limit this near to the value at the origin, beside a typical change of it, sets no scale.
_NEGLIGIBLE = 1e-6
# A typical change counts as at least this much of the sensitivity, since it may vanish by chance.
_LEAST_CHANGE = 1e-3


@dataclass(frozen=True, eq=False)
class Scales:
    """The sizes that set the tolerance of each row of a quantity.

    Attributes:
        at_origin: The row's value at the origins of the state and the control, which hold any
            offset.
        typical: The row's value for a mixture of the controls.
        sensitivity: There, the sum of its slopes' magnitudes, each times the size of its variable.
    """

    at_origin: Floats
    typical: Floats
    sensitivity: Floats

    @property
    def change(self) -> Floats:
        """How far the control typically moves the value."""
        return np.maximum(np.abs(self.typical - self.at_origin), _LEAST_CHANGE * self.sensitivity)

    def size(self, limit: float) -> Floats:
        """How far a limit is from the value at the origin, or else that change."""
        distance = np.abs(limit - self.at_origin)
        return np.where(distance > _NEGLIGIBLE * self.change, distance, self.change)

    def tolerance(self, limit: float) -> Floats:
        """By how much a limit may be exceeded."""
        cancelling = self.sensitivity + np.abs(self.at_origin) + abs(limit)
        return (
            TOLERANCE * np.minimum(self.size(limit), abs(limit) or np.inf) + ROUNDING * cancelling
        )
