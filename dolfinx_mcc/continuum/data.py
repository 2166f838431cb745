"""The data in the forms as symbols, and their values on the cells and the boundary."""

from collections.abc import Callable, Iterable
from functools import cache

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from dolfinx_mcc.continuum.degrees import degree_of
from dolfinx_mcc.continuum.geometry import from_jacobian, is_affine, remoteness
from dolfinx_mcc.continuum.shapes import Shape, conversion
from dolfinx_mcc.continuum.symbols import DS, DX, Polynomial, Symbol, array_of
from dolfinx_mcc.fem.assembling.compiler import Compiler
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.model import Floats, Ints

# Gives an array by candidate, cell and point. An axis along which nothing changes has length one.
type Values = Callable[["Datum"], Floats]

# The highest degree of data, in up to two dimensions and in three.
_MOST_DEGREE = 6, 4
# Data is rough on a cell if that degree leaves this part of its variance, as a jump does.
_ROUGH = 1e-3


class Datum(Symbol):
    """A scalar that does not depend on the state.

    Attributes:
        source: An expression, which may have the control. Or a number for each facet of each of
            this rank's cells, with the cell's own in the last column.
        degree: As a polynomial on each cell, or None if it is none.
    """

    def __init__(self, source: Expr | np.ndarray | None, degree: int | None = 0) -> None:
        super().__init__()
        self.source, self.degree = source, degree


class Geometric(Datum):
    """An entry of one of `from_jacobian`'s quantities.

    It is never projected, since a divergence must integrate to a flux exactly.
    """

    def __init__(self, jacobian: np.ndarray, name: str, index: tuple[int, ...]) -> None:
        super().__init__(None, None if jacobian[0, 0].degree else 0)
        self.jacobian, self.name, self.index = jacobian, name, index


class Patch:
    """This rank's cells, or those of its boundary facets that have one place in their cells.

    Attributes:
        facet: That place, or −1.
        rule: The points at which the data is read, and their weights.
        samples: The values there.
    """

    def __init__(self, cell: basix.CellType, facet: int, cells: Ints, degree: int) -> None:
        self.facet, self.cells, self._degree = facet, cells, degree
        corners, dim = basix.geometry(cell), len(basix.topology(cell)) - 1
        self.measure, self.shape = DX, Shape(cell)
        self.side = basix.cell.facet_outward_normals(cell)[facet]
        if facet >= 0:
            self.measure, self.shape = DS, Shape(basix.cell.subentity_types(cell)[dim - 1][facet])
            corners = corners[basix.topology(cell)[dim - 1][facet]]
        is_axis = [0, 1, 2, 4 if cell == basix.CellType.hexahedron else 3][1 : self.shape.dim + 1]
        self._origin, self._axes = corners[0], corners[is_axis] - corners[0]
        self.rule = self.shape.rule(2 * degree + 2)
        self.samples: dict[Datum, Floats] = {}

    @property
    def stretch(self) -> float:
        """Its measure in the reference cell."""
        return self.shape.volume * float(np.sqrt(np.linalg.det(self._axes @ self._axes.T)))

    def in_cell(self, points: Floats) -> Floats:
        """The coordinates of some of its points in the reference cell."""
        return self._origin + points @ self._axes

    def true(self, rows: Ints | slice = slice(None)) -> Values:
        """The values at the points of `rule`, on some of the cells."""
        return lambda datum: self.samples[datum][:, rows]

    def projected(self, points: Floats, degree: int, rows: Ints | slice = slice(None)) -> Values:
        """The values of polynomials. Other data is projected on a degree, or if rough on zero."""
        geometry = self.geometry(lambda datum: values(datum))

        @cache
        def values(datum: Datum) -> Floats:
            if isinstance(datum, Geometric) and datum.degree is None:
                return geometry(datum)
            samples, top = self.samples[datum][:, rows], self._degree
            if datum.degree is not None:
                return self._fit(samples, datum.degree, points) if datum.degree else samples
            (places, weights), mean = self.rule, self._fit(samples, 0, points[:1])
            left, whole = (samples - fit for fit in (self._fit(samples, top, places), mean))
            is_rough = left**2 @ weights > _ROUGH * (whole**2 @ weights)
            return np.where(is_rough[..., None], mean, self._fit(samples, min(degree, top), points))

        return values

    def geometry(self, values: Values) -> Callable[[Geometric], Floats]:
        """The values that follow from those of the Jacobian."""
        found: dict[str, Floats] = {}

        def derived(datum: Geometric) -> Floats:
            if not found:
                jacobian = np.array([[values(entry) for entry in row] for row in datum.jacobian])
                found.update(from_jacobian(jacobian, None if self.facet < 0 else self.side))
            return found[datum.name][datum.index]

        return derived

    def _fit(self, samples: Floats, degree: int, points: Floats) -> Floats:
        (places, weights), basis = self.rule, self.shape.orthonormal
        return samples @ (basis(degree, places) * weights).T @ basis(degree, points)


