"""A primal-dual barrier method for the multipliers, on a quadrature. No bound rests on it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.continuum.barriers import Cone, SoftMinimum, cones_of, minima_of
from dolfinx_mcc.continuum.lagrangian import Lagrangian
from dolfinx_mcc.continuum.sampling import Contribution
from dolfinx_mcc.continuum.spaces import Spaces
from dolfinx_mcc.continuum.symbols import DX
from dolfinx_mcc.continuum.system import Step, System
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock

# A step goes this part of the way to the boundary of a cone.
_TO_BOUNDARY, _SHORTEST = 0.75, 1e-10
# The barrier parameter falls by this factor once a step promises only that part of the gap.
_FALL, _CENTRED = 4.0, 0.5
# The first gap is at least this part of what the first step promises.
_FIRST_GAP = 0.1
# While there is a slack, the barrier's pull counts this much.
_CENTRING = 0.1


class Iterate(NamedTuple):
    """The multipliers' coefficients, and the barrier parameter that they are central for."""

    vector: Floats
    tau: float


class Newton:
    """Raises the bound at one degree. Collective.

    If the first multipliers are outside their cones, a *slack* is added to each matrix. The steps
    then see only the cones, until they have taken the slack away.

    Attributes:
        vector: The coefficients of the multipliers.
        estimate: The bound that they seem to give.
        path: The iterates that were near the central path.
        is_centred: Whether the last of those is the present one.
    """

    def __init__(self, lagrangian: Lagrangian, spaces: Spaces, start: Iterate | None) -> None:
        self._lagrangian, self._spaces, self._team = lagrangian, spaces, spaces.team
        self.vector, self._tau = start or Iterate(spaces.start(), _FIRST_GAP * lagrangian.size)
        self.estimate, self.is_centred, self._is_cold = -np.inf, False, start is None
        self.path: list[Iterate] = []
        self._is_new = True
        integrands, cones = lagrangian.integrands()[0], lagrangian.cones()
        problem, self._slack = lagrangian.problem, spaces.place(lagrangian.slack)
        self._minima = [term for each in integrands for term in minima_of(problem, spaces, each)]
        self._cones = [term for each in cones for term in cones_of(problem, spaces, each)]
        # Each logarithm in the barrier costs about `τ`.
        self._count = max(len(problem.data.candidates) - 1, 1)
        self._count += sum(e.is_signed for e in integrands) + sum(len(e.unknowns) for e in cones)
        for slack in 10.0 ** np.arange(-4, 20):
            if self._holds(self.vector):
                break
            self.vector[self._slack] = slack
        self.vector[self._slack] *= 2
        self._begin()

    @property
    def gap(self) -> float:
        """About what the barrier costs on the central path."""
        return self._count * self._tau

    @property
    def is_feasible(self) -> bool:
        """Whether the slack is gone."""
        return bool(self.vector[self._slack] == 0)

    def destroy(self) -> None:
        """Free the memory of the system."""
        self._system.destroy()

    def step(self, clock: Clock) -> bool:
        """Take a step, and return whether one was found.

        Raises:
            OutOfTimeError: If the clock expires before it has a direction.
        """
        if self.is_centred:
            self._tau /= _FALL
            self._value = self._try(self.vector)
        step = self._direction(clock)
        if self._is_new and self.is_feasible and _FIRST_GAP * step.promise > self.gap:
            self._widen(_FIRST_GAP * step.promise / self._count)
            step = self._direction(clock)
        was_feasible, self._is_new = self.is_feasible, False
        has_moved = self._move(step)
        self.is_centred = was_feasible and step.promise < _CENTRED * self.gap
        if self.is_centred:
            self.path.append(Iterate(self.vector, self._tau))
        if self.is_feasible and not was_feasible:
            self._system.destroy()
            self._begin()
        if self.is_feasible:
            self.estimate = self._team.total(sum((term.estimate for term in self._minima), 0.0))
        return has_moved or self.is_centred

    def mean_control(self) -> Floats:
        """On each of this rank's cells, the mean of the candidates by their shares."""
        candidates = self._lagrangian.problem.data.candidates
        found = candidates.mean(axis=0)
        for term in self._minima:
            if term.measure is DX and term.dual is not None and len(term.dual) > 1:
                shares, cells = np.sum(term.dual * term.weights, axis=2), term.sample.cells
                found[cells] = np.average(candidates[:, cells], axis=0, weights=shares)
        return found

    @property
    def _terms(self) -> list[SoftMinimum | Cone]:
        return [*(self._minima if self.is_feasible else ()), *self._cones]

    def _begin(self) -> None:
        self._system = System(self._spaces)
        self._is_new = True
        self._value = self._try(self.vector)

    def _widen(self, tau: float) -> None:
        """Far from the optimum, a small barrier would allow only short steps."""
        for term in self._terms:
            term.dual = None
        self._tau, dearer = tau, self.vector.copy()
        if self._is_cold:
            # The objective may be far larger than was guessed, and so may the limits' prices.
            dearer[[*map(self._spaces.place, self._lagrangian.prices)]] *= (
                tau / self._lagrangian.size
            )
            self.vector = max(self.vector, dearer, key=self._try)
        self._value = self._try(self.vector)

    def _direction(self, clock: Clock) -> Step:
        def contributions() -> Iterator[Contribution]:
            weight = 1.0 if self.is_feasible else _CENTRING
            for term in self._terms:
                if not clock.expired:
                    yield (own := term.linearised(self._tau))._replace(
                        gradient=weight * own.gradient
                    )

        return self._system.step(contributions(), self._slack, -self.vector[self._slack], clock)

    def _move(self, step: Step) -> bool:
        length, direction = 1.0, step.direction
        while length > _SHORTEST and not self._holds(
            self.vector + length / _TO_BOUNDARY * direction
        ):
            length *= 0.7
        while length > _SHORTEST:
            trial = self.vector + length * direction
            value = self._try(trial)
            if not self.is_feasible or value > self._value + 0.01 * length * step.promise:
                for term in self._terms:
                    term.follow(length)
                self.vector, self._value = trial, value
                return True
            length /= 2
        self._try(self.vector)
        return False

    def _holds(self, vector: Floats) -> bool:
        return not self._team.any(not all(cone.holds(vector) for cone in self._cones))

    def _try(self, vector: Floats) -> float:
        return self._team.total(sum((term.value(vector, self._tau) for term in self._terms), 0.0))
