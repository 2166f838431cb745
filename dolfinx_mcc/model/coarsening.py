"""The same problem with fewer controls, each of which stands for some neighbours."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.admissible import Variation
from dolfinx_mcc.model.arrays import Ints, selection, sum_by
from dolfinx_mcc.model.model import Model


def paired(model: Model) -> Ints:
    """Labels that join neighbours with equal bounds in pairs, across their longest sides first.

    On a grid, pairs of pairs are squares.
    """
    edges, admissible = model.variation, model.admissible
    is_alike = (edges.jumps(admissible.lower) == 0) & (edges.jumps(admissible.upper) == 0)
    # Sides that differ only by rounding keep the cells' own order, which is spatial.
    order = np.argsort(-np.round(4 * np.log2(edges.weight) + 0.123), kind="stable")
    order = order[is_alike[order]]
    labels, is_single = list(range(model.num_controls)), [True] * model.num_controls
    for head, tail in zip(edges.head[order].tolist(), edges.tail[order].tolist(), strict=True):
        if is_single[head] and is_single[tail]:
            labels[head], is_single[head], is_single[tail] = tail, False, False
    return np.unique(labels, return_inverse=True)[1]


def coarsened(model: Model, labels: Ints) -> Model:
    """The model of the controls `w[labels]`. Those with one label must have equal bounds."""
    fine, size, states = model.admissible, int(labels.max()) + 1, model.num_states
    spread, some = selection(labels, size), np.unique(labels, return_index=True)[1]
    keys = labels[model.product_control].astype(np.int64) * states + model.product_state
    keys, product = np.unique(keys, return_inverse=True)
    edges = sp.triu(spread.T @ fine.variation.adjacency(len(labels)) @ spread, 1).tocsr().tocoo()
    admissible = replace(
        fine,
        lower=fine.lower[some],
        upper=fine.upper[some],
        usual=fine.usual and (fine.usual[0][some], fine.usual[1][some]),
        variation=Variation(edges.col, edges.row, edges.data),
        rows=fine.rows @ spread,
        precedences=tuple(replace(rule, parts=labels[rule.parts]) for rule in fine.precedences),
    )
    to_point = sp.block_diag([sp.eye_array(states), spread], format="csr")
    responses = model.responses
    if responses:
        variables = np.concatenate([[0], 1 + labels, 1 + size + np.arange(states)])
        rows = responses.rows.substituted(variables, np.ones(len(variables)), size)
        responses = replace(responses, rows=rows)
    return replace(
        model,
        responses=responses,
        coupling=model.coupling @ selection(product, len(keys)),
        control_coupling=model.control_coupling @ spread,
        product_state=keys % states,
        product_control=keys // states,
        objective=model.objective.composed(to_point, np.zeros(to_point.shape[0])),
        admissible=admissible,
        volumes=sum_by(labels, model.volumes, size),
    )
