"""Compiled annealing by moves that paint discs.

Such a move changes several cells at once, and would seldom fit a constraint exactly. So those enter
through an augmented Lagrangian, whose penalty rises as the design cools.
"""

from random import random
from random import seed as start
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints, Mask
from dolfinx_mcc.search.local.disc_kernel import (
    CHANGES,
    FAULTS,
    Canvas,
    Rule,
    faults_of,
    propose,
    recount,
    undo,
)
from dolfinx_mcc.search.local.window_kernel import (
    State,
    change_by,
    new_trial,
    responses_after,
    take,
)

_compiled = kernel(error_model="numpy")
_inlined = kernel(error_model="numpy", forceinline=True)

# The most controls of a move whose effect on the state is computed.
MOST_EXACT = 12
# After each stage, the multipliers take this part of their step, and the open faults' fines grow.
_UPDATE, _GROWTH = 0.3, 1.5


class Ledger(NamedTuple):
    """The controls, and all sums of them: the constraints, the total variation and a distance.

    A control `w` costs `slope·w + stiffness·(w − reference)²`.

    Attributes:
        palette: The controls on a part of each colour.
        terms: For each control, its value, slope, stiffness, reference and volume.
        edges: With `weights`, a table of each control's neighbours.
        rows: With `entries`, a table of its constraints.
        sums: For each, its value, its two limits, its multiplier and its penalty.
        slots: Each control's place in a window, if the state is followed.
    """

    palette: Floats
    terms: Floats
    alpha: float
    edges: Ints
    weights: Floats
    rows: Ints
    entries: Floats
    sums: Floats
    slots: Ints


class Course(NamedTuple):
    """Where a run stands, so that it can pause. `paint` updates all but the schedule.

    Attributes:
        schedule: For each stage, its temperature and its factors of the penalties and of the fines.
            With infinite fines, no move may leave a fault.
        penalties: The sums' own, before those factors.
        place: The present stage, and the moves that it has had.
        levels: The change of the cost so far, and the responses' merit and cost at the start.
        best: Among the admissible designs, the colours of the one of least merit, and of the best
            one within the responses' limits.
        least: The change in merit of the first and in value of the second, or ∞ if there is none.
        effort: The parts painted, and the controls tried and moved in a window.
        is_fault: Which needs and stars were faults when the stage began.
    """

    schedule: Floats
    penalties: Floats
    place: Ints
    levels: Floats
    best: Ints
    least: Floats
    effort: Ints
    is_fault: Mask

    @classmethod
    def new(cls, schedule: Floats, sums: Floats, canvas: Canvas, num_parts: int) -> "Course":
        """The course of a run that has not begun."""
        best, least = np.empty((2, num_parts), np.int64), np.full(2, np.inf)
        place, effort = np.zeros(2, np.int64), np.zeros(3, np.int64)
        return cls(
            schedule, sums[:, 4].copy(), place, np.zeros(3), best, least, effort, canvas.tally < 0
        )


