"""A check of a result that shares no matrix with the solver."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dolfinx import fem

from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.states import State
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.target import Target, relative_gap
from dolfinx_mcc.verification.plain import PlainProblem
from dolfinx_mcc.verification.samples import sample_controls


@dataclass(frozen=True, eq=False)
class Claim:
    """What a result says, and the gap that was asked for, if that is known."""

    lower_bound: float
    upper_bound: float
    status: str
    control: fem.Function | None
    state: State | None
    target: Target | None


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if nothing failed.

    Attributes:
        failures: A sentence for each claim of the result that was refuted.
        upper_bound: The objective of the result's control, recomputed.
        best_sample: The least objective among the other controls tried.
        num_samples: How many of those were admissible and had a state.
    """

    failures: tuple[str, ...]
    upper_bound: float
    best_sample: float
    num_samples: int

    def __bool__(self) -> bool:
        return not self.failures


def check_claim(
    source: Discretisation, claim: Claim, count: int, generator: np.random.Generator
) -> Verification:
    """Recompute the design, and try so many other controls against the lower bound. Collective."""
    model, plain, failures = source.model, PlainProblem(source), []
    upper, control, design, tolerance = np.inf, None, None, 0.0
    if claim.control is not None and claim.state is not None:
        on_cells = source.sites.read("The result's control", claim.control)
        control = source.parts.cell_means(on_cells)
        if not np.array_equal(on_cells, control[source.parts.labels]):
            failures.append("The control is not constant on the parts of the partition.")
        upper = plain.objective(control)
        if reason := model.admissible.violation(control) or plain.violation():
            failures.append(f"The control is not admissible: {reason}.")
        state = source.dofs.values("The result's state", claim.state)
        state_tolerance = 1e-6 * np.ptp(state) + 1e-13 * largest(state)
        if found := source.runtime().lead(partial(_design_with_errors, model, control)):
            design, value_error, state_error = found
            tolerance = 1e-8 * abs(claim.upper_bound) + 32 * value_error + 16 * plain.noise()
            state_tolerance += 32 * state_error
        if not abs(upper - claim.upper_bound) <= tolerance:
            failures.append(
                f"The control's objective is {upper:.10g}, not {claim.upper_bound:.10g}."
            )
        if not largest(plain.state - state) <= state_tolerance:
            failures.append("The state does not solve the state equation for the control.")
    if reason := _false_status(claim, design):
        failures.append(f"The status is {claim.status!r}, but {reason}.")

    samples = sample_controls(model.admissible, control, count, generator)
    tried = (plain.objective(c) for c in samples if not model.admissible.violation(c))
    values = [value for value in tried if np.isfinite(value)]
    best = min(values, default=np.inf)
    if min(best, upper) < claim.lower_bound - tolerance:
        failures.append(
            f"An admissible control has the objective {min(best, upper):.10g}, below the "
            f"lower bound {claim.lower_bound:.10g}."
        )
    return Verification(tuple(failures), upper, best, len(values))


def _design_with_errors(model: Model, control: Floats) -> tuple[Design, float, float] | None:
    """The model's design, and how far rounding moves its value and its state."""
    if (evaluation := evaluate(model, control)) is None:
        return None
    return Design.of(evaluation), evaluation.value_error, largest(evaluation.state_error)


def _false_status(claim: Claim, design: Design | None) -> str | None:
    """Why the bounds do not bear out the status, if they do not."""
    if (claim.status == "infeasible") != (claim.lower_bound == np.inf):
        return f"the lower bound is {claim.lower_bound:.10g}"
    if claim.status != "optimal":
        return None
    if design is None:
        return "there is no design"
    if (target := claim.target) is None:
        return None
    allowed = target.allowed(replace(design, value=claim.upper_bound))
    if not claim.upper_bound - claim.lower_bound <= allowed * (1 + 1e-6):
        gap = relative_gap(claim.lower_bound, claim.upper_bound)
        return f"the gap is {gap:.3g}, where {target.relative:.3g} was asked"
    return None
