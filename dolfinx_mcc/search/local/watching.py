"""The responses that the moves on one window of the annealing can make count."""

from functools import cache

import numpy as np

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Floats, Ints, Polynomials, Responses, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries, selection
from dolfinx_mcc.runtime import work
from dolfinx_mcc.search.local.merit import Merit
from dolfinx_mcc.search.local.window_kernel import Watched
from dolfinx_mcc.settings import settings


def watched(
    start: Evaluation, state: Floats, merit: Merit, window: Ints, nodes: Ints, response: Floats
) -> Watched:
    """The kernel's data.

    Args:
        start: The design.
        state: About its state. The responses are made to agree with the design's.
        merit: The merit function of its model.
        window: The controls that move.
        nodes: The states that those touch.
        response: For each load of a move, what it takes from all states.
    """
    model, responses = start.model, start.model.responses
    if not responses:
        return nothing_watched()
    index = _chosen(start, window, nodes)
    part, count = responses[index], len(window)
    # The other controls are constants, and so are the magnitudes that they make.
    variables = np.concatenate(
        [np.zeros(1 + model.num_controls, int), 1 + count + np.arange(model.num_states)]
    )
    factors = np.concatenate([[1.0], start.control, np.ones(model.num_states)])
    variables[1 + window], factors[1 + window] = 1 + np.arange(count), 1.0
    rows = part.rows.plus(
        (start.responses + start.doubts)[index] - part(np.append(state, start.control))
    )
    rows, forms = _compressed(rows.substituted(variables, factors, count), model.num_states)
    values = np.append(start.control[window], forms @ state)
    return _packed(rows, part, index, merit, values, forms @ response)


@cache
def nothing_watched() -> Watched:
    """The kernel's data without any responses."""
    none = Responses.none()
    return _packed(
        none.rows, none, none.names, Merit(none, 1.0, 1.0), np.zeros(0), np.zeros((0, 0))
    )


def count_watching(watching: Watched, tried: float, taken: float, width: int) -> None:
    """The work for so many moves, on cells with so many nodes."""
    if len(watching.starts) > 1:
        terms = (
            len(watching.coefficients)
            + len(watching.starts)
            + width * watching.changes.shape[1] / 8
        )
        work.count("watched responses", tried * terms, taken * width * watching.changes.size)


def _chosen(start: Evaluation, window: Ints, nodes: Ints) -> Ints:
    """The responses on the window, and the largest of each worst case and of the limits."""
    model, responses, values = start.model, start.model.responses, start.responses
    is_moved = np.zeros(1 + model.num_controls + model.num_states, dtype=bool)
    is_moved[1 + window] = is_moved[1 + model.num_controls + nodes] = True
    is_chosen = responses.rows.has(is_moved[responses.rows.factors].any(axis=0))
    starts = responses.starts[responses.num_magnitudes :]
    for own in np.split(np.arange(len(values)), starts)[1:]:
        is_chosen[own[np.argsort(-values[own], kind="stable")[: settings().watched_responses]]] = (
            True
        )
    return np.flatnonzero(is_chosen)


def _compressed(rows: Polynomials, num_states: int) -> tuple[Polynomials, Sparse]:
    """The rows in a few linear forms of the state: their own linear parts, and single states."""
    first, is_linear = 1 + rows.num_controls, (rows.degrees == 1) & (rows.state_degrees == 1)
    linear, others = rows.only(is_linear), rows.only(~is_linear)
    owners, form = np.unique(linear.row, return_inverse=True)
    forms = from_entries(
        (len(others.states) + len(owners), num_states),
        entries_of(selection(states := others.states, num_states)),
        (len(states) + form, linear.factors[2] - first, linear.coefficients),
    )
    factors = np.where(
        others.factors < first,
        others.factors,
        first + np.searchsorted(states, others.factors - first),
    )
    sums = owners, first + len(states) + np.arange(len(owners)), 1.0
    terms = others.row, *factors, others.coefficients
    return Polynomials.of(rows.size, rows.num_controls, terms, sums), forms


def _packed(
    rows: Polynomials, part: Responses, index: Ints, merit: Merit, values: Floats, changes: Floats
) -> Watched:
    return Watched(
        np.searchsorted(rows.row, np.arange(rows.size + 1)).astype(np.uint32),
        np.ascontiguousarray(rows.factors.T, dtype=np.uint32),
        rows.coefficients,
        np.append(1.0, values),
        np.ascontiguousarray(changes.T),
        merit.penalties(part, index),
    )
