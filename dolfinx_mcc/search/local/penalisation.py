"""SIMP: optimality criteria, under which mixtures of materials become ever less efficient.

A cell that is a fraction `t` of the way from one level to the next stiffer one gets the stiffness
of `t^p`, and the exponent rises gradually. A filter on the gains keeps thin members from forming,
and is faded out before the end. For a drag or a permittivity the exponent falls to one instead, as
in Borrvall and Petersson's interpolation.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import Clock, work
from dolfinx_mcc.search.local.criteria import Aggregates, Criteria, Slopes
from dolfinx_mcc.search.local.descent import Descent
from dolfinx_mcc.search.local.filters import Erosion, Filtered, Smoothing
from dolfinx_mcc.search.local.merit import Merit
from dolfinx_mcc.search.local.restoration import restored
from dolfinx_mcc.search.local.subproblem import Subproblem
from dolfinx_mcc.settings import settings

# The longest move of a density in one step, and the least density.
_MOVE, _LEAST = 0.2, 1e-3
# Gains that differ by less than this fraction are even.
_EVEN = 1e-3
# Rounding keeps so many constraints. Under limits it tries these multiples of the densities' sum.
_LONG_ROWS, _COUNTS, _PENALTY = 16, (1.0, 0.95, 0.98, 1.02, 1.05, 1.1, 1.2), 10.0


@dataclass(frozen=True)
class Continuation:
    """The plan of a run.

    Attributes:
        iterations: The most that it takes.
        passes: How often its filter averages a cell with its neighbours.
        exponents: The first and the last.
        fades: Whether the filter is gone before the end.
        erosion: If not zero, the depth of a robust projection, which then replaces that filter.
    """

    iterations: int
    passes: float
    exponents: tuple[float, float]
    fades: bool = True
    erosion: float = 0.0

    def exponent(self, progress: float) -> float:
        """SIMP's exponent at a fraction of the run."""
        first, last = self.exponents
        return float(first * (last / first) ** progress)


# Fine patterns need a gentle start, and a filter needs a stiff one.
_UNFILTERED, _LIGHTLY_FILTERED, _FILTERED = (1.2, 4.0), (2.0, 3.0), (2.5, 5.0)
# A little drag or permittivity does nearly as much as a lot, so mixtures first get less of it.
_FALLING = (5.0, 1.0)


def continuations(model: Model) -> list[Continuation]:
    """The runs worth trying for a discrete material, of which the first is quick."""
    if not (model.admissible.integer and model.num_products):
        return []
    if not model.multiplies_derivatives:
        # For a coercive objective, the relaxation's samples are as good.
        return [] if model.is_coercive else [Continuation(60, 0, _FALLING)]
    if model.admissible.features:
        # A filter keeps more members, and an erosion finds those few that a small volume allows.
        filtered = [
            Continuation(80, f * _passes(model), _LIGHTLY_FILTERED, False) for f in (1.3, 0.6)
        ]
        eroded = [Continuation(80, 0, _LIGHTLY_FILTERED, False, depth) for depth in (0.25, 0.1)]
        return (
            [filtered[0], eroded[0], filtered[1], eroded[1]]
            if model.admissible.has_two_values
            else filtered
        )
    # Without a price on jumps, the finest patterns are best. Otherwise some width is.
    if not (model.alpha or model.admissible.budget < np.inf):
        return [Continuation(80, 0, _UNFILTERED), Continuation(300, 0, _UNFILTERED)]
    passes = _passes(model)
    return [
        Continuation(80, passes, _FILTERED),
        Continuation(150, passes / 5, _LIGHTLY_FILTERED, fades=False),
        Continuation(80, passes / 3, _FILTERED),
        Continuation(80, 3 * passes, _FILTERED),
        Continuation(80, 0, _UNFILTERED),
    ]


