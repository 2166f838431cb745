"""The state of a design from the user's own residual, where the model's has lost digits.

The model's terms may cancel at a design. And the rounding of any matrix moves an island that floats
in a soft void, while that of a residual does not: DOLFINx takes the island's gradient first.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.fem.assembling.assembler import Assembler
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.modelling.export import Discrete, exact_model
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Runtime

_REFINEMENTS = 2


def solved_anew(
    problem: Discrete,
    assembler: Assembler,
    plain: PlainForms,
    units: tuple[Floats, Floats],
    runtime: Runtime,
    on_sites: Floats,
    fallback: Floats,
) -> Floats:
    """The free degrees of freedom, or a fallback if the matrix is singular. Collective.

    Args:
        problem: The assembled problem.
        assembler: Gives the matrix at the control.
        plain: Gives the residual.
        units: The units of the states and of their equations.
        runtime: The ranks.
        on_sites: The control.
        fallback: The model's own state.
    """
    forms = assembler.about(problem.forms, on_sites)
    model = exact_model(replace(problem, forms=forms)).scaled(*units)
    # Only the leading rank keeps the factors, which may be spread over all.
    kept: list[Evaluation] = []

    def solve() -> Floats | None:
        kept.extend(filter(None, [evaluate(model, np.zeros(model.num_controls))]))
        return model.frame.stated_state(kept[0].state) if kept else None

    def correction(residual: Floats) -> Floats:
        return units[0] * kept[0].factor.solve(residual / units[1])

    if (state := runtime.lead(solve)) is None:
        return fallback
    for _ in range(_REFINEMENTS):
        plain.move_to(problem.all_dofs(state), on_sites)
        state = state - runtime.lead(partial(correction, plain.residual()[problem.free]))
    runtime.lead(kept.clear)
    return state
