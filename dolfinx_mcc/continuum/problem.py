"""The user's problem without its mesh: forms as polynomials, and the values of the control."""

from dataclasses import dataclass
from math import prod

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from dolfinx_mcc.continuum.data import Data, Datum, Patch
from dolfinx_mcc.continuum.reading import Reader, RefusalError
from dolfinx_mcc.continuum.shapes import SIMPLICES
from dolfinx_mcc.continuum.supports import Supports, boundary_of
from dolfinx_mcc.continuum.symbols import DS, DX, Polynomial, Symbol, array_of, total
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.modelling.conditions import Conditions
from dolfinx_mcc.fem.numbering.components import is_nodal
from dolfinx_mcc.model import Floats, Ints, Levels
from dolfinx_mcc.model.features import point

# With more levels than these, the control counts as continuous.
_MOST_LEVELS = 16


class Unknown(Symbol):
    """A number over which the Lagrangian is minimised at each point.

    Attributes:
        size: A typical magnitude.
    """

    def __init__(self, size: float = 1.0) -> None:
        super().__init__()
        self.size = size


@dataclass(frozen=True, eq=False)
class State:
    """One state. Arrays have a row for each component: its value, and then its gradient.

    Attributes:
        residual: With the sign that makes its leading term positive.
        lifting: Has the Dirichlet values.
    """

    jets: np.ndarray
    tests: np.ndarray
    residual: Polynomial
    supports: Supports
    lifting: np.ndarray
    text: str

    def block(self, columns: slice) -> np.ndarray:
        """The operator as a matrix of forms in data, between some columns of tests and of jets."""
        rows = [self.residual.derivative(test) for test in self.tests[:, columns].flat]
        return np.array([[row.derivative(z) for z in self.jets[:, columns].flat] for row in rows])


@dataclass(frozen=True, eq=False)
class Functional:
    """The objective, a case of a `Maximum`, or what a constraint limits.

    Attributes:
        text: Names it in a message.
        limits: The lower and the upper one, if it is limited.
    """

    form: Polynomial
    text: str
    limits: tuple[float, float] = -np.inf, np.inf


