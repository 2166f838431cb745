"""Seeded random problems with limits on the state, worst cases, and the newer kinds of control.

A seed's remainder chooses the kind, the physics and the control's space. The limits are set after
the enumeration, so that each is active, idle or impossible.
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from tests import general_cases as general
from tests.plain import QUICK_JIT, evaluated

PHYSICS = [
    (general.conduction, "triangle"),
    (general.elasticity, "quadrilateral"),
    (general.helmholtz, "interval"),
    (general.load_cases, "triangle"),
    (general.loads_alone, "interval"),
    (general.heat_sink, "quadrilateral"),
    (general.self_weight, "quadrilateral"),
]
MODES = ("active", "active", "active", "idle", "impossible")


class Value:
    """A form, an expression at the points of a space, or readings, by DOLFINx's own evaluation."""

    def __init__(self, d, given, degree=None):
        self.given, self._mesh, self.space = given, d.mesh, None
        if isinstance(given, ufl.Form):
            self._form = fem.form(given, jit_options=QUICK_JIT)
        elif not isinstance(given, tuple):
            self.space = fem.functionspace(d.mesh, ("Lagrange", degree) if degree else ("DG", 0))
            points = self.space.element.interpolation_points
            self._expression = fem.Expression(given, points, jit_options=QUICK_JIT)

    def __call__(self):
        if self.space:
            cells = np.arange(self._mesh.topology.index_map(self._mesh.topology.dim).size_local)
            return self._expression.eval(self._mesh, cells.astype(np.int32)).ravel()
        if isinstance(self.given, tuple):
            u, points, values, weights = self.given
            last = u.sub(u.function_space.num_sub_spaces - 1).collapse() if u.ufl_shape else u
            return np.array([weights @ (evaluated(last, points)[:, 0] - values) ** 2 / 2])
        return np.array([fem.assemble_scalar(self._form)])

    def stated(self, substitutes, readings):
        if isinstance(self.given, tuple):
            return readings(*self.given[1:])
        return ufl.replace(self.given, substitutes)


class Extras:
    """What a kind adds to a general case.

    Attributes:
        limited: Groups of values, each with whether it may have a lower limit. Of a group of
            several, the Maximum is limited.
        worst: Groups of values, of each of which J gets the Maximum.
    """

    def __init__(self, kind, control):
        self.kind, self.control, self.has_product = kind, control, kind is products
        self.limited, self.worst, self.options, self.seen, self.limits = [], [], {}, [], []

    def objective(self, d, states, J, work, shares):
        """The integrals of J. Without its usual terms, it asks for the least material."""
        self.d, self.rng, self.shares = d, d.rng, shares
        self.u, self.unit = states[-1], d.objective_size / d.state_size**2
        self.last = self.u[self.u.ufl_shape[0] - 1] if self.u.ufl_shape else self.u
        self.first = states[0][0] if states[0].ufl_shape else states[0]
        self.works = [ufl.Form([i]) for i in work.integrals()] if len(states) > 1 else [work]
        if work is None:
            self.works = [d.load() * self.first * dx]
        is_kept = d.rng.random() < 0.6
        price = d.constant(d.objective_size * d.rng.uniform(0.1, 1) * (not is_kept))
        J = d.constant(1.0 * is_kept) * J + price * sum(shares) * dx
        return J + (self.kind(self) or 0)

    def value(self, given, degree=None):
        return Value(self.d, given, degree)

    def limit(self, *given, degree=None, lower=True):
        """In units of its own."""
        factor = self.d.constant(self.d.scale(6))
        values = [self.value(g if isinstance(g, tuple) else factor * g, degree) for g in given]
        self.limited.append((values, lower and len(given) == 1))

    def readings(self):
        d, count = self.d, int(self.rng.integers(1, 4))
        values, weights = (
            d.state_size * self.rng.normal(size=count),
            self.rng.uniform(0.1, 1, count),
        )
        return self.u, self.rng.random((count, d.dim)), values, self.unit * weights

    def misfit(self, sign=1.0):
        return self.d.constant(sign * self.unit) * (self.last - self.d.load(size=0.5)) ** 2 * dx

    def cost(self):
        return sum(max(value().max() for value in group) for group in self.worst)

    def admits(self):
        """Whether the present control switches seldom enough. If so, note the limited values."""
        jumps = np.count_nonzero(np.diff(self.d.w.x.array))
        if is_admitted := jumps <= self.options.get("max_switches", np.inf):
            self.seen.append(self.ranges())
        return is_admitted

    def ranges(self):
        values = (np.concatenate([value() for value in group]) for group, _ in self.limited)
        return [(each.min(), each.max()) for each in values]

    def are_met(self, tolerance):
        pairs = zip(self.ranges(), self.limits, strict=True)
        return all(
            lower - tolerance * size <= least and most <= upper + tolerance * size
            for (least, most), (lower, upper, size) in pairs
        )

    def stated(self, substitutes, readings):
        """The maxima of J, and the constraints."""

        def maximum(group):
            cases = [value.stated(substitutes, readings) for value in group]
            return mcc.Maximum(cases[0] if group[0].space else cases, space=group[0].space)

        constraints = []
        for (group, _), (lower, upper, _) in zip(self.limited, self.limits, strict=True):
            given = group[0].stated(substitutes, readings) if len(group) == 1 else maximum(group)
            constraint = mcc.Constraint(given, lower=lower, upper=upper, space=group[0].space)
            constraints.append(constraint)
        return sum(map(maximum, self.worst)), constraints