def restart(model: Model, generator: np.random.Generator) -> Continuation:
    """A random short run, for a start that is near a design."""
    if not model.multiplies_derivatives:
        return Continuation(settings().restart_iterations, 0, _FALLING)
    passes = _passes(model) * np.exp(generator.uniform(-2.5, 0))
    iterations = int(settings().restart_iterations * generator.uniform(1, 2))
    if model.admissible.features and model.admissible.has_two_values and generator.random() < 0.5:
        return Continuation(iterations, 0, _LIGHTLY_FILTERED, erosion=generator.uniform(0.05, 0.35))
    passes *= 2 if model.admissible.features else 1
    return Continuation(iterations, passes, _LIGHTLY_FILTERED, generator.random() < 0.5)


def _passes(model: Model) -> float:
    """The filter's width grows with the root of its passes, and should not shrink with the mesh."""
    if features := model.admissible.features:
        return features.cells_across**2 / 4
    cells_across = model.num_free ** (1 / 3 if model.is_3d else 1 / 2)
    return float(max((cells_across / 22) ** 2, 1))


def descend(start: Evaluation, clock: Clock, *, max_iterations: int) -> Descent:
    """The first run as a local solver: from an admissible control to one that is no worse.

    With a smallest feature, the second one too.
    """
    model, best, done = start.model, start, 0
    plans = continuations(model)[: 2 if model.admissible.features else 1]
    for number, whole in enumerate(plans):
        plan = replace(whole, iterations=min(whole.iterations, max_iterations))
        design = Penaliser(model).design(
            start.control, plan, clock.part(0.9 / (len(plans) - number))
        )
        nearest = Subproblem(model.admissible, model.volumes, 0.0).nearest_admissible(design, clock)
        end = None if nearest is None else evaluate(model, nearest)
        end = end and restored(end, clock)
        best, done = end if end and end.rank < best.rank else best, done + plan.iterations
    return Descent(best, done, not clock.expired and plan.iterations < max_iterations)