class Problem:
    """Reads a problem with its present data. Construction is collective.

    Attributes:
        maxima: The cases of each `Maximum` in the objective.
        measures: The size of the domain, and of its boundary without periodic parts.
        length: A length of the domain's size.
        is_listed: Whether the candidates are all values that the control may take. If not, every
            form is affine between them, but for the objective's `curvature`.
        curvature: The factor of `w²` in the objective's integrand then.
        degree: The highest of a state.

    Raises:
        RefusalError: If there can be no bound.
    """

    def __init__(self, layout: Layout, conditions: Conditions, bounds: Floats) -> None:
        statement, cells = layout.statement, layout.cells
        _check_unknowns(layout, bounds)
        layout.scalars.refresh()
        self.layout, self.team, self.conditions = layout, layout.team, conditions
        self.boundary, periodic = boundary_of(layout)
        self.data, self.dim = Data(layout, self.boundary), cells.mesh.topology.dim
        self.control = self.data.of(statement.control)
        self.degree = max(state.ufl_element().embedded_superdegree for state in statement.states)
        forms, self._jets = statement.forms, {}
        for state, residual in zip(statement.states, forms.residuals, strict=True):
            shape = state.function_space.dofmap.bs, 1 + self.dim
            self._jets[state] = array_of(shape, lambda *_: Unknown())
            self._jets.setdefault(residual.arguments()[0], array_of(shape, lambda *_: Symbol()))
        self.unknowns = [jet for state in statement.states for jet in self._jets[state].flat]
        reader = Reader(layout, self.data, self._jets)
        residuals = [reader.form(form, "F") for form in forms.residuals]
        self._read_functionals(reader)
        prescribed = layout.dofs.split(layout.dofs.prescribed())
        pairs = zip(layout.dofs.spaces, prescribed, strict=True)
        supports = [Supports(*pair, self.boundary, cells.num_owned) for pair in pairs]
        liftings = [*map(self._lifting, statement.states, supports)]
        self._check_forms(residuals, periodic)
        self._choose_candidates(reader, residuals, bounds[:, cells.of_cell[: cells.num_owned, 0]])
        self.measures = {measure: float(self.data.integral(measure)[0]) for measure in (DX, DS)}
        self.length = self.measures[DX] ** (1 / self.dim)
        self.states = []
        for k, (state, form) in enumerate(zip(statement.states, forms.residuals, strict=True)):
            jets, tests = self._jets[state], self._jets[form.arguments()[0]]
            residual = self.data.without_zeros(residuals[k])
            residual *= self._sized(jets, tests, residual, supports[k].largest)
            text = reader.text(form)
            self.states.append(State(jets, tests, residual, supports[k], liftings[k], text))

    @property
    def functionals(self) -> list[Functional]:
        """The objective, the limits and all cases."""
        return [self.objective, *self.limits, *(case for cases in self.maxima for case in cases)]

    def patches(self, integrand: Polynomial, measure: Symbol) -> list[Patch]:
        """Those of a measure, with the samples of some data."""
        return [patch for patch in self.data.patches(integrand) if patch.measure is measure]

    def text(self, place: Floats) -> str:
        """A point for a message, without the noise of rounding."""
        own = place[: self.dim]
        return point(np.where(np.abs(own) < 1e-12 * self.length, 0.0, own))

    def size(self, form: Polynomial) -> float:
        """A typical magnitude of a form in data and unknowns."""
        sizes: dict[Symbol, float] = {unknown: unknown.size for unknown in form.symbols(Unknown)}
        return sum(
            prod(sizes[z] for z in monomial)
            * float(self.data.integral(part, of_magnitude=True).max())
            for monomial, part in form.by_monomial(sizes).items()
        )

    def _read_functionals(self, reader: Reader) -> None:
        forms, limits = self.layout.statement.forms, self.conditions.limits

        def read(form: ufl.Form, name: str, *sides: tuple[float, float]) -> Functional:
            return Functional(reader.form(form, name), f"{reader.text(form)} of {name}", *sides)

        self.objective, self.limits = read(forms.objective, "J"), []
        maxima: dict[int, list[Functional]] = {}
        for quantity in forms.quantities:
            if quantity.is_limited:
                sides = tuple(limits[:, quantity.number])
                self.limits.append(read(quantity.form, quantity.name, sides))
            else:
                maxima.setdefault(quantity.number, []).append(read(quantity.form, quantity.name))
        self.maxima = list(maxima.values())

    def _lifting(self, state: fem.Function, supports: Supports) -> np.ndarray:
        shape, function = self._jets[state].shape, supports.lifting
        if function is None:
            return array_of(shape, lambda *_: Polynomial())
        parts = [function[i] for i in range(shape[0])] if function.ufl_shape else [function]
        return np.array([[self.data.of(part), *self.data.gradient(part)] for part in parts])

    def _check_forms(self, residuals: list[Polynomial], periodic: Ints) -> None:
        whole = total([*residuals, *(each.form for each in self.functionals)])
        marks = [d.source for d in whole.symbols(Datum) if isinstance(d.source, np.ndarray)]
        if self.team.any(any(is_in[*periodic.T].any() for is_in in marks)):
            raise RefusalError(
                "A form has an integral over periodic sides, which are no boundary. Restrict its "
                "ds to the other sides with tags."
            )

    def _choose_candidates(self, reader: Reader, residuals: list[Polynomial], ends: Floats) -> None:
        """The least of a concave function of `w` is at a bound or a kink."""

        def power(form: Polynomial) -> float:
            return max((sum(reader.powers.get(s, 0) for s in t) for t in form.terms), default=0)

        levels, objective = self.conditions.levels, self.objective.form
        steps = (levels or Levels()).distance(*ends).max(initial=0.0) if levels else np.inf
        steps, cost = max(self.team.gather(steps)), objective.of_degree(0, self.unknowns)
        others = [*residuals, objective - cost, *(each.form for each in self.functionals[1:])]
        highest = max(map(power, others))
        # The determinant of a stress is not affine in the control.
        may_be_stress = self.dim == 2 and any(len(jets) == 2 for jets in self._jets.values())
        is_affine = max(highest, power(cost)) <= 1 and not (may_be_stress or reader.kinks)
        self.is_listed = steps <= 1 or (steps < _MOST_LEVELS and not is_affine)
        self.curvature = Polynomial()
        if levels and self.is_listed:
            every = [levels.moved(ends[0], k) for k in range(int(steps) + 1)]
            return self.data.try_values(np.minimum(every, ends[1]))
        squares = [term for term in cost.terms.items() if power(Polynomial([term])) > 1]
        if highest > 1 or power(cost) > 2 or any(self._has_kink(term) for term, _ in squares):
            raise RefusalError(
                f"With a continuous control, or more than {_MOST_LEVELS} levels, only J may have "
                "a square of w, and only abs(a) with a cellwise constant a may have a kink. Move "
                "a limit on a square into J as a price, or give the control some levels."
            )
        factors = [datum for datum in Polynomial(squares).symbols(Datum) if datum in reader.powers]
        control = self.layout.statement.control
        slopes = (self.data.of(expand_derivatives(ufl.diff(d.source, control))) for d in factors)
        self.curvature = Polynomial(squares).replaced(factors, slopes)
        self.data.try_values(ends)
        at_ends = [self.data.patches()[0].samples[kink][..., 0] for kink in reader.kinks]
        roots = [np.nan_to_num(a / (a - b)).clip(0, 1) * (ends[1] - ends[0]) for a, b in at_ends]
        if roots:
            self.data.try_values(np.vstack([ends, ends[0] + roots]))
        return None

    @staticmethod
    def _has_kink(term: tuple[Symbol, ...]) -> bool:
        sources = (s.source for s in term if isinstance(s, Datum))
        return any(isinstance(s, Expr) and extract_type(s, ufl.classes.Abs) for s in sources)

    def _sized(
        self, jets: np.ndarray, tests: np.ndarray, residual: Polynomial, least: float
    ) -> float:
        """Give the unknowns their sizes, and return the sign of the residual's leading term."""
        for (_, j), jet in np.ndenumerate(jets):
            jet.size = np.pi / self.length if j else 1.0
        tested = residual.replaced(tests.flat, jets.flat)
        load, operator = (self.size(tested.of_degree(k, self.unknowns)) for k in (1, 2))
        if not np.isfinite(load + operator):
            raise ValueError("F has NaN or infinite values. Check its data.")
        for jet in jets.flat:
            jet.size *= max(load / operator, least) or 1.0
        parts = tested.by_monomial(self.unknowns)
        trace = total(parts.get((jet, jet), 0.0) for jet in jets[:, 1:].flat)
        return -1.0 if self.data.integral(trace).sum() < 0 else 1.0


