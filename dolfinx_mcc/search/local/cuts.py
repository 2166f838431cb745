"""A quick SLIP step on any mesh, by minimum cuts.

With a price on the distance in place of the radius, each level set of the best step is a minimum
cut. A search on that price ends between a step within the radius and one beyond it, which bounds
the best decrease. Peeling cells off the longer one gives steps that use the whole radius.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from dolfinx_mcc.model import AdmissibleSet, Floats, Mask
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Clock, work
from dolfinx_mcc.search.local.walks import Walks

# SciPy's flows are 32-bit integers.
_CAPACITY = 2.0**24
_MOST_PRICES = 20
MOST_LEVELS = 32


@dataclass(frozen=True, eq=False)
class Trial:
    """A control, what it adds to the linear model, and its distance from the centre."""

    control: Floats
    change: float
    distance: float


@dataclass(frozen=True, eq=False)
class Found:
    """The best step within the radius, one that is too long, and about the best possible change."""

    best: Trial
    longer: Trial
    limit: float


class Cuts:
    """Steps from one discrete control within the bounds. Other constraints are ignored."""

    def __init__(
        self,
        admissible: AdmissibleSet,
        volumes: Floats,
        alpha: float,
        gradient: Floats,
        centre: Floats,
    ) -> None:
        self._admissible, self._volumes, self._alpha = admissible, volumes, alpha
        self._gradient, self._centre = gradient, centre
        self._prices = alpha * admissible.variation.adjacency(len(centre))

    def trial(self, control: Floats) -> Trial:
        """A control's change and distance."""
        variation, move = self._admissible.variation, control - self._centre
        change = self._gradient @ move + self._alpha * (
            variation(control) - variation(self._centre)
        )
        return Trial(control, float(change), float(self._volumes @ np.abs(move)))

    def search(self, radius: float, clock: Clock) -> Found:
        """Try prices at which the best short and the best long step so far are equally good."""
        short, free = self.trial(self._centre), self._at_price(0.0)
        if free.distance <= radius:
            return Found(min(short, free, key=_change), free, free.change)
        long, limit, searching = free, free.change, clock.part(0.5)
        for _ in range(_MOST_PRICES):
            if searching.expired:
                break
            price = (short.change - long.change) / (long.distance - short.distance)
            new = self._at_price(max(price, 0.0))
            limit = max(limit, new.change + price * (new.distance - radius))
            if not short.distance < new.distance < long.distance:
                break
            short, long = (new, long) if new.distance <= radius else (short, new)
        walks = self.walks(radius)
        for start in (long, free)[: 1 + (long is not free)]:
            walks.peel(start.control, clock)
        return Found(min(short, self.trial(walks.best), key=_change), long, limit)

    def walks(self, radius: float) -> Walks:
        """Greedy walks from the same centre."""
        given = self._admissible, self._volumes, self._prices, self._gradient, self._centre
        return Walks(*given, radius)

    def _at_price(self, price: float) -> Trial:
        admissible, levels = self._admissible, self._admissible.levels
        lowest, highest, now = map(
            levels.position, (admissible.lower, admissible.upper, self._centre)
        )
        position = lowest.copy()
        for level in np.arange(lowest.min(), highest.max()) + 1:
            costs = self._gradient + np.where(level > now, price, -price) * self._volumes
            is_out = (level > highest) | (position < level - 1)
            costs = np.where(level <= lowest, -np.inf, np.where(is_out, np.inf, costs))
            position[_cheapest_set(costs, self._prices) & (level > lowest)] = level
            work.count("minimum cut", len(position))
        return self.trial(levels.at(position))


def _change(trial: Trial) -> float:
    return trial.change


def _cheapest_set(costs: Floats, prices: sp.csr_array) -> Mask:
    """The set of cells with the least sum of its costs and of the prices on its boundary."""
    size, most = len(costs), 1.01 * prices.sum(axis=1)
    if not prices.nnz or not most.any():
        return costs < 0
    # A cost beyond the price of all its edges decides a cell whatever its size.
    most += 1e-6 * most.max()
    unit = largest(most) / _CAPACITY
    costs = np.clip(costs, -most, most)
    blocks = [
        [prices, None, sp.csr_array(np.maximum(costs, 0)[:, None])],
        [sp.csr_array(np.maximum(-costs, 0)[None, :]), sp.csr_array((1, 1)), None],
        [None, None, sp.csr_array((1, 1))],
    ]
    graph = (sp.block_array(blocks, format="csr") / unit).rint().astype(np.int32)
    graph = sp.csr_array(
        (graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)), graph.shape
    )
    left = graph - maximum_flow(graph, size, size + 1).flow
    left.eliminate_zeros()
    is_reached = np.zeros(size + 2, dtype=bool)
    is_reached[breadth_first_order(left, size, return_predecessors=False)] = True
    return is_reached[:size]
