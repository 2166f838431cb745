"""A check of a result that shares no matrix with the solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dolfinx import fem

from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.judge import Breach
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.search.target import Target, relative_gap, rounded_down
from dolfinx_mcc.verification.certificate import checked
from dolfinx_mcc.verification.modes import WithModes, is_first_mode
from dolfinx_mcc.verification.on_mesh import PlainOnMesh
from dolfinx_mcc.verification.plain import PlainProblem
from dolfinx_mcc.verification.samples import sample_controls

_NEGLIGIBLE = 1e-9

type Plain = PlainProblem | PlainOnMesh | WithModes


@dataclass(frozen=True, eq=False)
class Claim:
    """What a result says, and the gap that was asked for, if that is known.

    Attributes:
        integrals: The hidden states, which are those of the problem's squares.
        mode: The first one of the first eigenvalue.
    """

    lower_bound: float
    upper_bound: float
    status: str
    control: fem.Function | None
    state: State | None
    target: Target | None
    certificate: Path | None = None
    integrals: Floats | float = 0.0
    mode: fem.Function | None = None


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if nothing failed.

    Attributes:
        failures: A sentence for each claim of the result that was refuted.
        upper_bound: The objective of the result's control, recomputed.
        best_sample: The least objective among the other controls tried.
        num_samples: How many of those were admissible and had a state.
        lower_bound: The search's.
        checked_bound: What the checker proves from the result's certificate, or None without one.
            It is −∞ if the file is for another problem, or if a control refutes it.
            What lies between the two is not checked: it rests on fixing, branching or envelopes.
    """

    failures: tuple[str, ...]
    upper_bound: float
    best_sample: float
    num_samples: int
    lower_bound: float = -np.inf
    checked_bound: float | None = None

    def __bool__(self) -> bool:
        return not self.failures

    def __str__(self) -> str:
        verdict = f"failed: {' '.join(self.failures)}" if self.failures else "passed."
        found = f"The objective is {self.upper_bound:.8g}"
        if self.checked_bound == -np.inf:
            found += ", and the certificate gives no bound"
        elif self.checked_bound is not None:
            bound = rounded_down(self.checked_bound)
            found += f", and the certificate proves that none is below {bound}"
        return f"Verification {verdict} {found}."


@contextmanager
def plain_problem(source: Discretisation, *, is_on_mesh: bool) -> Iterator[Plain]:
    """The user's forms, with the whole matrix on one rank or else distributed. Collective."""
    if not is_on_mesh:
        yield WithModes(source, PlainProblem(source)) if source.modals else PlainProblem(source)
        return
    plain = PlainOnMesh(source.outline())
    try:
        yield WithModes(source, plain) if source.modals else plain
    finally:
        plain.destroy()


def check_claim(
    source: Discretisation,
    plain: Plain,
    claim: Claim,
    count: int,
    generator: np.random.Generator,
) -> Verification:
    """Recompute the design, and try so many other controls against the lower bound. Collective."""
    admissible, failures = source.admissible, []
    upper, least, control, tolerance, noise, size = np.inf, np.inf, None, 0.0, 0.0, 0.0
    if claim.control is not None and claim.state is not None:
        on_cells = source.sites.read("The result's control", claim.control)
        control = source.parts.cell_means(on_cells)
        if rule := source.rules.broken(on_cells):
            failures.append(f"The control breaks {rule!r}.")
        elif not np.array_equal(on_cells, control[source.parts.labels]):
            failures.append("The control is not constant on the parts of the partition.")
        control = source.completed(control)
        state = source.dofs.values("The result's state", claim.state)
        state[len(state) - source.dofs.num_hidden :] = claim.integrals
        upper, is_solution, breach, error, noise, size = plain.examined(control, state)
        if reason := admissible.violation(control) or (breach and _violates(breach)):
            failures.append(f"The control is not admissible: {reason}.")
        else:
            least = upper
        tolerance = 1e-8 * abs(claim.upper_bound) + error + noise
        if not abs(upper - claim.upper_bound) <= tolerance:
            failures.append(
                f"The control's objective is {upper:.10g}, not {claim.upper_bound:.10g}."
            )
        if not is_solution:
            failures.append("The state does not solve the state equation for the control.")
        if claim.mode and not is_first_mode(source, control, claim.mode):
            failures.append("The first mode is not one of the control's least eigenvalue.")

    samples = map(source.completed, sample_controls(admissible, control, count, generator))
    tried = (plain.objective(c) for c in samples if not admissible.violation(c))
    values = [value for value in tried if np.isfinite(value) and plain.keeps_limits()]
    least = min(least, best := min(values, default=np.inf))
    # Zero is what is negligible both beside the design's own terms and beside other designs.
    sizes = size, float(np.median(np.abs(values))) if values else 0.0
    zero = noise + _NEGLIGIBLE * min(filter(None, sizes), default=TINY)
    if reason := _false_status(claim, upper < np.inf, zero):
        failures.append(f"The status is {claim.status!r}, but {reason}.")
    if least < claim.lower_bound - tolerance:
        failures.append(
            f"An admissible control has the objective {least:.10g}, below the "
            f"lower bound {claim.lower_bound:.10g}."
        )
    proved = None
    if path := claim.certificate:
        runtime = source.runtime()
        proved, fault = runtime.lead(
            lambda: checked(path, source.model, runtime.memory_budget, source.pencils)
        )
        failures += [fault] if fault else []
        if least < proved - tolerance:
            failures.append(f"An admissible control is below the checked bound {proved:.10g}.")
            proved = -np.inf
    return Verification(tuple(failures), upper, best, len(values), claim.lower_bound, proved)


def _violates(breach: Breach) -> str:
    number, value, limit = breach
    return f"it violates constraint {number}, with {value:.10g} for a limit of {limit:.10g}"


def _false_status(claim: Claim, has_design: bool, zero: float) -> str | None:
    """Why the bounds do not bear out the status, if they do not."""
    lower, upper, target = claim.lower_bound, claim.upper_bound, claim.target
    if (claim.status == "infeasible") != (lower == np.inf):
        return f"the lower bound is {lower:.10g}"
    if claim.status != "optimal":
        return None
    if not has_design:
        return "there is no design"
    if target is None or (target.absolute is None and max(abs(lower), abs(upper)) <= zero):
        return None
    if not upper - lower <= max(target.relative * abs(upper), target.absolute or 0) * (1 + 1e-6):
        return f"the gap is {relative_gap(lower, upper):.3g}, where {target.relative:.3g} was asked"
    return None