def _check_unknowns(layout: Layout, bounds: Floats) -> None:
    statement, mesh = layout.statement, layout.cells.mesh
    quantities, spaces = statement.forms.quantities, [u.function_space for u in statement.states]
    faults = {
        "Squared is no integral of a value at each point. Limit its form from both sides instead": (
            len(spaces) > statement.num_shown
        ),
        "Readings and limits at points need a state with values at points. Track or limit a mean "
        "over a small region instead": (
            statement.readings or any(each.readings or each.points for each in quantities)
        ),
        "The problem has complex numbers. Only elliptic equations in real numbers have a bound": (
            layout.scalars.is_complex
        ),
        "The control must be one DG0 scalar on the state's mesh, and no data may be on a submesh. "
        "Use region for a control in a part of the domain": (
            layout.sites.width > 1 or layout.sites.is_real or statement.submeshes.maps
        ),
        "Each state must be a scalar or a vector of continuous Lagrange elements": not all(
            map(_is_plain, spaces)
        ),
        "The mesh must fill its space, with simplices, quadrilaterals or hexahedra": (
            mesh.basix_cell() not in SIMPLICES or mesh.geometry.dim != mesh.topology.dim
        ),
        "The control needs finite bounds. Give it some that no good design reaches": not (
            np.isfinite(bounds).all()
        ),
    }
    if reason := next((reason for reason, is_so in faults.items() if is_so), None):
        raise RefusalError(f"{reason}.")


def _is_plain(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    if element.is_mixed or element.is_real or len(space.value_shape) > 1:
        return False
    is_standard = element.polyset_type == basix.PolysetType.standard
    return is_nodal(element) and is_standard and not element.discontinuous