@_compiled
def paint(
    rule: Rule,
    canvas: Canvas,
    ledger: Ledger,
    state: State,
    course: Course,
    places: tuple[Ints, Ints],
    moves: int,
    budget: int,
    seed: int,
) -> None:
    """Go on with a run. Where it pauses has no effect on its result.

    Args:
        rule: The smallest feature.
        canvas: The design.
        ledger: The design's costs and limits.
        state: The design's window, which may be empty.
        course: The run so far.
        places: The parts that may change, and those at which moves start.
        moves: The moves of each stage.
        budget: The moves until it pauses.
        seed: For all random choices.
    """
    parts, starts = places
    (window, at, watched), sums, counts = state, ledger.sums, canvas.counts
    is_exact, is_watched = len(window.nodes) > 0, len(watched.starts) > 1
    trial = new_trial(window, watched, MOST_EXACT)
    schedule, penalties, place, levels, best, least, effort, _ = course
    most = len(canvas.changes) * ledger.palette.shape[1]
    controls, olds, cells, deltas = (
        np.zeros(most, np.int64),
        np.zeros(most),
        np.zeros(most, np.int64),
        np.zeros(most),
    )
    now = after = responses_after(watched, trial, cells[:0], deltas)
    if not place.any():
        start(seed)
        recount(rule, canvas)
        levels[1], levels[2] = now[0], now[1]
    level, first, effects = levels[0], levels[1:], np.zeros(3)
    exceeded = np.count_nonzero((sums[:, 0] < sums[:, 1]) | (sums[:, 0] > sums[:, 2]))
    while place[0] < len(schedule) and budget > 0:
        temperature, stiffening, fine = schedule[place[0]]
        sums[:, 4] = stiffening * penalties
        if place[1] == 0:
            course.is_fault[:] = False
            course.is_fault[faults_of(rule, canvas)] = True
        faults, end = np.flatnonzero(course.is_fault), min(moves, place[1] + budget)
        for move in range(place[1], end):
            fault = faults[int(random() * len(faults))] if len(faults) and random() < 0.2 else -1
            fines, count = canvas.fines[-1], 0
            propose(rule, canvas, starts[int(random() * len(starts))], fault)
            effort[0] += counts[CHANGES]
            effects[:], rise = 0.0, np.inf
            if counts[CHANGES] and not (fine == np.inf and counts[FAULTS]):
                count = _book(canvas, ledger, controls, olds, effects)
                rise = effects[1] + (fine * (canvas.fines[-1] - fines) if fine < np.inf else 0.0)
            if is_exact and 0 < count <= MOST_EXACT:
                for n in range(count):
                    cells[n] = ledger.slots[controls[n]]
                    deltas[n] = ledger.terms[controls[n], 0] - olds[n]
                effects[0] += change_by(window, at, trial, cells[:count], deltas)
                if is_watched:
                    after = responses_after(watched, trial, cells[:count], deltas)
                effort[1] += count
            rise += effects[0] + after[0] - now[0]
            is_taken = count > 0 and rise < -temperature * np.log(random())
            if is_taken and not (is_exact and count > MOST_EXACT):
                level, exceeded, now = level + effects[0], exceeded + int(effects[2]), after
                if is_exact:
                    take(window, at, watched, trial)
                    effort[2] += count
            elif counts[CHANGES]:
                undo(rule, canvas)
                for n in range(count - 1, -1, -1):
                    _move(ledger, controls[n], olds[n], effects)
            # Copies of a whole design are too dear for each move.
            if (is_exact or (moves - move) % len(parts) == 1 % len(parts)) and not (
                exceeded or counts[FAULTS]
            ):
                if level + now[0] - first[0] < least[0]:
                    least[0], best[0] = level + now[0] - first[0], canvas.colours[parts]
                if is_watched and now[2] <= 0 and level + now[1] - first[1] < least[1]:
                    least[1], best[1] = level + now[1] - first[1], canvas.colours[parts]
        budget, place[1], levels[0] = budget - max(end - place[1], 0), end, level
        if end < moves:
            break
        place[0], place[1] = place[0] + 1, 0
        for row in range(len(sums) if stiffening == 1 else 0):
            sums[row, 3] += _UPDATE * (sums[row, 4] * _beyond(sums, row) - sums[row, 3])
        canvas.fines[faults_of(rule, canvas)] *= _GROWTH


@_inlined
def _book(canvas: Canvas, ledger: Ledger, controls: Ints, olds: Floats, effects: Floats) -> int:
    """Give the painted parts' controls their values. List them, and return how many there are."""
    count, width = 0, ledger.palette.shape[1]
    for change in range(canvas.counts[CHANGES]):
        part = canvas.changes[change, 0]
        for component in range(width):
            control, value = (
                part * width + component,
                ledger.palette[canvas.colours[part], component],
            )
            if value != ledger.terms[control, 0]:
                controls[count], olds[count], count = control, ledger.terms[control, 0], count + 1
                _move(ledger, control, value, effects)
    return count


@_inlined
def _move(ledger: Ledger, control: int, value: float, effects: Floats) -> None:
    """Add up what that does to the cost, to the Lagrangian, and to the count of exceeded limits."""
    terms, edges, rows, sums = ledger.terms, ledger.edges, ledger.rows, ledger.sums
    old, reference, jumps = terms[control, 0], terms[control, 3], 0.0
    for k in range(edges[control], edges[control + 1]):
        other = terms[edges[k], 0]
        jumps += ledger.weights[k] * (abs(value - other) - abs(old - other))
    slope = terms[control, 1] + terms[control, 2] * (value + old - 2 * reference)
    effects[0] += slope * (value - old) + ledger.alpha * jumps
    terms[control, 0] = value
    for k in range(rows[control], rows[control + 1]):
        _add(sums, rows[k], ledger.entries[k] * (value - old), effects)
    _add(sums, len(sums) - 2, jumps, effects)
    distance = abs(value - reference) - abs(old - reference)
    _add(sums, len(sums) - 1, terms[control, 4] * distance, effects)


@_inlined
def _add(sums: Floats, row: int, change: float, effects: Floats) -> None:
    for sign in (-1, 1):
        sums[row, 0] += change * (sign > 0)
        effects[1] += sign * sums[row, 4] * _beyond(sums, row) ** 2 / 2
        effects[2] += sign * (not sums[row, 1] <= sums[row, 0] <= sums[row, 2])


@_inlined
def _beyond(sums: Floats, row: int) -> float:
    """How far a sum is past its limits, once its multiplier has shifted it."""
    shifted = sums[row, 0] + sums[row, 3] / sums[row, 4]
    return shifted - min(max(shifted, sums[row, 1]), sums[row, 2])
