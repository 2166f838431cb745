"""The exact change of the objective when some controls of a window move.

A move adds a small block `D` to the operator and a load `c` to the residual, both on the nodes `r`
of its cells. By Woodbury's formula the state then changes by `−T[:, r]·q`, where `T` is the
operator's inverse and `(I + D·T[r, r])·q = D·x[r] + c`. The objective is a quadratic in `q`.
Any responses are evaluated anew, from the few linear forms of the state that they see.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.search.local.merit_kernel import Penalties, augmented

_compiled = kernel(fastmath=True, error_model="numpy")
# Calls that hand over many arrays would cost as much as the work on a small cell.
_inlined = kernel(fastmath=True, error_model="numpy", forceinline=True)


class Window(NamedTuple):
    """What its controls do to the equation.

    Attributes:
        nodes: The nodes that each cell touches, padded with −1.
        blocks: What a unit of its control adds to the operator on them.
        loads: What it adds to the residual.
    """

    nodes: Ints
    blocks: Floats
    loads: Floats
    has_products: bool


class Condensed(NamedTuple):
    """A design, as far as the nodes of a window can change it. Moves update it in place.

    Attributes:
        inverse: `T` on the nodes.
        state: `x` on the nodes.
        slope: The objective's gradient in `q`, and then in the controls if it has any such terms.
        curvature: The objective's Hessian, or an empty matrix for zero.
    """

    inverse: Floats
    state: Floats
    slope: Floats
    curvature: Floats


class Watched(NamedTuple):
    """Responses in the window's controls and in linear forms of the state. Moves update it.

    Attributes:
        starts: Where each response's terms begin.
        factors: The three variables of each term.
        coefficients: The terms' coefficients.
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


type State = tuple[Window, Condensed, Watched]


class Trial(NamedTuple):
    """The move last tried, and room to work on it.

    Attributes:
        counts: The numbers of the move's nodes, and of its nodes and controls together.
        nodes: The move's nodes, and then its controls.
        variables: The variables of the responses, after the move.
    """

    counts: Ints
    nodes: Ints
    place: Ints
    block: Floats
    system: Floats
    q: Floats
    variables: Floats
    values: Floats


@_compiled
def new_trial(window: Window, watched: Watched, most: int) -> Trial:
    """For moves of so many controls."""
    width = most * (window.nodes.shape[1] + 1)
    indices = np.zeros(2, np.int64), np.zeros(width, np.int64), np.zeros(width, np.int64)
    matrices = np.zeros((width, width)), np.zeros((width, width)), np.zeros((width, 1))
    values = np.zeros((3, len(watched.starts) - 1))
    return Trial(*indices, *matrices, watched.variables.copy(), values)


@_inlined
def change_by(window: Window, at: Condensed, trial: Trial, cells: Ints, deltas: Floats) -> float:
    """Try a move, and return what it adds to the quadratic objective."""
    index, block, q = trial.nodes, trial.block, trial.q
    total = used = _gather(window, cells, deltas, index, trial.place, block, q)
    if window.has_products:
        for a in range(used):
            for b in range(used):
                q[a, 0] += block[a, b] * at.state[index[b]]
        _solve(at.inverse, index, used, block, trial.system, q)
    for n in range(len(cells) if len(at.slope) > len(at.state) else 0):
        index[total], q[total, 0], total = len(at.state) + cells[n], deltas[n], total + 1
    trial.counts[0], trial.counts[1], change = used, total, 0.0
    for a in range(total):
        row = 0.0
        for b in range(total if len(at.curvature) else 0):
            row += at.curvature[index[a], index[b]] * q[b, 0]
        change += q[a, 0] * (at.slope[index[a]] + row / 2)
    return change


@_compiled
def responses_after(
    watched: Watched, trial: Trial, cells: Ints, deltas: Floats
) -> tuple[float, float, float]:
    """What they add to the merit and to the value after that move, and their excess."""
    at, starts, factors = trial.variables, watched.starts, watched.factors
    for variable in range(len(at)):
        at[variable] = watched.variables[variable]
    for n, cell in enumerate(cells):
        at[1 + cell] += deltas[n]
    forms = at[len(at) - watched.changes.shape[1] :]
    for a in range(trial.counts[0]):
        add(forms, -trial.q[a, 0], watched.changes[trial.nodes[a]])
    for row in range(len(starts) - 1):
        total = 0.0
        for term in range(starts[row], starts[row + 1]):
            product = at[factors[term, 0]] * at[factors[term, 1]] * at[factors[term, 2]]
            total += watched.coefficients[term] * product
        trial.values[0, row] = total
    return augmented(watched.penalties, trial.values)


@_compiled
def take(window: Window, at: Condensed, watched: Watched, trial: Trial) -> None:
    """Make that move."""
    used, total = trial.counts
    watched.variables[:] = trial.variables
    _move(at, trial.nodes[:total], used, trial.q)
    if window.has_products and used:
        _update(at, watched.changes, trial.nodes, used, trial.block, trial.system)


@_compiled
def _gather(
    window: Window,
    pair: Ints,
    deltas: Floats,
    index: Ints,
    place: Ints,
    block: Floats,
    load: Floats,
) -> int:
    """Add up the move's `D` and `c`, and return the number of its nodes."""
    used = 0
    for n, cell in enumerate(pair):
        count = 0
        while count < window.nodes.shape[1] and window.nodes[cell, count] >= 0:
            spot = 0
            while spot < used and index[spot] != window.nodes[cell, count]:
                spot += 1
            if spot == used:
                index[spot], load[spot, 0], used = window.nodes[cell, count], 0.0, used + 1
                for other in range(used):
                    block[spot, other] = block[other, spot] = 0.0
            place[count], count = spot, count + 1
        for a in range(count):
            load[place[a], 0] += deltas[n] * window.loads[cell, a]
            for b in range(count):
                block[place[a], place[b]] += deltas[n] * window.blocks[cell, a, b]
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
        for other in range(len(at.curvature)):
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
            add(updates[a], block[a, b], at.inverse[index[b]])
    _solve(at.inverse, index, used, block, system, updates)
    for a in range(used):
        for k in range(len(at.curvature)):
            rows[a, k] = at.curvature[index[a], k]
        for b in range(used if len(at.curvature) else 0):
            add(rows[a], -at.curvature[index[a], index[b]] / 2, updates[b])
        add(at.slope, -slopes[a], updates[a])
    for a in range(used):
        for other in range(len(at.curvature)):
            add(at.curvature[other], -rows[a, other], updates[a])
            add(at.curvature[other], -updates[a, other], rows[a])
        for other in range(size):
            add(at.inverse[other], -columns[a, other], updates[a])
    before = changes[index[:used]]
    for other in range(size if changes.shape[1] else 0):
        for a in range(used):
            add(changes[other], -updates[a, other], before[a])


@_compiled
def add(target: Floats, factor: float, values: Floats) -> None:
    """Add a multiple of some values in place."""
    for k in range(min(len(target), len(values))):
        target[k] += factor * values[k]
