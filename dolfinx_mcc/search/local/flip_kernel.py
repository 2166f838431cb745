"""Compiled annealing on the controls of a window, with the exact objective of every move.

A move adds a small block `D` to the operator and a load `c` to the residual, both on the nodes `r`
of one or two cells. By Woodbury's formula the state then changes by `−T[:, r]·q`, where `T` is the
operator's inverse and `(I + D·T[r, r])·q = D·x[r] + c`. The objective is a quadratic in `q`.
Any responses are evaluated anew, from the few linear forms of the state that they see.
"""

from random import random
from random import seed as start
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.search.local.merit_kernel import Penalties, augmented

_compiled = kernel(fastmath=True, error_model="numpy")


class Cells(NamedTuple):
    """The controls of a window. Lists by cell are padded with −1.

    Attributes:
        nodes: Those that each cell touches.
        blocks: What a unit of its control adds to the operator on them.
        loads: What it adds to the residual.
        neighbours: Their places in the array of controls, of which the window's come first.
        weights: Of the edges to them.
        rows: The constraints that have any of these controls, by cell.
        levels: The listed ones, if there are any.
    """

    nodes: Ints
    blocks: Floats
    loads: Floats
    neighbours: Ints
    weights: Floats
    rows: Floats
    lower: Floats
    upper: Floats
    levels: Floats
    has_products: bool


class Condensed(NamedTuple):
    """A design, as far as the nodes of a window can change it. Moves update it in place.

    Attributes:
        inverse: `T` on the nodes.
        state: `x` on the nodes.
        slope: The objective's gradient in `q`, and then in the controls if it has any such terms.
        curvature: Its Hessian.
        control: The window's controls, and then their other neighbours.
        room: How far the constraints and the total variation may rise, and in a second row fall.
    """

    inverse: Floats
    state: Floats
    slope: Floats
    curvature: Floats
    control: Floats
    room: Floats


class Watched(NamedTuple):
    """Responses in the window's controls and in linear forms of the state. Moves update it.

    Attributes:
        starts: Of each response's terms.
        factors: The three variables of each term.
        coefficients: Of the terms.
        variables: The constant, the controls and the forms.
        changes: What a unit of each entry of `q` takes from each form.
        penalties: For the merit.
    """

    starts: Ints
    factors: Ints
    coefficients: Floats
    variables: Floats
    changes: Floats
    penalties: Penalties