class Penaliser:
    """Leads a mixture to a discrete design. A density goes from 0 at the soft bound to 1."""

    def __init__(self, model: Model) -> None:
        self._model, admissible = model, model.admissible
        self._signs = model.stiffening
        self._soft = np.where(self._signs > 0, admissible.lower, admissible.upper)
        self._span = self._signs * (admissible.upper - admissible.lower)
        self._last_step = admissible.levels.distance(admissible.lower, admissible.upper) - 1

    def design(self, start: Floats, plan: Continuation, clock: Clock) -> Floats:
        """Stride out if the run would not fit. The result may violate a constraint."""
        model, iteration, timer = self._model, 0.0, Clock()
        density = np.clip((start - self._soft) / np.where(self._span, self._span, 1), _LEAST, 1)
        aggregate, moves, before = (
            Aggregates(model.responses),
            np.full(len(start), _MOVE),
            0 * start,
        )
        filtering = (
            Erosion(model, self._soft, self._span, plan.erosion)
            if plan.erosion
            else Smoothing(model, plan.passes, fades=plan.fades)
        )
        criteria = Criteria(filtering.rest, self._soft, self._span)
        for done in count(1):
            progress = min(iteration / max(plan.iterations - 1, 1), 1.0)
            exponent, filtered = plan.exponent(progress), filtering(density, progress)
            below, above, fraction = self._between(filtered.bearing)
            penalised = below + fraction**exponent * (above - below)
            if clock.expired or (evaluation := evaluate(model, penalised)) is None:
                break
            slopes = partial(
                self._slopes, evaluation, filtered, exponent * fraction ** (exponent - 1)
            )
            slope, limits = model.objective.gradient(evaluation.point), []
            if responses := model.responses:
                # Without the penalty on their own `w`, stresses fade with the material.
                shares = self._between(filtered.intended)[2]
                point = np.append(evaluation.state, below + shares * (above - below))
                of_objective, of_limits = aggregate.weights(responses(point))
                slope += responses.rows.gradient(of_objective, point)
                limits = [
                    (most, slopes(responses.rows.gradient(each, point)), cap)
                    for most, each, cap in of_limits
                ]
            bounds = np.maximum(density - moves, _LEAST), np.minimum(density + moves, 1)
            own = slopes(slope)
            change = criteria.step(density, bounds, own, limits + filtered.limits) - density
            gains = (own.gains / model.volumes)[self._span != 0]
            if done == 1 and np.ptp(gains) < _EVEN * gains.max():
                change = self._with_pore(density) - density
            # A cell that goes back and forth is damped.
            moves = np.clip(moves * np.where(change * before < 0, 0.6, 1.2), _MOVE / 50, _MOVE)
            density, before = density + change, change
            work.count("SIMP iteration", len(density))
            if (left := plan.iterations - 1 - iteration) <= 0:
                break
            stride = left / np.clip(clock.room_for(1 / done * timer.cost), 1, max(left, 1))
            iteration += max(stride, 1.0)
        if model.admissible.features:  # The brush rounds it.
            return self._soft + self._span * filtering(density, 0.5).intended
        return self._rounded(*self._between(density), clock)

    def blurred(self, control: Floats, generator: np.random.Generator) -> Floats:
        """A mixture near a design: smoothed, drawn towards its mean, and with noise."""
        admissible = self._model.admissible
        smooth = Smoothing(self._model, generator.uniform(0, 3)).averaged(control)
        mean = np.mean(control[self._span != 0])
        smooth += generator.uniform(0.2, 0.7) * (mean - smooth)
        smooth += generator.uniform(0, 0.3) * self._span * generator.uniform(-1, 1, len(control))
        return np.clip(smooth, admissible.lower, admissible.upper)

    def _between(self, density: Floats) -> tuple[Floats, Floats, Floats]:
        """The softer and the stiffer level next to each density, and how far it is between."""
        levels = self._model.admissible.levels
        steps = np.abs(levels.distance(self._soft, self._soft + self._span * density))
        whole = np.minimum(np.floor(steps), self._last_step)
        first = levels.position(self._soft)
        below, above = (levels.at(first + self._signs * np.maximum(whole + n, 0)) for n in (0, 1))
        return below, above, np.clip(steps - whole, 0, 1) * (self._span != 0)

    def _slopes(
        self, at: Evaluation, filtered: Filtered, stiffening: Floats, slope: Floats
    ) -> Slopes:
        """A function's slopes, from its gradient in `(x, w)`. The part through `x` is a gain."""
        # So is what material gains by itself, as in the energy of a periodic cell.
        costs = np.maximum(slope[self._model.num_states :] * self._span, 0)
        return filtered.slopes((costs - at.reduced(slope) * self._span) * stiffening, costs)

    def _with_pore(self, density: Floats) -> Floats:
        """Thinned around one cell. No step leaves an even mixture whose cells all gain alike."""
        graph = self._model.variation.adjacency(len(density))
        distances = dijkstra(graph, indices=np.argmax(self._span != 0), unweighted=True)
        farthest = distances[np.isfinite(distances)].max() + 1
        return np.clip(density * (0.5 + np.minimum(distances / farthest, 1)), _LEAST, 1)

    def _rounded(self, below: Floats, above: Floats, fraction: Floats, clock: Clock) -> Floats:
        """Round up about as many cells as the fractions add up to, within the long constraints.

        Under limits on the state, take the count of least merit.
        """
        model, admissible = self._model, self._model.admissible
        order = np.argsort(-fraction, kind="stable")
        longest = np.argsort(-np.diff(admissible.rows.indptr), kind="stable")[:_LONG_ROWS]
        rows, slack = admissible.rows[longest].toarray(), admissible.row_slack[longest] / 2
        values = np.cumsum(
            np.column_stack([rows @ below, (rows * (above - below))[:, order]]), axis=1
        ).T
        least, most = admissible.row_lower[longest] - slack, admissible.row_upper[longest] + slack
        misfits = len(values) * ~np.all((least <= values) & (values <= most), axis=1)

        def design(wanted: float) -> Floats:
            count = np.argmin(np.abs(np.arange(len(values)) - wanted) + misfits)
            return np.where(np.argsort(order) < count, above, below)

        if not model.responses.has_limits:
            return design(fraction.sum())
        designs = [design(factor * fraction.sum()) for factor in _COUNTS]
        found = [at for each in designs if not clock.expired and (at := evaluate(model, each))]
        merit = Merit(model.responses, min((abs(at.value) for at in found), default=1.0), _PENALTY)
        return min(found, key=merit).control if found else designs[0]
