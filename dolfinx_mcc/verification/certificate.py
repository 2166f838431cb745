"""Tie a certificate's model to a problem's, which was compared with the user's own forms."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from dolfinx_mcc import checker
from dolfinx_mcc.certificates.statement import Statement
from dolfinx_mcc.checker import Arrays
from dolfinx_mcc.equation.evaluation import RELIABLE, evaluate
from dolfinx_mcc.equation.pencil import Pencil
from dolfinx_mcc.model import Floats, Model, Polynomials
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.verification.modes import under_cuts

# Of the terms of a row. A compliance's springs are up to a tenth of that stiffer than its matrices.
_SAME = 1e-9
_POLYNOMIALS = {"terms", "coefficients", "roles", "num_states"}


def checked(
    path: Path, model: Model, memory: float, pencils: Sequence[Pencil] = ()
) -> tuple[float, str | None]:
    """The bound that a file proves for a model, or −∞ and why it is of no use."""
    try:
        arrays, bound = checker.read(path, memory), checker.check(path, memory=memory)
        model = under_cuts(model, pencils, arrays) if pencils else model
        part = _difference(checker.with_prefix(arrays, "model_"), model)
        # The checker takes a smallest feature to hold for all components, also for hidden ones.
        pinched = (a[:, 3] for name, a in arrays.items() if name.endswith("_pinches"))
        if (rule := model.admissible.features) and any(np.any(k >= rule.compared) for k in pinched):
            part = "smallest feature"
    except (OSError, ValueError, IndexError) as error:
        return -np.inf, f"The certificate cannot be used: {error}"
    if part:
        return -np.inf, f"The certificate is for another problem: they differ in the {part}."
    return bound, None


def _difference(given: Arrays, model: Model) -> str | None:
    """The file's equations must hold at the model's states, and its other rows be the model's."""
    if not model.admissible.is_finite:
        return "bounds"
    statement = Statement(model)
    own = checker.with_prefix(statement.arrays(), "model_")
    if own.keys() != given.keys():
        return "smallest feature"
    if given["values"].shape != own["values"].shape:
        return "control's values"
    for name in sorted(own.keys() - _POLYNOMIALS):
        first, second = (_comparable(arrays, name) for arrays in (own, given))
        if first.shape != second.shape or not np.allclose(
            first, second, _SAME * (first.dtype.kind == "f"), 0
        ):
            return f"control's {name}"
    count, added = len(own["roles"]), int(given["num_states"]) - int(own["num_states"])
    further = [checker.EQUATION] * max(len(given["roles"]) - count, added)
    if added < 0 or not np.array_equal(given["roles"], np.append(own["roles"], further)):
        return "numbers of states and limits"
    ours = _rows(own, model)
    theirs = _with_slacks_first(_rows(given, model), ours, statement)
    if not _have_same_terms(theirs[statement.slack_equations], ours[statement.slack_equations]):
        return "linear limits"
    defining = np.append(statement.slack_equations, count + np.arange(added))
    # Without a seed, no file can be made to agree at these controls alone. They keep away from the
    # bounds, where a void's terms are smaller than the rounding of the solid's.
    fractions = np.random.default_rng().uniform(0.05, 0.95, size=(8, model.num_controls))
    lower, upper = model.admissible.lower, model.admissible.upper
    controls = lower + fractions * (upper - lower)
    found = [at for control in controls if (at := evaluate(model, control))]
    is_equation = given["roles"] == checker.EQUATION

    zero = np.zeros(model.num_states + len(defining) + model.num_controls)
    factors = theirs[defining].jacobian(zero)[:, model.num_states :].diagonal()

    def extended(state: Floats, control: Floats, rows: Callable[[Floats], Floats]) -> Floats:
        point = np.concatenate([state, np.zeros(len(defining)), control])
        for _ in range(2):  # A strain may be that of another added state.
            point[model.num_states : -model.num_controls] += rows(point)[defining] / factors
        return point

    for at in sorted(found, key=lambda at: at.relative_error > RELIABLE)[:3]:
        point = extended(at.state, at.control, lambda point: -theirs(point))
        # A state that is zero but for rounding has the error of its neighbours.
        doubts = np.abs(at.state) + 1e-4 * largest(at.state)
        sizes = theirs.term_sizes(extended(doubts, at.control, theirs.term_sizes))
        short = np.delete(point, np.s_[int(own["num_states"]) : -model.num_controls])
        expected, others = np.zeros(theirs.size), np.flatnonzero(~is_equation)
        expected[others], sizes[others] = ours(short)[others], ours.term_sizes(short)[others]
        if len(wrong := np.flatnonzero(~(np.abs(theirs(point) - expected) <= _SAME * sizes))):
            return (
                "objective" if wrong[0] == 0 else "equations" if is_equation[wrong[0]] else "limits"
            )
    return None if found else "equations, which are singular"


def _with_slacks_first(theirs: Polynomials, ours: Polynomials, statement: Statement) -> Polynomials:
    """Version 0.3.0 gave some energies further states, which come before the slacks."""
    limit = statement.budget + 1 + np.arange(len(statement.slacks))
    first, there = (rows[limit[:1]].factors.max(initial=0) for rows in (ours, theirs))
    variables = np.arange(theirs.factors.max() + 1)
    if there > first:
        moved = variables[first : there + len(limit)]
        moved[:] = np.roll(moved, -len(limit))
    return theirs.substituted(variables, np.ones(len(variables)), theirs.num_controls)


def _have_same_terms(first: Polynomials, second: Polynomials) -> bool:
    return (
        np.array_equal(first.row, second.row)
        and np.array_equal(first.factors, second.factors)
        and np.allclose(first.coefficients, second.coefficients, _SAME, 0)
    )


def _comparable(arrays: Arrays, name: str) -> Floats:
    """A control's values may be listed from either end."""
    if name != "values":
        return arrays[name]
    values = arrays[name]
    ordered = np.sort(values, axis=1)
    is_repeated = np.diff(ordered, axis=1, prepend=np.nan) == 0
    return np.sort(np.where(is_repeated, ordered[:, -1:], ordered), axis=1)


def _rows(arrays: Arrays, model: Model) -> Polynomials:
    terms = *arrays["terms"].T, arrays["coefficients"]
    return Polynomials.of(len(arrays["roles"]), model.num_controls, terms)
