"""SIMP: optimality criteria, under which mixtures of materials become ever less efficient.

A cell that is a fraction `t` of the way from one level to the next stiffer one gets the stiffness
of `t^p`, and the exponent rises gradually. A filter on the gains keeps thin members from forming,
and is faded out before the end. For a drag or a permittivity the exponent falls to one instead, as
in Borrvall and Petersson's interpolation.
"""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Mask, Model
from dolfinx_mcc.model.arrays import TINY, scale_rows
from dolfinx_mcc.runtime import Clock, work
from dolfinx_mcc.search.local.descent import Descent
from dolfinx_mcc.search.local.subproblem import Subproblem
from dolfinx_mcc.settings import settings

# The longest move of a density in one step, and the least density.
_MOVE, _LEAST = 0.2, 1e-3
# The parts of a run between which the filter fades.
_FADING = (0.6, 0.8)


@dataclass(frozen=True)
class Continuation:
    """The plan of a run.

    Attributes:
        iterations: The most that it takes.
        passes: How often its filter averages a cell with its neighbours.
        exponents: The first and the last.
        fades: Whether the filter is gone before the end.
    """

    iterations: int
    passes: float
    exponents: tuple[float, float]
    fades: bool = True

    def exponent(self, progress: float) -> float:
        """That at a fraction of the run."""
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
    return Continuation(iterations, passes, _LIGHTLY_FILTERED, generator.random() < 0.5)


def _passes(model: Model) -> float:
    """The filter's width grows with the root of its passes, and should not shrink with the mesh."""
    cells_across = model.num_free ** (1 / 3 if model.is_3d else 1 / 2)
    return float(max((cells_across / 22) ** 2, 1))


def descend(start: Evaluation, clock: Clock, *, max_iterations: int) -> Descent:
    """One run as a local solver: from an admissible control to one that is no worse."""
    model, plan = start.model, continuations(start.model)[0]
    plan = replace(plan, iterations=min(plan.iterations, max_iterations))
    design = Penaliser(model).design(start.control, plan, clock.part(0.9))
    nearest = Subproblem(model.admissible, model.volumes, 0.0).nearest_admissible(design, clock)
    end = None if nearest is None else evaluate(model, nearest)
    best = end if end and end.value < start.value else start
    return Descent(best, plan.iterations, not clock.expired and plan.iterations < max_iterations)


class Penaliser:
    """Leads a mixture to a discrete design. A density goes from 0 at the soft bound to 1."""

    def __init__(self, model: Model) -> None:
        self._model, admissible = model, model.admissible
        self._signs = model.stiffening
        self._soft = np.where(self._signs > 0, admissible.lower, admissible.upper)
        self._span = self._signs * (admissible.upper - admissible.lower)
        self._last_step = admissible.levels.distance(admissible.lower, admissible.upper) - 1

        adjacent = model.variation.adjacency(model.num_controls)
        near = adjacent + sp.diags_array(adjacent.sum(axis=1) + TINY)
        self._filter = scale_rows(near, 1 / near.sum(axis=1))
        limits = np.array([admissible.row_lower, admissible.row_upper])
        self._limits = limits + np.outer([-0.5, 0.5], admissible.row_slack)
        self._rows = admissible.rows.toarray()

    def design(self, start: Floats, plan: Continuation, clock: Clock) -> Floats:
        """Stride out if the run would not fit. The result may violate a constraint."""
        model, iteration, timer = self._model, 0.0, Clock()
        density = np.clip((start - self._soft) / np.where(self._span, self._span, 1), _LEAST, 1)
        prices, moves, before = np.zeros(len(self._rows)), np.full(len(start), _MOVE), 0 * start
        for done in count(1):
            progress = min(iteration / max(plan.iterations - 1, 1), 1.0)
            exponent, (below, above, fraction) = plan.exponent(progress), self._between(density)
            penalised = below + fraction**exponent * (above - below)
            if clock.expired or (evaluation := evaluate(model, penalised)) is None:
                break
            costs = model.objective.gradient(evaluation.point)[model.num_states :] * self._span
            gains = (
                (costs - evaluation.gradient * self._span) * exponent * fraction ** (exponent - 1)
            )
            passes = np.interp(progress * plan.fades, _FADING, [plan.passes, 0])
            gains = self._filtered(gains * density, passes)
            change = self._step(density, gains / density, costs, moves, prices) - density
            # A cell that goes back and forth is damped.
            moves = np.clip(moves * np.where(change * before < 0, 0.6, 1.2), _MOVE / 50, _MOVE)
            density, before = density + change, change
            work.count("SIMP iteration", len(density))
            if (left := plan.iterations - 1 - iteration) <= 0:
                break
            stride = left / np.clip(clock.room_for(1 / done * timer.cost), 1, max(left, 1))
            iteration += max(stride, 1.0)
        below, above, fraction = self._between(density)
        return np.where(self._fullest(below, above, fraction), above, below)

    def blurred(self, control: Floats, generator: np.random.Generator) -> Floats:
        """A mixture near a design: smoothed, drawn towards its mean, and with noise."""
        admissible = self._model.admissible
        smooth = self._filtered(control * self._model.volumes, generator.uniform(0, 3))
        smooth, mean = smooth / self._model.volumes, np.mean(control[self._span != 0])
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

    def _filtered(self, gains: Floats, passes: float) -> Floats:
        values = gains / self._model.volumes
        for done in range(int(np.ceil(passes))):
            values = values + min(passes - done, 1) * (self._filter @ values - values)
        return values * self._model.volumes

    def _step(
        self, density: Floats, gains: Floats, costs: Floats, moves: Floats, prices: Floats
    ) -> Floats:
        """The next densities. The constraints' prices are found one at a time, in place."""
        least, most = np.maximum(density - moves, _LEAST), np.minimum(density + moves, 1)
        rows, limits = self._rows * self._span, self._limits - self._rows @ self._soft
        gains, costs = np.maximum(gains, 0) + TINY, costs + np.maximum(-gains, 0)

        def moved() -> Floats:
            total = costs + prices @ rows
            ratio = (gains + np.maximum(-total, 0)) / (np.maximum(total, 0) + TINY)
            return np.clip(density * np.sqrt(ratio), least, most)

        for index, row in enumerate(rows):
            prices[index] = 0
            value = row @ moved()
            limit = np.clip(value, *limits[:, index])
            unit = np.sign(value - limit) * (gains + np.abs(costs)).sum() / (np.abs(row).sum() or 1)
            low, high = -20.0, 20.0
            for _ in range(20 if unit else 0):
                prices[index] = unit * np.exp(middle := (low + high) / 2)
                low, high = (middle, high) if unit * (row @ moved() - limit) > 0 else (low, middle)
        return moved()

    def _fullest(self, below: Floats, above: Floats, fraction: Floats) -> Mask:
        """The cells to round up: as many as the constraints allow, and the fractions add up to."""
        order = np.argsort(-fraction, kind="stable")
        rises = np.column_stack([self._rows @ below, (self._rows * (above - below))[:, order]])
        values = np.cumsum(rises, axis=1).T
        fits = np.all((self._limits[0] <= values) & (values <= self._limits[1]), axis=1)
        misses = np.abs(np.arange(len(fits)) - fraction.sum()) + len(fits) * ~fits
        return np.argsort(order) < np.argmin(misses)
