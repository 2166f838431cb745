"""The gap at which a search ends."""

from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, Context

import numpy as np

from dolfinx_mcc.search.incumbent import Design


@dataclass(frozen=True)
class Target:
    """How far apart the bounds may be.

    Attributes:
        relative: As a fraction of the upper bound.
        absolute: In the objective's units, or None if the user gave none.
        given: The objective of a design whose own gap should be met, as long as it can be.
    """

    relative: float
    absolute: float | None = None
    given: float | None = None

    def allowed(self, best: Design | None) -> float:
        """The largest difference between the bounds that meets the target."""
        if best is None:
            return 0.0
        upper = abs(best.value)
        # No relative gap can be proved for an objective that cannot be told from zero.
        if self.absolute is None and upper <= best.noise:
            return best.resolution
        allowed = max(self.relative * upper, self.absolute or 0.0)
        if self.given is None:
            return allowed
        left = max(self.relative * abs(self.given), self.absolute or 0.0) - (
            self.given - best.value
        )
        return min(left, allowed) if left > allowed / 100 else allowed

    def cutoff(self, best: Design | None) -> float:
        """No control at or above this value needs to be found. It falls with the best value."""
        if best is None:
            return np.inf
        capped = replace(self, relative=min(self.relative, 1.0))
        # The user's own forms may move a value that is all noise by a good part of what is allowed.
        return best.value - (0.999 if abs(best.value) > best.noise else 0.9) * capped.allowed(best)


def relative_gap(lower: float, upper: float) -> float:
    """`(upper − lower)/|upper|`: zero for equal bounds, and infinite where it has no value."""
    if lower == upper:
        return 0.0
    return (upper - lower) / abs(upper) if 0 < abs(upper) < np.inf else np.inf


def rounded_down(bound: float) -> str:
    """A lower bound in eight digits that are a lower bound too."""
    return f"{float(Context(8, ROUND_FLOOR).create_decimal(repr(float(bound)))):.8g}"
