"""The forms of a problem, and the derivatives that split them into parts of one degree."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from dolfinx_mcc.fem import compat
from dolfinx_mcc.fem.stating.quantities import AtPoints, Quantity


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """`Σ weights·|operands|`, over cells and components. `weights` is linear on `values`' space."""

    operands: AtPoints
    values: fem.Function
    weights: ufl.Form


@dataclass(frozen=True, eq=False)
class Forms:
    """The residual of each state, the objective, and the quantities of maxima and constraints.

    Attributes:
        magnitudes: Any that were taken out of the functionals, by the place of their quantity.
            Those of the objective have the place −1.
    """

    residuals: Sequence[ufl.Form]
    objective: ufl.Form
    quantities: Sequence[Quantity]
    magnitudes: Mapping[int, Magnitudes] = field(default_factory=dict)

    def __iter__(self) -> Iterator[ufl.Form]:
        return (form for _, form in self.named())

    def named(self) -> Iterator[tuple[str, ufl.Form]]:
        """Each form after its name in messages."""
        yield from (("F", form) for form in self.residuals)
        yield "J", self.objective
        yield from ((q.name, form) for q in self.quantities for form in q.forms)

    def mapped(self, change: Callable[[ufl.Form], ufl.Form]) -> Self:
        """All forms, changed in the same way, in the order of `named`."""
        return replace(
            self,
            residuals=[change(form) for form in self.residuals],
            objective=change(self.objective),
            quantities=[quantity.mapped(change) for quantity in self.quantities],
        )


class _Branches(MultiFunction):
    """Gives each branch a conditional of its own. FFCx fails on two with different arguments."""

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Expr, condition: Expr, first: Expr, second: Expr) -> Expr:
        if not (extract_arguments(first) and extract_arguments(second)):
            return self.reuse_if_untouched(node, condition, first, second)
        zero = ufl.classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
        return ufl.conditional(condition, first, zero) + ufl.conditional(condition, zero, second)


def derivative(form: ufl.Form, unknown: fem.Function, direction: object) -> ufl.Form:
    """The derivative in a direction, without the terms that vanish."""
    if unknown not in form.coefficients():
        return ufl.Form([])
    return map_integrand_dags(
        _Branches(), expand_derivatives(ufl.derivative(form, unknown, direction))
    )


def derivatives(
    form: ufl.Form,
    unknowns: Sequence[fem.Function],
    space_of: Callable[[int], fem.FunctionSpace] | None = None,
) -> dict[int, ufl.Form]:
    """The derivative by each unknown that the form has, under the unknown's place in the list.

    Each has one more argument than the form, by default in the unknown's own space.
    """
    present, found = set(form.coefficients()), {}
    for index, unknown in enumerate(unknowns):
        if unknown in present:
            space = space_of(index) if space_of else unknown.function_space
            found[index] = derivative(form, unknown, ufl.Argument(space, len(form.arguments())))
    return {index: part for index, part in found.items() if not part.empty()}


def broken(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space with the same element, in which each cell has degrees of freedom of its own.

    The `a`-th of a rank's cell `c` has the index `c·count + a`.
    """
    dofs = np.arange(space.dofmap.list.size).reshape(space.dofmap.list.shape)
    return compat.with_dofs(space, dofs, dofs.size, space.dofmap.bs)
