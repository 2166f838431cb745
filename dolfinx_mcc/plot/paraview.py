"""A result's Functions in the spaces that one VTK file can hold."""

from collections.abc import Iterator

from dolfinx import fem

from dolfinx_mcc.plot.fields import Fields


def functions(fields: Fields) -> list[fem.Function]:
    """The states, the control and the bounds. All but the control share one element. Collective."""
    listed = [f if isinstance(f, list) else [f] for f in (fields.state(), *fields.bounds())]
    nodal = [part for group in listed for function in group for part in _unmixed(function)]
    if not fields.is_scalar:
        is_broken = any(function.ufl_element().discontinuous for function in nodal)
        element = "DG" if is_broken else "Lagrange", fields.degree
        spaces = {
            s: fem.functionspace(fields.mesh, (*element, s or None))
            for s in sorted({f.ufl_shape for f in nodal})
        }
        nodal = [_interpolated(function, spaces[function.ufl_shape]) for function in nodal]
    control = fields.control()
    if fields.has_real_control:
        space = fem.functionspace(fields.mesh, ("DG", 0, control.ufl_shape or None))
        control, numbers = fem.Function(space, name=control.name), fields.numbers()
        control.x.array.reshape(-1, len(numbers))[:] = numbers
    return [*nodal, control]


def _unmixed(function: fem.Function) -> Iterator[fem.Function]:
    if not function.ufl_element().is_mixed:
        yield function
        return
    for index, part in enumerate(function.split()):
        own = part.collapse()
        own.name = f"{function.name}[{index}]"
        yield from _unmixed(own)


def _interpolated(function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    copy = fem.Function(space, name=function.name)
    copy.interpolate(function)
    return copy
