"""Sets that hold states and controls: boxes of bounds, and ellipsoids."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_mcc.model.arrays import TINY, Floats, Ints, largest


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on the states and controls. Boxes share arrays, so none is changed in place."""

    state_lower: Floats
    state_upper: Floats
    control_lower: Floats
    control_upper: Floats

    @property
    def is_empty(self) -> bool:
        """Whether some pair of bounds has crossed."""
        return bool((self.state_width < 0).any() or (self.control_width < 0).any())

    @property
    def has_states(self) -> bool:
        """Whether all states are bounded."""
        return bool(np.all(np.isfinite(self.state_width)))

    @property
    def state_width(self) -> Floats:
        """Upper minus lower state bounds."""
        return self.state_upper - self.state_lower

    @property
    def control_width(self) -> Floats:
        """Upper minus lower control bounds."""
        return self.control_upper - self.control_lower

    @property
    def state_centre(self) -> Floats:
        """Midpoints of the state bounds."""
        return (self.state_lower + self.state_upper) / 2

    @property
    def control_centre(self) -> Floats:
        """Midpoints of the control bounds."""
        return (self.control_lower + self.control_upper) / 2

    @property
    def state_magnitude(self) -> Floats:
        """The largest absolute value of each state."""
        return np.maximum(np.abs(self.state_lower), np.abs(self.state_upper))

    @property
    def control_magnitude(self) -> Floats:
        """The largest absolute value of each control."""
        return np.maximum(np.abs(self.control_lower), np.abs(self.control_upper))

    def holds_states_of(self, other: "Box") -> bool:
        """Whether the other box's state bounds lie within these."""
        inside = (self.state_lower <= other.state_lower) & (other.state_upper <= self.state_upper)
        return bool(inside.all())

    def with_states(self, index: Ints | slice, lower: Floats, upper: Floats) -> Self:
        """Intersect the bounds of the indexed states with new ones. A NaN changes nothing."""
        state_lower, state_upper = self.state_lower.copy(), self.state_upper.copy()
        state_lower[index] = np.fmax(state_lower[index], lower)
        state_upper[index] = np.fmin(state_upper[index], upper)
        return replace(self, state_lower=state_lower, state_upper=state_upper)

    def with_controls(self, lower: Floats, upper: Floats) -> Self:
        """Intersect the control bounds with new ones. A NaN changes nothing."""
        return replace(
            self,
            control_lower=np.fmax(self.control_lower, lower),
            control_upper=np.fmin(self.control_upper, upper),
        )

    def without_state(self) -> "Box":
        """The box for a model without a state."""
        return Box(np.ones(1), np.ones(1), self.control_lower, self.control_upper)

    def shifted(self, offset: Floats | float) -> Self:
        """The box with an offset added to its states, rounded outward."""
        lower, upper, is_exact = self.state_lower + offset, self.state_upper + offset, offset == 0
        return replace(
            self,
            state_lower=np.where(is_exact, lower, np.nextafter(lower, -np.inf)),
            state_upper=np.where(is_exact, upper, np.nextafter(upper, np.inf)),
        )

    def state_scale(self, index: Ints) -> float:
        """The size of the indexed states, to which tolerances are relative."""
        return max(largest(self.state_magnitude[index]), TINY)

    def gain_over(self, wider: "Box", index: Ints) -> float:
        """The longest move of an indexed state bound, relative to the size of those states."""
        move = max(
            largest(self.state_lower[index] - wider.state_lower[index]),
            largest(self.state_upper[index] - wider.state_upper[index]),
        )
        return move / wider.state_scale(index)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The points `v = (x, w)` with `½‖v − centre‖²_Q ≤ level`."""

    centre: Floats
    level: float
