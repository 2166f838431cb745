"""The augmented Lagrangian method on one box, after Burer and Monteiro's SDPLR.

Each minimisation stops at a slope that is small beside the conditions' residual, and then updates
the multipliers. After a *round* of some such minimisations the penalty changes, the triangles are
renewed, and the rank may grow.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.backends.rows import WIDTH
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.low_rank import LowRank
from dolfinx_mcc.bounds.semidefinite.projection import REAL
from dolfinx_mcc.bounds.semidefinite.start import Named, Start, take_over
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.bounds.semidefinite.triangles import Separator, merged
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.runtime import Clock, Team, crew, work
from dolfinx_mcc.settings import settings

# The steps of a round. A minimisation should take the second number, and has at most the third.
_ROUND, _USUAL_STEPS, _MOST_STEPS = 120, 16, 28
# It ends at this ratio of the slope to the residual.
_TOLERANCE = 0.1
# The Lagrangian climbs if rounds raise it by this much for each switch. Up to the second number,
# the penalty then rises however many steps that takes.
_CLIMB, _HIGH_PENALTY = 3e-3, 25.0
# A proof's multipliers come from a penalty that is lower by this factor.
_RELAXATION = 16
# A round that changes the Lagrangian by more than this fraction is a swing.
_SWING = 0.05
_MOST_BLOCKS, _NOISE = 4, 1e-3
# The unit of the states, over their spread. A smaller one makes the products' conditions too stiff.
_UNIT = 3.0


class Solver:
    """The relaxation of one box with a free control.

    Attributes:
        values: The Lagrangian after each round.

    Raises:
        SingularMatrixError: If the linear equation leaves a state free that nothing else fixes.
    """

    def __init__(self, lifting: Lifting, start: Start) -> None:
        self.lifting = lifting
        self.generator = np.random.default_rng([start.seed, len(lifting.sigma)])
        self._start, self._has_grown = start, False
        self.values: list[float] = []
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
    def rise(self) -> float:
        """How far the last round has moved the Lagrangian."""
        return float(np.ptp(self.values[-2:])) if len(self.values) > 1 else np.inf

    @property
    def is_swinging(self) -> bool:
        """Whether that is a good part of it, as in the first rounds at a resonance."""
        return bool(self._start.perturbation) and not self.rise < _SWING * abs(self.lagrangian)

    @property
    def rounds_to_settle(self) -> float:
        """The most steps before a proof, in rounds."""
        return 1 + len(self.values) / 5

    @property
    def mean_state(self) -> Floats:
        """The mean of the states that the point mixes."""
        lifting = self.lifting
        return lifting.reference + lifting.unit * self.vectors(lifting.xi)[:, 0]

    def vectors(self, rows: Ints) -> Floats:
        """Some rows of the point. The first column is their product with the constant."""
        return np.hstack(list(self.low_rank.point[:, rows])).astype(float)

    def run_round(self, clock: Clock) -> None:
        """Renew the triangles and the rank, update the multipliers, and adapt the penalty.

        Raises:
            FloatingPointError: If the method has diverged.
        """
        if self.values:
            self._renew()
        steps: list[int] = []
        # A high penalty narrows the valleys, so a small slope says less.
        tolerance = _TOLERANCE * min(_HIGH_PENALTY / self._start.penalty, 1)
        while sum(steps) < _ROUND and not (steps and clock.expired):
            steps.append(self._joint.call("minimise", _MOST_STEPS, tolerance, 0.0, clock=clock))
            if not np.isfinite(self.lagrangian):
                raise FloatingPointError("The low-rank method has diverged.")
        self.values.append(self.lagrangian)
        self._start = replace(self._start, penalty=self._next_penalty(float(np.mean(steps))))

    def settled(self, loss: float, clock: Clock) -> LowRank:
        """A copy with multipliers for a proof, whose errors should cost no more than some loss.

        At an exact minimum, the updated multipliers make the Lagrangian convex. Their error is the
        point's times the penalty, so the copy has a low one, which would move them only slowly.
        """
        start, now, steps = self._start, self.low_rank, 0
        copy = self._joined(now.terms, now.point, now.multipliers, start.penalty / _RELAXATION)
        slope = (loss / start.scale) ** 2 / self.lifting.extent
        # At a resonance, the point would run away in one long minimisation.
        while steps < _ROUND * self.rounds_to_settle and copy.part.slope > slope:
            steps += copy.call("minimise", 2 * _MOST_STEPS, 0.0, slope, clock=clock)
            if clock.expired:
                break
        return copy.part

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
                    low_rank.minimise(_MOST_STEPS, 0.0, 0.0, clock)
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
            unit=start.unit * float(spread),
            scale=start.scale * float(np.clip(2 * excess / lifting.extent, 0.1, 1)),
            rows={"sigma": start.rows["sigma"]},
            multipliers={"unit": start.multipliers["unit"]},
        )

    def _next_penalty(self, steps: float) -> float:
        """Too low a penalty moves the multipliers slowly, and too high a one the point."""
        start, factor = self._start, np.clip(_USUAL_STEPS / steps, 0.75, 2)
        rises = np.diff(self.values[-3:]) / (start.scale * self.lifting.extent)
        if len(rises) and rises.min() > _CLIMB and start.penalty < _HIGH_PENALTY:
            factor = max(factor, 1.5)
        # At a resonance, it takes some penalty to keep the point from running away.
        least = settings().penalty_with_perturbation if start.perturbation else 0.01
        return float(np.clip(start.penalty * factor, least, 1e6))

    def _renew(self) -> None:
        low_rank, lifting = self.low_rank, self.lifting
        vectors = self.vectors(np.append(0, lifting.sigma))
        old = low_rank.multipliers[low_rank.terms.places["triangle"]]
        new = self._separator.violated(vectors)
        triangles = np.vstack([self._triangles[old > 0], new])
        of_triangles = np.append(old[old > 0], np.zeros(len(new)))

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
        self._joint = self._joined(terms, point, multipliers, self._start.penalty)

    def _joined(
        self, terms: Terms, point: Floats, multipliers: Floats, penalty: float
    ) -> crew.Joint:
        is_shared = self.lifting.is_worth_sharing and len(point) > 1
        given = terms, point, multipliers, penalty, self._start.perturbation
        return crew.Joint(LowRank, *given, alone=not is_shared)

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
