"""The same problem, written another way. The ways share their forms, and differ in Constants."""

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_mcc as mcc
from tests.plain import labels_of, listed

WAYS = ("units", "offset", "mirror", "region", "levels")


def restated(case, ways, rng):
    """The case's problem in some of the `WAYS`, and the largest offset over a state's size."""
    given, w = dict(case.arguments), case.arguments["w"]
    domain, offset = w.function_space.mesh, ("offset" in ways) * 10 ** rng.uniform(-1, 2)
    residuals, states, bcs, substitutes, scales = [], [], [], {}, {}
    old = zip(listed(given["F"]), listed(given["u"]), case.plain.bcs, strict=True)
    for residual, u, own_bcs in old:
        state, count = fem.Function(u.function_space.clone()), int(np.prod(u.ufl_shape))
        units = 10.0 ** (("units" in ways) * rng.uniform(-12, 12, count))
        offsets = offset * case.state_size * rng.choice([-1, 1], count) / units
        unit, shift = (fem.Constant(domain, values) for values in (units, offsets))
        # The equations may be left in the old units, or tested with functions in the new ones.
        weight = fem.Constant(domain, units ** rng.integers(2))
        test = ufl.TestFunction(state.function_space)
        substitutes[u] = _by_component(state, lambda k, x, a=unit, b=shift: a[k] * (x - b[k]))
        tested = _by_component(test, lambda k, x, a=weight: a[k] * x)
        residuals.append(ufl.replace(residual, {residual.arguments()[0]: tested}))
        states.append(state)
        bcs += _conditions(state.function_space, own_bcs, units, offsets)
        scales[u] = state, units[-1], offsets[-1]

    if "levels" in ways and given.get("integer") and case.is_complete:
        lowest, highest = _values(given["bounds"][0]).min(), _values(given["bounds"][1]).max()
        given |= {"levels": np.arange(lowest, highest + 1), "integer": False}
    pivot, sign = _mirror(given) if "mirror" in ways else (0.0, 1.0)
    control, a, b = w.copy(), fem.Constant(domain, pivot), fem.Constant(domain, sign)
    substitutes[w] = _by_component(control, lambda _, x: a + b * x)
    if "region" in ways:
        given |= _region(given)

    objective = ufl.replace(given["J"], substitutes)

    def read(points, values, weights):
        state, unit, shift = scales[listed(case.arguments["u"])[-1]]
        field = state[state.ufl_shape[0] - 1] if state.ufl_shape else state
        return mcc.Readings(field, points, values / unit + shift, weights=weights * unit**2)

    if readings := case.readings:
        objective += read(readings.points, readings.values, readings.weights)
    given |= {
        "F": [ufl.replace(residual, substitutes) for residual in residuals],
        "J": objective,
        "u": states,
        "w": control,
        "bcs": bcs,
        "constraints": [
            mcc.Constraint(ufl.replace(c.form, substitutes), lower=c.lower, upper=c.upper)
            for c in given["constraints"]
        ],
    }
    given = case.completed(given, substitutes, read)
    return mcc.ControlProblem(**_in_control(given, pivot, sign)), offset


def _by_component(function, change):
    if not function.ufl_shape:
        return change(0, function)
    return ufl.as_vector([change(k, function[k]) for k in range(function.ufl_shape[0])])


def _leaves(space):
    if not space.num_sub_spaces:
        return [space]
    return [leaf for k in range(space.num_sub_spaces) for leaf in _leaves(space.sub(k))]


def _conditions(space, bcs, units, offsets):
    values = np.full(len(fem.Function(space).x.array), np.nan)
    for bc in bcs:
        bc.set(values)
    found = []
    for leaf, unit, offset in zip(_leaves(space), units, offsets, strict=True):
        own = fem.functionspace(space.mesh, leaf.ufl_element())
        data, dofs = fem.Function(own), np.empty(own.dofmap.index_map.size_local, np.int32)
        dofs[own.dofmap.list] = leaf.dofmap.list
        held = np.flatnonzero(~np.isnan(values[dofs])).astype(np.int32)
        data.x.array[held] = values[dofs[held]] / unit + offset
        found.append(fem.dirichletbc(data, [dofs[held], held], leaf))
    return found


def _values(bound):
    return bound.x.array if isinstance(bound, fem.Function) else np.array([bound])


def _mirror(given):
    """`1 − w`, or `−w` where that would round the control's values."""
    values = np.concatenate([given.get("levels", []), *map(_values, given.get("bounds", ()))])
    return float(np.all(1 - (1 - values) == values)), -1.0


def _region(given):
    """The cells that are not fixed at the first fixed value."""
    bounds, partition = given.get("bounds", (0, 0)), given["partition"]
    if not isinstance(bounds[0], fem.Function):
        return {}
    lower, upper = map(_values, bounds)
    value = next(iter(lower[lower == upper]), np.nan)
    inside = np.flatnonzero((lower != value) | (upper != value))
    is_proper = 0 < len(inside) < len(labels_of(partition))
    return {"region": inside, "outside": value} if is_proper else {}


def _in_control(given, pivot, sign):
    """The values that are given for `w`, as those of `(w − pivot)/sign`."""

    def moved(value):
        if not isinstance(value, fem.Function):
            return sign * (np.asarray(value) - pivot)
        function = value.copy()
        function.x.array[:] = sign * (value.x.array - pivot)
        return function

    changes = {name: moved(given[name]) for name in ("levels", "outside") if name in given}
    if "bounds" in given:
        changes["bounds"] = [moved(bound) for bound in given["bounds"]][:: int(sign)]
    return given | changes
