"""The gap at which a search ends."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_mcc.model import Model
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.search.incumbent import Design


@dataclass(frozen=True)
class Target:
    """How far apart the bounds may be.

    Attributes:
        relative: As a fraction of the upper bound.
        absolute: In the objective's units, or None if the user gave none.
        noise: An objective below this cannot be told from zero. No relative gap can be proved
            there, so this serves as the absolute one.
    """

    relative: float
    absolute: float | None = None
    noise: float = 0.0

    def sized_by(self, model: Model, design: Design | None) -> Self:
        """This target, with the noise of an objective whose terms are as large as at a design."""
        admissible = model.admissible
        control = np.maximum(np.abs(admissible.lower), np.abs(admissible.upper))
        state = np.zeros(model.num_states) if design is None else design.state
        point = np.concatenate([state, control])
        jump = largest(admissible.upper - admissible.lower) * largest(model.variation.weight)
        size = model.objective.size(point) + model.alpha * jump
        return replace(
            self, noise=1e-10 * size + 1e-14 * model.objective.term_size(np.abs(point)) + 1e-150
        )

    def allowed(self, upper: float) -> float:
        """The largest difference between the bounds that meets the target."""
        if self.absolute is None:
            return 2 * self.noise if abs(upper) <= self.noise else self.relative * abs(upper)
        return max(self.relative * abs(upper), self.absolute)

    def cutoff(self, upper: float) -> float:
        """No control at or above this value needs to be found."""
        return upper - 0.999 * self.allowed(upper) if upper < np.inf else upper


def relative_gap(lower: float, upper: float) -> float:
    """`(upper − lower)/|upper|`: zero for equal bounds, and infinite where it has no value."""
    if lower == upper:
        return 0.0
    return (upper - lower) / abs(upper) if 0 < abs(upper) < np.inf else np.inf