class Data:
    """Makes the symbols for a problem's data, and reads their values when asked. Collective.

    Attributes:
        candidates: The values of the control that are tried, in a row for each, by cell.
        to_physical: The inverse of the cells' Jacobian.
        piola: The Jacobian over its determinant, and the reciprocal of that.
        is_affine: Whether all cells are.
        remoteness: The largest coordinate over the shortest edge. Gradients lose that many digits.
        most_degree: Data of a higher degree counts as no polynomial.
    """

    def __init__(self, layout: Layout, boundary: Ints) -> None:
        self._layout, self._boundary, self.team = layout, boundary, layout.team
        self.mesh = mesh = layout.cells.mesh
        self.is_affine, dim = not self.team.any(not is_affine(mesh)), mesh.topology.dim
        self._compiler = Compiler(layout, [layout.statement.control], np.float64)
        self.most_degree = _MOST_DEGREE[dim == 3]
        self.remoteness = max(self.team.gather(remoteness(layout.cells)))
        self._known: dict[Expr, Datum] = {}
        self._expressions: dict[tuple[Expr, bytes], fem.Expression] = {}
        self._patches: list[Patch] = []
        self._read_degree = 0
        self.candidates = np.zeros((0, layout.cells.num_owned))
        self._side = fem.Constant(mesh, np.zeros(dim))
        across = ufl.dot(self._side, ufl.JacobianInverse(mesh))
        self._normal = across / ufl.sqrt(ufl.dot(across, across))
        jacobian = array_of((dim, dim), lambda i, j: self.of(ufl.Jacobian(mesh)[i, j]))
        ranks = {"inverse": 2, "piola": 2, "reciprocal": 0, "normal": 1, "density": 0}
        made = [
            array_of((dim,) * rank, lambda *i, name=name: Geometric(jacobian, name, i))
            for name, rank in ranks.items()
        ]
        self.to_physical, piola, reciprocal, self.normal, density = (each[()] for each in made)
        self.piola, self._density = (piola, reciprocal), density
        self._geometric = [datum for each in made for datum in each.flat]

    def of(self, expression: Expr, degree: int | None = None) -> Datum:
        """The symbol for a scalar expression, whose degree may be known."""
        if expression not in self._known:
            degree = degree or degree_of(expression, self.mesh, is_affine=self.is_affine)
            is_low = degree is not None and degree <= self.most_degree
            self._known[expression] = Datum(expression, degree if is_low else None)
        return self._known[expression]

    def gradient(self, component: Expr) -> np.ndarray:
        """That of a component of a Function, whose reference gradient is a polynomial."""
        degree = None if self.is_affine else self.of(component).degree
        along = ufl.dot(ufl.grad(component), ufl.Jacobian(self.mesh))
        return (
            np.array([self.of(expand_derivatives(each), degree) for each in along])
            @ self.to_physical
        )

    def place(self) -> list[Datum]:
        """The coordinates."""
        return [self.of(each) for each in ufl.SpatialCoordinate(self.mesh)]

    def density(self, patch: Patch) -> Polynomial:
        """An integral over one of a patch's cells or facets is the mean of this times a value."""
        return patch.stretch * self._density

    def try_values(self, candidates: Floats) -> None:
        """Set the candidates."""
        self.candidates, self._patches = candidates, []

    def patches(self, *needed: Polynomial) -> list[Patch]:
        """The cells and then the facets, with the samples of all data so far and in some forms."""
        data = [
            *self._known.values(),
            *self._geometric,
            *(d for each in needed for d in each.symbols(Datum)),
        ]
        if not self._patches or self._degree(data) > self._read_degree:
            self._read_degree, cell = self._degree(data), self.mesh.basix_cell()
            cells, places = self._boundary.T
            count = len(basix.topology(cell)[-2])
            own = [np.arange(self.candidates.shape[1]), *(cells[places == k] for k in range(count))]
            self._patches = [
                Patch(cell, k, each, self._read_degree) for k, each in enumerate(own, -1)
            ]
        self._read([d for d in dict.fromkeys(data) if d not in self._patches[0].samples])
        return self._patches

    def sampled(self, forms: np.ndarray) -> list[Floats]:
        """For each patch, the samples of an array of integrands, with three more axes."""
        found = []
        for patch in self.patches(*forms.flat):
            values = [form.derivative(patch.measure).at(patch.true()) for form in forms.flat]
            first, *values = np.broadcast_arrays(np.zeros((1, len(patch.cells), 1)), *values)
            found.append(np.array(values, dtype=float).reshape(forms.shape + first.shape))
        return found

    def integral(self, form: Polynomial, *, of_magnitude: bool = False) -> Floats:
        """The integral of a form in data alone, or of its magnitude, for each candidate."""
        found = np.zeros(len(self.candidates))
        for patch in self.patches(form):
            density = form.derivative(patch.measure) * self.density(patch)
            values = density.at(patch.true()) + np.zeros((1, len(patch.cells), 1))
            values = np.abs(values) if of_magnitude else values
            found += np.sum(values.sum(axis=1) * patch.rule[1], axis=1)
        return self.team.total(found)

    def without_zeros(self, form: Polynomial) -> Polynomial:
        """A form without the terms of polynomial data that vanishes, as a Constant may."""
        patches, data = self.patches(form), [d for d in form.symbols(Datum) if d.degree is not None]
        counts = [sum(np.count_nonzero(patch.samples[d]) for patch in patches) for d in data]
        zeros = [
            d for d, n in zip(data, self.team.total(np.array(counts, float)), strict=True) if not n
        ]
        return form.of_degree(0, zeros)

    def on_each(self, form: Polynomial) -> list[tuple[Patch, Floats, Floats]]:
        """For each patch and each of its cells, the least and the greatest of a form's integrand.

        They are bounds for polynomial data, and otherwise the extremes of the samples.
        """
        found = []
        for patch in self.patches(form):
            integrand = form.derivative(patch.measure)
            values = integrand.at(patch.true())
            if is_polynomial(integrand) and (degree := degree_in_data(integrand, 0)):
                values = integrand.at(patch.projected(patch.shape.nodes(degree), 0))
                values = values @ conversion(patch.shape, degree)[0]
            values = values + np.zeros((1, len(patch.cells), 1))
            found.append((patch, values.min(axis=(0, 2)), values.max(axis=(0, 2))))
        return found

    def extremes(self, form: Polynomial) -> tuple[float, float]:
        """The least and the greatest of those, or zero if that is further out."""
        own = [np.append(each[1:], 0.0) for each in self.on_each(form)]
        ends = self.team.gather((min(map(np.min, own)), max(map(np.max, own))))
        return float(np.min(ends)), float(np.max(ends))

    def _degree(self, data: Iterable[Datum]) -> int:
        return max(self.most_degree if d.degree is None else d.degree for d in data)

    def _read(self, data: list[Datum]) -> None:
        cells, *facets = self._patches
        for datum in data:
            if isinstance(datum.source, np.ndarray):
                for patch in self._patches:
                    patch.samples[datum] = 1.0 * datum.source[None, patch.cells, patch.facet, None]
        geometric = [datum for datum in data if isinstance(datum, Geometric)]
        data = [datum for datum in data if isinstance(datum.source, Expr)]
        if flat := [datum for datum in data if datum.degree == 0]:
            for patch in self._patches:
                self._evaluate(flat, patch, cells.shape.nodes(0), slice(None))
        if varying := [datum for datum in data if datum.degree != 0]:
            self._evaluate(varying, cells, cells.rule[0], slice(None))
            # All facets share one compiled expression.
            points, count = [each.in_cell(each.rule[0]) for each in facets], len(facets[0].rule[1])
            for k, patch in enumerate(facets):
                self._evaluate(varying, patch, np.vstack(points), slice(k * count, (k + 1) * count))
        for patch in self._patches:
            geometry = patch.geometry(patch.true())
            patch.samples |= {datum: geometry(datum) for datum in geometric}

    def _evaluate(self, data: list[Datum], patch: Patch, points: Floats, own: slice) -> None:
        control, mesh = self._layout.statement.control, self.mesh
        vector = ufl.as_vector([datum.source for datum in data])
        if (key := (vector, points.tobytes())) not in self._expressions:
            vector = ufl.replace(vector, {ufl.FacetNormal(mesh): self._normal})
            self._expressions[key] = self._compiler.expression(vector, points, mesh)
        self._side.value = patch.side
        has_control = [control in extract_coefficients(d.source) for d in data]
        stand_in, found = self._compiler.stand_ins[control], []
        for values in self.candidates[: None if any(has_control) else 1]:
            stand_in.x.array[control.function_space.dofmap.list[: len(values), 0]] = values
            found.append(self._expressions[key].eval(mesh, patch.cells.astype(np.int32))[:, own])
        for k, datum in enumerate(data):
            patch.samples[datum] = np.array(
                [v[..., k] for v in found[: None if has_control[k] else 1]]
            )


def is_polynomial(integrand: Polynomial) -> bool:
    """Whether all its data is."""
    return all(datum.degree is not None for datum in integrand.symbols(Datum))


def degree_in_data(integrand: Polynomial, of_other_data: int) -> int:
    """Its degree on a cell. All factors of a term that are no polynomials count as one."""
    terms = ([s.degree for s in term if isinstance(s, Datum)] for term in integrand.terms)
    return max((sum(d or 0 for d in t) + of_other_data * (None in t) for t in terms), default=0)
