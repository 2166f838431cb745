"""Designs with a smallest feature, by annealing on moves that paint whole discs.

One method serves three costs: the distance to a given control, a linear model of the objective
within a trust region, and the objective itself on a window.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Mask, Sparse, Variation
from dolfinx_mcc.model.arrays import TINY, from_entries, row_maxima, selection
from dolfinx_mcc.model.features import Features
from dolfinx_mcc.runtime import Clock, work
from dolfinx_mcc.search.local.disc_kernel import Canvas, Rule
from dolfinx_mcc.search.local.paint_kernel import Ledger, paint
from dolfinx_mcc.search.local.watching import count_watching, nothing_watched
from dolfinx_mcc.search.local.window_kernel import Condensed, Watched, Window
from dolfinx_mcc.settings import settings

_STAGES = 40
# A constraint's penalty for one cell, times the root of its length. It rises in the last stages.
_PENALTY, _STIFF_STAGES, _STIFFEST = 3.0, 12, 1e3
# The first and the last fine of a fault, beside the cost of a cell that is surely misplaced.
_FINES = (0.2, 10.0)
# Besides those of the design and the bounds, the palette has at most so many values.
_COLOURS = 32
_FEW_STARTS = 100

type State = tuple[Window, Condensed, Watched]


@dataclass(frozen=True, eq=False)
class Painter:
    """For one admissible set that has a smallest feature, and a price on its jumps."""

    admissible: AdmissibleSet
    volumes: Floats
    alpha: float

    def nearest(self, target: Floats, clock: Clock) -> Floats | None:
        """An admissible control near any other. Each try that fails is followed by a hotter one."""
        admissible, step = self.admissible, self.admissible.levels.least_step
        start, cost = admissible.clip(target), float(np.median(self.volumes))
        terms = np.column_stack([start, 0 * start, self.volumes / step**2, target, self.volumes])
        for attempt in range(settings().painting_attempts):
            schedule = _schedule(
                0.15 * cost * 2**attempt, np.geomspace(*_FINES, _STAGES) * cost * 4**attempt
            )
            found = self._run(terms.copy(), schedule, cost * 4**attempt, np.inf, attempt)[0][0]
            if found is not None or clock.expired:
                break
        return found

    def step(self, gradient: Floats, control: Floats, radius: float) -> Floats:
        """A good step of SLIP from an admissible control."""
        edges, step, is_at_jump = (
            self.admissible.variation,
            self.admissible.levels.least_step,
            self._at_jump(control),
        )
        sizes = np.abs(gradient[is_at_jump] if is_at_jump.any() else gradient)
        cost = step * (np.median(sizes) + self.alpha * np.median(np.append(edges.weight, 0))) + TINY
        terms = np.column_stack([control, gradient, 0 * control, control, self.volumes])
        found = self._run(terms, _schedule(0.2 * cost, np.inf), cost, radius, 0)[0][0]
        return control if found is None else found

    def on_window(
        self,
        control: Floats,
        window: Ints,
        state: State,
        costs: tuple[float, float],
        prices: Floats,
        seed: int,
    ) -> tuple[list[Floats | None], Floats]:
        """Anneal the objective itself, as `paint` does.

        Args:
            control: An admissible one.
            window: The controls that may move.
            state: What they do to the objective.
            costs: That of a typical move, and the first temperature.
            prices: The multipliers of the constraints and the budget, which are updated in place.
            seed: For all random choices.
        """
        terms = np.column_stack([control, 0 * control, 0 * control, control, self.volumes])
        return self._run(
            terms,
            _schedule(costs[1], np.inf),
            costs[0] + TINY,
            np.inf,
            seed,
            (window, state, prices),
        )

    @cached_property
    def _tables(self) -> tuple[Ints, Floats, Ints, Floats]:
        """Each control's edges and constraints."""
        adjacent, columns = (
            self.admissible.variation.adjacency(len(self.volumes)),
            self.admissible.columns,
        )
        padding = np.zeros(len(self.volumes) + 1)
        return (
            _table(adjacent),
            np.append(padding, adjacent.data),
            _table(columns),
            np.append(padding, columns.data),
        )

    def _at_jump(self, control: Floats) -> Mask:
        edges = self.admissible.variation
        return np.isin(
            np.arange(len(control)),
            np.array([edges.head, edges.tail])[:, edges.jumps(control) != 0],
        )

    def _run(
        self,
        terms: Floats,
        schedule: Floats,
        cost: float,
        radius: float,
        seed: int,
        exact: tuple[Ints, State, Floats] | None = None,
    ) -> tuple[list[Floats | None], Floats]:
        admissible, features, control = (
            self.admissible,
            self.admissible.features,
            terms[:, 0].copy(),
        )
        assert features is not None
        free = np.flatnonzero(admissible.lower < admissible.upper)
        movable, state, prices = exact or (
            free,
            _no_state(),
            np.zeros(len(admissible.row_lower) + 1),
        )
        slots = np.full(len(control), -1)
        slots[movable] = np.arange(len(movable))
        if not len(parts := np.unique(movable // features.width)):
            return [None, None], np.full(2, -np.inf)
        palette, canvas = _canvas(admissible, features, control, slots >= 0)
        sums = self._sums(control, cost, radius, prices)
        ledger = Ledger(palette, terms, self.alpha, *self._tables, sums, slots)
        rule = _rule(features, admissible.variation)
        # Most moves start where values meet. The others may open a region, or follow an edge.
        chances = np.where(self._at_jump(control)[movable], 1.0, 0.25)
        starts = (
            movable[np.random.default_rng(seed).random(len(movable)) < chances] // features.width
        )
        starts = starts if len(starts) > _FEW_STARTS else parts
        moves = max(settings().paints_per_part[bool(exact)] * len(starts), 50)
        best, gains, effort = paint(
            rule, canvas, ledger, state, (parts, starts), schedule, moves, seed
        )
        prices[:] = sums[:-1, 3]
        nodes, members = len(state[1].state), features.discs.nnz / features.discs.shape[0]
        tried, updated = (
            effort[1] * state[0].nodes.shape[1] ** 2,
            effort[2] * state[0].nodes.shape[1] * nodes**2 / (1 if state[1].curvature.size else 3),
        )
        work.count("painting", _STAGES * moves, effort[0] * members, tried, updated)
        count_watching(state[2], effort[1] / 4, effort[2] / 4, state[0].nodes.shape[1])

        def design(colours: Ints) -> Floats | None:
            found = control.copy()
            found[features.controls(parts)] = palette[colours].ravel()
            return None if admissible.violation(found) else found

        return [
            design(row) if gain > -np.inf else None for row, gain in zip(best, gains, strict=True)
        ], gains

    def _sums(self, control: Floats, cost: float, radius: float, prices: Floats) -> Floats:
        """The ledger's, with penalties for a typical cost of a cell."""
        admissible, edges = self.admissible, self.admissible.variation
        slack = admissible.row_slack / 2
        units = np.append(
            row_maxima(admissible.rows), [edges.weight.max(initial=0), np.median(self.volumes)]
        )
        lengths = np.append(np.diff(admissible.rows.indptr), [len(control)] * 2)
        units = np.where(units > 0, units, 1.0) * admissible.levels.least_step
        columns = (
            np.append(admissible.rows @ control, [edges(control), 0.0]),
            np.append(admissible.row_lower - slack, [-np.inf] * 2),
            np.append(
                admissible.row_upper + slack,
                [admissible.budget + admissible.budget_slack / 2, radius],
            ),
            np.append(prices, 0.0),
            _PENALTY * cost / (units**2 * np.sqrt(np.maximum(lengths, 1))),
        )
        return np.column_stack(columns)


def _schedule(hottest: float, fines: Floats | float) -> Floats:
    stiffening = np.append(
        np.ones(_STAGES - _STIFF_STAGES), np.geomspace(2, _STIFFEST, _STIFF_STAGES)
    )
    return np.column_stack(
        np.broadcast_arrays(hottest * np.linspace(1, 0, _STAGES) ** 1.5, stiffening, fines)
    )


def _canvas(
    admissible: AdmissibleSet, features: Features, control: Floats, may_move: Mask
) -> tuple[Floats, Canvas]:
    """The palette, and a design in its colours."""
    width, rows = features.width, control.reshape(-1, features.width)
    ends = np.reshape([admissible.clip(end) for end in admissible.scale_bounds], (-1, width))
    others = np.unique(admissible.clip(admissible.mixtures(1)[0]).reshape(-1, width), axis=0)
    others = np.vstack([ends, others[:: 1 + len(others) // _COLOURS]])
    palette, colours = np.unique(np.vstack([rows, others]), axis=0, return_inverse=True)
    lower, upper = (
        np.where(may_move, end, control).reshape(-1, 1, width)
        for end in (admissible.lower, admissible.upper)
    )
    faults = len(features.needy) + len(features.stars.places)
    changes = 3 * np.diff(features.discs.indptr).max() + 2
    return palette, Canvas(
        colours[: len(rows)].astype(np.int64),
        np.all((lower <= palette) & (palette <= upper), axis=2),
        np.zeros((features.discs.shape[0], 2), np.int64),
        np.zeros(faults, np.int64),
        np.ones(faults + 1),
        np.zeros(5, np.int64),
        np.zeros((changes, 2), np.int64),
        np.zeros(256, np.int64),
        np.zeros((changes * np.bincount(features.stars.part).max(initial=0), 2), np.int64),
        np.zeros(np.bincount(features.stars.star).max(initial=0), np.int64),
    )


@lru_cache(maxsize=1)
def _rule(features: Features, edges: Variation) -> Rule:
    stars, size = features.stars, features.discs.shape[1]
    count = len(stars.places)
    members = from_entries((count, size), (stars.star, stars.part, 1.0))
    starts = np.searchsorted(stars.star, np.arange(count + 1))
    of_links = stars.star[stars.links[0]]
    links = (stars.links - starts[of_links]).T.ravel()
    owner = selection(np.arange(size * features.width) // features.width, size)
    # A hinge is mended by any disc of one of its parts.
    cures = sp.vstack([features.needs, members @ features.discs_of_parts], format="csr")
    return Rule(
        _table(features.discs),
        _table(features.discs_of_parts),
        _table(features.needs.T.tocsr()),
        _table(cures),
        _table(members.T.tocsr()),
        _listed(starts, stars.part),
        _listed(2 * np.searchsorted(of_links, np.arange(count + 1)), links),
        _table(sp.csr_array(owner.T @ edges.adjacency(owner.shape[0]) @ owner)),
    )


def _table(matrix: Sparse) -> Ints:
    return _listed(matrix.indptr, matrix.indices)


def _listed(starts: Ints, items: Ints) -> Ints:
    return np.append(starts + len(starts), items).astype(np.int64)


def _no_state() -> State:
    window = Window(np.zeros((0, 1), np.int64), np.zeros((0, 1, 1)), np.zeros((0, 1)), False)
    return (
        window,
        Condensed(np.zeros((0, 0)), np.zeros(0), np.zeros(0), np.zeros((0, 0))),
        nothing_watched(),
    )
