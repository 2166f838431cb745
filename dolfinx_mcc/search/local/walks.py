"""Greedy walks of a discrete step within a trust region, one cell and one level at a time.

A walk goes on while it loses, and the best point on its way counts, as in Fiduccia and Mattheyses's
method. So it finds a patch whose perimeter is only paid for once the patch is large.
"""

import heapq
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from dolfinx_mcc.model import AdmissibleSet, Floats, Sparse
from dolfinx_mcc.runtime import Clock, work

# A patch grows by at most this fraction of the radius too far, before the step is peeled.
_OVERSHOOT = 0.5


class Walks:
    """Lower `gradient·v` plus the prices of the jumps. Constraints but the bounds are ignored.

    Attributes:
        change: What the best step so far adds to that, beside the centre.
    """

    def __init__(
        self,
        admissible: AdmissibleSet,
        volumes: Floats,
        prices: Sparse,
        gradient: Floats,
        centre: Floats,
        radius: float,
    ) -> None:
        self._levels, self._radius = admissible.levels, radius * (1 + 1e-12)
        self._value = cache(lambda position: float(self._levels.at(np.array(float(position)))))
        self._lowest, self._highest, self._centre = (
            self._levels.position(values).tolist()
            for values in (admissible.lower, admissible.upper, centre)
        )
        self._starts, self._others, self._weights = (
            a.tolist() for a in (prices.indptr, prices.indices, prices.data)
        )
        self._gradient, self._volumes = gradient.tolist(), volumes.tolist()
        self.change, self._best = 0.0, dict[int, float]()
        self._position, self._now, self._distance = self._centre.copy(), 0.0, 0.0
        self._moves: list[tuple[int, float]] = []
        self._moves_to_best = 0

    @property
    def best(self) -> Floats:
        """The control after the best step so far."""
        positions = np.array(self._centre)
        positions[list(self._best)] = list(self._best.values())
        return self._levels.at(positions)

    def peel(self, control: Floats, clock: Clock) -> None:
        """Walk back to the centre from any control."""
        positions = self._levels.position(control)
        moved = np.flatnonzero(positions != self._centre)
        self._walk(dict(zip(moved.tolist(), positions[moved].tolist(), strict=True)), (), 0, clock)

    def grow(self, clock: Clock) -> None:
        """Walk from the centre to the rim, by the cheapest moves anywhere, and back."""
        self._walk({}, range(len(self._centre)), self._radius, clock)

    def search(self, enough: float, clock: Clock) -> None:
        """Grow patches at random cells, until a change is reached or no cell seems to help."""
        generator, idle, size = np.random.default_rng(0), 0, len(self._centre)
        while idle < 2 * size and self.change > enough and not clock.expired:
            before, start = self.change, self._best if generator.random() < 0.5 else {}
            length = self._radius * (1 + _OVERSHOOT * generator.random())
            self._walk(start, [int(generator.integers(size))], length, clock)
            idle = 0 if self.change < before else idle + 1

    def _walk(
        self, start: dict[int, float], seeds: Iterable[int], length: float, clock: Clock
    ) -> None:
        """From some positions, outward around the seeds up to a distance, and then back."""
        self._now, self._distance, self._moves, self._moves_to_best = 0.0, 0.0, [], 0
        for cell, end in start.items():
            self._move(cell, end)
        self._follow(seeds, length, clock, is_outward=True)
        self._follow(dict(self._moves), 0.0, clock, is_outward=False)
        if self._moves_to_best:
            last = dict(self._moves[: self._moves_to_best])
            self._best = {cell: end for cell, end in last.items() if end != self._centre[cell]}
        for cell, _ in self._moves:
            self._position[cell] = self._centre[cell]
        work.count("peeling", len(self._centre) * bool(start), len(self._moves))

    def _follow(
        self, cells: Iterable[int], length: float, clock: Clock, *, is_outward: bool
    ) -> None:
        """Make the move that costs least for its distance, again and again."""
        queue = [entry for cell in cells for entry in self._entries(cell, is_outward)]
        heapq.heapify(queue)
        while queue and not (is_outward and self._distance >= length) and not clock.expired:
            _, cell, end = entry = heapq.heappop(queue)
            if entry not in self._entries(cell, is_outward):
                continue
            self._move(cell, end)
            # A gain must be more than the rounding of the running sum.
            if self._distance <= self._radius and self._now < self.change * (1 + 1e-9):
                self.change, self._moves_to_best = self._now, len(self._moves)
            for near in (cell, *self._others[self._starts[cell] : self._starts[cell + 1]]):
                for entry in self._entries(near, is_outward):
                    heapq.heappush(queue, entry)

    def _entries(self, cell: int, is_outward: bool) -> Iterator[tuple[float, int, float]]:
        """A cell's moves away from the centre or towards it, each after its cost per distance."""
        now, centre = self._position[cell], self._centre[cell]
        for end in (now - 1, now + 1):
            is_within = self._lowest[cell] <= end <= self._highest[cell]
            if is_within and (abs(end - centre) > abs(now - centre)) == is_outward:
                step = abs(self._value(end) - self._value(now))
                yield self._cost(cell, end) / (self._volumes[cell] * step), cell, end

    def _cost(self, cell: int, end: float) -> float:
        value, position = self._value, self._position
        before, after = value(position[cell]), value(end)
        cost = self._gradient[cell] * (after - before)
        for entry in range(self._starts[cell], self._starts[cell + 1]):
            other = value(position[self._others[entry]])
            cost += self._weights[entry] * (abs(after - other) - abs(before - other))
        return cost

    def _move(self, cell: int, end: float) -> None:
        before, after, centre = map(self._value, (self._position[cell], end, self._centre[cell]))
        self._now += self._cost(cell, end)
        self._distance += self._volumes[cell] * (abs(after - centre) - abs(before - centre))
        self._position[cell] = end
        self._moves.append((cell, end))
