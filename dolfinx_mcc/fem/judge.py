"""Whether a design keeps its limits, by DOLFINx's values of the user's own expressions.

No polynomial of the model has a say: its terms may cancel where the user's do not.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.modelling.export import Discrete
from dolfinx_mcc.fem.modelling.tolerances import Scales
from dolfinx_mcc.model import Floats

# The values of all degrees of freedom, and of all sites.
type Point = tuple[Floats, Floats]

# Relative steps: one that shows the slopes, and one that stands for the rounding of a design.
_SMALL, _NOISE = 2.0**-30, 2.0**-44
_DIRECTIONS = 6
# The judge measures the scales anew, and must not refuse what the model's tolerances have let in.
_LENIENCY = 2.0


class Breach(NamedTuple):
    """A constraint's value that is beyond one of its limits."""

    number: int
    value: float
    limit: float

    def __str__(self) -> str:
        side = "below its lower" if self.value < self.limit else "above its upper"
        return (
            f"constraint {self.number} has the value {self.value:.10g}, which is "
            f"{abs(self.value - self.limit):.4g} {side} limit of {self.limit:.10g}"
        )


class Judge:
    """Judges designs of a problem with its present data. All methods are collective.

    Args:
        problem: The assembled problem.
        numbers: For the place of each quantity of a constraint, that constraint's number.
        stated: The user's forms.
        smooth: Forms that agree with the user's on the levels, and have a meaning between two
            levels.
        typical: Gives a mixture of the controls, and its state.
    """

    def __init__(
        self,
        problem: Discrete,
        numbers: dict[int, int],
        stated: PlainForms,
        smooth: PlainForms,
        typical: Callable[[], Point],
    ) -> None:
        self._problem, self._numbers, self._typical = problem, numbers, cache(typical)
        self._stated, self._smooth = stated, smooth

    def breach(self, point: Point, *, is_strict: bool = False) -> Breach | None:
        """The first limit that a design exceeds by more than its tolerance, or if strict at all."""
        agree = self._stated.team.agree
        for place, number in self._numbers.items():
            values = _values(self._stated, place, point)
            for sign, limit in zip((-1, 1), self._problem.limits[:, number], strict=True):
                excess = np.nan_to_num(sign * (values - limit), nan=-np.inf)
                if not is_strict and agree(bool(np.any(excess > 0))):
                    excess -= self._tolerance(place, limit, point, len(excess))
                breach = Breach(number, float(values[np.argmax(excess)]), float(limit))
                if found := agree(breach if np.any(excess > 0) else None):
                    return found
        return None

    def nearest_values(self, point: Point) -> list[float]:
        """For each constraint, the one of its values that has the least room."""
        self._stated.move_to(*point)
        return self._stated.nearest_values(self._problem.limits)

    def _tolerance(self, place: int, limit: float, point: Point, size: int) -> Floats:
        places, entries = self._problem.forms.constraint_entries
        if len(rows := np.flatnonzero(places == place)):
            # A limit that is linear in the control lists each of its distinct rows once.
            slack = np.full(size, np.inf)
            slack[entries[rows]] = self._problem.admissible.row_slack[rows]
            return _LENIENCY * slack
        state, control = point
        reach = self._problem.forms.largest_nearby(state), 0 * control
        noise = _change(self._stated, place, point, reach, _NOISE)
        return np.nan_to_num(_LENIENCY * self._scales(place).tolerance(limit) + noise)

    def _scales(self, place: int) -> Scales:
        origin, typical, forms = self._problem.anchor, self._typical(), self._problem.forms
        reach = forms.largest_nearby(typical[0] - origin[0]), np.abs(typical[1] - origin[1])
        at_origin, at_typical = (_values(self._smooth, place, point) for point in (origin, typical))
        return Scales(
            at_origin, at_typical, _change(self._smooth, place, typical, reach, _SMALL) / _SMALL
        )


def _change(plain: PlainForms, place: int, point: Point, reach: Point, step: float) -> Floats:
    """The most that a quantity's values change if all variables move by a part of their reach."""
    generator, values, changes = np.random.default_rng(0), _values(plain, place, point), []
    for number in range(_DIRECTIONS):
        state, control = (
            start + step * size * (generator.choice([-1, 1], len(size)) if number else 1)
            for start, size in zip(point, reach, strict=True)
        )
        changes.append(_values(plain, place, (state, control)) - values)
    return np.abs(changes).max(axis=0)


def _values(plain: PlainForms, place: int, point: Point) -> Floats:
    plain.move_to(*point)
    return plain.quantity(place)
