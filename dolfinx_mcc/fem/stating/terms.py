"""Check that forms have only the terms that the model can hold.

The check reads the expression tree. Derivatives would not do: those of `abs(u)` or
`max_value(u, 0)` look just like the derivatives of a linear term.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.replace import Replacer
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_mcc.fem.stating.printing import as_written

LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
    classes.Real,
    classes.Imag,
)
# The degree of their operand says nothing about their own.
_WHOLE = classes.CoefficientDerivative | classes.VariableDerivative


_FOR_RESPONSES = {
    classes.Sqrt: " Limit or minimise its square instead, as for a von Mises stress.",
    classes.Abs: " Give the value both limits, or take the Maximum of it and its negative.",
    classes.MaxValue: " For the greater of two values, use Maximum.",
    classes.Power: " For a peak, use Maximum or a pointwise Constraint in place of a p-norm.",
    classes.Division: " Multiply a limit on a ratio by its denominator.",
}


class UnsupportedTermError(ValueError):
    """A form is not of the degree that the model needs."""


@dataclass(frozen=True)
class Monomial:
    """The powers of state and control in a term, and whether the state is differentiated."""

    state: int = 0
    control: int = 0
    differentiated: bool = False

    def __mul__(self, other: "Monomial") -> "Monomial":
        return Monomial(
            self.state + other.state,
            self.control + other.control,
            self.differentiated or other.differentiated,
        )


_CONSTANT = frozenset({Monomial()})

# None stands for an expression that is no polynomial.
type Polynomial = frozenset[Monomial] | None


def check_terms(
    form: ufl.Form,
    name: str,
    states: Sequence[Expr],
    control: Expr,
    rewrite: Callable[[Expr], Expr] = lambda expanded: expanded,
) -> set[Monomial]:
    """Return the kinds of term in a named form, once rewritten. All but `"F"` are like `J`.

    Raises:
        UnsupportedTermError: Naming the first term that is not supported, as it was written.
    """
    variables = dict.fromkeys(states, Monomial(state=1)) | {control: Monomial(control=1)}

    def analysed(node: Expr, is_local: bool) -> tuple[Polynomial, str | None]:
        """The terms of a node, and what is wrong with them."""
        for monomials in polynomials(rewrite(expand_derivatives(node)), variables).values():
            if monomials is None:
                return None, "is not a polynomial in u and w"
            for monomial in monomials:
                if reason := _fault(monomial, name, is_local=is_local):
                    return None, reason
        return monomials, None

    def smallest_at_fault(node: Expr, reason: str, is_local: bool) -> tuple[Expr, str]:
        for operand in () if isinstance(node, _WHOLE) else node.ufl_operands:
            is_term = not isinstance(operand, classes.Terminal | classes.Condition)
            if is_term and (inner := analysed(operand, is_local)[1]):
                return smallest_at_fault(operand, inner, is_local)
        return node, reason

    found: set[Monomial] = set()
    for integral in form.integrals():
        is_local = integral.integral_type() in ("cell", "exterior_facet")
        is_local |= control.ufl_element().is_real
        monomials, reason = analysed(integral.integrand(), is_local)
        if reason:
            term, reason = smallest_at_fault(integral.integrand(), reason, is_local)
            raise _refusal(name, term, reason, states, control)
        found |= monomials or set()
    return found


def polynomials(root: Expr, variables: dict[Expr, Monomial]) -> dict[Expr, Polynomial]:
    """The kinds of term in each node of an expression, from the leaves to the root."""
    terms: dict[Expr, Polynomial] = {}
    for node in unique_post_traversal(root):
        operands = [terms[operand] for operand in node.ufl_operands]
        known = [operand for operand in operands if operand is not None]
        if node in variables:
            terms[node] = frozenset({variables[node]})
        else:
            terms[node] = _monomials(node, known) if known == operands else None
    return terms


def with_plain_squares(form: ufl.Form, unknowns: Sequence[Expr]) -> ufl.Form:
    """A form with `z·conj(z)` for each `abs(z)**2` of an unknown, which is a polynomial."""
    squares = {}
    for node in extract_type(form, classes.Power):
        base, exponent = node.ufl_operands
        is_square = isinstance(exponent, classes.RealValue) and float(exponent) == 2
        if (
            is_square
            and isinstance(base, classes.Abs)
            and set(extract_coefficients(base)) & set(unknowns)
        ):
            squares[node] = ufl.real(base.ufl_operands[0] * ufl.conj(base.ufl_operands[0]))
    if not squares:
        return form
    # `ufl.replace` would lower the form first, and then find none of these nodes.
    replacer = Replacer(squares)
    return ufl.Form(
        [i.reconstruct(map_expr_dag(replacer, i.integrand())) for i in form.integrals()]
    )


def is_differentiated(form: ufl.Form, function: Expr) -> bool:
    """Whether the form has a spatial derivative of an expression in this function."""
    return any(
        isinstance(node, classes.CompoundDerivative) and function in extract_coefficients(node)
        for integral in form.integrals()
        for node in unique_post_traversal(integral.integrand())
    )


def _monomials(node: Expr, operands: list[frozenset[Monomial]]) -> Polynomial:
    if all(operand == _CONSTANT for operand in operands):
        return _CONSTANT
    if isinstance(node, classes.Sum | classes.ListTensor):
        return frozenset().union(*operands)
    if isinstance(node, LINEAR):
        return operands[0]
    if isinstance(node, classes.Grad):
        return frozenset(term * Monomial(differentiated=True) for term in operands[0])
    if isinstance(node, classes.Product):
        return frozenset(a * b for a in operands[0] for b in operands[1])
    if isinstance(node, classes.Division) and operands[1] == _CONSTANT:
        return operands[0]
    if isinstance(node, classes.Conditional) and operands[0] == _CONSTANT:
        return operands[1] | operands[2]
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.RealValue) and float(exponent) in range(1, 10):
            power = _CONSTANT
            for _ in range(int(exponent)):
                power = frozenset(a * b for a in power for b in operands[0])
            return power
    return None


def _fault(term: Monomial, name: str, *, is_local: bool) -> str | None:
    if name != "F":
        if (term.state, term.control) == (2, 1):
            return None if is_local else "multiplies w by a square of u outside a dx or ds integral"
        return "has a degree above two in u and w" if term.state + term.control > 2 else None
    if term.state > 1 or term.control > 1:
        return f"is nonlinear in {'u' if term.state > 1 else 'w'}"
    if term.state and term.control and not is_local:
        return "multiplies the control by the state outside a dx or ds integral"
    return None


def _refusal(
    name: str, term: Expr, reason: str, states: Sequence[Expr], control: Expr
) -> ValueError:
    labels = {u: f"u[{index}]" if len(states) > 1 else "u" for index, u in enumerate(states)}
    text, functions = as_written(term, labels | {control: "w"}), extract_coefficients(term)
    cure = (
        "F must be affine in u and affine in w. Linearise a nonlinear equation about a known "
        "state, or take its nonlinear term from data."
        if name == "F"
        else f"{name[0].upper()}{name[1:]} must be a quadratic in u whose coefficients are affine "
        "in w, plus one in w."
    )
    if name != "F" and set(states) & set(functions):
        cure += _FOR_RESPONSES.get(type(term), "")
    elif name != "F" and isinstance(term, classes.Abs):
        cure += (
            " A functional may also add a cost c*abs(a), where a is affine in w and constant on "
            "each cell, and c is data. For jumps, use alpha."
        )
    if control in functions:
        cure += (
            " Any function of w alone is accepted if w has only two values, in up to two of its "
            "components at a time."
        )
    return UnsupportedTermError(f"The term {text} of {name} {reason}. {cure}")
