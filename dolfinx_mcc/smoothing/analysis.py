"""A part's objective and limits, from the user's forms in a richer space on the user's mesh."""

from dataclasses import replace
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.distributed.equation import Equation
from dolfinx_mcc.equation.pencil import Eigensolver
from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.modal import ModalForms
from dolfinx_mcc.fem.numbering.components import leaves
from dolfinx_mcc.fem.outline import Outline
from dolfinx_mcc.fem.stating.forms import derivatives
from dolfinx_mcc.fem.stating.statement import Statement, constraint_limits
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.model.arrays import TINY, scale_both
from dolfinx_mcc.runtime import Runtime, memory
from dolfinx_mcc.smoothing.richer import raised, richer
from dolfinx_mcc.smoothing.simplices import Simplices

# By dimension: the two raises of the degree whose difference is the error, and the quadrature's
# degree beyond what the states need.
_STEPS, _FINER = {2: (1, 2), 3: (0, 1)}, {2: 4, 3: 1}
# Bytes for each entry of a cell's matrix, with the factors.
_PER_ENTRY = {2: 100.0, 3: 110.0}


class Analysed(NamedTuple):
    """`J`, and the value of each constraint that has the least room. Then the states' degree."""

    objective: float
    constraints: list[float]
    degree: int


def analyses(
    source: Discretisation,
    outline: Outline | None,
    simplices: Simplices,
    levels: Floats,
    values: Floats,
) -> list[Analysed]:
    """In two spaces, the richer last. In one, if no state has a higher degree. Collective.

    Args:
        source: The problem.
        outline: Its outline, if its states are solved on the distributed mesh. Then these are too.
        simplices: Its mesh.
        levels: The part's level set.
        values: The control of the void in one row, and that of the solid in another.
    """
    statement, dim = source.statement, simplices.dim
    elements = [space.ufl_element() for space in _spaces(statement)]
    steps = _STEPS[dim] if any(raised(each, 1) != each for each in elements) else (0,)
    degree = _degree(statement) + steps[-1]
    entries = sum(raised(each, steps[-1]).dim ** 2 for each in elements)
    task = "Analysing the part (which analyse=False leaves out)"
    needed = _PER_ENTRY[dim] * source.cells.size * entries
    if outline and dim == 3 and not statement.modals:
        needed = memory.for_outline(source.cells.size, entries, source.team.size)
    memory.require(needed, source.runtime().memory_budget, task)
    indicator = _indicator(simplices, levels, 2 * degree + _FINER[dim])
    control = values[(simplices.filled(levels) > 0.5).astype(int)].ravel()
    return [
        _analysed(
            source,
            outline,
            Layout(richer(statement, each, indicator, values), source.domain, source.sites.own),
            control,
        )
        for each in steps
    ]


def _spaces(statement: Statement) -> list[fem.FunctionSpace]:
    return [
        *(u.function_space for u in statement.states),
        *(each.space for each in statement.modals),
    ]


def _degree(statement: Statement) -> int:
    parts = (leaf for space in _spaces(statement) for leaf in leaves(space))
    return max(leaf.ufl_element().embedded_superdegree for leaf in parts)


def _indicator(simplices: Simplices, levels: Floats, degree: int) -> fem.Function:
    """At each quadrature point, the solid part of the small simplices that it stands for."""
    cells, cell = simplices.cells, simplices.cells.mesh.basix_cell()
    points, weights = basix.make_quadrature(cell, degree)
    # Sinkhorn's scaling shares each simplex out among near points, and fills each point's weight.
    distances = np.sum((simplices.centroids[:, None] - points) ** 2, axis=2)
    shares = np.exp(-8 * distances * (min(distances.shape) / weights.sum()) ** (2 / simplices.dim))
    for _ in range(200):
        shares /= shares.sum(axis=1, keepdims=True)
        shares *= weights / shares.sum(axis=0)
    found = simplices.fractions(levels) @ (shares / weights)
    space = fem.functionspace(cells.mesh, basix.ufl.quadrature_element(cell, degree=degree))
    indicator = fem.Function(space, dtype=np.float64)
    indicator.x.array[space.dofmap.list] = found[cells.of_cell[:, 0]].clip(0, 1)
    return indicator


def _analysed(
    source: Discretisation, outline: Outline | None, layout: Layout, control: Floats
) -> Analysed:
    statement, runtime = layout.statement, source.runtime()
    layout.scalars.refresh()
    layout.refresh_readings()
    plain, prescribed = PlainForms(layout, statement.forms), layout.dofs.prescribed()
    plain.move_to(np.nan_to_num(prescribed), control)
    if outline:
        outline = replace(
            outline, layout=layout, forms=statement.forms, plain=plain, prescribed=prescribed
        )
        state = _distributed_state(outline, source.parts.cell_means(control))
    else:
        state = _direct_state(runtime, layout, plain, prescribed)
    plain.move_to(state, control)
    objective, constraints = (
        plain.whole_objective(),
        plain.nearest_values(constraint_limits(statement.limits)),
    )
    for modal in statement.modals:
        pencil = ModalForms(modal, layout, source.parts, np.inf).pencil(source.admissible)
        at = source.parts.cell_means(control)
        if not (modes := runtime.lead(lambda: Eigensolver(pencil).least(at, 1))):  # noqa: B023
            raise ValueError("The forms of an Eigenvalue are singular for the smooth part.")
        if modal.number is None:
            objective += modal.factor * float(modes.values[0])
        else:
            constraints[modal.number] = modal.factor * float(modes.values[0])
    return Analysed(objective, constraints, _degree(statement))


def _distributed_state(outline: Outline, control: Floats) -> Floats:
    equation = Equation(outline)
    try:
        equation.solve(control, is_exact=True)
        return equation.state()
    finally:
        equation.destroy()


def _direct_state(
    runtime: Runtime, layout: Layout, plain: PlainForms, prescribed: Floats
) -> Floats:
    """By one step of Newton's method from the Dirichlet values, where the forms are."""
    residuals = layout.scalars.equations(list(layout.statement.forms.residuals))
    jacobian = {
        (row, column): plain.parts.form(part)
        for row, residual in enumerate(residuals)
        for column, part in derivatives(residual, layout.scalars.states).items()
    }
    free, state = np.flatnonzero(np.isnan(prescribed)), np.nan_to_num(prescribed)
    matrix = assembly.blocked(jacobian, layout.dofs.spaces)[free][:, free]
    residual, is_3d = plain.residual()[free], layout.cells.mesh.topology.dim == 3
    state[free] -= runtime.lead(lambda: _solved(matrix, residual, is_3d))
    return state


def _solved(matrix: Sparse, load: Floats, is_3d: bool) -> Floats:
    scales = (abs(matrix).sum(axis=1) + TINY) ** -0.5
    try:
        factor = Factor(scale_both(matrix, scales, scales), is_3d)
    except SingularMatrixError:
        raise ValueError("The state equation is singular for the smooth part.") from None
    found = scales * factor.solve(scales * load)
    return found + scales * factor.solve(scales * (load - matrix @ found))
