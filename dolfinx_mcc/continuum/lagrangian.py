"""The Lagrangian as a polynomial, with the terms of the limits and of the control."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np

from dolfinx_mcc.continuum.data import degree_in_data, is_polynomial
from dolfinx_mcc.continuum.problem import Functional, Problem, Unknown
from dolfinx_mcc.continuum.symbols import DS, DX, Polynomial, Symbol, array_of, total
from dolfinx_mcc.model import Floats, Mask


@dataclass(frozen=True, eq=False)
class Field:
    """Where some multipliers live.

    Attributes:
        kind: Continuous elements, Raviart and Thomas's, discontinuous ones, or one number.
        is_held: Where it vanishes, as `Supports` has that.
        is_coarse: Whether a low degree will do.
        start: The first value of a number.
        motions: The rigid motions, and those of them that nothing holds, for a displacement.
    """

    kind: Literal["nodal", "flux", "broken", "number"]
    width: int = 1
    is_held: Mask | None = None
    is_coarse: bool = False
    start: float = 0.0
    motions: tuple[Floats, Floats] | None = None

    def degree(self, level: int) -> int:
        """The degree of its elements, when the equation's multiplier has some degree."""
        own = {"number": 0, "broken": level - 1}.get(self.kind, level)
        return (own + 2) // 3 if self.is_coarse else own


class Multiplier(Symbol):
    """A value or a derivative of a field in the reference cell, by its row in the field's table."""

    def __init__(self, field: Field, row: int) -> None:
        super().__init__()
        self.field, self.row = field, row


@dataclass(frozen=True, eq=False)
class Integrand:
    """A quadratic in some unknowns, of which each coefficient is affine in the multipliers.

    Attributes:
        is_signed: Whether the last unknown is nonnegative.
    """

    polynomial: Polynomial
    measure: Symbol
    unknowns: list[Unknown]
    is_signed: bool = False

    def degree(self, level: int, of_unknowns: int) -> int:
        """The degree on a cell at some level, if the unknowns are polynomials too."""

        def own(symbol: Symbol) -> int:
            return symbol.field.degree(level) if isinstance(symbol, Multiplier) else of_unknowns

        parts = self.polynomial.by_monomial([*self.polynomial.symbols(Multiplier), *self.unknowns])
        return max(sum(map(own, k)) + degree_in_data(part, level + 1) for k, part in parts.items())