@_compiled
def anneal(
    cells: Cells,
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
    size, control, width = len(cells.lower), at.control, 2 * cells.nodes.shape[1] + 2
    best, least, level, accepted = np.empty((2, size)), np.array([0.0, 1e300]), 0.0, 0
    best[0] = best[1] = control[:size]
    is_watched, trial = len(watched.starts) > 1, watched.variables.copy()
    values = np.zeros((3, len(watched.starts) - 1))
    first = now = after = _of_responses(watched, trial, values)
    pair, deltas, changes = np.zeros(2, np.int64), np.zeros(2), np.zeros(at.room.shape[1])
    index, place = np.zeros(width, np.int64), np.zeros(width, np.int64)
    block, system, q = np.zeros((width, width)), np.zeros((width, 2 * width)), np.zeros((width, 1))
    for temperature in temperatures:
        # Far beyond a limit all moves look alike, and each that is accepted is dear.
        most = accepted + (size if is_watched else moves)
        for _ in range(moves):
            if accepted == most:
                break
            count = _propose(cells, control, integer, pair, deltas)
            if count == 0 or not _is_admissible(cells, at, pair[:count], deltas, changes):
                continue
            used = _gather(cells, pair[:count], deltas, index, place, block, q)
            if cells.has_products:
                for a in range(used):
                    for b in range(used):
                        q[a, 0] += block[a, b] * at.state[index[b]]
                _solve(at.inverse, index, used, block, system, q)
            total = used
            for n in range(count if len(at.slope) > len(at.state) else 0):
                index[total], q[total, 0], total = len(at.state) + pair[n], deltas[n], total + 1
            change = alpha * changes[-1]
            for a in range(total):
                row = 0.0
                for b in range(total):
                    row += at.curvature[index[a], index[b]] * q[b, 0]
                change += q[a, 0] * (at.slope[index[a]] + row / 2)
            if is_watched:
                _try(watched, pair[:count], deltas, index[:used], q, trial)
                after = _of_responses(watched, trial, values)
            rise = change + after[0] - now[0]
            if rise > 0 and not rise < -temperature * np.log(random()):
                continue
            watched.variables[:], now = trial, after
            _move(at, index[:total], used, q)
            if cells.has_products and used:
                _update(at, watched.changes, index, used, block, system)
            for n in range(count):
                control[pair[n]] = _on_level(cells.levels, control[pair[n]] + deltas[n], 0)
            _add(at.room[0], -1.0, changes)
            _add(at.room[1], 1.0, changes)
            level, accepted = level + change, accepted + 1
            if level + now[0] - first[0] < least[0]:
                least[0], best[0] = level + now[0] - first[0], control[:size]
            if is_watched and now[2] <= 0 and level + now[1] - first[1] < least[1]:
                least[1], best[1] = level + now[1] - first[1], control[:size]
    return best, -least, accepted


@_compiled
def _try(watched: Watched, pair: Ints, deltas: Floats, index: Ints, q: Floats, out: Floats) -> None:
    """The variables after a move."""
    for variable in range(len(out)):
        out[variable] = watched.variables[variable]
    for n, cell in enumerate(pair):
        out[1 + cell] += deltas[n]
    forms = out[len(out) - watched.changes.shape[1] :]
    for a, node in enumerate(index):
        _add(forms, -q[a, 0], watched.changes[node])


@_compiled
def _of_responses(watched: Watched, at: Floats, values: Floats) -> tuple[float, float, float]:
    starts, factors = watched.starts, watched.factors
    for row in range(len(starts) - 1):
        total = 0.0
        for term in range(starts[row], starts[row + 1]):
            product = at[factors[term, 0]] * at[factors[term, 1]] * at[factors[term, 2]]
            total += watched.coefficients[term] * product
        values[0, row] = total
    return augmented(watched.penalties, values)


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
def _is_admissible(
    cells: Cells, at: Condensed, pair: Ints, deltas: Floats, changes: Floats
) -> bool:
    """Note by how much each constraint and the total variation change."""
    changes[:] = 0
    for n, cell in enumerate(pair):
        for row in range(cells.rows.shape[1]):
            changes[row] += cells.rows[cell, row] * deltas[n]
        for slot in range(cells.neighbours.shape[1]):
            other = cells.neighbours[cell, slot]
            if other >= 0:
                jump = (
                    at.control[cell] - at.control[other] - (n == 1 and other == pair[0]) * deltas[0]
                )
                changes[-1] += cells.weights[cell, slot] * (abs(jump + deltas[n]) - abs(jump))
    for row in range(len(changes)):
        if changes[row] > at.room[0, row] or -changes[row] > at.room[1, row]:
            return False
    return True


@_compiled
def _gather(
    cells: Cells, pair: Ints, deltas: Floats, index: Ints, place: Ints, block: Floats, load: Floats
) -> int:
    """Add up the move's `D` and `c`, and return the number of its nodes."""
    used = 0
    for n, cell in enumerate(pair):
        count = 0
        while count < cells.nodes.shape[1] and cells.nodes[cell, count] >= 0:
            spot = 0
            while spot < used and index[spot] != cells.nodes[cell, count]:
                spot += 1
            if spot == used:
                index[spot], load[spot, 0], used = cells.nodes[cell, count], 0.0, used + 1
                for other in range(used):
                    block[spot, other] = block[other, spot] = 0.0
            place[count], count = spot, count + 1
        for a in range(count):
            load[place[a], 0] += deltas[n] * cells.loads[cell, a]
            for b in range(count):
                block[place[a], place[b]] += deltas[n] * cells.blocks[cell, a, b]
    return used


@_compiled
def _solve(
    inverse: Floats, index: Ints, used: int, block: Floats, system: Floats, rhs: Floats
) -> None:
    """Solve with `I + D·T[r, r]` in place. A pivot near zero only spoils a guess."""
    for a in range(used):
        for b in range(used):
            system[a, b] = a == b
        for k in range(used):
            if block[a, k] != 0:
                for b in range(used):
                    system[a, b] += block[a, k] * inverse[index[k], index[b]]
    for a in range(used):
        pivot = 1 / system[a, a]
        for b in range(a + 1, used):
            system[a, b] *= pivot
        for column in range(rhs.shape[1]):
            rhs[a, column] *= pivot
        for other in range(used):
            if other != a:
                factor = system[other, a]
                for b in range(a + 1, used):
                    system[other, b] -= factor * system[a, b]
                for column in range(rhs.shape[1]):
                    rhs[other, column] -= factor * rhs[a, column]


@_compiled
def _move(at: Condensed, index: Ints, used: int, q: Floats) -> None:
    for a, node in enumerate(index):
        for other in range(len(at.slope)):
            at.slope[other] += q[a, 0] * at.curvature[node, other]
        for other in range(len(at.state) if a < used else 0):
            at.state[other] -= q[a, 0] * at.inverse[other, node]


@_compiled
def _update(
    at: Condensed, changes: Floats, index: Ints, used: int, block: Floats, system: Floats
) -> None:
    """Change to the new operator: each response loses `T[:, r]·(I + D·T[r, r])⁻¹·D·T[r, :]`."""
    size, whole, slopes = len(at.state), len(at.slope), np.empty(used)
    updates, rows, columns = (
        np.zeros((used, whole)),
        np.empty((used, whole)),
        np.empty((used, size)),
    )
    for a in range(used):
        slopes[a] = at.slope[index[a]]
        for k in range(size):
            columns[a, k] = at.inverse[k, index[a]]
        for b in range(used):
            _add(updates[a], block[a, b], at.inverse[index[b]])
    _solve(at.inverse, index, used, block, system, updates)
    for a in range(used):
        for k in range(whole):
            rows[a, k] = at.curvature[index[a], k]
        for b in range(used):
            _add(rows[a], -at.curvature[index[a], index[b]] / 2, updates[b])
        _add(at.slope, -slopes[a], updates[a])
    for a in range(used):
        for other in range(whole):
            _add(at.curvature[other], -rows[a, other], updates[a])
            _add(at.curvature[other], -updates[a, other], rows[a])
        for other in range(size):
            _add(at.inverse[other], -columns[a, other], updates[a])
    before = changes[index[:used]]
    for other in range(size if changes.shape[1] else 0):
        for a in range(used):
            _add(changes[other], -updates[a, other], before[a])


@_compiled
def _add(target: Floats, factor: float, values: Floats) -> None:
    for k in range(min(len(target), len(values))):
        target[k] += factor * values[k]
