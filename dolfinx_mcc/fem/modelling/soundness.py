"""Checks of an assembled problem, with errors that name the cause and the cure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import is_positive_definite
from dolfinx_mcc.equation.evaluation import RELIABLE, Evaluation, evaluate
from dolfinx_mcc.fem.assembling.assembler import Assembled
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.modelling.export import Discrete
from dolfinx_mcc.fem.stating.quantities import Quantity, is_unlimited
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.model.arrays import largest

# How far from positive semidefinite rounding may leave a Hessian, relative to its diagonal.
_INDEFINITENESS = 1e-12


def check_infinite_entries(
    quantities: Sequence[Quantity], plain: PlainForms, limits: Floats
) -> None:
    """Raise if infinite data, which should lift a limit, is all on its wrong side. Collective."""
    for place, quantity in enumerate(quantities):
        values = plain.complex_quantity(place).real if quantity.points else np.zeros(0)
        if not len(infinite := values[is_unlimited(values)]):
            continue
        lower, upper = limits[:, quantity.number] if quantity.is_limited else (-np.inf, 0.0)
        if not np.any(np.where(infinite > 0, lower > -np.inf, upper < np.inf)):
            raise ValueError(
                f"The expression of {quantity.name} is infinite on the wrong side. To leave some "
                "points out, write u - limit with an infinite limit there."
            )
        if len(infinite) == len(values) and not quantity.is_limited:
            raise ValueError("The expression of a Maximum is infinite at all of its points.")


def check_assembled(forms: Assembled) -> None:
    """Check that all entries are finite, and that the state has unknowns."""
    residual = (forms.operator, forms.cell_coupling, forms.control_coupling)
    entries = {
        "F": [*(matrix.data for matrix in residual), forms.source],
        "J": [forms.hessian.data, forms.linear, np.array(forms.constant)],
    }
    for name, arrays in entries.items():
        if not all(np.all(np.isfinite(array)) for array in arrays):
            raise ValueError(
                f"{name} assembles to NaN or infinite values. Check its Functions and Constants, "
                "and any division, root or logarithm."
            )
    if not np.any(np.isnan(forms.prescribed)):
        raise ValueError("bcs fix every degree of freedom of the state. Refine the mesh.")


def reference_state(model: Model) -> Evaluation:
    """The state of some control within the bounds. Raises if the equation determines none."""
    admissible, ones = model.admissible, np.ones(model.num_states)
    first = admissible.first_guess
    operator = model.linearised(first[model.product_control])
    if np.all(np.abs(operator @ ones) <= 1e-13 * (abs(operator) @ ones)):
        raise ValueError(
            "The state equation is singular at the admissible control nearest to zero: it leaves "
            "a constant free. Add a Dirichlet or Robin boundary condition, or keep bounds away "
            "from zero."
        )
    found = []
    for control in (first, *admissible.mixtures(3)):
        if evaluation := evaluate(model, control):
            is_sound = evaluation.relative_error <= RELIABLE and not _is_noise(evaluation)
            if is_sound or not model.num_products:
                return evaluation
            found.append(evaluation)
    if found:
        return min(found, key=lambda evaluation: evaluation.relative_error)
    raise ValueError(
        "The state equation is singular for every control tried. Check that no boundary "
        "condition is missing, and that F covers the whole mesh."
    )


def _is_noise(evaluation: Evaluation) -> bool:
    """Whether the loads have cancelled, as for an even periodic cell. That would set no scale."""
    model, scales = evaluation.model, evaluation.factor.row_scales
    local = scales * (model.magnitudes[2] @ np.minimum(model.admissible.span, 1e30))
    return model.admissible.is_finite and 0 < largest(evaluation.state) < 1e-12 * largest(local)


def indefiniteness(problem: Discrete, model: Model) -> Floats | None:
    """What the Hessian's diagonal must gain to be semidefinite, or None if more than rounding."""
    forms, present = problem.forms, np.flatnonzero(model.objective.magnitudes.sum(axis=1) > 0)
    hessian = model.objective.hessian[present][:, present]
    if is_positive_definite(hessian, -_INDEFINITENESS, model.is_3d):
        return np.zeros(forms.hessian.shape[0])
    diagonal = np.maximum(forms.hessian.diagonal(), 0)
    for fraction in (0.01, 1.0):
        gain = _INDEFINITENESS * (diagonal + fraction * forms.cell_curvature)
        in_model = problem.restricted(
            replace(problem.objective, indefiniteness=gain)
        ).indefiniteness
        raised = sp.csr_array(hessian + sp.diags_array(in_model[present] / 2))
        if is_positive_definite(raised, is_3d=model.is_3d):
            return gain
    return None
