"""Annealing on one window of cells after another.

Descent stops where no linear model predicts a gain. Annealing climbs out of that, and sees the
exact effect of each flip. It needs the operator's inverse only on the nodes of its window, so a
move costs the same on any mesh. Without products, each cell's load stands for its nodes.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.csgraph import dijkstra

from dolfinx_mcc.backends.factor import Factor, blocks, unit_vectors
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import TINY, filtered, row_indices, selection
from dolfinx_mcc.runtime import work
from dolfinx_mcc.search.local.brush import BrushAnnealer, Found
from dolfinx_mcc.search.local.flip_kernel import Cells, anneal
from dolfinx_mcc.search.local.merit import Merit
from dolfinx_mcc.search.local.watching import count_watching, watched
from dolfinx_mcc.search.local.window_kernel import Condensed, State, Window
from dolfinx_mcc.settings import settings

# Each window cools to zero in so many stages, from a random temperature in this range of decades.
_STAGES, _HOTTEST = 40, (-1.5, 0.0)
# A brush changes several cells at once, and does best on larger and colder windows.
_COLDER = 0.3
_MOVES_PER_CELL = 8
# The controls of a constraint with so few count as neighbours, and may move together.
_TIED = 4


class Annealer:
    """Holds what is the same for all windows, and the multipliers of any responses.

    Args:
        model: The problem.
        seed: For all random choices.
        report: Gets the designs within the limits that a window has met on its way.
    """

    def __init__(
        self, model: Model, seed: int = 0, report: Callable[[Evaluation], object] = lambda _: None
    ) -> None:
        self._merit = Merit(model.responses, 1.0, settings().annealing_penalty)
        self._report, self._record = report, np.inf
        self.model, self._generator = model, np.random.default_rng(seed)
        owner = selection(model.product_control, model.num_controls)
        touched = (abs(model.coupling) + model.state_selection.T) @ owner
        self._touched = sp.csr_array((touched + abs(model.control_coupling)).T).sorted_indices()
        self._is_free = model.admissible.upper > model.admissible.lower
        # No way leads on from a fixed cell, whose neighbours may be the whole rim of a region.
        adjacent = model.variation.adjacency(model.num_controls) + _ties(model)
        self._adjacent = filtered(adjacent, self._is_free[row_indices(adjacent)])
        self._has_control_terms = bool(
            model.objective.hessian[model.num_states :].nnz
            or model.objective.linear[model.num_states :].any()
        )
        objective = model.objective
        is_seen = (objective.magnitudes.sum(axis=1) > 0) | (objective.linear != 0)
        is_seen[model.responses.rows.states] |= not model.num_products
        self._seen = np.flatnonzero(is_seen[: model.num_states])
        self._responses: Floats | None = None
        self._floor = _floor(model)
        self._painter = (
            BrushAnnealer(model.admissible, model.volumes, model.alpha)
            if model.admissible.features
            else None
        )
        if self.applies:
            self._neighbours = _padded(self._adjacent, self._adjacent.indices, -1)
            self._weights = _padded(self._adjacent, self._adjacent.data, 0.0)
        if self.applies and model.num_products:
            self._nodes = _padded(self._touched, self._touched.indices, -1)
            self._blocks, self._loads = self._local_terms()

    @property
    def applies(self) -> bool:
        """Whether the cells are small enough for moves to be cheap."""
        is_narrow = np.diff(self._touched.indptr).max() <= settings().widest_annealed_cell
        return bool(self._is_free.any() and (is_narrow or not self.model.num_products))

    def step(self, start: Evaluation, uncertainty: Floats | None = None) -> Evaluation:
        """Anneal one window, and return its result or the start, whichever has the lesser merit.

        Args:
            start: An admissible control.
            uncertainty: How unsure each control is, from 0 to 1, if a relaxation has said so.
        """
        model, generator = self.model, self._generator
        merit, slopes = self._merit, np.zeros((2, model.num_controls))
        if model.responses:
            merit.size = abs(start.value) or 1.0
            slope = merit.slope(start) - model.objective.gradient(start.point)
            slopes = np.abs([start.reduced(slope), start.gradient]) * model.admissible.span
        window = self._window(start.control, uncertainty, self._urges(start, slopes[0]))
        stiffer = evaluate(model, start.control + self._floor) if self._floor.any() else None
        state = self._condense(start, stiffer or start, window)
        of_responses = float(np.median(slopes[:, window], axis=1).max()) / 2
        cost = max(self._typical_cost(window, *state[:2]), of_responses)
        hottest, seed = cost * 10 ** generator.uniform(*_HOTTEST), int(generator.integers(2**31))
        if self._painter:
            best, gains = self._painter.on_window(
                start.control, (window, state), cost, _COLDER * hottest, seed
            )
        else:
            best, gains = self._flipped(start.control, window, state, hottest, seed)

        gainer = best[0] if gains[0] > 1e-12 * abs(start.value) else None
        end = None if gainer is None else start.at(gainer)
        end = end if end and merit.with_variation(end) < merit.with_variation(start) else start
        if model.responses:
            record = best[1] if start.value - gains[1] < self._record - 1e-9 * merit.size else None
            if record is not None and (
                found := end if np.array_equal(end.control, record) else start.at(record)
            ):
                self._record = min(self._record, found.value if found.is_feasible else np.inf)
                self._report(found)
            merit.update(end, settings().annealing_update)
        return end

    def _urges(self, start: Evaluation, of_limits: Floats) -> Floats | None:
        """Where a design must change most: by an exceeded limit, or at a break in a load's path."""
        if not start.is_feasible:
            return of_limits
        if not self.model.multiplies_derivatives:
            return None
        admissible, slopes = self.model.admissible, start.gradient
        gains = slopes * (start.control - np.where(slopes > 0, admissible.lower, admissible.upper))
        return gains if admissible.integer and gains.max() > abs(start.value) else None

    def _flipped(
        self, control: Floats, window: Ints, state: State, hottest: float, seed: int
    ) -> Found:
        """The kernel's two designs if they are admissible, and their gains."""
        model, admissible, watching = self.model, self.model.admissible, state[2]
        temperatures = hottest * np.linspace(1, 0, _STAGES) ** 1.5
        cells, moves = self._cells(control, window), _MOVES_PER_CELL * len(window)
        best, gains, accepted = anneal(
            cells, *state, model.alpha, admissible.integer, temperatures, moves, seed
        )
        width, size = state[0].nodes.shape[1], len(state[1].slope)
        updated = accepted * width * (size**2 if model.num_products else size)
        updated /= 1 if state[1].curvature.size else 3
        work.count("flips", _STAGES * moves * width, updated)
        count_watching(watching, _STAGES * moves, accepted, width)
        designs = np.tile(control, (2, 1))
        designs[:, window] = best
        return [
            None if admissible.violation(each) else each for each in map(admissible.clip, designs)
        ], gains

    def _cells(self, control: Floats, window: Ints) -> Cells:
        admissible, neighbours = self.model.admissible, self._neighbours[window]
        controls = np.concatenate([window, np.setdiff1d(neighbours[neighbours >= 0], window)])
        place = np.full(len(control) + 1, -1)
        place[controls] = np.arange(len(controls))
        touched = np.unique(admissible.columns[window].indices)
        own = admissible.columns[window][:, touched]
        values = np.append(admissible.rows @ control, admissible.variation(control))
        slack = np.append(admissible.row_slack, 0.0) / 2
        above = np.append(admissible.row_upper, admissible.budget) - values + slack
        below = values - np.append(admissible.row_lower, -np.inf) + slack
        # The kernels assume that numbers are finite.
        room = np.minimum([above, below], 1e300)
        return Cells(
            place[neighbours],
            self._weights[window],
            np.pad(_padded(own, own.indices, -1), ((0, 0), (0, 1)), constant_values=-1),
            np.pad(_padded(own, own.data, 0.0), ((0, 0), (0, 1))),
            admissible.lower[window],
            admissible.upper[window],
            np.empty(0) if (listed := admissible.levels.listed) is None else listed,
            control[controls],
            np.ascontiguousarray(room[:, np.append(touched, -1)]),
        )

    def _typical_cost(self, window: Ints, cells: Window, condensed: Condensed) -> float:
        """What a move costs: its jumps, and the curvature that is left when the slope is gone."""
        admissible = self.model.admissible
        widths = (admissible.upper - admissible.lower)[window]
        sizes = admissible.levels.least_step if admissible.integer else widths
        jumps = self.model.alpha * np.median(sizes * self._weights[window].max(axis=1))
        if not len(condensed.state):
            return float(jumps)
        loads = cells.loads + np.einsum("cab,cb->ca", cells.blocks, condensed.state[cells.nodes])
        # A linear objective curves only through the equation, by about as much as its slope.
        if not self.model.state_hessian.nnz:
            slopes = np.sum(loads * condensed.slope[cells.nodes], axis=1)
            return float(jumps + np.median(sizes * np.abs(slopes)) / 2)
        local = condensed.curvature[cells.nodes[:, :, None], cells.nodes[:, None, :]]
        return float(
            jumps
            + np.median(sizes**2 * np.abs(np.einsum("ca,cab,cb->c", loads, local, loads))) / 16
        )

    def _window(self, control: Floats, uncertainty: Floats | None, urges: Floats | None) -> Ints:
        """The cells near a random one: all of them, those at a jump, or those in doubt.

        If there are urges, half of the windows lie where they are greatest.
        """
        model, generator, edges = self.model, self._generator, self.model.variation
        at_jump = abs(edges.matrix(len(control))).T @ (edges.jumps(control) != 0) > 0
        choices = [
            np.ones(len(control)),
            at_jump + 0.02,
            at_jump + 0.02 if uncertainty is None else uncertainty + 0.02 * at_jump + 1e-3,
        ]
        weights = choices[generator.integers(3)] * self._is_free
        # Under a constraint, what one place gains another must give up.
        count = generator.integers(1, 4) if model.admissible.has_sums else 1
        centres = generator.choice(len(control), count, p=weights / weights.sum())
        if urges is not None and generator.random() < 0.5:
            centres[0] = np.argmax(urges * weights * generator.random(len(control)))
        distance = dijkstra(self._adjacent, indices=centres, unweighted=True, min_only=True)
        distance = np.minimum(distance, len(control)) + generator.uniform(1, 2, len(control))
        order = np.flatnonzero(weights)[
            np.argsort((distance / np.maximum(weights, 1e-9))[weights > 0])
        ]
        if not model.num_products:
            return order[: settings().window_cells]
        most = settings().window_nodes[bool(model.admissible.features)]
        nodes = self._nodes[order[: 4 * most]]
        first_use = np.sort(np.unique(nodes, return_index=True)[1]) // nodes.shape[1]
        return order[: first_use[most] if len(first_use) > most else len(nodes)]

    def _condense(self, start: Evaluation, near: Evaluation, window: Ints) -> State:
        model, control, seen, count = self.model, start.control, self._seen, len(window)
        if model.num_products:
            nodes, local, loads = self._nodes[window], self._blocks[window], self._loads[window]
            states = np.unique(nodes[nodes >= 0])
            nodes = np.where(nodes >= 0, np.searchsorted(states, nodes), -1)
            response = near.factor.solve(unit_vectors(states, model.num_states))
            watching = watched(start, near.state, self._merit, window, states, response)
            inverse, state, response = response[states], near.state[states], response[seen]
        else:
            nodes, local, loads = (
                np.arange(count)[:, None],
                np.zeros((count, 1, 1)),
                np.ones((count, 1)),
            )
            inverse, state = np.zeros((count, count)), np.zeros(count)
            response = self._response_to_loads(start.factor, window)
            whole = np.zeros((model.num_states if model.responses else 0, count))
            whole[seen[: len(whole)]] = response[: len(whole)]
            watching = watched(start, near.state, self._merit, window, window[:0], whole)
        basis, rows = -response, seen
        if self._has_control_terms:
            basis, rows = (
                block_diag(basis, np.eye(count)),
                np.append(seen, model.num_states + window),
            )
        hessian = model.objective.hessian[rows][:, rows]
        gradient = model.objective.gradient(np.append(near.state, control))[rows]
        curvature = basis.T @ (hessian @ basis) if hessian.nnz else np.zeros((0, 0))
        work.count("annealing window", curvature.size * len(seen), basis.size)
        condensed = Condensed(inverse, state, gradient @ basis, curvature)
        return Window(nodes, local, loads, model.num_products > 0), condensed, watching

    def _response_to_loads(self, factor: Factor, window: Ints) -> Floats:
        """What each cell's load does to the seen states. If they are few, their adjoints tell."""
        model, seen = self.model, self._seen
        if (
            len(seen) > 4 * settings().window_cells
            or len(seen) * model.num_controls > settings().most_responses
        ):
            return factor.solve(model.control_coupling[:, window].toarray())[seen]
        if self._responses is None:
            adjoints = (
                factor.solve_transposed(unit_vectors(b, model.num_states)) for b in blocks(seen)
            )
            parts = (model.control_coupling.T @ block for block in adjoints)
            self._responses = np.hstack([np.empty((model.num_controls, 0)), *parts])
        return self._responses[window].T

    def _local_terms(self) -> tuple[Floats, Floats]:
        model, touched = self.model, self._touched
        cell = np.repeat(np.arange(model.num_controls), np.diff(touched.indptr))
        keys = cell * model.num_states + touched.indices

        def slot(control: Ints, state: Ints) -> Ints:
            wanted = control.astype(np.int64) * model.num_states + state
            return np.searchsorted(keys, wanted) - touched.indptr[control]

        local, loads = (
            np.zeros((*self._nodes.shape, self._nodes.shape[1])),
            np.zeros(self._nodes.shape),
        )
        coupling, linear = sp.find(model.coupling), sp.find(model.control_coupling)
        control, state = model.product_control[coupling[1]], model.product_state[coupling[1]]
        local[control, slot(control, coupling[0]), slot(control, state)] = coupling[2]
        loads[linear[1], slot(linear[1], linear[0])] = linear[2]
        return local, loads


