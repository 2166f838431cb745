"""Split a residual and an objective into their constant, linear and quadratic parts."""

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.common import IndexMap
from ufl.algorithms import expand_derivatives

from dolfinx_mcc.fem.arguments import compiled
from dolfinx_mcc.fem.integrals import self_contained
from dolfinx_mcc.fem.terms import check_terms


def split_forms(
    residual: ufl.Form | None,
    objective: ufl.Form,
    stand_ins: dict[fem.Function, fem.Function],
    broken_space: fem.FunctionSpace,
) -> dict[str, ufl.Form]:
    """The derivatives of `F` and `J` at the stand-ins for `u` and `w`, where they do not vanish.

    The keys name the form and the variables of differentiation, such as `"J_uw"`. The trial
    function of `"F_uw"` is discontinuous, so that its columns tell the cells apart, and its
    direction in `w` is the function 1.
    """
    state, control = stand_ins
    variables = {"u": state, "w": control}
    one = fem.Function(control.function_space)
    one.x.array[:] = 1

    forms, degrees = {}, set()
    for name, given in (("F", residual), ("J", objective)):
        if given is not None:
            terms = check_terms(given, name, state, control)
            degrees |= {f"{name}_{'u' * term.state}{'w' * term.control}" for term in terms}
            forms[name] = self_contained(given)

    # Away from zero, a quadratic part has a gradient.
    degrees |= {f"J_{letter}" for key in degrees if key[0] == "J" for letter in key[2:]}
    parts = {}
    for key in sorted(degrees - {"F_", "J_"}):
        name, by = key.split("_")
        form = forms[name]
        if key == "F_uw":
            form = expand_derivatives(ufl.derivative(form, control, one))
            form = expand_derivatives(ufl.derivative(form, state, ufl.TrialFunction(broken_space)))
        else:
            for number, letter in enumerate(by, start=len(form.arguments())):
                direction = ufl.Argument(variables[letter].function_space, number)
                form = expand_derivatives(ufl.derivative(form, variables[letter], direction))
        if not form.empty():
            parts[key] = ufl.replace(form, stand_ins)
    return parts


def broken(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space with the same element, in which each cell has degrees of freedom of its own.

    The `a`-th of cell `c` has the number `c·count + a`, both on a rank and globally.
    """
    mesh, count = space.mesh, space.dofmap.list.shape[1]
    cells = mesh.topology.index_map(mesh.topology.dim)
    ghosts = (cells.ghosts[:, None] * count + np.arange(count)).ravel()
    owners = np.repeat(cells.owners, count)
    index_map = IndexMap(mesh.comm, cells.size_local * count, ghosts, owners, tag=1)
    dofs = np.arange(space.dofmap.list.size, dtype=np.int32).reshape(-1, count)
    layout, by_cell = space.dofmap.dof_layout, cpp.graph.AdjacencyList_int32(dofs)
    dofmap = cpp.fem.DofMap(layout, index_map, 1, by_cell, 1)
    wrapped = cpp.fem.FunctionSpace_float64(compiled(mesh), compiled(space.element), dofmap)
    return fem.FunctionSpace(mesh, space.ufl_element(), wrapped)
