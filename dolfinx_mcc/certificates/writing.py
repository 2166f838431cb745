"""From a search's evidence to a certificate's arrays."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc import checker
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.bounds.compliance.responses import compliance_of
from dolfinx_mcc.bounds.compliance.sheet import solve_sheet
from dolfinx_mcc.bounds.evidence import Evidence
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.proof import RATIO
from dolfinx_mcc.bounds.semidefinite.scales import Known
from dolfinx_mcc.bounds.semidefinite.stresses import Springs, StressLifting
from dolfinx_mcc.certificates.attempt import Attempt
from dolfinx_mcc.certificates.from_lifting import from_lifting
from dolfinx_mcc.certificates.from_sheet import from_sheet
from dolfinx_mcc.certificates.fronts import equilibrating, pivots_by_front
from dolfinx_mcc.certificates.statement import Statement
from dolfinx_mcc.checker import Arrays
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Model, Sparse
from dolfinx_mcc.model.arrays import from_entries, row_maxima, scale_both
from dolfinx_mcc.runtime import Clock, OutOfTimeError, Runtime
from dolfinx_mcc.search.incumbent import Design

# The checker pays more for rounding than the search. Later attempts give up more for that: their
# shifts have these factors and at least these sizes, and they have these nodal shifts.
_LADDER = (1.0, 1e-8, 1e-10), (RATIO, 1e-5, 1e-8), (RATIO**3, 1e-3, 1e-6)
_PROPORTIONS = np.array([1.0, 1e-3, 1e-2])
_LOSSES_OF_SHEET = 1e-6, 1e-3
_FAILURES = ArithmeticError, OutOfTimeError, SingularMatrixError, np.linalg.LinAlgError


def complete(
    evidence: Evidence,
    model: Model,
    best: Design | None,
    lower: float,
    solvers: list[str],
    runtime: Runtime,
    spare: Clock,
) -> None:
    """Bound the whole problem until the clock expires, if the search's bound is well above.

    If that proves nothing, another try has the spare clock.
    """
    box, clock, known = model.unbounded_box(), runtime.clock, evidence.bound
    gap = (best.value if best else lower + abs(lower)) - lower
    if not np.any(box.control_width) or lower == np.inf or lower - known < 0.1 * gap:
        return
    structure = evidence.sheet[0] if evidence.sheet else compliance_of(model)
    if structure and not evidence.sheet:
        with suppress(*_FAILURES):
            evidence.note_sheet(box, structure, solve_sheet(structure, box, 1e-6, solvers, clock))
    if evidence.sheet and not model.admissible.integer:
        return
    bound = SemidefiniteBound(model, structure, 0, Condensation.of(model), evidence)
    if bound.needed_memory > runtime.memory_budget or not bound.has_time_to_start(clock):
        return
    with suppress(*_FAILURES):
        start = evidence.start or bound.first_start(box, _known(best), clock)
        bound.to_convergence(box, replace(start, proved=evidence.bound), 1e-3, clock)
    # The best design's state may be far smaller than those that the bound has to cover.
    if evidence.bound == -np.inf:
        with suppress(*_FAILURES):
            start = bound.first_start(box, _known(evaluate(model, box.control_centre)), spare)
            bound.to_convergence(box, start, 1e-3, spare)


def _known(design: Design | Evaluation | None) -> Known | None:
    return (design.state, design.value) if design else None


def certificate(evidence: Evidence, model: Model) -> Arrays:
    """The model, and attempts from the best bound down."""
    lifted, springs = evidence.lifted, None
    if lifted and isinstance(lifted.terms.lifting, StressLifting):
        springs = lifted.terms.lifting.springs
    elif evidence.sheet and not (lifted and lifted.bound > evidence.sheet[1].relaxed.bound):
        springs, lifted = Springs.of(evidence.sheet[0]), None
    statement, found = Statement(model, springs), []
    if lifted:
        tries = [
            from_lifting(
                statement, lifted, np.maximum(f * lifted.shifts, least * _PROPORTIONS), nodal_shift
            )
            for f, least, nodal_shift in _LADDER
        ]
        found.append((lifted.bound, lifted.adjoint_size, tries))
    if springs and evidence.sheet:
        sheet = evidence.sheet[1]
        found.append(
            (
                sheet.relaxed.bound,
                1.0,
                [from_sheet(statement, sheet, loss) for loss in _LOSSES_OF_SHEET],
            )
        )
    arrays, attempts = statement.arrays(), []
    for _, adjoint_size, tries in sorted(found, key=lambda entry: -entry[0]):
        hints = _hints(statement, *tries[0], adjoint_size)
        attempts += [attempt.arrays(gram) | hints for attempt, gram, _ in tries]
    for number, attempt in enumerate(attempts):
        arrays |= {f"multipliers{number}_{name}": array for name, array in attempt.items()}
    return arrays | {"format": np.array([checker.FORMAT]), "digest": checker.digest(arrays)}


def _hints(
    statement: Statement, attempt: Attempt, gram: Sparse, scale: float, adjoint_size: float
) -> Arrays:
    """The scales and the order in which the checker should eliminate."""
    arrays = attempt.arrays(gram)
    equations, _, column = checker.Model(statement.arrays(), np.inf).equations(arrays)
    matrix = from_entries(
        (len(arrays["equations"]), attempt.size), (equations.row, column, equations.values)
    )
    sizes = attempt.sizes / np.sqrt(scale)
    rows = row_maxima(sp.csr_array(matrix @ sp.diags_array(sizes)))
    # Rounding costs the bound more as the equations shrink, and definiteness more as they grow.
    scales = np.append(sizes, np.sqrt(adjoint_size) / np.where(rows > 0, rows, 1.0))
    whole = sp.block_array([[gram, matrix.T], [None, sp.csr_array((len(rows),) * 2)]], format="csr")
    upper = scale_both(sp.csr_array(sp.triu(whole)), scales, scales)[1:, 1:]
    scales[1:] *= equilibrating(upper)
    order, front = pivots_by_front(upper)
    exponents = np.clip(np.round(np.log2(scales)), -300, 300).astype(int) + checker.BIAS
    return {"exponents": exponents, "fronts": np.append(0, front[np.argsort(order)])}
