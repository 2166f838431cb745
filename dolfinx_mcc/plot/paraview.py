"""A result's Functions in the spaces that one VTK file can hold."""

from collections.abc import Iterator

import ufl
from dolfinx import fem

from dolfinx_mcc.plot.fields import Fields, interpolated


def functions(fields: Fields) -> list[fem.Function]:
    """The states, the bounds, and last the control. All but that share one element. Collective."""
    listed = [f if isinstance(f, list) else [f] for f in (fields.state(), *fields.bounds())]
    listed += [[mode] for mode in [fields.mode()] if mode and mode is not listed[0][0]]
    nodal = [part for group in listed for function in group for part in _unmixed(function)]
    if fields.mode() or not fields.is_scalar:
        elements = (f.ufl_element() for f in nodal if not f.ufl_element().is_real)
        is_continuous = all(element.sobolev_space == ufl.H1 for element in elements)
        element = "Lagrange" if is_continuous else "DG", fields.degree
        spaces = {
            s: fem.functionspace(fields.mesh, (*element, s or None))
            for s in sorted({f.ufl_shape for f in nodal})
        }
        nodal = [interpolated(function, spaces[function.ufl_shape]) for function in nodal]
    control = fields.control()
    if fields.has_real_control:
        space = fem.functionspace(fields.of_control.mesh, ("DG", 0, control.ufl_shape or None))
        control = interpolated(control, space)
    own = fem.Function(control.function_space, name=control.name, dtype=nodal[0].dtype)
    own.x.array[:] = control.x.array.real
    return [*nodal, own]


def _unmixed(function: fem.Function) -> Iterator[fem.Function]:
    if not function.ufl_element().is_mixed:
        yield function
        return
    for index, part in enumerate(function.split()):
        own = part.collapse()
        own.name = f"{function.name}[{index}]"
        yield from _unmixed(own)
