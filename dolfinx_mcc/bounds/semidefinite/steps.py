"""The search for the least steps with which some multipliers prove a bound.

Each try is a factorisation. In 2D, spreading one over the ranks gains nothing, so each rank makes
a try of its own. No bound rests on the tries: the leader proves the best one.
"""

from collections.abc import Iterator
from itertools import batched

import numpy as np

from dolfinx_mcc.bounds.semidefinite.proof import RATIO, Proof
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock, Team
from dolfinx_mcc.runtime.crew import Joint

# Moves of the search for the best steps, as powers of the ratio.
_MOVES = (
    (-1, -1, -1),
    (-1, 0, 0),
    (0, -1, -1),
    (-1, 2, 2),
    (0, 0, -2),
    (1, 0, 0),
    (0, 1, 1),
    (0, 0, 1),
)


class StepSearch:
    """It takes the arguments of a `Proof`.

    Attributes:
        proof: That proof.
    """

    def __init__(self, terms: Terms, multipliers: Floats, force: float) -> None:
        is_shared = terms.lifting.is_worth_sharing and not terms.lifting.model.is_3d
        self._tries = Joint(_Tries, terms, multipliers, force, alone=not is_shared)
        self._terms, self.proof = terms, self._tries.part.proof

    def best_bound(
        self, steps: Floats | None, estimate: float, enough: float, tries: int, clock: Clock
    ) -> tuple[float, Floats | None]:
        """A proved bound in the objective's own units, and the steps that gave it.

        Args:
            steps: A guess of them.
            estimate: A guess of the bound.
            enough: A bound that is not worth improving.
            tries: How many other steps to try, once some have worked.
            clock: Stops the search.
        """
        scale, ranks, proof = self._terms.scale, self._tries.size, self.proof
        estimate, most_loss = estimate / scale, 10 * (1 + self._terms.lifting.extent)
        for guesses in batched(self._guesses(steps), ranks):
            lows = [np.nan_to_num(estimate) - most_loss * max(guess[0], 1) for guess in guesses]
            value, best = self._best(list(guesses), lows)
            if value > -np.inf or not proof.fits(2, clock):
                break
        if value == -np.inf:
            return value, steps

        steps, low, move, failures = guesses[best], lows[best], 0, 0
        while (
            tries > 0 and failures < len(_MOVES) and value * scale < enough and proof.fits(2, clock)
        ):
            # A move that has worked is likely to work again, and after a failure any may be next.
            ahead = np.arange(min(ranks, tries, len(_MOVES) - failures))
            moves = (move + ahead * (failures > 0)) % len(_MOVES)
            powers = np.array(_MOVES, dtype=float)[moves] * (1 + ahead * (failures == 0))[:, None]
            found, best = self._best(list(steps * RATIO**powers), [low] * len(ahead))
            if found > value + 0.02 * abs(estimate - value):
                steps, value, move, failures = steps * RATIO ** powers[best], found, moves[best], 0
                tries -= best + 1
            else:
                failed = len(set(moves))
                move, failures, tries = (
                    (move + failed) % len(_MOVES),
                    failures + failed,
                    tries - failed,
                )
        return proof.confirmed(steps, value, low), steps

    def _best(self, guesses: list[Floats], lows: list[float]) -> tuple[float, int]:
        """The greatest of the unproved bounds, and the place of its steps."""
        values = self._tries.call("least", guesses, lows)
        return max(values), int(np.argmax(values))

    def _guesses(self, steps: Floats | None) -> Iterator[Floats]:
        """Larger and larger steps, first in the given proportions and then in others."""
        if steps is not None:
            yield from (steps * RATIO**power for power in range(4))
        # With this much of the objective, its curvature makes up for `−y²` if it sees all states.
        lifting, terms = self._terms.lifting, self._terms
        curvature = terms.cost[(terms.first == terms.second) & (terms.first >= lifting.xi[0])].sum()
        share = 1.1 * np.sum(lifting.to_y.data**2) / curvature if curvature > 0 else 0.0
        share = 1.0 if "void" in terms.places else share
        for step in (0.01, 0.1, 1.0, 10.0, 1e3):
            for squares, objective in ((0.1, share), (0.01, 0.0), (1e-4, 0.0), (1e-3, 100 * share)):
                yield step * np.array([1, squares, squares * objective])


class _Tries:
    def __init__(self, team: Team, terms: Terms, multipliers: Floats, force: float) -> None:
        self._team, self.proof = team, Proof(terms, multipliers, force)

    def least(self, guesses: list[Floats], lows: list[float]) -> list[float]:
        """One guess on each rank."""
        rank = self._team.rank
        own = self.proof.least(guesses[rank], lows[rank]) if rank < len(guesses) else -np.inf
        return self._team.gather(own)
