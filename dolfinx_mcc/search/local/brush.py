"""Designs with a smallest feature, by simulated annealing on strokes of a round brush.

One method serves three costs: the distance to a given control, a linear model of the objective
within a trust region, and the objective itself on a window.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Mask
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.runtime import Clock, work
from dolfinx_mcc.search.local.canvas import canvas_of, rule_of, sums_of, table_and_entries
from dolfinx_mcc.search.local.paint_kernel import Course, Ledger, paint
from dolfinx_mcc.search.local.watching import count_watching, nothing_watched
from dolfinx_mcc.search.local.window_kernel import Condensed, State, Window
from dolfinx_mcc.settings import settings

# In the last of the stages, the constraints' penalties rise by a factor.
_STAGES, _STIFF_STAGES, _STIFFEST = 40, 12, 1e3
# Beside the cost of a cell: the first temperatures of a rounding and of a step, and the first and
# the last fine for a fault.
_ROUNDING, _STEPPING, _FINES = 0.15, 0.2, (0.2, 10.0)
# The chance that moves start at a part without a jump, unless that leaves only so few parts.
_INSIDE, _FEW_STARTS = 0.25, 100
_LEAST_MOVES = 50
# Beyond so many controls, a design is mostly smooth inside. It gets fewer and cooler moves.
_MANY, _LEAST_EFFORT = 4000, 0.3
# Seconds between two looks at the clock, and after its end. A move costs up to the square of a
# disc's parts, so the first look comes after this many moves over that square.
_BURST, _GRACE, _FIRST_BURST = 0.1, 0.5, 1e7

# The design of least merit and the best one within the limits of the responses, and their gains.
type Found = tuple[list[Floats | None], Floats]


@dataclass(frozen=True, eq=False)
class _Run:
    """What to minimise, and how.

    Attributes:
        terms: The slopes, the stiffnesses and the reference of a `Ledger`.
        cost: The cost of a typical cell.
        fines: For a fault in each stage.
        radius: The most distance from the reference.
        window: The controls that may move, and what they do to the objective. By default all may.
        prices: The multipliers of the constraints and the budget, which are updated in place.
    """

    terms: tuple[Floats | float, Floats | float, Floats]
    cost: float
    hottest: float
    fines: Floats | float = np.inf
    radius: float = np.inf
    seed: int = 0
    clock: Clock = field(default_factory=Clock)
    window: tuple[Ints, State] | None = None
    prices: Floats | None = None

    @property
    def schedule(self) -> Floats:
        stiffening = np.geomspace(2, _STIFFEST, _STIFF_STAGES)
        stiffening = np.append(np.ones(_STAGES - _STIFF_STAGES), stiffening)
        temperatures = self.hottest * np.linspace(1, 0, _STAGES) ** 1.5
        return np.column_stack(np.broadcast_arrays(temperatures, stiffening, self.fines))


class BrushAnnealer:
    """For an admissible set that has a smallest feature, and a price on its jumps."""

    def __init__(self, admissible: AdmissibleSet, volumes: Floats, alpha: float) -> None:
        assert admissible.features is not None
        self._admissible, self._features = admissible, admissible.features
        self._volumes, self._alpha = volumes, alpha
        self._edges = table_and_entries(admissible.variation.adjacency(len(volumes)))
        self._rows = table_and_entries(admissible.columns)
        self._effort = float(
            np.clip(_MANY / (np.count_nonzero(admissible.span) or 1), _LEAST_EFFORT, 1)
        )
        self._prices = np.zeros(len(admissible.row_lower) + 1)

    def nearest(self, target: Floats, clock: Clock, weights: Floats | float = 1.0) -> Floats | None:
        """An admissible control near any other, in a distance that may weigh some controls more.

        Each try that fails is followed by a hotter one.
        """
        start, volume = self._admissible.clip(target), float(np.median(self._volumes))
        terms = 0.0, weights * self._volumes / self._admissible.levels.least_step**2, target
        for attempt in range(settings().brush_attempts):
            cost = volume * 4**attempt * np.max(weights) ** (1 / 3)
            hottest = _ROUNDING * self._effort * volume * 2**attempt
            run = _Run(
                terms,
                cost,
                hottest,
                cost * np.geomspace(*_FINES, _STAGES),
                seed=attempt,
                clock=clock,
            )
            if (found := self._paint(start, run)[0][0]) is not None or clock.expired:
                break
        return found

    def step(self, gradient: Floats, control: Floats, radius: float, clock: Clock) -> Floats:
        """A good step of SLIP from an admissible control."""
        is_at_jump, weights = self._is_at_jump(control), self._admissible.variation.weight
        slope = np.median(np.abs(gradient[is_at_jump] if is_at_jump.any() else gradient))
        cost = (
            self._admissible.levels.least_step
            * (slope + self._alpha * np.median(np.append(weights, 0)))
            + TINY
        )
        run = _Run((gradient, 0.0, control), cost, _STEPPING * cost, radius=radius, clock=clock)
        found = self._paint(control, run)[0][0]
        return control if found is None else found

    def on_window(
        self, control: Floats, window: tuple[Ints, State], cost: float, hottest: float, seed: int
    ) -> Found:
        """Anneal the objective itself, from an admissible control and the last window's prices."""
        run = _Run(
            (0.0, 0.0, control), cost + TINY, hottest, seed=seed, window=window, prices=self._prices
        )
        return self._paint(control, run)

    def _is_at_jump(self, control: Floats) -> Mask:
        edges = self._admissible.variation
        return abs(edges.matrix(len(control))).T @ (edges.jumps(control) != 0) > 0

    def _paint(self, control: Floats, run: _Run) -> Found:
        admissible, features = self._admissible, self._features
        movable, state = run.window or (
            np.flatnonzero(admissible.lower < admissible.upper),
            _no_state(),
        )
        if not len(parts := np.unique(movable // features.width)):
            return [None, None], np.full(2, -np.inf)
        slots = np.full(len(control), -1)
        slots[movable] = np.arange(len(movable))
        palette, canvas = canvas_of(admissible, features, control, slots >= 0)
        sums = sums_of(admissible, control, float(np.median(self._volumes)), run.radius, run.cost)
        prices = 0 * self._prices if run.prices is None else run.prices
        sums[:-1, 3] = prices
        terms = np.column_stack(np.broadcast_arrays(control, *run.terms, self._volumes))
        ledger = Ledger(palette, terms, self._alpha, *self._edges, *self._rows, sums, slots)

        starts, moves = self._starts(control, movable, run)
        rule = rule_of(features, admissible.variation)
        course = Course.new(run.schedule, sums, canvas, len(parts))
        go_on = partial(paint, rule, canvas, ledger, state, course, (parts, starts))
        tried = self._in_time(go_on, course, moves, run)
        best, gains, prices[:] = course.best, -course.least, sums[:-1, 3]
        self._count(tried, course.effort, state)

        def design(colours: Ints, gain: float) -> Floats | None:
            if gain == -np.inf:
                return None
            found = control.copy()
            found[features.controls(parts)] = palette[colours].ravel()
            return None if admissible.violation(found) else found

        return list(map(design, best, gains)), gains

    def _starts(self, control: Floats, movable: Ints, run: _Run) -> tuple[Ints, int]:
        """The parts at which moves start, mostly where values meet, and the moves of a stage."""
        effort = 1.0 if run.window else self._effort
        chances = np.where(self._is_at_jump(control)[movable], 1.0, _INSIDE * effort**3)
        starts = movable[np.random.default_rng(run.seed).random(len(movable)) < chances]
        starts = (starts if len(starts) > _FEW_STARTS else movable) // self._features.width
        moves = settings().paints_per_part[run.window is not None] * effort * len(starts)
        return starts, max(int(moves), _LEAST_MOVES)

    def _in_time(
        self, go_on: Callable[[int, int, int], None], course: Course, moves: int, run: _Run
    ) -> int:
        """Paint with pauses, and shorten the stages if time is short. Return the moves tried."""
        go_on(moves, 0, run.seed)  # This loads the kernel, which says nothing about its speed.
        allowed, tried = Clock(run.clock.remaining + _GRACE), 0
        budget = 1 + int(_FIRST_BURST / self._features.members**2)
        while (stages := _STAGES - course.place[0]) and allowed.remaining:
            burst, budget = Clock(), min(budget, stages * moves - min(course.place[1], moves - 1))
            go_on(moves, budget, run.seed)
            tried, rate = tried + budget, budget / burst.elapsed
            fitting = 0.8 * rate * min(allowed.remaining, run.clock.remaining + _GRACE) / stages
            moves, budget = int(min(moves, 1 + fitting)), 1 + int(min(rate * _BURST, 4 * budget))
        return tried

    def _count(self, moves: int, effort: Ints, state: State) -> None:
        (painted, tried, taken), (window, at, watched) = effort, state
        width = window.nodes.shape[1]
        updated = taken * width * len(at.state) ** 2 / (1 if at.curvature.size else 3)
        work.count(
            "brush annealing", moves, painted * self._features.members, tried * width**2, updated
        )
        count_watching(watched, tried / 4, taken / 4, width)


def _no_state() -> State:
    window = Window(np.zeros((0, 1), np.int64), np.zeros((0, 1, 1)), np.zeros((0, 1)), False)
    at = Condensed(np.zeros((0, 0)), np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    return window, at, nothing_watched()
