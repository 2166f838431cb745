"""Check a file of format 1, whose signature can miss a change, as far as that can be done."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.files.signature import ROUNDING, SAME, Arrays, Part, Subject, first_difference
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.model.arrays import largest


def difference(subject: Subject, signature: Arrays, arrays: Arrays) -> str | None:
    """The first thing in which a file differs from what the present problem gives, if any."""
    stated = subject.build(subject.problem.as_stated())
    return first_difference(_parts(stated), signature) or _recomputed(stated, arrays)


def _parts(model: Model) -> Iterator[Part]:
    """The model about zero, applied to fixed vectors, with each block on its own scale."""
    sizes = [model.num_states, model.num_dofs, model.num_controls, len(model.probes)]
    yield "sizes", np.array(sizes, dtype=float), 0.0
    golden = (np.sqrt(5) - 1) / 2
    x, w = (1 + (np.arange(size) * golden) % 1 for size in (model.num_states, model.num_controls))
    admissible, variation, objective = model.admissible, model.variation, model.objective
    yield _whole("operator", model.operator @ x)
    yield _whole("product term", model.coupling @ model.products(x, w))
    yield _whole("linear control term", model.control_coupling @ w)
    yield _whole("source", model.source)
    bounds = np.concatenate([admissible.lower, admissible.upper])
    yield "control bounds", bounds, SAME * np.repeat(np.abs(bounds).reshape(2, -1).max(1), len(w))

    evaluation = evaluate(model, admissible.lower + (w - 1) * (admissible.upper - admissible.lower))
    blocks = np.split(np.arange(len(x) + len(w)), [len(x)])
    point = np.concatenate([x, w])
    curvature, tolerance = objective.hessian @ point, objective.magnitudes @ point
    for block in blocks:
        tolerance[block] = SAME * largest(curvature[block]) + ROUNDING * largest(tolerance[block])
    yield "objective's quadratic part", curvature, tolerance
    # A block of zeros may hold noise, which is harmless if it adds only rounding to J.
    sample, tolerance = evaluation.point if evaluation else point, np.zeros(len(point))
    for block in blocks:
        harmless = ROUNDING * objective.term_size(sample) / (largest(sample[block]) or 1.0)
        own = max(SAME * largest(objective.linear[block]), harmless)
        tolerance[block] = min(own, SAME * largest(objective.linear))
    yield "objective's linear part", objective.linear, tolerance
    yield _whole("objective's constant", np.array([objective.constant]))
    yield _whole("weight alpha", np.array([model.alpha]))
    flow = variation.weight * variation.jumps(w)
    yield _whole("total variation", variation.divergence(flow, len(w)))
    yield _whole("integrality", np.array([float(admissible.integer)]))
    if admissible.levels.listed is not None:
        yield "levels", admissible.levels.listed, 0.0
    rows = np.array([admissible.rows @ w, admissible.row_lower, admissible.row_upper])
    yield "constraints", rows, SAME * (np.abs(rows) + abs(admissible.rows) @ w)
    yield _whole("budget", np.array([admissible.budget]))
    if evaluation:
        tolerance = 1e-8 * largest(evaluation.state) + 32 * largest(evaluation.state_error)
        yield "state", evaluation.state, tolerance


def _whole(name: str, values: Floats) -> Part:
    return name, values, SAME * largest(values[np.isfinite(values)])


def _recomputed(model: Model, arrays: Arrays) -> str | None:
    """Recompute the stored design, and try a few controls against the stored bounds."""
    admissible = model.admissible
    _, _, lower, upper = arrays["history"][-1] if "history" in arrays else [-np.inf] * 4
    if "control" in arrays and (design := evaluate(model, arrays["control"])):
        if abs(design.value - upper) > 1e-8 * abs(upper) + 100 * design.value_error:
            return "objective of the stored design"
        tolerance = 1e-6 * largest(design.state) + 32 * largest(design.state_error)
        if largest(design.state - arrays.get("state", design.state)) > tolerance:
            return "state of the stored design"
    if not np.isfinite(lower):
        return None
    for control in map(admissible.clip, (admissible.lower, admissible.centre, admissible.upper)):
        trial = None if admissible.violation(control) else evaluate(model, control)
        if trial and trial.value < lower - 1e-8 * abs(lower) - 100 * trial.value_error:
            return "objective of a constant control, which lies below the stored bound"
    return None
