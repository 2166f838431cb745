"""Small algebraic models without any mesh, and their solutions by dense algebra."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import AdmissibleSet, Model, Polynomials, Quadratic, Responses, Variation


def random_model(
    seed, *, monotone=False, chain=True, integer=True, constrained=False, size=6, controls=4
):
    rng = np.random.default_rng(seed)
    operator, coupling = rng.normal(size=(size, size)), rng.normal(size=(size, 2 * controls))
    source, linear = rng.normal(size=size), 0.1 * rng.normal(size=(size, controls))
    product_state = np.concatenate([rng.choice(size, 2, replace=False) for _ in range(controls)])
    if monotone:
        operator, source, linear = -np.abs(operator), np.abs(source), 0 * linear
        coupling = np.abs(coupling) * (np.arange(size)[:, None] == product_state)
    operator += np.diag(np.abs(operator).sum(axis=1) + 2)
    root = rng.normal(size=(size + controls, size + controls)) * np.repeat(
        [1, 0.05], [size, controls]
    )
    pairs = np.array(list(itertools.combinations(range(controls), 2)))
    pairs = pairs[np.diff(pairs)[:, 0] == 1] if chain else pairs
    rows = sp.csr_array(rng.uniform(0.5, 1, (int(constrained), controls)))
    admissible = AdmissibleSet(
        np.full(controls, -1.0),
        np.full(controls, 1.0),
        integer,
        Variation(pairs[:, 1], pairs[:, 0], rng.uniform(0.5, 1, len(pairs))),
        rows,
        np.full(int(constrained), -0.5),
        np.full(int(constrained), 1.0),
        3.0 if constrained else np.inf,
    )
    return Model(
        operator=sp.csr_array(operator),
        coupling=sp.csr_array(0.6 * coupling),
        control_coupling=sp.csr_array(linear),
        source=5 * source,
        product_state=product_state,
        product_control=np.repeat(np.arange(controls), 2),
        objective=Quadratic.about_zero(
            sp.csr_array(root.T @ root), root.T @ rng.normal(size=size + controls), 10.0
        ),
        alpha=0.05,
        admissible=admissible,
        volumes=np.ones(controls),
        num_dofs=size,
        probes=np.arange(size),
        controls_are_independent=not constrained,
    )


def dense_solutions(model, controls):
    """The state and the objective for each row of controls, without any method of the model."""
    matrices = np.tile(model.operator.toarray(), (len(controls), 1, 1))
    for column, i, c in zip(
        model.coupling.toarray().T, model.product_state, model.product_control, strict=True
    ):
        matrices[:, :, i] += controls[:, [c]] * column
    loads = model.source - controls @ model.control_coupling.T
    states = np.linalg.solve(matrices, loads[:, :, None])[:, :, 0]
    points, objective, edges = np.hstack([states, controls]), model.objective, model.variation
    values = np.sum(points @ objective.hessian * points, axis=1) / 2 + points @ objective.linear
    variations = np.abs(controls[:, edges.head] - controls[:, edges.tail]) @ edges.weight
    return states, values + objective.constant + model.alpha * variations


def dense_solution(model, control):
    return [values[0] for values in dense_solutions(model, control[None, :])]


def enumerate_model(model, levels=(-1.0, 0.0, 1.0)):
    """The controls, states and objectives of all admissible controls with these values."""
    controls = np.array(list(itertools.product(levels, repeat=model.num_controls)))
    controls = controls[[model.admissible.violation(control) is None for control in controls]]
    return controls, *dense_solutions(model, controls)


def holds(box, states, controls=None):
    """Whether the box holds every row."""
    inside = np.all(box.state_lower <= states) and np.all(states <= box.state_upper)
    if controls is None:
        return inside
    return (
        inside and np.all(box.control_lower <= controls) and np.all(controls <= box.control_upper)
    )


def local_model(seed, is_convex=True, **options):
    """Of its ten states, the products touch only the first four."""
    model = random_model(seed, size=10, **options)
    objective, inside = model.objective, np.arange(10) < 4
    if not is_convex:
        hessian = sp.csr_array(objective.hessian - 12 * sp.diags_array(1.0 * (np.arange(14) < 10)))
        objective = replace(objective, hessian=hessian).by_gershgorin(np.ones(14))
    return replace(
        model,
        coupling=sp.csr_array(3 * inside[:, None] * model.coupling.toarray()),
        product_state=np.array([0, 1, 1, 2, 2, 3, 0, 3]),
        objective=objective,
    )


def without_products(model):
    none = model.product_state[:0]
    return replace(model, coupling=model.coupling[:, :0], product_state=none, product_control=none)


def random_rows(rng, count, controls=4, states=6, degree=3):
    """Polynomials with terms of all kinds up to a degree."""
    w, (x, y) = 1 + rng.integers(controls, size=6), 1 + controls + rng.integers(states, size=(2, 6))
    kinds = [(), (w,), (x,), (x, y), (w, x), (w, w[::-1]), (w, x, y)]
    groups = [
        (row, *(np.roll(v, row) for v in kind), rng.normal(size=6) / (1 + len(kind)))
        for row in range(count)
        for kind in kinds
        if len(kind) <= degree
    ]
    return Polynomials.of(count, controls, *groups)


def dense_rows(rows, state, control):
    variables, values = np.concatenate([[1.0], control, state]), np.zeros(rows.size)
    for row, factors, coefficient in zip(rows.row, rows.factors.T, rows.coefficients, strict=True):
        values[row] += coefficient * variables[factors].prod()
    return values


def with_responses(model, seed, degree=3, kept=0.5):
    """`0.3·|w₀ − 0.2|`, a worst case of three, and two limits, of which one has `|w₀ − 0.2|` too.

    Each limit keeps about a fraction of the discrete controls.
    """
    count, rng = model.num_controls, np.random.default_rng([seed, 1])
    magnitude = Polynomials.of(2, count, ([0, 1], [-0.2, 0.2]), ([0, 1], 1, [1.0, -1.0]))
    rows = Polynomials.stacked(
        count, [magnitude, random_rows(rng, 5, count, model.num_states, degree)]
    )
    sums, is_limit = sp.csr_array(([0.5], ([6], [0])), shape=(7, 2)), np.arange(7) > 4
    given = np.array([0, 2, 5]), 1, np.array([0.3, 1.0]), sums, 1e-9 * is_limit
    responses = Responses(rows, *given, ~rows.has(rows.degrees > 1), np.arange(7) - 5)
    controls, states, _ = enumerate_model(model)
    values = [dense_responses(responses, *pair) for pair in zip(states, controls, strict=True)]
    limits = np.quantile(values, kept, axis=0, method="midpoint") + 1e-4
    return replace(model, responses=replace(responses, rows=rows.plus(-limits * is_limit)))


def dense_responses(responses, state, control):
    values = dense_rows(responses.rows, state, control)
    return values + 0.5 * abs(control[0] - 0.2) * (np.arange(7) == 6)


def enumerate_limited(model):
    """Like `enumerate_model` for `with_responses`, and then which controls meet the limits."""
    controls, states, values = enumerate_model(model)
    rows = np.array(
        [dense_responses(model.responses, *p) for p in zip(states, controls, strict=True)]
    )
    values = values + 0.3 * np.abs(controls[:, 0] - 0.2) + rows[:, 2:5].max(axis=1)
    return controls, states, values, rows[:, 5:].max(axis=1) <= 0
