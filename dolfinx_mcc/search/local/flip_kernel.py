"""Compiled annealing by moves of one or two controls of a window."""

from random import random
from random import seed as start
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.search.local.window_kernel import (
    Condensed,
    Watched,
    Window,
    change_by,
    new_trial,
    responses_after,
    take,
)

_compiled = kernel(fastmath=True, error_model="numpy")


class Cells(NamedTuple):
    """The controls of a window, and the conditions on them. Moves update the last two.

    Attributes:
        neighbours: The places of each cell's neighbours in `control`, padded with −1.
        weights: The weights of the edges to them.
        rows: The places of each cell's constraints in `room`, and then at least one −1.
        entries: Its entries in those.
        levels: The listed ones, if there are any.
        control: The window's controls, and then their other neighbours.
        room: How far the constraints and the total variation may rise, and in a second row fall.
    """

    neighbours: Ints
    weights: Floats
    rows: Ints
    entries: Floats
    lower: Floats
    upper: Floats
    levels: Floats
    control: Floats
    room: Floats


@_compiled
def anneal(
    cells: Cells,
    window: Window,
    at: Condensed,
    watched: Watched,
    alpha: float,
    integer: bool,
    temperatures: Floats,
    moves: int,
    seed: int,
) -> tuple[Floats, Floats, int]:
    """Try so many moves at each temperature.

    Returns:
        The controls of least merit, and the best ones within the limits. Then what the first gain
        in merit and the second in value, and how many moves were accepted.
    """
    start(seed)
    size, control, trial = len(cells.lower), cells.control, new_trial(window, watched, 2)
    best, least, level, accepted = np.empty((2, size)), np.array([0.0, 1e300]), 0.0, 0
    best[0] = best[1] = control[:size]
    pair, deltas, changes = np.zeros(2, np.int64), np.zeros(2), np.zeros(cells.room.shape[1])
    is_watched = len(watched.starts) > 1
    first = now = after = responses_after(watched, trial, pair[:0], deltas)
    for temperature in temperatures:
        # Far beyond a limit all moves look alike, and each that is accepted is dear.
        most = accepted + (size if is_watched else moves)
        for _ in range(moves):
            if accepted == most:
                break
            count = _propose(cells, control, integer, pair, deltas)
            if count == 0 or not _is_admissible(cells, pair[:count], deltas, changes):
                continue
            change = alpha * changes[-1] + change_by(window, at, trial, pair[:count], deltas)
            if is_watched:
                after = responses_after(watched, trial, pair[:count], deltas)
            rise = change + after[0] - now[0]
            if rise > 0 and not rise < -temperature * np.log(random()):
                continue
            take(window, at, watched, trial)
            for n in range(count):
                control[pair[n]] = _on_level(cells.levels, control[pair[n]] + deltas[n], 0)
            for cell in pair[:count]:
                for row in cells.rows[cell]:
                    cells.room[0, row] -= changes[row]
                    cells.room[1, row] += changes[row]
                    changes[row] = 0
            level, accepted, now = level + change, accepted + 1, after
            if level + now[0] - first[0] < least[0]:
                least[0], best[0] = level + now[0] - first[0], control[:size]
            if is_watched and now[2] <= 0 and level + now[1] - first[1] < least[1]:
                least[1], best[1] = level + now[1] - first[1], control[:size]
    return best, -least, accepted


@_compiled
def _propose(cells: Cells, control: Floats, integer: bool, pair: Ints, deltas: Floats) -> int:
    """One cell, two neighbours, or any two cells that move in opposite directions."""
    size, draw = len(cells.lower), (random(), random(), random(), random())
    first = pair[0] = int(draw[0] * size)
    lower, upper = cells.lower[first] - control[first], cells.upper[first] - control[first]
    if integer:
        way = 1 if lower == 0 or (upper > 0 and draw[1] < 0.5) else -1
        deltas[0] = _on_level(cells.levels, control[first], way) - control[first]
    else:
        deltas[0] = min(max((4 * draw[1] - 2) ** 3 * (upper - lower), lower), upper)
    if draw[2] < 0.4:
        return int(deltas[0] != 0)
    second = cells.neighbours[first, int(draw[3] * cells.neighbours.shape[1])]
    second = pair[1] = second if draw[2] < 0.8 else int(draw[3] * size)
    if not 0 <= second < size or second == first:
        return 0
    for sign in (-1.0, 1.0):
        end = control[second] + sign * deltas[0]
        if integer:
            end = _on_level(cells.levels, control[second], int(np.sign(sign * deltas[0])))
        deltas[1] = end - control[second]
        if deltas[1] != 0 and cells.lower[second] <= end <= cells.upper[second]:
            return 2
        if draw[2] >= 0.8:
            break
    return 0


@_compiled
def _on_level(levels: Floats, value: float, offset: int) -> float:
    """The level so many steps from the one nearest to a value. Without any, a step is one."""
    if len(levels) == 0:
        return value + offset
    nearest = 0
    for index in range(len(levels)):
        if abs(levels[index] - value) < abs(levels[nearest] - value):
            nearest = index
    return levels[min(max(nearest + offset, 0), len(levels) - 1)]


@_compiled
def _is_admissible(cells: Cells, pair: Ints, deltas: Floats, changes: Floats) -> bool:
    """Note by how much the pair's constraints change, and at −1 the total variation."""
    for cell in pair:
        for row in cells.rows[cell]:
            changes[row] = 0
    changes[-1] = 0
    for n, cell in enumerate(pair):
        for slot in range(cells.rows.shape[1]):
            changes[cells.rows[cell, slot]] += cells.entries[cell, slot] * deltas[n]
        for slot in range(cells.neighbours.shape[1]):
            other = cells.neighbours[cell, slot]
            if other >= 0:
                jump = (
                    cells.control[cell]
                    - cells.control[other]
                    - (n == 1 and other == pair[0]) * deltas[0]
                )
                changes[-1] += cells.weights[cell, slot] * (abs(jump + deltas[n]) - abs(jump))
    for cell in pair:
        for row in cells.rows[cell]:
            if changes[row] > cells.room[0, row] or -changes[row] > cells.room[1, row]:
                return False
    return True
