"""Compare the algebraic model with DOLFINx's assembly of the user's own forms.

Each block is tested at a pseudo-random point that is scaled until the block outweighs the others,
or by a difference in which they cancel. So a small block cannot hide behind a large one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product

import numpy as np

from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.assembling.quantities import OBJECTIVE, Expanded
from dolfinx_mcc.fem.modelling.export import Discrete
from dolfinx_mcc.fem.numbering.pairs import completed
from dolfinx_mcc.model import Floats, Ints, Model
from dolfinx_mcc.model.arrays import absolute, largest, maxima_by
from dolfinx_mcc.model.cubic import Cubic

# Of a block's own size, and of the size of all that was added up with it.
_TOLERANCE, _ROUNDING = 1e-11, 1e-13
# Forms are polynomials in u and w, so this far out only the highest powers are left.
_FAR = 2.0**100


@dataclass(frozen=True, eq=False)
class _Probe:
    """One test: `error(stretch)` is the model less the form, at a point stretched by so much."""

    form: str
    block: str
    error: Callable[[float], np.ndarray]
    size: Floats
    tolerance: Floats


def check_agreement(
    problem: Discrete,
    model: Model,
    cubic: Cubic | None,
    quantities: Sequence[Expanded],
    plain: PlainForms,
    stated: PlainForms | None = None,
) -> None:
    """Raise unless the model reproduces `F`, `J` and the constraints. Collective.

    If the plain forms have secants, the stated ones decide on all that depends on the control.

    Raises:
        ValueError: Naming the form, and the part of it that differs.
    """
    comparison, team = _Comparison(problem, model, cubic, plain), plain.team
    has_secants = stated is not None and not any(len(q.weights) for q in quantities)
    as_stated = _Comparison(problem, model, cubic, stated) if stated else comparison
    probes = chain(
        comparison.probes(with_control=not has_secants),
        as_stated.probes_at_bounds() if has_secants else (),
        as_stated.probes_of_quantities(quantities, plain),
    )
    for probe in probes:
        error = probe.error(1.0)
        if team.agree(bool(np.all(np.abs(error) <= probe.tolerance))):
            continue
        # Terms that cancel within a form leave noise, which changes when the point does.
        others = np.array([probe.error(1 + 1e-7 * np.sqrt(step)) for step in range(2, 10)])
        noise = 8 * largest(np.ptp([others.real, others.imag], axis=1))
        if team.agree(bool(np.any(np.abs(error.imag) > probe.tolerance + noise))):
            raise ValueError(
                f"{probe.form[0].upper()}{probe.form[1:]} is not real: it has an imaginary part "
                "for some u and w. Take ufl.real of it, and write a square as inner(u, u)."
            )
        if not team.agree(bool(np.all(np.abs(error.real) <= probe.tolerance + noise))):
            fraction = largest(error) / max(largest(probe.size), largest(error))
            raise ValueError(
                f"The model does not reproduce {probe.form}: its {probe.block} differs from "
                f"DOLFINx's own assembly by {fraction:.1e} of its size, so no bound would hold. "
                "Please report this. A plainer element, measure or quadrature rule may avoid it."
            )


class _Comparison:
    def __init__(
        self, problem: Discrete, model: Model, cubic: Cubic | None, plain: PlainForms
    ) -> None:
        self._problem, self._model, self._plain, self._cubic = problem, model, plain, cubic
        generator, anchor = np.random.default_rng(0), model.objective.anchor
        is_state = np.arange(len(anchor)) < model.num_states
        # Of the size of the user's states and controls, and never near zero.
        values = generator.uniform(0.5, 1, len(anchor)) * generator.choice([-1, 1], len(anchor))
        self._unit = np.ones(model.num_states) * model.frame.unit
        state_size = largest(anchor[is_state]) + largest(problem.origin / self._unit) or 1.0
        self._cell_curvature = np.append(
            problem.forms.cell_curvature[problem.free] * self._unit**2, 0 * model.volumes
        )
        self._is_stretched = np.ones(len(anchor), dtype=bool)
        self._in_u = values * is_state * state_size
        self._in_w = values * ~is_state * (largest(anchor[~is_state]) or 1.0)

    def probes(self, *, with_control: bool) -> Iterator[_Probe]:
        in_u, in_w, objective = self._in_u, self._in_w, self._model.objective
        # About an origin, a fault in one block also shows in those of lower degree.
        with_w = [("product term", in_u + in_w), ("part linear in w", in_w)]
        with_w = (with_w if self._model.num_products else with_w[::-1]) * with_control
        for block, direction in [("part linear in u", in_u), *with_w, ("constant part", 0 * in_u)]:
            yield self._of_residual(block, _FAR * direction)

        if self._plain.is_complex:
            yield self._of_objective("constant part", 0 * in_u, None)
        far = []
        for name, direction in (("u", in_u), ("w", in_w))[: 1 + with_control]:
            curvature = np.abs(direction) @ (objective.magnitudes @ np.abs(direction))
            curvature += self._cell_curvature @ direction**2
            # The linear part shows best where the constant and the quadratic part are equal.
            near = max(np.sqrt(abs(objective.constant) / curvature), 1e-3) if curvature else _FAR
            far.append(_FAR * direction / (np.sqrt(curvature) or 1.0))
            yield self._of_objective(f"part quadratic in {name}", far[-1], None)
            yield self._of_objective(f"part linear in {name}", near * direction, 0 * direction)
        if not with_control:
            return
        if self._cubic:
            for size in (2.0**-20, 1.0, 2.0**20):
                yield self._of_objective("product term", size * in_u + in_w, None)
        else:
            yield self._of_objective("product term", *far)

        for size in (_FAR, 1.0)[: 1 + self._plain.is_complex]:
            yield from self._of_constraints(size * in_w)

    def probes_at_bounds(self) -> Iterator[_Probe]:
        model = self._model
        self._is_stretched = np.arange(len(self._in_u)) < model.num_states
        for control in self._at_bounds():
            for size in (_FAR, 0.0, 1.0):
                point = np.concatenate([size * self._in_u[: model.num_states], control])
                yield self._of_residual("function of w", point)
            yield self._of_value("function of w", point)
            yield from self._of_constraints(point)

    def probes_of_quantities(
        self, quantities: Sequence[Expanded], rewritten: PlainForms
    ) -> Iterator[_Probe]:
        count, in_u = self._model.num_states, self._in_u[: self._model.num_states]
        controls = [size * self._in_w[count:] for size in (1.0, 2.0**20)]
        # Secants hold only at the bounds, to which the points are then kept.
        for control in controls if self._is_stretched.all() else self._at_bounds():
            for quantity, size in product(quantities, (0.0, 2.0**-20, 1.0, 2.0**40)):
                point = self._held(np.append(size * in_u, control))
                yield self._of_quantity(quantity, point, rewritten)

    def _at_bounds(self) -> list[Floats]:
        admissible, sites = self._model.admissible, self._problem.parts.cells
        is_high = self._in_w[self._model.num_states :] > 0
        controls = (
            np.where(ends, admissible.upper, admissible.lower) for ends in (is_high, ~is_high)
        )
        return [completed(sites, control, admissible) for control in controls]

    def _stretched(self, point: Floats, stretch: float) -> np.ndarray:
        return np.where(self._is_stretched, stretch * point, point)

    def _stated(self, point: Floats) -> tuple[Floats, Floats]:
        """A point of the model as values of all degrees of freedom and all sites."""
        state, control = np.split(point, [self._model.num_states])
        problem = self._problem
        frame, admissible = self._model.frame, self._model.admissible
        is_at_bound = (control == admissible.lower) | (control == admissible.upper)
        moved = np.where(is_at_bound, frame.stated_control(control), control + frame.control_origin)
        return problem.all_dofs(frame.stated_state(state)), moved[problem.parts.labels]

    def _of_residual(self, block: str, point: Floats) -> _Probe:
        model, forms, free = self._model, self._problem.forms, self._problem.free
        unit, held = model.frame.equation_unit, self._held

        def error(stretch: float) -> np.ndarray:
            state, control = np.split(
                moved := held(self._stretched(point, stretch)), [model.num_states]
            )
            image = model.operator @ state + model.control_coupling @ control
            image += model.coupling @ model.products(state, control)
            self._plain.move_to(*self._stated(moved))
            return image - model.source - self._plain.residual()[free] / unit

        state, control = map(np.abs, self._stated(held(point)))
        size = absolute(forms.operator) @ state + np.abs(forms.source)
        if control.any():
            size += abs(forms.control_coupling) @ control
            size += absolute(forms.cell_coupling) @ forms.products(state, control)
        in_field = maxima_by(forms.fields, size)[forms.fields]
        tolerance = (_TOLERANCE * size + _ROUNDING * in_field)[free] / unit
        return _Probe("F", block, error, size[free] / unit, tolerance)

    def _held(self, point: Floats) -> Floats:
        """A point with the fixed controls at their values: the model has no products with them."""
        state, control = np.split(point, [self._model.num_states])
        lower, upper = self._model.admissible.lower, self._model.admissible.upper
        return np.append(state, np.where(lower == upper, lower, control))

    def _error_of_objective(self, point: Floats) -> complex:
        point = self._held(point) if self._cubic else point
        self._plain.move_to(*self._stated(point))
        cubic = self._cubic(*np.split(point, [self._model.num_states])) if self._cubic else 0.0
        return self._model.objective(point) + cubic - self._plain.complex_objective()

    def _of_objective(self, block: str, step: Floats, base: Floats | None) -> _Probe:
        """Test the value after a step, or with a base, the difference of both directions."""
        objective = self._model.objective
        start = objective.anchor + (0.0 if base is None else base)

        at = self._error_of_objective

        def error(stretch: float) -> np.ndarray:
            back = 0.0 if base is None else at(start - stretch * step)
            return np.array([at(start + stretch * step) - back])

        size = total = objective.term_size(start, np.abs(step))
        slope = objective.magnitudes @ np.abs(start - objective.anchor) + np.abs(objective.linear)
        if base is not None:
            size = np.abs(step) @ slope
        # A state is rounded with its offset, which the slope of J turns into an error.
        control_origin = np.full(self._model.num_controls, self._model.frame.control_origin)
        offset = np.abs(
            objective.anchor + np.append(self._problem.origin / self._unit, control_origin)
        )
        total += offset @ (slope + objective.magnitudes @ np.abs(step))
        total += self._cell_curvature @ (np.abs(step) + np.abs(start - objective.anchor)) ** 2
        if self._cubic:
            reach = np.abs(step) + np.abs(start - objective.anchor) + offset
            total += self._cubic.size(*np.split(reach, [self._model.num_states]))
        return _Probe("J", block, error, np.array([size]), _TOLERANCE * size + _ROUNDING * total)

    def _of_value(self, block: str, point: Floats) -> _Probe:
        """Test the value at exactly this point."""
        objective = self._model.objective

        def error(stretch: float) -> np.ndarray:
            return np.array([self._error_of_objective(self._stretched(point, stretch))])

        return replace(self._of_objective(block, point - objective.anchor, None), error=error)

    def _of_constraints(self, point: Floats) -> Iterator[_Probe]:
        """The probes of the constraints that are linear in the control alone."""
        model, forms = self._model, self._problem.forms
        (places, entries), origin = forms.constraint_entries, model.frame.control_origin
        sizes = abs(forms.constraint_rows) @ (np.abs(self._stated(point)[1]) + abs(origin))

        def error(rows: Ints, stretch: float) -> np.ndarray:
            self._plain.move_to(*self._stated(moved := self._stretched(point, stretch)))
            values = self._plain.complex_quantity(places[rows[0]])[entries[rows]]
            image = model.admissible.rows[rows] @ (moved[model.num_states :] + origin)
            return image - (values - forms.constraint_offsets[rows])

        for rows in (np.flatnonzero(places == place) for place in np.unique(places)):
            assert model.admissible.row_names is not None
            name = f"constraint {model.admissible.row_names[rows[0]]}"
            tolerance = _TOLERANCE * sizes[rows] + _ROUNDING * np.abs(
                forms.constraint_offsets[rows]
            )
            yield _Probe(name, "part linear in w", partial(error, rows), sizes[rows], tolerance)

    def _of_quantity(self, quantity: Expanded, point: Floats, rewritten: PlainForms) -> _Probe:
        def error(stretch: float) -> np.ndarray:
            values = quantity(moved := self._held(self._stretched(point, stretch)))
            for plain in (self._plain, rewritten):
                plain.move_to(*self._stated(moved))
            if quantity.place == OBJECTIVE:
                return values + rewritten.objective() - self._plain.complex_objective()
            return (values - self._plain.complex_quantity(quantity.place)) * ~quantity.is_idle

        offset = np.append(self._problem.origin / self._unit, self._problem.base)
        size = quantity.term_sizes(point)
        # A slope is rounded like the largest of its cell, but a constant only like itself.
        total = quantity.term_sizes(np.abs(point) + np.abs(offset))
        total += largest((total - np.abs(quantity.rows.constants))[~quantity.is_idle])
        if quantity.place == OBJECTIVE:
            total += self._model.objective.term_size(point, np.abs(offset))
        return _Probe(quantity.name, "value", error, size, _TOLERANCE * size + _ROUNDING * total)