def work(e):
    e.limit(sum(e.works))


def squares(e):
    e.limit(e.misfit(e.rng.choice([1, 1, -1])))
    e.limit(e.readings())


def absorption(e):
    e.limit(
        e.shares[0] * e.last**2 * (1 + e.d.x[0]) * dx + e.d.load() * e.first * e.shares[-1] * dx
    )


def nodal(e):
    e.limit(e.last - e.d.load(size=0.1), degree=1)
    e.limit(sum(e.shares) + e.d.constant(e.d.sometimes(0.5, 1.0)) * e.d.x[0])


def stress(e):
    e.limit(e.shares[0] * inner(grad(e.last), grad(e.last)))
    e.limit(e.works[0], lower=False)


def worst_work(e):
    d, size = e.d, e.d.objective_size
    price = d.constant(d.sometimes(0.5, size)) * e.shares[0] * dx
    e.worst.append([e.value(d.constant(e.unit * e.rng.uniform(0.2, 2)) * w) for w in e.works * 2])
    e.worst[0][0] = e.value(e.worst[0][0].given + price)
    e.limit(*e.works, d.constant(0.5) * e.works[0])


def worst_misfit(e):
    cases = e.misfit(), e.misfit(e.rng.choice([1, 1, -1])), e.readings()
    e.worst.append([*map(e.value, cases)])


def peak(e):
    factor = e.d.constant(e.d.objective_size / e.d.state_size * e.rng.choice([1, -1]))
    e.worst.append([e.value(factor * (e.last - e.d.load(size=0.1)), 1)])
    e.worst.append([e.value(e.d.constant(e.d.sometimes(0.4, e.unit)) * e.shares[0] * e.first**2)])


def magnitudes(e):
    d = e.d
    operands = [share - d.constant(e.rng.uniform(0, 1)) for share in e.shares]
    e.limit(
        abs(operands[0]) * dx + d.constant(d.sometimes(0.4, 1 / d.state_size)) * e.first * dx,
        lower=False,
    )
    return sum(
        d.constant(d.objective_size * e.rng.uniform(0, 3)) * (1 + d.x[0]) * abs(a) * dx
        for a in operands
    )


def switches(e):
    if e.d.is_discrete:
        e.options["max_switches"] = int(e.rng.integers(0, 3))
    e.limit(e.works[0])


def products(e):
    e.limit(e.shares[0] * e.shares[1] * e.last * dx)
    return e.d.constant(e.d.objective_size * e.rng.normal()) * e.shares[0] * e.shares[1] * dx


KINDS = [
    work,
    squares,
    absorption,
    nodal,
    stress,
    worst_work,
    worst_misfit,
    peak,
    magnitudes,
    switches,
    products,
]
CONTROLS = {switches: [("Real", 3, False)], products: [("DG", 2, True), ("Real", 3, True)]}


def limited_case(seed):
    form = seed % (len(KINDS) * len(PHYSICS))
    controls = CONTROLS.get(kind := KINDS[form % len(KINDS)], general.CONTROLS)
    return with_limits(seed, Extras(kind, controls[form % len(controls)]), PHYSICS)


def with_limits(seed, extras, kinds, rule=None):
    case = general.general_case(seed, kinds=kinds, extras=extras, rule=rule)
    rng, count = np.random.default_rng([seed, 5]), len(extras.limited)
    seen = np.reshape(extras.seen, (len(case.enumerated), count, 2))
    objectives, is_left = (
        np.array([value for value, _ in case.enumerated]),
        np.ones(len(seen), bool),
    )
    extras.modes = rng.choice(MODES, count).tolist()
    for (_, has_lower), ranges, mode in zip(
        extras.limited, seen.swapaxes(0, 1), extras.modes, strict=True
    ):
        size = np.abs(ranges).max(initial=0) or 1.0
        best = np.argmin(np.where(is_left, objectives, np.inf)) if len(seen) else None
        upper = _upper_limit(ranges[:, 1], best, mode, rng)
        lower = -_upper_limit(-ranges[:, 0], best, mode, rng)
        sides = [(-np.inf, upper), (lower, np.inf), (min(lower, upper), max(lower, upper))]
        lower, upper = sides[rng.integers(3) * has_lower]
        is_left &= (lower <= ranges[:, 0]) & (ranges[:, 1] <= upper)
        extras.limits.append((lower, upper, size))
    enumerated = [entry for entry, is_kept in zip(case.enumerated, is_left, strict=True) if is_kept]
    return replace(
        case, arguments=case.arguments | extras.options, enumerated=enumerated, extras=extras
    )


def _upper_limit(values, best, mode, rng):
    """One that is clear of all values. An active one cuts off the best control, if any can."""
    if best is None:
        return 1.0
    levels = np.unique(values)
    is_clear = np.diff(levels) > 1e-4 * np.maximum(np.abs(levels[1:]), np.abs(levels[:-1]))
    is_clear &= np.diff(levels) > 1e-9 * np.abs(levels).max()
    between = ((levels[1:] + levels[:-1]) / 2)[is_clear]
    if mode == "active" and len(between):
        return rng.choice(between[between < values[best]] if between[0] < values[best] else between)
    end = levels[0] if mode == "impossible" else levels[-1]
    room = rng.uniform(0.02, 0.5) * (abs(end) + 1e-3 * np.abs(levels).max() or 1.0)
    return end - room if mode == "impossible" else end + room
