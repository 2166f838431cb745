"""How a model's unknowns stand for the user's."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mcc.model.admissible import AdmissibleSet
from dolfinx_mcc.model.arrays import Floats
from dolfinx_mcc.model.box import Box


@dataclass(frozen=True, eq=False)
class Frame:
    """The user's states are `unit·(x + origin)`, and the user's controls are `w + control_origin`.

    Attributes:
        origin: Takes any large offset out of the states.
        unit: Powers of two that give all states about one size.
        equation_unit: What the user's equations were divided by.
        control_origin: Where the equation is softest, if the terms in `w` would cancel there.
        admissible: With such an origin, the conditions in the user's values.
    """

    origin: Floats | float = 0.0
    unit: Floats | float = 1.0
    equation_unit: Floats | float = 1.0
    control_origin: float = 0.0
    admissible: AdmissibleSet | None = None

    def stated_state(self, state: Floats) -> Floats:
        """A state in the user's values."""
        return self.unit * (state + self.origin)

    def stated_control(self, control: Floats) -> Floats:
        """A control within the bounds in the user's values. Bounds and levels come back exactly."""
        if (stated := self.admissible) is None:
            return control
        if (listed := stated.levels.listed) is not None:
            return np.interp(control, listed - self.control_origin, listed)
        values = np.clip(control + self.control_origin, stated.lower, stated.upper)
        for end in (stated.lower, stated.upper):
            values = np.where(control == end - self.control_origin, end, values)
        return values

    def own_control(self, control: Floats) -> Floats:
        """A user's control in the model's values."""
        return control - self.control_origin

    def stated_box(self, box: Box) -> Box:
        """A box in the user's values, with its states rounded outward."""
        moved = box.shifted(self.origin)
        controls = map(self.stated_control, (box.control_lower, box.control_upper))
        return Box(self.unit * moved.state_lower, self.unit * moved.state_upper, *controls)

    def own_box(self, box: Box) -> Box:
        """The inverse of `stated_box`."""
        controls = map(self.own_control, (box.control_lower, box.control_upper))
        scaled = Box(box.state_lower / self.unit, box.state_upper / self.unit, *controls)
        return scaled.shifted(-self.origin)

    def shifted(self, origin: Floats) -> "Frame":
        """The frame with the states counted from these values of the present ones."""
        return replace(self, origin=self.origin + origin)

    def scaled(self, unit: Floats, equation_unit: Floats) -> "Frame":
        """The frame with states and equations in these multiples of the present units."""
        return replace(
            self,
            origin=self.origin / unit,
            unit=self.unit * unit,
            equation_unit=self.equation_unit * equation_unit,
        )
