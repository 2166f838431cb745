"""The search for the least shifts with which some multipliers prove a bound. None rests on it."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from dolfinx_mcc.bounds.semidefinite.proof import RATIO, Proof
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.runtime import Clock

# Moves of the search for the best shifts, as powers of the ratio.
_MOVES = np.array(
    [
        *([-1, -1, -1], [-1, 0, 0], [0, -1, -1], [0, -1, 0], [0, 0, -1]),
        *([-1, 2, 2], [1, -1, -1], [1, 0, 0], [0, 1, 1], [0, 1, 0], [0, 0, 1]),
    ],
    dtype=float,
)
_LONGEST_STRIDE = 4
# Shifts with which the conservation of power or of energy alone may bound the objective.
_OF_POWER = [size * np.array([1.0, 1e-3, 1.0]) for size in (10, 300, 1e4, 1e6)]
# Their squares pay for rounding in a cell's rigid motions, but can outweigh a very small energy.
_OF_POWER += [size * np.array([1.0, 1e-6, 1.0]) for size in (10, 1e4)]
# First guesses with a perturbation. The power harms if the equation gains some, as a matched layer
# may.
_WITH_PERTURBATION = (0.01, 3e-4, 0.0), (0.05, 3e-4, 3e-3), (0.2, 3e-3, 0.0), (0.3, 3e-4, 0.1)
# A move must gain this part of what the proof loses.
_LEAST_GAIN = 0.02


class ShiftSearch:
    """Searches the shifts of a `Proof`, whose arguments it takes.

    Attributes:
        terms: The proof's terms.
        proof: The test of the shifted multipliers.
    """

    def __init__(self, terms: Terms, multipliers: Floats, adjoint_size: float) -> None:
        self.terms, self.proof = terms, Proof(terms, multipliers, adjoint_size)
        self._given = multipliers, adjoint_size

    def with_terms(self, terms: Terms) -> "ShiftSearch":
        """A search for the same multipliers of the same conditions, on another model."""
        return ShiftSearch(terms, *self._given)

    def best_bound(
        self, shifts: Floats | None, estimate: float, enough: float, tries: int, clock: Clock
    ) -> tuple[float, Floats | None]:
        """A proved bound in the objective's own units, and the shifts that gave it.

        Args:
            shifts: A guess of them.
            estimate: A guess of the bound.
            enough: A bound that is not worth improving.
            tries: How many other shifts to try, once some have worked.
            clock: Stops the search.
        """
        scale, proof = self.terms.scale, self.proof
        estimate /= scale
        for guess in chain(_longer(shifts), self._guesses()):
            low = self.far_below(estimate, guess)
            if (value := proof.least(guess, low)) > -np.inf or not proof.fits(2, clock):
                break
        if value == -np.inf:
            return value, shifts
        low = max(low, min(value - abs(value), self.far_below(estimate, 0 * guess)))
        shifts, stride, is_open = guess, 1, np.ones(len(_MOVES), dtype=bool)
        slopes = proof.slopes(shifts, value)
        while tries and value * scale < enough and proof.fits(2, clock):
            # The value is concave in the shifts, so no move gains more than its slopes promise.
            guesses = shifts * RATIO ** (stride * _MOVES)
            gains = np.where(is_open, (guesses - shifts) @ slopes, 0.0)
            least_gain, move = _LEAST_GAIN * abs(estimate - value), np.argmax(gains)
            if not gains[move] > least_gain:
                break
            tries -= 1
            if (found := proof.least(guesses[move], low)) > value + least_gain:
                shifts, value, slopes = guesses[move], found, proof.slopes(guesses[move], found)
                stride = min(stride + 1, _LONGEST_STRIDE) if is_open.all() else 1
            else:
                is_open[move], stride = stride > 1, 1
        if (bound := proof.confirmed(shifts, value, low)) > -np.inf:
            return bound, shifts
        # Rounding needs more room than the search has left.
        return self.confirmed(shifts * RATIO, -np.inf, low, clock)

    def confirmed(
        self, shifts: Floats, value: float, low: float, clock: Clock
    ) -> tuple[float, Floats]:
        """A proved bound from these shifts or longer ones, given a guess of their scaled value."""
        proof = self.proof
        if (bound := proof.confirmed(shifts, value, low, losses=(1e-7,))) > -np.inf:
            return bound, shifts
        for longer in _longer(shifts):
            if not proof.fits(2, clock):
                break
            if (bound := proof.confirmed(longer, proof.least(longer, low), low)) > -np.inf:
                return bound, longer
        return -np.inf, shifts

    def as_next_guess(self, shifts: Floats | None) -> Floats | None:
        """The shifts, unless a search for better multipliers could not leave them.

        The objective's weight divides all that the multipliers prove. Where rough ones needed a
        very large weight, no move promises the least gain, however good they have become.
        """
        is_flat = shifts is not None and self.proof.weight(shifts) * _LEAST_GAIN > 1 - 1 / RATIO
        return None if is_flat else shifts

    def far_below(self, estimate: float, shifts: Floats) -> float:
        """A scaled bound that some shifts surely allow, if they allow any."""
        lifting = self.terms.lifting
        # The power is convex only by the loss, or by the stiffness of the void.
        size = max(shifts[0], 1e4 * shifts[2] * (shifts[2] > 1) * lifting.is_perturbed, 1)
        return float(np.nan_to_num(estimate) - 10 * (1 + lifting.extent) * size)

    def _guesses(self) -> Iterator[Floats]:
        """Larger and larger shifts, in several proportions."""
        lifting, terms = self.terms.lifting, self.terms
        if lifting.is_perturbed:
            # Enough of the power makes any multipliers valid, if every design loses some.
            if self._given[0][: terms.ends[0]].any():
                yield from map(np.array, _WITH_PERTURBATION)
            yield from _OF_POWER
            return
        # With this much of the objective, its curvature makes up for `−y²` if it sees all states.
        is_square = (terms.first == terms.second) & (terms.first >= lifting.xi[0])
        curvature = terms.curvature[is_square].sum()
        fraction = 1.1 * np.sum(lifting.to_y.data**2) / curvature if curvature > 0 else 0.0
        fraction = 1.0 if "void" in terms.places else fraction
        proportions = [(0.1, fraction), (0.01, 0.0), (1e-4, 0.0), (1e-3, 100 * fraction)]
        for shift in (0.01, 0.1, 1.0, 10.0, 1e3):
            for squares, objective in proportions:
                yield shift * np.array([1, squares, squares * objective])


def _longer(shifts: Floats | None) -> list[Floats]:
    return [] if shifts is None else [shifts * RATIO**power for power in (0, 1, 2, 4)]


def proves_empty(terms: Terms, multipliers: Floats, adjoint_size: float, clock: Clock) -> bool:
    """Whether multipliers that have grown under the limits show that no control meets those."""
    search = ShiftSearch(terms.without_objective(), multipliers, adjoint_size)
    return search.best_bound(None, 0.0, TINY, 10, clock)[0] > 0
