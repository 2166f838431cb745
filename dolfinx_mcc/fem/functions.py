"""Between the arrays of a model and the Functions that users give and get. All are collective."""

import numpy as np
from dolfinx import fem

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.model import Box, Floats, Ints, Model
from dolfinx_mcc.model.arrays import maxima_by


def assumed_box(
    source: Discretisation, model: Model, given: object, means: Parts | None = None
) -> Box:
    """The user's `state_bounds` as a model's box: on the nodes, or on the means of parts."""
    sides = arguments.pair("state_bounds", given)
    if means is None:
        nodal = source.dofs.bounds("state_bounds", *sides)
        lower, upper = (values[source.discrete.free] for values in nodal)
    else:
        lower, upper = (source.cells.read("state_bounds", side) for side in sides)
        lower, upper = -means.maxima(-lower), means.maxima(upper)
    if np.any(lower > upper):
        raise ValueError("state_bounds are crossed. Give them as (lower, upper).")
    if means is None:
        prescribed, fields = source.discrete.forms.prescribed, source.discrete.forms.fields
        margin = 1e-8 * maxima_by(fields, np.abs(nodal[1] - nodal[0]))[fields]
        if np.any((prescribed < nodal[0] - margin) | (prescribed > nodal[1] + margin)):
            raise ValueError(
                "state_bounds exclude a Dirichlet value. Widen them, or leave them out."
            )
    box = model.frame.stated_box(model.unbounded_box())
    own = model.frame.own_box(box.with_states(model.probes, lower, upper))
    box = model.box(own.state_lower, own.state_upper)
    if not (count := source.dofs.num_hidden):
        return box
    return _with_integrals(model, box, model.probes[-count:])


def _with_integrals(model: Model, box: Box, hidden: Ints) -> Box:
    """With bounds on hidden states, each of which has an equation in the others and itself."""
    sizes, controls = box.state_magnitude.copy(), box.control_magnitude
    sizes[hidden] = 0
    terms = abs(model.equation[hidden]) @ np.hstack(
        [sizes, controls, model.products(sizes, controls)]
    )
    radius = 2 * (terms + np.abs(model.source[hidden])) / np.abs(model.operator.diagonal()[hidden])
    lower, upper = box.state_lower.copy(), box.state_upper.copy()
    lower[hidden], upper[hidden] = -radius, radius
    return model.box(lower, upper)


def state_function(source: Discretisation, model: Model, state: Floats) -> State:
    """A model's state as a Function."""
    return nodal_function(source, model.frame.stated_state(state), "u")


def control_function(source: Discretisation, control: Floats) -> fem.Function:
    """A control of the working model as a Function."""
    return source.parts.function(source.model.frame.stated_control(control))


def nodal_function(
    source: Discretisation, values: Floats, name: str, *, lifted: bool = True
) -> State:
    """The user's values of the free dofs, completed by the Dirichlet values or by zero."""
    return source.dofs.function(source.discrete.all_dofs(values, lifted=lifted), name)


def bound_functions(
    source: Discretisation, box: Box, means: Parts | None = None
) -> tuple[State, State]:
    """The state bounds of a box in the user's values, on the nodes or on the means of parts."""
    if means is None:
        return source.dofs.enclosure(
            *map(source.discrete.all_dofs, (box.state_lower, box.state_upper))
        )
    lower = means.function(box.state_lower[-means.size :], "u_lower")
    return lower, means.function(box.state_upper[-means.size :], "u_upper")
