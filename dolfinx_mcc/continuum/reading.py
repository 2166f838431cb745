"""A UFL form as a polynomial in the states, their gradients and data, or else a refusal."""

from collections.abc import Mapping
from functools import cache
from math import prod

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_type, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_mcc.continuum.data import Data, Datum
from dolfinx_mcc.continuum.symbols import DS, DX, Polynomial, Symbol, total
from dolfinx_mcc.fem.assembling.integrals import with_entities, with_own_tags
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.stating.printing import as_written
from dolfinx_mcc.fem.stating.terms import Monomial, polynomials

_MEASURES = {
    "vertex": "is at a point. In two or three dimensions a load or a reading there has no finite "
    "energy. Spread it over a stretch of the boundary with ds, or over some cells with dx",
    "ridge": "is on a line, where a load has no finite energy. Spread it over a strip with ds",
    "interior_facet": "is on the facets between cells, which the equation itself does not have. "
    "Leave out a penalty on jumps, and spread a load over some cells with dx",
}


class RefusalError(ValueError):
    """The problem has something for which there is no bound on the equation itself."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.add_note(
            "ContinuumRelaxation cannot take this problem, but solve bounds it on its mesh."
        )


class Reader:
    """Reads the forms of one problem. Collective.

    Args:
        layout: The problem.
        data: Makes the symbols for the data.
        jets: For each state and test function, a row for each component: its value and gradient.

    Attributes:
        powers: For each datum with the control, its degree in that. It is infinite if there is
            none. A `abs(a)` counts as affine if `a` is affine and constant on each cell.
        kinks: Each such `a`.
    """

    def __init__(self, layout: Layout, data: Data, jets: Mapping[Expr, np.ndarray]) -> None:
        self._layout, self._data, self._jets = layout, data, jets
        self._control, states = layout.statement.control, layout.statement.states
        self._names = {u: f"u[{k}]" if states[1:] else "u" for k, u in enumerate(states)}
        self._names[self._control] = "w"
        self.powers: dict[Symbol, float] = {}
        self.kinks: list[Datum] = []

    def text(self, term: Expr | ufl.Form) -> str:
        """An expression or a form, about as the user wrote it."""
        if isinstance(term, ufl.Form):
            return " + ".join({self.text(each.integrand()): 0 for each in term.integrals()})
        return as_written(term, self._names)

    def form(self, form: ufl.Form, name: str) -> Polynomial:
        """A form, with its name for messages."""
        found, mesh = [], self._data.mesh
        for integral, entities in with_entities(with_own_tags(form), mesh):
            kind, integrand = integral.integral_type(), integral.integrand()
            scalar = remove_complex_nodes(strip_variables(expand_derivatives(integrand)))
            if reason := _MEASURES.get(kind) or self._fault(scalar, is_cell=kind == "cell"):
                raise RefusalError(f"The term {self.text(integrand)} of {name} {reason}.")
            term = self._polynomial(expand_indices(scalar)) * (DX if kind == "cell" else DS)
            if kind != "cell" or integral.subdomain_id() != "everywhere":
                is_in = np.zeros(
                    (self._layout.cells.num_owned, mesh.ufl_cell().num_facets + 1), bool
                )
                is_in[entities[:, 0], -1 if kind == "cell" else entities[:, 1]] = True
                term *= Datum(is_in)
            found.append(term)
        return total(found)

    def _fault(self, integrand: Expr, *, is_cell: bool) -> str | None:
        terminals = list(traverse_unique_terminals(integrand))
        for node in extract_type(integrand, classes.Grad):
            (operand,) = node.ufl_operands
            if self._has_state(operand) and not (is_cell and operand in self._jets):
                order = "a second derivative" if is_cell else "a derivative on the boundary"
                return (
                    f"has {order}, which an exact state need not have. State the plain weak form, "
                    "with bcs, and write a flux as an integral over cells"
                )
        if self._control in terminals and not is_cell:
            return "has the control on the boundary, where a shape has no value. Leave out w there"
        known = classes.SpatialCoordinate | classes.FacetNormal
        if any(
            isinstance(t, classes.GeometricQuantity) and not isinstance(t, known) for t in terminals
        ):
            return (
                "depends on the mesh. Leave out any stabilisation: the equation itself needs none"
            )
        if any(
            isinstance(t, classes.Coefficient) and t.ufl_element().is_quadrature for t in terminals
        ):
            return "has data at quadrature points alone. Interpolate it into a DG space"
        return None

    def _has_state(self, node: Expr) -> bool:
        return any(terminal in self._jets for terminal in traverse_unique_terminals(node))

    def _polynomial(self, root: Expr) -> Polynomial:
        @cache
        def read(node: Expr) -> Polynomial:
            operands = node.ufl_operands
            if isinstance(node, classes.RealValue | classes.Zero):
                return total([float(node)])
            # A square of the control is multiplied out, so that its factors are affine.
            if not self._has_state(node) and (power := self._power(node)) != 2:
                self.powers |= {self._data.of(node): power} if power else {}
                return self._data.of(node)
            if isinstance(node, classes.Sum):
                return total(map(read, operands))
            if isinstance(node, classes.Product):
                return read(operands[0]) * read(operands[1])
            if isinstance(node, classes.Division):
                return read(operands[0]) * read(1 / operands[1])
            if isinstance(node, classes.Power):
                return prod([read(operands[0])] * int(operands[1]), start=total([1.0]))
            if isinstance(node, classes.Conditional):
                sides = (ufl.conditional(operands[0], 1.0 - k, 1.0 * k) for k in (0, 1))
                return total(read(s) * read(x) for s, x in zip(sides, operands[1:], strict=True))
            return self._jet(node)

        return read(root)

    def _jet(self, node: Expr) -> Polynomial:
        whole, index = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
        index, column = [int(i) for i in index], 0
        if isinstance(whole, classes.Grad):
            (whole,), column = whole.ufl_operands, 1 + index.pop()
        return self._jets[whole][index[0] if index else 0, column]

    def _power(self, node: Expr) -> float:
        affine = {self._control: Monomial(control=1)}

        def power(root: Expr) -> float:
            terms = polynomials(root, affine)[root]
            return np.inf if terms is None else max(term.control for term in terms)

        for kink in sorted(extract_type(node, classes.Abs), key=str):
            (operand,) = kink.ufl_operands
            is_plain = not extract_type(operand, classes.Abs) and power(operand) == 1
            if is_plain and (datum := self._data.of(operand)).degree == 0:
                affine[kink] = Monomial(control=1)
                self.kinks += [datum] * (datum not in self.kinks)
        return power(node)
