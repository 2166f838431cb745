"""The search for the least shifts with which some multipliers prove a bound. None rests on it."""

from collections.abc import Iterator
from itertools import chain, product

import numpy as np

from dolfinx_mcc.bounds.semidefinite.proof import RATIO, Proof
from dolfinx_mcc.bounds.semidefinite.subspace import Subspace
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.model.rounding import TYPICAL
from dolfinx_mcc.runtime import Clock

# The first guesses have powers of these numbers.
_SMALL, _LARGE = 0.03, 1e3
# The search ends after so many tries, or when it can gain only this part of what the proof loses.
_TRIES, _LEAST_GAIN = 12, 0.1
# Its first try stops short of the optimistic guess by this part of the way.
_CAUTION = 0.2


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
        self, shifts: Floats | None, estimate: float, enough: float, clock: Clock
    ) -> tuple[float, Floats | None]:
        """A proved bound in the objective's own units, and the shifts that gave it.

        Args:
            shifts: A guess of them.
            estimate: A guess of the bound.
            enough: A bound that is not worth improving.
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
        shifts, subspace, caution = guess, Subspace(proof), _CAUTION
        for _ in range(_TRIES):
            low = min(value - abs(value), self.far_below(estimate, 0 * guess))
            if value * scale >= enough or not proof.fits(3, clock):
                break
            gap = abs(estimate - value) + TYPICAL * (value - low)
            subspace.enlarge()
            best, gain = subspace.best(shifts, value, gap)
            if not gain > _LEAST_GAIN * gap:
                break
            mixed = np.array([caution, 1 - caution]) / [proof.weight(shifts), proof.weight(best)]
            guess = mixed @ [shifts, best] / mixed.sum()
            found = proof.least(guess, low)
            caution = caution**2 if found > value else np.sqrt(caution)
            shifts, value = (guess, found) if found > value else (shifts, value)
        if (bound := proof.confirmed(shifts, value, low)) > -np.inf:
            return bound, shifts
        # Rounding needs more room than the search has left.
        return self.confirmed(shifts * RATIO, -np.inf, low, clock)

    def confirmed(
        self, shifts: Floats, value: float, low: float, clock: Clock
    ) -> tuple[float, Floats]:
        """A proved bound from these shifts or longer ones, given a guess of their scaled value."""
        proof = self.proof
        if (bound := proof.confirmed(shifts, value, low, is_brief=True)) > -np.inf:
            return bound, shifts
        for longer in (shifts, *_longer(shifts)):
            if not proof.fits(2, clock):
                break
            value = proof.least(longer, self.far_below(low, longer))
            if (bound := proof.confirmed(longer, value, min(low, value - abs(value)))) > -np.inf:
                return bound, longer
        return -np.inf, shifts

    def far_below(self, estimate: float, shifts: Floats) -> float:
        """A scaled bound that some shifts surely allow, if they allow any."""
        size = 1 + _LARGE * shifts.max()
        return float(np.nan_to_num(estimate) - (1 + self.terms.lifting.extent) * size / _LEAST_GAIN)

    def _guesses(self) -> Iterator[Floats]:
        """Small shifts, which suit good multipliers, and then some that outweigh any.

        Enough of the power makes any multipliers valid, if every design loses some. It harms if
        the equation gains some, as a matched layer may. The squares pay for a cell's rigid motions,
        but can outweigh a small energy. The first shift pays for the loads of the other two.
        """
        ratio = 0.0 if self.terms.lifting.is_perturbed else self._objective_for_squares()
        for size in (_SMALL, 1.0):
            yield size * np.array([1, _SMALL, _SMALL * ratio + _LARGE**-2])
        for size, less in product(_LARGE ** np.arange(3), (1, _LARGE)):
            yield size * np.array([_LARGE, 1 / (ratio or _LARGE) / less, 1])

    def _objective_for_squares(self) -> float:
        """So much of the objective makes up for `−y²` by its curvature, if it sees all states."""
        lifting, terms = self.terms.lifting, self.terms
        is_square = (terms.first == terms.second) & (terms.first >= lifting.xi[0])
        curvature = terms.curvature[is_square].sum()
        return (np.sum(lifting.to_y.data**2) / curvature if curvature > 0 else 0.0) or 1.0


def _longer(shifts: Floats | None) -> list[Floats]:
    return [] if shifts is None else [shifts * RATIO**power for power in (1 / 2, 2, 4)]


def proves_empty(terms: Terms, multipliers: Floats, adjoint_size: float, clock: Clock) -> bool:
    """Whether multipliers that have grown under the limits show that no control meets those."""
    search = ShiftSearch(terms.without_objective(), multipliers, adjoint_size)
    return search.best_bound(None, 0.0, TINY, clock)[0] > 0
