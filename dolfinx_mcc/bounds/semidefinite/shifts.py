"""The search for the least shifts with which some multipliers prove a bound. None rests on it."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from dolfinx_mcc.bounds.semidefinite.proof import RATIO, Proof
from dolfinx_mcc.bounds.semidefinite.subspace import Subspace
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.runtime import Clock

# The proportions of some shifts with a perturbation, and the sizes at which they are tried. Enough
# of the power makes any multipliers valid, if every design loses some. It harms if the equation
# gains some, as a matched layer may. The squares pay for rounding in a cell's rigid motions, but
# can outweigh a very small energy.
_WITH_PERTURBATION = (
    ((1.0, 2e-2, 1e-6), (0.05, 0.5)),
    ((1.0, 1e-3, 1.0), (0.3, 10, 300, 1e4, 1e6)),
    ((1.0, 1e-6, 1.0), (10, 1e4)),
)
# The search ends after so many tries, or when it can gain only this part of what the proof loses.
_TRIES, _LEAST_GAIN = 8, 0.1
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
        low = max(low, min(value - abs(value), self.far_below(estimate, 0 * guess)))
        shifts, subspace, change, caution = guess, Subspace(proof), guess, _CAUTION
        for _ in range(_TRIES):
            if value * scale >= enough or not proof.fits(3, clock):
                break
            gap = abs(estimate - value) + 1e-9 * (value - low)
            subspace.enlarge(change)
            best, gain = subspace.best(shifts, value, gap)
            if not gain > _LEAST_GAIN * gap:
                break
            mixed = np.array([caution, 1 - caution]) / [proof.weight(shifts), proof.weight(best)]
            guess, change = mixed @ [shifts, best] / mixed.sum(), shifts - best
            found = proof.least(guess, low)
            caution = caution / 2 if found > value else np.sqrt(caution)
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
        if (bound := proof.confirmed(shifts, value, low, losses=(1e-7,))) > -np.inf:
            return bound, shifts
        for longer in _longer(shifts):
            if not proof.fits(2, clock):
                break
            if (bound := proof.confirmed(longer, proof.least(longer, low), low)) > -np.inf:
                return bound, longer
        return -np.inf, shifts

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
            for proportions, sizes in _WITH_PERTURBATION:
                yield from np.outer(sizes, proportions)
            return
        # With this much of the objective, its curvature makes up for `−y²` if it sees all states.
        is_square = (terms.first == terms.second) & (terms.first >= lifting.xi[0])
        curvature = terms.curvature[is_square].sum()
        fraction = 1.1 * np.sum(lifting.to_y.data**2) / curvature if curvature > 0 else 0.0
        fraction = 1.0 if "void" in terms.places else fraction
        pairs = [(0.1, fraction), (0.01, 0.0), (1e-4, 0.0), (1e-3, 100 * fraction)]
        for shift in (0.01, 0.1, 1.0, 10.0, 1e3):
            for squares, objective in pairs:
                yield shift * np.array([1, squares, squares * objective + 1e-9])


def _longer(shifts: Floats | None) -> list[Floats]:
    return [] if shifts is None else [shifts * RATIO**power for power in (0.5, 2, 4)]


def proves_empty(terms: Terms, multipliers: Floats, adjoint_size: float, clock: Clock) -> bool:
    """Whether multipliers that have grown under the limits show that no control meets those."""
    search = ShiftSearch(terms.without_objective(), multipliers, adjoint_size)
    return search.best_bound(None, 0.0, TINY, clock)[0] > 0
