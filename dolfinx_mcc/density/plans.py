"""The plans of the runs and their starts: a fixed opening, and then restarts at random.

No one plan suits all problems. The restarts draw theirs from the ranges that have given the best
designs on the benchmarks.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dolfinx_mcc.density.chain import Chain, Links
from dolfinx_mcc.density.evaluator import Evaluator
from dolfinx_mcc.model import Floats

type Ends = tuple[float, float]


@dataclass(frozen=True)
class Plan:
    """Each pair has a number's first and last value, between which it changes geometrically.

    Attributes:
        steps: How many analyses the run takes.
        passes: How often the filter averages a cell with its neighbours.
        sharpness: That of the projection.
        exponent: That of the interpolation.
        firmness: The largest multiplier of a pointwise limit. A peak may be a local minimum, as at
            a corner, and a firm limit would then fill the whole domain.
        paints: Whether each variable fills a disc of the smallest feature, as in Guest's
            projection. A thin member then costs all that it would cost once it is rounded.
        reshapes: Whether it starts at a design itself, and so only moves the boundaries.
        erosion: How far above one half the threshold of the material lies. A thin member then
            bears no load, so that few are left, as a small volume may need. It changes linearly.
        mean: That of the densities at a fresh start, if the constraints allow it.
        move: The longest step of a variable. A short one follows a resonance.
        links: Those of the rules. With none, only a penalty draws the densities towards the rules,
            which finds other layouts.
    """

    steps: int
    passes: Ends
    sharpness: Ends
    exponent: Ends
    firmness: Ends = (0.5, 2.0)
    paints: bool = False
    reshapes: bool = False
    erosion: Ends = (0.0, 0.0)
    mean: float = 0.5
    move: float = 0.2
    links: Links = "own"

    def at(self, progress: float) -> Floats:
        """The passes, sharpness, exponent, firmness and erosion at a fraction of the run."""
        pairs = np.add(self.passes, 1), self.sharpness, self.exponent, self.firmness
        first, last = np.array(pairs).T
        erosion = np.interp(progress, (0, 1), self.erosion)
        return np.append(first * (last / first) ** progress - (1, 0, 0, 0), erosion)


class Planner:
    """Makes the plans and the starts for one problem."""

    def __init__(self, evaluator: Evaluator, chain: Chain, seed: int) -> None:
        self._admissible, self._is_stiffness = evaluator.admissible, evaluator.is_stiffness
        self._chain, self._generator = chain, np.random.default_rng(seed)
        self._is_priced = evaluator.alpha > 0 or self._admissible.budget < np.inf
        # The usual filter is as wide as the smallest feature, or a fixed part of the domain.
        features, across = self._admissible.features, len(chain.free) ** (1 / evaluator.dimension)
        self._passes = features.cells_across**2 / 5 if features else max((across / 28) ** 2, 1.0)
        self._evaluator = evaluator

    def opening(self) -> list[Plan]:
        """The plans that are tried first. The first is short, and suits most problems."""
        first, *others = self._usual_plans()
        unruled = [replace(first, links="none")] if self._admissible.precedences else []
        return [first, *unruled, *others]

    def _usual_plans(self) -> list[Plan]:
        usual, has_features = self._passes, bool(self._admissible.features)
        if not self._is_stiffness:
            linear = Plan(60, (usual * has_features,) * 2, (2, 200), (1, 1))
            if not self._admissible.has_sums:  # Where a wave ends depends on the mean at the start.
                slow = replace(linear, sharpness=(1, 100), move=0.05)
                return [linear, replace(slow, mean=0.15), replace(slow, mean=0.98)]
            # A little drag does nearly as much as a lot, so mixtures first get less of it.
            return [replace(linear, steps=40, sharpness=(1, 16), exponent=(5, 1)), linear]
        # Under a soft projection, a periodic cell stays grey.
        sharpness = 3 if self._gains_evenly else 1, 16
        if has_features:
            painted = Plan(60, (0, 0), (1, 32), (3, 4), paints=True)
            return [Plan(40, (2 * usual, usual), sharpness, (3, 3)), painted]
        first = Plan(40, (2 * usual, usual / 2), sharpness, (2.5, 3))
        if self._is_priced:
            return [first, Plan(120, (usual, usual / 4), (1, 24), (2, 3))]
        # Without a price on jumps, the finest patterns are best. They need a gentle start.
        if self._evaluator.has_limits:  # Rounding may upset those, unless members are filtered.
            fine = Plan(150, (0, 0), (1, 8), (1.05, 2.5))
            return [first, Plan(100, (usual, usual / 4), (1, 64), (1.1, 4)), fine]
        return [first, Plan(200, (0, 0), (1, 4), (1.2, 4))]

    def from_sheet(self) -> list[Plan]:
        """A short plan and a long one, for a start that has its layout already."""
        usual, has_features = self._passes, bool(self._admissible.features)
        last = usual if has_features else usual / 4
        short = Plan(14, (usual, last), (1, 16), (2, 3))
        return [short, replace(short, steps=80, passes=(2 * usual, last))]

    def rescue(self) -> list[Plan]:
        """The plans for a layout of few members, if the first one's did not survive the rule."""
        if not (self._admissible.features and self._is_stiffness):
            return []
        passes = 9 * self._passes, 2.5 * self._passes
        plainest = [replace(self._usual_plans()[0], links="plainest")]
        eroded = Plan(25, passes, (6, 16), (3, 3), erosion=(0.25, 0.05))
        return [*plainest * bool(self._admissible.precedences), eroded, self._reshaping]

    def drawn(self, winner: Plan | None, *, has_just_won: bool) -> Plan:
        """A plan at random. Some are near the one that has given the best design."""
        draw, chance, usual = self._draw, self._generator.random, self._passes
        steps, has_features = int(draw(30, 90)), bool(self._admissible.features)
        if winner and chance() < (0.8 if has_just_won else 0.3):
            return self._varied(replace(winner, steps=(steps + winner.steps) // 2))
        if has_features:
            first = usual * draw(0.3, 6)
            last = min(first, usual * draw(0.2, 1.5))
        else:
            first = usual * draw(0.1, 3) * (chance() < (0.7 if self._is_stiffness else 0.4))
            last = min(first, usual * draw(0.1, 1)) * (chance() < 0.5)
        firmness = tuple(draw(0.3, 4) * np.array([1, 3]))
        if not self._is_stiffness:
            sharpness, exponent = (draw(1, 4), draw(30, 200)), (max(draw(0.05, 5), 1), 1.0)
            mean, move = self._generator.beta(0.6, 0.6), draw(0.03, 0.2)
            return Plan(
                2 * steps, (first, last), sharpness, exponent, firmness, mean=mean, move=move
            )
        sharpness, exponent = (draw(1, 6), draw(12, 64)), (draw(1.5, 5), draw(3, 6))
        plan = Plan(steps, (first, last), sharpness, exponent, firmness)
        if self._admissible.precedences and chance() < 0.4:
            plan = replace(plan, links="none")
        kinds = [plan, self._varied(self._reshaping), plan]
        if has_features:
            kinds[2] = replace(plan, passes=(first * (chance() < 0.5), 0), paints=True)
        return kinds[self._generator.integers(3)]

    def opening_start(self, plan: Plan, last: Floats | None) -> Floats:
        """Nearly even densities, unless the plan reshapes those that the last run has left."""
        if plan.reshapes and last is not None:
            return np.clip(last, 0.01, 0.99)
        if not self._gains_evenly:
            return self.nearly_even(plan)
        # One pore suits a stiff cell, and many suit one whose stiffness is limited.
        return self._uneven(
            self._chain.even(), 0.5 if last is None else 0.3, is_fine=last is not None, most=1
        )

    def nearly_even(self, plan: Plan) -> Floats:
        """A symmetric design may be a saddle point."""
        return self._uneven(self._chain.even(plan.mean), 0.03, is_fine=False, most=1)

    def drawn_start(self, plan: Plan, near: Floats) -> Floats:
        """Some densities, blurred, mixed with even ones or replaced by those, and made uneven."""
        draw, generator = self._draw, self._generator
        kept = generator.uniform(0.4, 0.95) * (generator.random() < 0.55)
        kept = 0.98 if plan.reshapes else kept
        even = self._chain.even(near.mean() if kept else plan.mean)
        mixed = even + kept * (self._chain.filtered(near, draw(0.5, 4))[0] - even)
        amplitude = draw(0.1, 0.6) * np.sqrt(1 - kept) * (1 if generator.random() < 0.7 else -1)
        return self._uneven(mixed, amplitude, is_fine=generator.random() < 0.6, most=6)

    @cached_property
    def _gains(self) -> Floats:
        """The slopes of the objective and of each limit on the state, at even densities."""
        control = self._chain.interpolated(self._chain.even())[0]
        analysis = self._evaluator.analyse(control, control)
        return analysis.by_material[:, self._chain.free] if analysis else np.zeros((1, 1))

    @property
    def _gains_evenly(self) -> bool:
        """No step leaves even densities that all gain alike, as in a periodic cell."""
        return bool(np.all(np.ptp(self._gains, axis=1) <= 1e-3 * np.abs(self._gains).max(axis=1)))

    @property
    def _reshaping(self) -> Plan:
        return Plan(50, (2.5 * self._passes, self._passes), (8, 16), (5, 4), reshapes=True)

    def _varied(self, plan: Plan) -> Plan:
        def varied(ends: Ends, least: float) -> Ends:
            first, last = (max(end * self._draw(0.7, 1.4), least) for end in ends)
            return first, last

        return replace(
            plan,
            passes=varied(plan.passes, 0),
            sharpness=varied(plan.sharpness, 1),
            exponent=varied(plan.exponent, 1) if self._is_stiffness else plan.exponent,
            firmness=varied(plan.firmness, 0),
        )

    def _uneven(self, densities: Floats, amplitude: float, *, is_fine: bool, most: int) -> Floats:
        """With many pores or at most a few, at random. A negative amplitude makes them lumps."""
        count = len(densities) / self._draw(10, 40) if is_fine else self._draw(1, most)
        centres = self._generator.integers(len(densities), size=max(round(count), 1))
        graph = self._chain.neighbours
        distances = dijkstra(graph, indices=centres, unweighted=True, min_only=True)
        distances[~np.isfinite(distances)] = 0
        room = min(densities.mean(), 1.05 - densities.mean())
        pattern = (distances - distances.mean()) / (distances.std() or 1.0)
        return np.clip(densities + amplitude * room * pattern, 0.01, 0.99)

    def _draw(self, least: float, most: float) -> float:
        """A number whose logarithm is uniform."""
        return float(least * (most / least) ** self._generator.random())
