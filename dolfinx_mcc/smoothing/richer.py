"""A user's problem with states of a higher degree, and a part's indicator at quadrature points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_mcc.fem.assembling.integrals import as_given, self_contained
from dolfinx_mcc.fem.numbering.components import leaves
from dolfinx_mcc.fem.stating.quantities import Measured
from dolfinx_mcc.fem.stating.statement import Statement
from dolfinx_mcc.model import Floats

type Readings = Sequence[tuple[float, Measured]]


def raised(element: ufl.AbstractFiniteElement, steps: int) -> ufl.AbstractFiniteElement:
    """The same element if it has no higher degree, as a finite volume or a number has not."""
    if element.is_real or element.is_quadrature or not steps:
        return element
    if element.is_mixed:
        return basix.ufl.mixed_element([raised(each, steps) for each in element.sub_elements])
    if element.is_custom_element or not element.embedded_superdegree:
        return element
    shape = element.reference_value_shape if element.num_sub_elements else None
    given = element.element_family, element.cell_type, element.degree + steps
    return basix.ufl.element(
        *given,
        shape=shape,
        discontinuous=element.discontinuous,
        symmetry=element.is_symmetric or None,
    )


def richer(statement: Statement, steps: int, indicator: fem.Function, values: Floats) -> Statement:
    """In each cell, the forms mix the void's and the solid's by an indicator. Collective.

    On facets and at points they keep the control.

    Args:
        statement: The user's.
        steps: By how much to raise each degree.
        indicator: In a quadrature space.
        values: The control of the void in one row, and that of the solid in another.
    """
    mesh, control = indicator.function_space.mesh, statement.control
    given = [
        *(u.function_space for u in statement.states),
        *(each.space for each in statement.modals),
    ]
    spaces = {id(V): fem.functionspace(mesh, raised(V.ufl_element(), steps)) for V in given}
    states = {
        u: fem.Function(spaces[id(u.function_space)], dtype=u.dtype) for u in statement.states
    }
    ends = [fem.Constant(mesh, row.reshape(control.ufl_shape)) for row in values]
    rule = {"quadrature_degree": indicator.ufl_element().degree}

    def mixed(integral: ufl.Integral) -> ufl.Integral:
        integrand, metadata = integral.integrand(), dict(integral.metadata())
        if integral.integral_type() == "cell" and control in ufl.Form([integral]).coefficients():
            void, solid = (ufl.replace(integrand, {control: end}) for end in ends)
            return integral.reconstruct((1 - indicator) * void + indicator * solid, metadata=rule)
        if metadata.get("quadrature_degree") is not None:
            metadata["quadrature_degree"] += 2 * steps
        return integral.reconstruct(metadata=metadata)

    def in_spaces(form: ufl.Form) -> ufl.Form:
        found: dict[Expr, Expr] = dict(states)
        for each in form.arguments():
            space = next(V for V in given if each.ufl_function_space() == V)
            found[each] = ufl.Argument(spaces[id(space)], each.number())
        return as_given(form, found)

    def changed(form: ufl.Form) -> ufl.Form:
        return ufl.Form([*map(mixed, self_contained(in_spaces(form)).integrals())])

    def read(readings: Readings) -> Readings:
        return [(f, replace(each, field=ufl.replace(each.field, states))) for f, each in readings]

    def held(
        space: fem.FunctionSpace, values: np.ndarray, is_set: np.ndarray
    ) -> list[fem.DirichletBC]:
        return _conditions(
            space, spaces[id(space)], values.astype(statement.states[0].dtype), is_set
        )

    # A statement refuses a constraint that has no unknown.
    idle = ufl.inner(fem.Constant(mesh, 0 * ends[0].value), control) * ufl.dx(mesh)
    quantities = [
        replace(q.mapped(in_spaces), form=changed(q.form) + idle, readings=read(q.readings))
        for q in statement.forms.quantities
    ]
    residuals = [*map(changed, statement.forms.residuals)]
    forms = replace(
        statement.forms,
        residuals=residuals,
        objective=changed(statement.forms.objective),
        quantities=quantities,
    )
    pairs = zip(statement.states, statement.boundary_values(), strict=True)
    boundaries = {id(u.function_space): (u.function_space, *own) for u, own in pairs}
    modals = []
    for modal in statement.modals:
        is_set = np.zeros(len(fem.Function(modal.space).x.array), bool)
        for bc in modal.bcs:
            is_set[bc.dof_indices()[0]] = True
        bcs = held(modal.space, 0.0 * is_set, is_set)
        modals.append(
            replace(modal, stiffness=changed(modal.stiffness), mass=changed(modal.mass), bcs=bcs)
        )
    bcs = [bc for each in boundaries.values() for bc in held(*each)]
    return replace(
        statement,
        forms=forms,
        states=[*states.values()],
        bcs=bcs,
        readings=read(statement.readings),
        modals=modals,
    )


def _conditions(
    old: fem.FunctionSpace, new: fem.FunctionSpace, values: np.ndarray, is_set: np.ndarray
) -> list[fem.DirichletBC]:
    """A new degree of freedom is held if no free old one can move it."""
    found: list[fem.DirichletBC] = []
    if old.ufl_element().is_real:
        return found
    for before, after in zip(leaves(old), leaves(new), strict=True):
        (source, old_dofs), (target, new_dofs) = (_alone(each) for each in (before, after))
        given, moved = (fem.Function(source, dtype=values.dtype) for _ in range(2))
        given.x.array[:] = values[old_dofs]
        moved.x.array[:] = np.random.default_rng(0).uniform(1, 2, len(old_dofs)) * ~is_set[old_dofs]
        lifting, probe = (fem.Function(target, dtype=values.dtype) for _ in range(2))
        for function, original in ((lifting, given), (probe, moved)):
            original.x.scatter_forward()
            function.interpolate(original)
            function.x.scatter_forward()
        dofs = np.flatnonzero(np.abs(probe.x.array) < 1e-11).astype(np.int32)
        dofs = dofs[np.argsort(new_dofs[dofs])]
        pair: Any = [new_dofs[dofs].astype(np.int32), dofs]
        found.append(
            fem.dirichletbc(lifting, pair, after)
            if after.component()
            else fem.dirichletbc(lifting, dofs)
        )
    return found


def _alone(leaf: fem.FunctionSpace) -> tuple[fem.FunctionSpace, np.ndarray]:
    """A space of its own, and for each of its degrees of freedom that of the whole."""
    space = fem.functionspace(leaf.mesh, leaf.ufl_element()) if leaf.component() else leaf
    dofs = np.empty(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, int)
    dofs[space.dofmap.list] = leaf.dofmap.list
    return space, dofs
