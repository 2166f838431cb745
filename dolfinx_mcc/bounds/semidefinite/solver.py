"""Rounds of the low-rank method on one box, with new triangles between them."""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.backends.rows import WIDTH
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.low_rank import LowRank, price_of_jump
from dolfinx_mcc.bounds.semidefinite.penalty import FADING, after_round
from dolfinx_mcc.bounds.semidefinite.projection import REAL, suits_marching
from dolfinx_mcc.bounds.semidefinite.start import Named, Start, take_over
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.bounds.semidefinite.triangles import Separator, merged
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.runtime import Clock, Team, crew, work
from dolfinx_mcc.settings import settings

_MOST_BLOCKS, _DESCENT_ITERATIONS = 4, 25
_NOISE = 1e-3
# Beyond the first change it swings, and below the second it no longer rises.
_SWING, _CREEP = 0.05, 7e-4
# The unit of the states, over their spread. A smaller one makes the products' conditions too stiff.
_UNIT = 3.0


class Solver:
    """The relaxation of one box with a free control.

    Raises:
        SingularMatrixError: If the linear equation leaves a state free that nothing else fixes.
    """

    def __init__(self, lifting: Lifting, start: Start) -> None:
        self.lifting = lifting
        self.generator = np.random.default_rng([start.seed, len(lifting.sigma)])
        self._start, self._last_lagrangian, self._has_grown = start, -np.inf, False
        self._first_jump_penalty = start.jump_penalty
        self._base, self._separator = BaseTerms(lifting, start.scale), Separator(lifting)

        rank = start.rows["sigma"][1].shape[1] if start.rows else WIDTH
        vectors = np.zeros((lifting.size, rank))
        vectors[0, 0] = 1
        vectors[lifting.sigma] = self.generator.normal(0, rank**-0.5, (len(lifting.sigma), rank))
        for label, (rows, names) in self._named_rows().items():
            vectors[rows] = take_over(start.rows.get(label), names, vectors[rows])
        lifting.complete(vectors)
        triangles = self._separator.known(start.triangles)
        self._set_up(
            np.array(np.hsplit(vectors, rank // WIDTH), REAL), start.multipliers, triangles
        )

    @property
    def low_rank(self) -> LowRank:
        """The present point and multipliers, to read."""
        return self._joint.part

    @property
    def start(self) -> Start:
        """The present state, for another solver."""
        rows = self._named_rows().items()
        of_triangles = self.low_rank.multipliers[self.low_rank.terms.places["triangle"]]
        return replace(
            self._start,
            rows={label: (names, self.vectors(at).astype(REAL)) for label, (at, names) in rows},
            multipliers=self._named_multipliers(),
            triangles=(self._triangles, of_triangles),
        )

    @property
    def lagrangian(self) -> float:
        """The bound that the multipliers seem to give. It is not proved."""
        return self.low_rank.lagrangian * self._start.scale

    @property
    def perturbation_cost(self) -> float:
        """By how much the perturbation lowers the objective at the point."""
        terms, start = self.low_rank.terms, self._start
        pairs = np.flatnonzero(terms.perturbation)
        values = np.sum(
            self.vectors(terms.first[pairs]) * self.vectors(terms.second[pairs]), axis=1
        )
        return float(start.perturbation * start.scale * terms.perturbation[pairs] @ values)

    @property
    def has_jump_penalty(self) -> bool:
        """Whether some conditions have a higher penalty than the rest."""
        return self._start.jump_penalty * price_of_jump(self.low_rank.terms) > self._start.penalty

    @property
    def is_swinging(self) -> bool:
        """Whether the last round has moved the Lagrangian far, as the first do at a resonance."""
        return not abs(self._start.rise) < _SWING

    @property
    def mean_state(self) -> Floats:
        """The mean of the states that the point mixes."""
        lifting = self.lifting
        return lifting.reference + lifting.unit * self.vectors(lifting.xi)[:, 0]

    def vectors(self, rows: Ints) -> Floats:
        """Some rows of the point. The first column is their product with the constant."""
        return np.hstack(list(self.low_rank.point[:, rows])).astype(float)

    def run_round(self, clock: Clock, *, may_keep_jump_penalty: bool = True) -> None:
        """Renew the triangles, adapt the penalty and the rank, and update the multipliers.

        Raises:
            FloatingPointError: If the method has diverged.
        """
        if self.low_rank.slope < np.inf:
            if not may_keep_jump_penalty:
                self._start = replace(self._start, jump_penalty=FADING * self._start.jump_penalty)
            self._renew()
        updates, iterations = settings().round_schedules[self._are_multipliers_slow]
        for _ in range(updates):
            self.iterate(iterations, clock)
            if not np.isfinite(self.lagrangian):
                raise FloatingPointError("The low-rank method has diverged.")
            if clock.expired:
                break
        last, now = self._start.lagrangian, self.lagrangian
        self._start = replace(self._start, lagrangian=now, rise=(now - last) / (abs(now) + TINY))

    def iterate(self, iterations: int, clock: Clock) -> None:
        """Take some iterations, and then update the multipliers."""
        self._joint.call("iterate", iterations, clock=clock)

    def settle(self, iterations: int, clock: Clock) -> Floats:
        """Multipliers for a proof, from a point that is as near to a minimum as can be.

        Near a resonance the augmented Lagrangian has no minimum, and a long run drifts away. The
        updates of short runs then circle the best multipliers, so their mean is taken.
        """
        before = self.low_rank
        point, known, slope = before.point.copy(), self._named_multipliers(), before.slope
        triangles = self._triangles, before.multipliers[before.terms.places["triangle"]]
        self.iterate(iterations, clock)
        if self.low_rank.slope <= slope or not self._start.perturbation:
            return self.low_rank.multipliers
        self._set_up(point, known, triangles)
        each = settings().round_schedules[0][1]
        found: list[Floats] = []
        while len(found) < iterations / each and not (found and clock.expired):
            self.iterate(each, clock)
            found.append(self.low_rank.multipliers)
        return np.mean(found, axis=0)

    def descend(self, direction: Floats, clock: Clock) -> Floats:
        """The switches of a local optimum near the point's projection on a direction.

        With one column the method solves the problem itself. It keeps the state and the control
        apart until the end, so it passes the resonances that stop a descent in the control.
        """
        terms, multipliers = self.low_rank.terms, self.low_rank.multipliers
        point = np.zeros_like(self.low_rank.point[:1])
        point[0, :, 0] = self.vectors(np.arange(self.lifting.size)) @ direction
        for penalty in self._start.penalty * 2.5 ** np.arange(8):
            if not clock.expired:
                low_rank = LowRank(Team(), terms, point, multipliers, penalty)
                for _ in range(3):
                    low_rank.iterate(_DESCENT_ITERATIONS, clock)
                point, multipliers = low_rank.point, low_rank.multipliers
        return point[0, self.lifting.sigma, 0].astype(float)

    def recentred(self, constant: float) -> Start:
        """A start about the point's mean state, in scales that suit it and `j − constant`."""
        start, lifting, low_rank = self.start, self.lifting, self.low_rank
        factors = self.vectors(lifting.y if len(lifting.y) else lifting.xi)
        # The mean is about to become the reference, but it may still move.
        factors[:, 0] *= 0.3
        spread = _UNIT * np.sqrt(np.sum(factors**2) / lifting.extent)
        value = max(low_rank.objective, low_rank.lagrangian)
        excess = abs(value - constant / start.scale)
        return replace(
            start,
            reference=self.mean_state,
            unit=start.unit * float(np.clip(spread, 0.03, 30)),
            scale=start.scale * float(np.clip(2 * excess / lifting.extent, 0.1, 1)),
            jump_penalty=self._first_jump_penalty,
            rows={"sigma": start.rows["sigma"]},
            multipliers={"unit": start.multipliers["unit"]},
        )

    @property
    def _are_multipliers_slow(self) -> bool:
        """Whether they hold the bound back more than the point does."""
        lifting = self.lifting
        is_loose = lifting.model.multiplies_derivatives
        if lifting.is_perturbed:  # Once the rise is over, the point must catch up for a good proof.
            is_loose = self.is_swinging or self._start.rise > _CREEP
        return bool(is_loose) and len(lifting.y) > 0 and not suits_marching(lifting)

    def _renew(self) -> None:
        low_rank, lifting = self.low_rank, self.lifting
        vectors = self.vectors(np.append(0, lifting.sigma))
        old = low_rank.multipliers[low_rank.terms.places["triangle"]]
        new = self._separator.violated(vectors)
        triangles = np.vstack([self._triangles[old > 0], new])
        of_triangles = np.append(old[old > 0], np.zeros(len(new)))

        rise = (self.lagrangian - self._last_lagrangian) / (abs(self.lagrangian) + TINY)
        ratio, self._last_lagrangian = (
            low_rank.residual / max(low_rank.slope, TINY),
            self.lagrangian,
        )
        self._start = after_round(self._start, ratio, rise, has_jump_penalty=self.has_jump_penalty)

        point, weakest = low_rank.point, np.linalg.eigvalsh(vectors[:, 1:].T @ vectors[:, 1:])[0]
        # Under a perturbation, further columns add to the first swings, and a new block looks
        # full for some rounds.
        is_settled = not (self._start.perturbation and (self.is_swinging or self._has_grown))
        is_full = weakest > settings().rank_in_use ** 2 * len(vectors)
        if is_full and len(point) < _MOST_BLOCKS and is_settled:
            self._has_grown = True
            # A block for each rank takes no longer than one.
            ranks = crew.size() if lifting.is_worth_sharing else 1
            count = min((len(point) // ranks + 1) * ranks, _MOST_BLOCKS) - len(point)
            point = np.concatenate([point, np.zeros((count, *point.shape[1:]), REAL)])
            shape = count, len(vectors) - 1, WIDTH
            point[-count:, lifting.sigma] = self.generator.normal(
                0, settings().rank_in_use / 2, shape
            )
        # A direction that has died out cannot grow again by itself.
        inputs = point[:, 1 : lifting.xi[0]]
        inputs += _NOISE * self.generator.standard_normal(inputs.shape, REAL)
        work.count("separation", int(np.sum(np.abs(vectors[:, 0]) < 0.995)))
        self._set_up(point, self._named_multipliers(), (triangles, of_triangles))

    def _set_up(self, point: Floats, known: dict[str, Named], triangles: Named) -> None:
        self._triangles, of_triangles = merged(*triangles, self.lifting.switches)
        terms = Terms(self._base, self._triangles)
        multipliers = terms.typical.copy()
        multipliers[terms.places["triangle"]] = of_triangles
        for label, names in terms.names.items():
            take_over(known.get(label), names, multipliers[terms.places[label]])
        is_shared = self.lifting.is_worth_sharing and len(point) > 1
        start = self._start
        given = terms, point, multipliers, start.penalty, start.jump_penalty, start.perturbation
        self._joint = crew.Joint(LowRank, *given, alone=not is_shared)

    def _named_rows(self) -> dict[str, tuple[Ints, Ints]]:
        lifting = self.lifting
        return {
            "sigma": (lifting.sigma, lifting.switches.names),
            "s": (lifting.s, lifting.names),
            "xi": (lifting.xi, np.arange(len(lifting.xi))),
        }

    def _named_multipliers(self) -> dict[str, Named]:
        terms, multipliers = self.low_rank.terms, self.low_rank.multipliers
        labels = terms.names.keys() - {"triangle"}
        return {label: (terms.names[label], multipliers[terms.places[label]]) for label in labels}
