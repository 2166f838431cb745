"""The semidefinite bound alone, to compare with others."""

import numpy as np

from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.reports import RelaxedSolution
from dolfinx_mcc.api.sealed import Sealed
from dolfinx_mcc.bounds.compliance.responses import compliance_of
from dolfinx_mcc.bounds.least_value import LeastValue
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import require_no_eigenvalue
from dolfinx_mcc.fem.functions import control_function, state_function
from dolfinx_mcc.fem.modelling.soundness import reference_state
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import OutOfTimeError, Runtime, memory
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.settings import settings


class SemidefiniteRelaxation(Sealed):
    """The relaxation in which each control and each product is a vector. It needs no state bounds.

    Args:
        problem: What to relax. Each `solve` uses its current data.
    """

    def __init__(self, problem: ControlProblem) -> None:
        require_no_eigenvalue(discretisation_of(problem), "SemidefiniteRelaxation")
        self._source = discretisation_of(problem)

    def solve(self, *, tolerance: float = 1e-3, time_limit: float | None = None) -> RelaxedSolution:
        """Bound the problem without any design, fixing or branching. Collective.

        The bound is valid wherever this stops, also at Ctrl-C. `control` and `state` are the means
        of the designs that the relaxation mixes.

        Args:
            tolerance: Stop when the bound seems to be within this fraction of the relaxation's.
            time_limit: In seconds.
        """
        source = self._source
        with source.team.guard():
            runtime = source.runtime(arguments.limit("time_limit", time_limit))
            tolerance = arguments.number("tolerance", tolerance, least=0)
        with runtime.running():
            model = source.model_within(runtime.clock)
            if not (model.admissible.is_finite and model.unbounded_box().control_width.any()):
                raise ValueError(
                    "A SemidefiniteRelaxation needs finite bounds that are not all equal."
                )
            bound, status, control, state = runtime.lead(
                lambda: _solve(model, source.reference, tolerance, runtime)
            )
            functions = control_function(source, control), state_function(source, model, state)
            return RelaxedSolution(bound, bound, status, *functions, "low rank", False)


def _solve(
    model: Model, design: Design | None, tolerance: float, runtime: Runtime
) -> tuple[float, str, Floats, Floats]:
    """The bound, the status, the control and the state."""
    box, clock, reference = model.unbounded_box(), runtime.clock, design or reference_state(model)
    least = LeastValue(model, clock).on(box)
    if not clock.allows_solves(settings().solves_to_condense, model):
        return least, "inaccurate", reference.control, reference.state
    relaxation = SemidefiniteBound(model, compliance_of(model), 0, Condensation.of(model))
    if not relaxation.has_time_to_start(clock):
        return least, "inaccurate", reference.control, reference.state
    memory.require(relaxation.needed_memory, runtime.memory_budget, "This relaxation")
    known = reference.state, reference.value
    # In a soft void, the reference's state may be far larger than any good design's.
    if model.is_convex and (middle := evaluate(model, box.control_centre)):
        known = min(known, (middle.state, middle.value), key=lambda pair: pair[1])
    try:
        start = relaxation.first_start(box, known, clock)
        outcome, converged = relaxation.to_convergence(box, start, tolerance, clock)
    except (ArithmeticError, OutOfTimeError):
        return least, "inaccurate", reference.control, reference.state
    status = "optimal" if converged else "inaccurate"
    status = "infeasible" if outcome.bound == np.inf else status
    return (
        max(outcome.bound, least),
        status,
        outcome.mixture.control,
        relaxation.mean_state(outcome),
    )
