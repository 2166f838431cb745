"""An evaluator with eigenvalues, on top of either one for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_mcc.density.evaluator import Analysis, Evaluator, Trial
from dolfinx_mcc.equation.pencil import Eigensolver, Modes, Pencil
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.admissible import FEASIBILITY_TOLERANCE
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.spectral.cuts import Cut

# So many modes are followed.
NUM_MODES = 4
# Each weighs by the first eigenvalue over its own, to this power, so equal ones can pass.
POWER = 40.0
# The stiffness keeps this part of the amount, as Pedersen's does. A thin mixture then has no mode.
_FLOOR = 0.02
# From run to run, the aim of a limit moves by at most this factor.
_STEP_OF_AIM = 1.03


@dataclass(frozen=True, eq=False)
class Vibrating[T: Trial]:
    """A design with the modes of each pencil."""

    rest: T
    pencils: Sequence[Pencil]
    modes: Sequence[Modes]

    @property
    def control(self) -> Floats:
        """The design."""
        return self.rest.control

    @property
    def value(self) -> float:
        """The objective."""
        pairs = zip(self.pencils, self.modes, strict=True)
        return self.rest.value - sum(
            pencil.factor * float(modes.values[0]) for pencil, modes in pairs
        )

    @property
    def rank(self) -> tuple[float, float]:
        """By how much it exceeds the limits, and then its value."""
        return max(self.rest.rank[0], *map(shortfall, self.pencils, self.modes)), self.value

    @cached_property
    def gradient(self) -> Floats:
        """That of the objective."""
        found = self.rest.gradient.copy()
        for pencil, modes in zip(self.pencils, self.modes, strict=True):
            found -= pencil.factor * _slopes(pencil, modes, POWER).sum(axis=0)
        return found


class SpectralEvaluator[T: Trial]:
    """For the leading rank.

    Args:
        rest: The problem without its eigenvalues.
        pencils: Those.
        origin: The user's value of the rest's control zero.
        has_states: Whether the rest has any of the user's.

    Attributes:
        power: That of the modes' weights.
        aims: For each pencil, how far above its limit analyses aim, since rounding costs.
        modes: Those of the last analysis.
    """

    def __init__(
        self, rest: Evaluator[T], pencils: Sequence[Pencil], origin: float, *, has_states: bool
    ) -> None:
        self.rest, self.pencils, self.origin, self.has_states = rest, pencils, origin, has_states
        self._solvers = [Eigensolver(pencil) for pencil in pencils]
        self.admissible, self.volumes, self.alpha = rest.admissible, rest.volumes, rest.alpha
        self.fines, self.dimension = rest.fines, rest.dimension
        noise = np.random.default_rng(0).normal
        energies = sum(
            each.stiffness.form(noise(size=each.stiffness.base.shape[0]))[1:] for each in pencils
        )
        self.stiffening = (
            rest.stiffening if has_states else np.where(np.less(energies, 0), -1.0, 1.0)
        )
        self.is_stiffness = rest.is_stiffness or bool(np.any(energies))
        self.has_limits = rest.has_limits or any(each.limit > -np.inf for each in pencils)
        # A limit is met by more or less material, which only the rounding of a dear design tries.
        self.is_dear = rest.is_dear or self.has_limits
        self.power, self.aims = POWER, np.zeros(len(pencils))
        self.modes: list[Modes] = []
        self._last: Vibrating[T] | None = None

    def begin(self) -> None:
        """Forget the last run, but for what rounding has cost its limits."""
        self.rest.begin()
        if self._last:
            lacks = [
                (p.limit - m.values[0]) / (abs(p.limit) + TINY) if p.limit > -np.inf else 0.0
                for p, m in zip(self.pencils, self._last.modes, strict=True)
            ]
            self.aims = np.maximum(
                self.aims + np.clip(lacks, 1 - _STEP_OF_AIM, _STEP_OF_AIM - 1), 0
            )
        self._last = None

    def evaluate(self, control: Floats) -> Vibrating[T] | None:
        """None if an equation or a pencil is singular."""
        if (rest := self.rest.evaluate(control)) is None:
            return None
        modes = [solver.least(control + self.origin, NUM_MODES) for solver in self._solvers]
        if None in modes:
            return None
        found = Vibrating(rest, self.pencils, [*filter(None, modes)])
        self._last = found if not self._last or found.rank < self._last.rank else self._last
        return found

    def analyse(self, material: Floats, amount: Floats) -> Analysis | None:
        """The limits on eigenvalues follow those of the rest."""
        stiff = material + _FLOOR * (amount - material)
        given = stiff + self.origin, amount + self.origin, NUM_MODES
        modes = [solver.rough(*given) for solver in self._solvers]
        if None in modes or (rest := self.rest.analyse(material, amount)) is None:
            return None
        self.modes = [*filter(None, modes)]
        rows = [*np.column_stack([rest.values, rest.by_material, rest.by_amount])]
        for pencil, own, aim in zip(self.pencils, self.modes, self.aims, strict=True):
            of_stiffness, of_mass = _slopes(pencil, own, self.power)
            row = np.concatenate(
                [own.values[:1], (1 - _FLOOR) * of_stiffness, _FLOOR * of_stiffness + of_mass]
            )
            rows[0] = rows[0] - pencil.factor * row
            if pencil.limit > -np.inf:
                row[0] -= pencil.limit + aim * abs(pencil.limit)
                rows.append(-row)
        table = np.array(rows)
        is_pointwise = np.append(rest.is_pointwise, np.zeros(len(rows) - len(rest.values), bool))
        by_material, by_amount = np.hsplit(table[:, 1:], 2)
        return Analysis(table[:, 0], by_material, by_amount, is_pointwise)

    def cuts(self, modes: Sequence[Modes], within: float) -> list[Cut]:
        """Those of the modes that are within some part of the first of their pencil."""
        return [
            Cut.of(self.pencils[number], number, vector, self.admissible, self.origin)
            for number, own in enumerate(modes)
            for value, vector in zip(own.values, own.vectors, strict=True)
            if value - own.values[0] <= within * abs(own.values[0] - own.shift)
        ]


def shortfall(pencil: Pencil, modes: Modes) -> float:
    """The part by which the first eigenvalue misses its limit, beyond the tolerance."""
    lack = (
        (pencil.limit - modes.values[0]) / (abs(pencil.limit) or 1.0)
        if pencil.limit > -np.inf
        else 0
    )
    return float(lack) if lack > FEASIBILITY_TOLERANCE else 0.0


def _slopes(pencil: Pencil, modes: Modes, power: float) -> Floats:
    """Those of a smooth least eigenvalue, by the stiffness's control and by the mass's."""
    distances = np.maximum(modes.values - modes.shift, TINY)
    weights = (distances[0] / distances) ** power
    found = np.zeros((2, pencil.mass.num_controls))
    for weight, value, vector in zip(
        weights / weights.sum(), modes.values, modes.vectors, strict=True
    ):
        if weight > 1e-6:
            found += weight * np.array(
                [pencil.stiffness.form(vector)[1:], -value * pencil.mass.form(vector)[1:]]
            )
    return found