def _floor(model: Model) -> Floats:
    """What a window adds to each control, so that no void is too soft for Woodbury's formula."""
    admissible, step = model.admissible, model.stiffening * model.admissible.span
    if not (model.num_products and model.multiplies_derivatives):
        return 0 * step
    soft = np.where(step > 0, admissible.lower, admissible.upper)
    softest, stiffest = (
        np.abs(model.linearised(c[model.product_control]).diagonal()) for c in (soft, soft + step)
    )
    floor = settings().softest_annealed_void
    return floor * step * np.any(softest < floor / 10 * stiffest)


def _ties(model: Model) -> Sparse:
    """Edges without weight between the controls of each short constraint, or of a painted part."""
    rows, features = model.admissible.rows, model.admissible.features
    short = abs(rows[np.flatnonzero(np.diff(rows.indptr) <= _TIED)])
    if features:
        parts = selection(np.arange(model.num_controls) // features.width, features.discs.shape[1])
        short = sp.vstack([short, parts.T])
    pairs = sp.csr_array(short.T @ short)
    return TINY * filtered(pairs, row_indices(pairs) != pairs.indices).astype(bool)


def _padded(matrix: Sparse, values: np.ndarray, filler: float) -> np.ndarray:
    """Values for a matrix's entries, with one row for each of its rows."""
    counts = np.diff(matrix.indptr)
    table = np.full((len(counts), max(counts.max(), 1)), filler)
    table[np.arange(table.shape[1]) < counts[:, None]] = values
    return table
