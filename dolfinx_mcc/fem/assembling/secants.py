"""Any function of a control with two values, as the affine function that it equals there."""

from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from dolfinx_mcc.fem.assembling.integrals import self_contained
from dolfinx_mcc.fem.numbering.pairs import Pair
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.statement import Statement
from dolfinx_mcc.fem.stating.terms import (
    LINEAR,
    Monomial,
    UnsupportedTermError,
    check_terms,
    polynomials,
)
from dolfinx_mcc.model import Floats

# Stands for several components, or for both sides of a facet. No one secant replaces those.
_SEVERAL = None

type Index = tuple[int, ...] | None


class _Reach(NamedTuple):
    """Whether a secant may span a term with a state, and in how many components."""

    across_state: bool
    components: int


class Secants:
    """Replaces `g(w)` by `((b − w)·g(a) + (w − a)·g(b))/(b − a)`, for the bounds `a` and `b`.

    At either bound the other's value drops out exactly, however much larger it is. The bounds are
    Functions, so that they can change without a new compilation. A function of two components is
    interpolated bilinearly, with a hidden component for their product. Collective.

    Attributes:
        pairs: The components that need one.
    """

    def __init__(self, statement: Statement, sites: Sites) -> None:
        self._sites, self._control, self._states = sites, statement.control, set(statement.states)
        sites.team.check()
        self._ends = [fem.Function(sites.space, dtype=np.float64) for _ in range(4)]
        self._forms = statement.forms
        self._hidden: dict[Pair, Expr] = {}
        self.pairs: list[Pair] = []
        # A refusal should show the user's own term, and not its secant.
        self._reaches = [self._least_reach(statement, *each, 1) for each in self._forms.named()]
        if self.pairs:
            self._reaches = [self._least_reach(statement, *each, 2) for each in self._forms.named()]

    def forms(self, wide: fem.Function | None = None) -> Forms:
        """The forms after that change. The last components of `wide` are for the pairs."""
        if wide is not None:
            self._hidden = {pair: wide[k] for k, pair in enumerate(self.pairs, self._sites.width)}
        reaches = iter(self._reaches)

        def rewritten(form: ufl.Form) -> ufl.Form:
            reach, integrals = next(reaches), expand_derivatives(self_contained(form)).integrals()
            return ufl.Form([i.reconstruct(self._affine(i.integrand(), reach)) for i in integrals])

        return self._forms.mapped(rewritten)

    def move_to(self, lower: Floats, upper: Floats) -> None:
        """Set the two values of each site."""
        inverse = np.divide(1, upper - lower, out=np.zeros(len(lower)), where=upper > lower)
        ends = lower, upper, inverse, 1.0 * (lower < upper)
        for function, values in zip(self._ends, ends, strict=True):
            function.x.array[:] = values[self._sites.of_local]

    def _least_reach(self, statement: Statement, name: str, form: ufl.Form, least: int) -> _Reach:
        # In `J`, a secant across the state would turn `(u − g(w))²` into a saddle.
        reaches = [_Reach(across, count) for count in (least, 2) for across in (name == "F", True)]
        for reach in reaches:
            pairs, rewrite = self.pairs.copy(), partial(self._affine, reach=reach)
            try:
                terms = check_terms(form, name, statement.states, self._control, rewrite)
            except UnsupportedTermError:
                self.pairs = pairs
                if reach is reaches[-1]:
                    raise
                continue
            # A limit on a product is worth its hidden component, since that makes it linear.
            if name == "J" or reach.components == 2 or all(term.control < 2 for term in terms):
                break
        return reach

    def _affine(self, root: Expr, reach: _Reach) -> Expr:
        """Replace the outermost nodes that are not affine by their own doing."""
        terms = polynomials(root, {self._control: Monomial(control=1)})
        indices: dict[Expr, set[Index]] = {}
        has_state: dict[Expr, bool] = {}
        changed: dict[Expr, Expr] = {}
        for node, monomials in terms.items():
            operands = node.ufl_operands
            indices[node] = self._indices(node, [indices[operand] for operand in operands])
            has_state[node] = node in self._states or any(has_state[o] for o in operands)
            if monomials is not None and all(term.control <= 1 for term in monomials):
                changed[node] = node
            elif (
                len(indices[node]) <= reach.components
                and _SEVERAL not in indices[node]
                and (reach.across_state or not has_state[node])
                and not _is_linear_in_its_operands(node, [bool(indices[o]) for o in operands])
                and not isinstance(node, classes.Condition)
            ):
                changed[node] = self._secant(node, *sorted(filter(None, indices[node])))
            else:
                changed[node] = node._ufl_expr_reconstruct_(*(changed[o] for o in operands))
        return changed[root]

    def _indices(self, node: Expr, of_operands: list[set[Index]]) -> set[Index]:
        """The components of the control on which a node depends."""
        if node is self._control:
            return {_SEVERAL if node.ufl_shape else ()}
        if isinstance(node, classes.Indexed) and node.ufl_operands[0] is self._control:
            index = node.ufl_operands[1]
            is_fixed = all(isinstance(entry, classes.FixedIndex) for entry in index)
            return {tuple(map(int, index)) if is_fixed else _SEVERAL}
        found = set().union(*of_operands)
        return {_SEVERAL} if found and isinstance(node, classes.Restricted) else found

    def _secant(self, node: Expr, index: tuple[int, ...] = (), other: Index = None) -> Expr:
        lower, upper, inverse, is_free = self._ends
        w, scale = self._control[index], inverse[index]
        # Beyond a submesh all these are zero, and `w` counts as fixed there.
        of_first = (upper[index] - w) * scale + (1 - is_free[index])
        of_last = (w - lower[index]) * scale
        if other is None:
            first, last = (ufl.replace(node, {self._control: end}) for end in (lower, upper))
            return of_first * first + of_last * last

        def at(end: Expr, end_of_other: Expr) -> Expr:
            values = {self._control[index]: end[index], self._control[other]: end_of_other[other]}
            return ufl.replace(node, values)

        a, b = (int(np.ravel_multi_index(i, self._control.ufl_shape)) for i in (index, other))
        self.pairs += [(a, b)] * ((a, b) not in self.pairs)
        of_both = (self._hidden.get((a, b), w) - lower[index]) * scale
        of_other = (self._control[other] - lower[other]) * inverse[other] - of_both
        below = (of_first - of_other) * at(lower, lower) + of_other * at(lower, upper)
        return below + (of_last - of_both) * at(upper, lower) + of_both * at(upper, upper)


def _is_linear_in_its_operands(node: Expr, has_control: list[bool]) -> bool:
    """Whether secants of the operands will do. They keep other terms out of the differences."""
    if isinstance(node, classes.Product):
        return not all(has_control)
    if isinstance(node, classes.Division):
        return not has_control[1]
    return isinstance(node, LINEAR)
