"""The bound of the variable-thickness sheet. For a continuous control it is the optimum."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.bounds.certificate import certify, no_multipliers
from dolfinx_mcc.bounds.compliance.interior_point import InteriorPoint
from dolfinx_mcc.bounds.compliance.responses import compliance_below, compliance_of
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.relaxed import Relaxed, solve_relaxation, unsolved
from dolfinx_mcc.model import Box, Floats, Model, Quadratic
from dolfinx_mcc.runtime import Clock


@dataclass(frozen=True, eq=False)
class Sheet:
    """The best mixture of materials in a box.

    Attributes:
        control: The mixture's control.
        tangent: A model without a state whose objective lies below the compliance everywhere.
        relaxed: The tangent model's relaxation on the box.
        field: The displacement at which it is tangent.
    """

    control: Floats
    tangent: Model
    relaxed: Relaxed
    field: Floats


@np.errstate(all="ignore")
def solve_sheet(
    structure: Compliance, box: Box, accuracy: float, solvers: list[str], clock: Clock
) -> Sheet:
    """Solve to an accuracy that is relative to the objective.

    Raises:
        SingularMatrixError: If the structure is not held in place.
    """
    box = box.without_state()
    method = InteriorPoint(structure, box)
    method.run(accuracy, clock)
    tangent = structure.tangent(method.field)
    tolerance = 100 * accuracy * method.size
    relaxed = method.scaled.interpret(method.solution, "interior point", tolerance, model=tangent)
    if not (relaxed.converged or clock.expired):
        # The constraints may admit no control, which the QP solvers can show.
        other = solve_relaxation(tangent, box, solvers, clock, objective_size=method.size)
        relaxed = max(relaxed, other, key=lambda candidate: candidate.bound)
    control = np.clip(method.control, box.control_lower, box.control_upper)
    return Sheet(control, tangent, relaxed, method.field)


def bound_at(structure: Compliance, control: Floats, state: Floats) -> float:
    """A bound for one control, from its state. It is infinite if a compliance exceeds its limit."""
    field = state if structure.mixing is None else structure.mixing @ state
    tangent, point = structure.tangent(field), np.append(1.0, control)
    box, responses = Box(point[:1], point[:1], control, control), tangent.responses
    weights = responses.active_weights(responses(point))
    flow = tangent.alpha * tangent.variation.weight * np.sign(tangent.variation.jumps(control))
    multipliers = replace(no_multipliers(tangent), flow=flow, responses=weights)
    return max(unsolved(tangent, box).bound, certify(tangent, box, multipliers, point).bound)


def proves_impossible(model: Model, solvers: list[str], clock: Clock) -> bool:
    """Whether even the best sheet exceeds a limit on a compliance, whatever the objective is."""
    size = model.num_states + model.num_controls
    nothing = Quadratic.about_zero(sp.csr_array((size, size)), np.zeros(size), 0.0)
    model = replace(model, objective=nothing, alpha=0.0, responses=model.responses.largest_excess())
    if (structure := compliance_of(model) or compliance_below(model)) is None:
        return False
    try:
        return solve_sheet(structure, model.unbounded_box(), 1e-6, solvers, clock).relaxed.bound > 0
    except (SingularMatrixError, np.linalg.LinAlgError):
        return False
