"""The free controls of a box, written as switches: `w = middle + Σ radius·σ` with `|σ| ≤ 1`."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import Box, Floats, Ints, Levels, Model, Sparse
from dolfinx_mcc.model.arrays import largest, sum_by
from dolfinx_mcc.model.rounding import SHORT_EXPRESSION, of_operations
from dolfinx_mcc.settings import settings


@dataclass(frozen=True, eq=False)
class Switches:
    """An integer control is a staircase, with one switch `σ = ±1` for each `w ≥ level`.

    A continuous control has one switch that takes any value between. Each switch has a name that
    is the same in all boxes. The name 0 stands for the constant 1.

    Attributes:
        control: The control of each switch.
        step: Which of its control's steps it is, from the lower bound of the model.
        radius: Half of what each switch adds to its control.
        middle: The control at `σ = 0`.
        first_level: For each control, the position of the level at which its first step is on.
        positions: The positions, among the levels, of the box's lower and upper bounds.
        levels: The levels of a discrete control.
        are_integer: Whether the controls are.
        are_binary: Whether `σ² = 1`.
        rows: By name: the switch's place from 1, or 0 if the box has fixed it.
        signs: By name: 1, or the value of a fixed switch.
    """

    control: Ints
    step: Ints
    radius: Floats
    middle: Floats
    first_level: Floats
    positions: tuple[Floats, Floats]
    levels: Levels
    are_integer: bool
    are_binary: bool
    rows: Ints
    signs: Floats

    @classmethod
    def of(cls, model: Model, box: Box) -> Self:
        """The switches of a box."""
        admissible, middle = model.admissible, box.control_centre
        are_binary = has_staircases(model)
        levels = admissible.levels
        first, lowest, highest = map(
            levels.position, (admissible.lower, box.control_lower, box.control_upper)
        )
        if are_binary:
            stairs = first[:, None] + 1 + np.arange(steps_per_control(model))
            is_on = stairs <= lowest[:, None]
            is_free = ~is_on & (stairs <= highest[:, None])
        else:
            is_free = box.control_width[:, None] > 0
            is_on = (middle >= admissible.centre)[:, None]
        control, step = np.nonzero(is_free)
        if are_binary:
            radius = (levels.at(stairs[is_free]) - levels.at(stairs[is_free] - 1)) / 2
        else:
            radius = (
                box.control_width[control] / 2 + SHORT_EXPRESSION * box.control_magnitude[control]
            )
        rows = np.append(0, np.cumsum(is_free) * is_free.ravel())
        signs = np.append(1.0, np.where(is_free | is_on, 1.0, -1.0))
        return cls(
            control,
            step,
            radius,
            middle,
            first + 1,
            (lowest, highest),
            levels,
            admissible.integer,
            are_binary,
            rows,
            signs,
        )

    @property
    def size(self) -> int:
        """The number of free switches."""
        return len(self.control)

    @property
    def steps_per_control(self) -> int:
        """How many names each control has."""
        return (len(self.rows) - 1) // len(self.middle)

    @property
    def names(self) -> Ints:
        """The name of each free switch."""
        return self.name(self.control, self.step)

    def name(self, control: Ints, step: Ints) -> Ints:
        """The names of some steps of some controls."""
        return 1 + control * self.steps_per_control + step

    def members(self, counts: Ints) -> tuple[Ints, Ints]:
        """If each control has so many items in a list: those of each switch, and their switches."""
        starts, own = np.cumsum(counts) - counts, counts[self.control]
        owner = np.repeat(np.arange(self.size), own)
        before = np.cumsum(own) - own
        return starts[self.control][owner] + np.arange(len(owner)) - before[owner], owner

    @property
    def reach(self) -> Floats:
        """How far each control can be from its middle."""
        return sum_by(self.control, self.radius, len(self.middle))

    @property
    def drift(self) -> Floats:
        """How far rounding may have left each control of a staircase from its listed levels."""
        is_exact = not self.are_binary or self.levels.listed is None
        return (0.0 if is_exact else of_operations(2)) * (np.abs(self.middle) + self.reach)

    def controls(self, sigma: Floats) -> Floats:
        """The control for some values of the switches, or a row for each column of them."""
        return (self.matrix @ sigma).T + self.middle

    def control_bounds(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """The bounds on the controls that follow from ranges of the switches, or NaN for none."""
        lower, upper = np.full((2, len(self.middle)), np.nan)
        if self.are_binary:
            level = self.first_level[self.control] + self.step
            np.fmax.at(lower, self.control[least > -1], level[least > -1])
            np.fmin.at(upper, self.control[most < 1], level[most < 1] - 1)
            return self.levels.at(lower), self.levels.at(upper)
        middle = self.middle[self.control]
        perturbation = SHORT_EXPRESSION * (np.abs(middle) + self.radius)
        lower[self.control] = middle + least * self.radius - perturbation
        upper[self.control] = middle + most * self.radius + perturbation
        return (
            (self.levels.ceil(lower), self.levels.floor(upper))
            if self.are_integer
            else (lower, upper)
        )

    @property
    def matrix(self) -> Sparse:
        """The matrix that maps `σ` to `w − middle`."""
        places = self.control, np.arange(self.size)
        return sp.csr_array((self.radius, places), shape=(len(self.middle), self.size))


def steps_per_control(model: Model) -> int:
    """The most switches that a control of this model has."""
    return max(int(_most_steps(model)), 1) if has_staircases(model) else 1


def has_staircases(model: Model) -> bool:
    """Whether all switches of a model are binary."""
    return model.admissible.integer and _most_steps(model) <= settings().most_staircase_steps


def _most_steps(model: Model) -> float:
    admissible = model.admissible
    return largest(admissible.levels.distance(admissible.lower, admissible.upper))


def extents(model: Model) -> Floats:
    """For how many switches each control counts in all scales.

    A continuous one has a cone for each product, and those bind only if each is of unit size.
    """
    products = np.bincount(model.product_control, minlength=model.num_controls)
    return np.ones(len(products)) if has_staircases(model) else np.maximum(products / 16, 1)