class Lagrangian:
    """Begins with all that does not depend on the kind of equation. Methods are collective.

    Attributes:
        form: So far. For the exact state of an admissible control, its integral with the weighted
            functionals is at most the objective.
        weighted: Each functional after its weight, which is positive.
        slacks: The limits on the control alone, as integrands of a size of about one, whose mean
            is not positive.
        of_slacks: Their part of the form.
        prices: The multipliers of all inequalities.
        spare: A part of the curvature that the search for multipliers must not count on.
        size: A typical magnitude of the objective.
        signed: An unknown that is nonnegative.
        uncertain: Data that is known only roughly, as its number's factor and its possible error.
        uses: The names of any further facts that went in.
        is_estimate: Whether one of those rests on data that is no polynomial.
        slack: A number that makes each curvature definite while the others are sought. It is zero
            in a proof.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, conditions, volume = problem, problem.conditions, problem.measures[DX]
        self.form = Polynomial()
        self._conditions: list[Polynomial] = []
        self.signed: Unknown | None = None
        self.uncertain: dict[Multiplier, float] = {}
        self.uses: list[str] = []
        self.spare = self.of_slacks = Polynomial()
        self.prices: list[Multiplier] = []
        self.is_estimate, self.slack = False, self.number()
        cases = [problem.objective, *(case for cases in problem.maxima for case in cases)]
        variation = problem.size(problem.control * DX) / problem.length
        self.size = sum(problem.size(case.form) for case in cases) + conditions.alpha * variation
        if not np.isfinite(self.size):
            raise ValueError("J has NaN or infinite values. Check its data.")
        self.size = self.size or 1.0
        self.weighted: list[tuple[Polynomial, Functional]] = [(total([1.0]), problem.objective)]
        self.slacks: list[Polynomial] = []
        for limit in problem.limits:
            for sign, value in zip((-1, 1), limit.limits, strict=True):
                if np.isfinite(value):
                    self._add_limit(limit, sign, value)
        for cases in problem.maxima:
            shifts = [self.number() for _ in cases[1:]]
            for shift, case in zip([*shifts, -total(shifts)], cases, strict=True):
                self.weighted.append((shift + 1 / len(cases), case))
                self.require_definite([[shift + 1 / len(cases)]])
        radius = total([conditions.alpha])
        unit = conditions.alpha or self.size / (variation or 1.0)
        if conditions.budget < np.inf:
            price = unit * self.positive_number()
            radius, self.form = (
                radius + price,
                self.form - price * _loosened(conditions.budget, variation) / volume * DX,
            )
        if radius:
            self._add_variation(radius, unit)
        if problem.curvature:
            self._add_tangent()

    def number(self, start: float = 0.0) -> Multiplier:
        """A new multiplier that is the same everywhere."""
        return Multiplier(Field("number", start=start), 0)

    def positive_number(self) -> Multiplier:
        """A new such multiplier that must be positive, and begins at one."""
        self.require_definite([[number := self.number(1.0)]])
        self.prices.append(number)
        return number

    def symmetric(self, size: int, start: float) -> np.ndarray:
        """A new symmetric matrix of numbers, which begins as a multiple of the identity."""
        found = np.empty((size, size), dtype=object)
        for i, j in combinations_with_replacement(range(size), 2):
            found[i, j] = found[j, i] = self.number(start * (i == j))
        return found

    def nodal(self, field: Field) -> np.ndarray:
        """A continuous field, with a row for each component: its value, and then its gradient."""
        count = 1 + self.problem.dim
        jets = array_of((field.width, count), lambda i, j: Multiplier(field, i * count + j))
        return np.column_stack([jets[:, 0], jets[:, 1:] @ self.problem.data.to_physical])

    def flux(self, field: Field) -> tuple[np.ndarray, Polynomial]:
        """A field in H(div), and its divergence."""
        *vector, divergence = (Multiplier(field, row) for row in range(1 + self.problem.dim))
        jacobian, reciprocal = self.problem.data.piola
        return jacobian @ np.array(vector), reciprocal * divergence

    def require_definite(self, matrix: np.ndarray | list[list[Polynomial]]) -> None:
        """Allow only multipliers for which a matrix with entries of about one is definite."""
        vector = array_of((len(matrix),), lambda _: Unknown())
        self._conditions.append(vector @ np.array(matrix) @ vector * self.unit(DX) * DX)

    def unit(self, measure: Symbol) -> float:
        """A typical magnitude of an integrand."""
        return self.size / (self.problem.measures[measure] or 1.0)

    def integrands(self) -> tuple[list[Integrand], list[Integrand]]:
        """Those of the form, and those that must be positive definite for it to be valid."""
        own = [self._integrand(self.form, measure) for measure in (DX, DS)]
        conditions = [self._integrand(condition, DX) for condition in self._conditions]
        return [e for e in own if e.polynomial and self.problem.measures[e.measure]], conditions

    def cones(self) -> list[Integrand]:
        """The quadratic forms that the search for multipliers keeps definite."""
        integrands, found = self.integrands()
        for each in integrands:
            curvature = each.polynomial.of_degree(2, each.unknowns) - self.spare.derivative(
                each.measure
            )
            found += [Integrand(curvature, each.measure, each.unknowns)] * bool(
                curvature.symbols(Multiplier)
            )
        return found

    def fields(self) -> list[Field]:
        """Those of all multipliers."""
        every = total([self.slack, self.form, *self._conditions]).symbols(Multiplier)
        return list(dict.fromkeys(multiplier.field for multiplier in every))

    def _integrand(self, form: Polynomial, measure: Symbol) -> Integrand:
        polynomial = form.derivative(measure)
        unknowns = sorted(polynomial.symbols(Unknown), key=lambda each: each is self.signed)
        if polynomial.of_degree(2, unknowns).symbols(Multiplier):
            polynomial += (
                self.slack * self.unit(measure) * total(z * z / z.size**2 for z in unknowns)
            )
        return Integrand(polynomial, measure, unknowns, self.signed in unknowns)

    def _add_limit(self, limit: Functional, sign: int, value: float) -> None:
        size, volume = (
            max(self.problem.size(limit.form), abs(value)) or 1.0,
            self.problem.measures[DX],
        )
        if not np.isfinite(size):
            raise ValueError("A constraint has NaN or infinite values. Check its data.")
        weight = self.size / size * self.positive_number()
        self.weighted.append((weight, Functional(sign * limit.form, limit.text)))
        most = _loosened(sign * value, size) / volume
        self.form -= weight * most * DX
        if not (limit.form.symbols(Unknown) or limit.form.derivative(DS)):
            slack = sign * limit.form.derivative(DX) - most
            self.slacks.append(slack * volume / size)
            self.of_slacks += weight * slack * DX

    def _add_variation(self, radius: Polynomial, unit: float) -> None:
        """`radius·TV(w) ≥ ∫ w·div φ`, if `|φ| ≤ radius` and no flux leaves the domain."""
        problem, cells = self.problem, self.problem.layout.cells
        is_held = np.zeros((cells.num_owned, cells.mesh.ufl_cell().num_facets + 1, 1), dtype=bool)
        is_held[*problem.boundary.T] = True
        vector, divergence = self.flux(Field("flux", is_held=is_held))
        self.form += unit * problem.control * divergence * DX
        arrow = array_of((1 + problem.dim,) * 2, lambda i, j: radius / unit * (i == j))
        arrow[0, 1:] = arrow[1:, 0] = vector
        self.require_definite(arrow)

    def _add_tangent(self) -> None:
        """Subtract `c·(w − s)²` for a field `s`, which leaves the objective concave in `w`."""
        problem, control = self.problem, self.problem.control
        least, most = problem.data.extremes(problem.curvature)
        if most > 0:
            # The factor must be positive, also where data that is no polynomial is projected.
            spare = 1e-9 if is_polynomial(problem.curvature) else 1e-2
            factor = problem.curvature + (spare * most - least) * DX
            size = problem.size(control * DX) / problem.measures[DX]
            centre, copy = Multiplier(Field("broken"), 0), Unknown(size or 1.0)
            # The least of `copy² − 2·centre·copy` is `−centre²`.
            self.form += factor * (copy * copy + 2 * centre * (control - copy) - control * control)


def _loosened(limit: float, size: float) -> float:
    """An upper limit with a little room. Without any, its multiplier could grow for ever."""
    return limit + 1e-6 * abs(limit) + 1e-9 * size
