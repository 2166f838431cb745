"""The real and the imaginary part of a UFL expression, as two expressions in real numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import mul

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

# These act on each part by itself. Their further operands are indices.
_BY_PART = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Grad,
    classes.CellAvg,
    classes.FacetAvg,
)


@dataclass(frozen=True)
class Complex:
    """`real + i·imag`. UFL's zeros drop out, so a real expression stays as short as it was."""

    real: Expr
    imag: Expr

    @classmethod
    def of(cls, real: Expr) -> "Complex":
        """Without an imaginary part."""
        return cls(real, _zero_like(real))

    @property
    def is_real(self) -> bool:
        """Whatever the data."""
        return isinstance(self.imag, classes.Zero)

    @property
    def square(self) -> Expr:
        """Of the modulus."""
        return (self * self.conjugate()).real

    def conjugate(self) -> "Complex":
        """The complex conjugate."""
        return Complex(self.real, -self.imag)

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        # The operator `*` would sum over repeated indices.
        times, a, b, c, d = classes.Product, self.real, self.imag, other.real, other.imag
        return Complex(times(a, c) - times(b, d), times(a, d) + times(b, c))

    def __truediv__(self, other: "Complex") -> "Complex":
        above, below = (
            (self, other.real) if other.is_real else (self * other.conjugate(), other.square)
        )
        return Complex(classes.Division(above.real, below), classes.Division(above.imag, below))


def split(form: ufl.Form, of_terminal: Callable[[Expr], Complex]) -> tuple[ufl.Form, ufl.Form]:
    """Both parts of a form, from those of its Functions and Constants. Arguments are real."""
    parts: dict[Expr, Complex] = {}
    real, imag = [], []
    for integral in expand_derivatives(form).integrals():
        for node in unique_post_traversal(integral.integrand(), set(parts)):
            is_data = isinstance(node, classes.Coefficient | classes.Constant)
            parts[node] = of_terminal(node) if is_data else _parts(node, parts)
        found = parts[integral.integrand()]
        real += [integral.reconstruct(found.real)] * (not isinstance(found.real, classes.Zero))
        imag += [integral.reconstruct(found.imag)] * (not found.is_real)
    return ufl.Form(real), ufl.Form(imag)


def _parts(node: Expr, known: dict[Expr, Complex]) -> Complex:
    operands = [known[operand] for operand in node.ufl_operands]
    rebuilt = node._ufl_expr_reconstruct_
    reals, imags = [z.real for z in operands], [z.imag for z in operands]
    match node:
        case classes.ComplexValue():
            return Complex(ufl.as_ufl(node.value().real), ufl.as_ufl(node.value().imag))
        case classes.MultiIndex() | classes.Label():
            return Complex(node, node)
        case classes.Terminal():
            return Complex.of(node)
        case classes.Condition():
            return Complex(*[rebuilt(*reals)] * 2)
        case classes.Conditional():
            both = (_choice(node, reals[0], *part[1:]) for part in (reals, imags))
            return Complex(*both)
        case classes.ListTensor():
            return Complex(rebuilt(*reals), rebuilt(*imags))
        case _ if isinstance(node, _BY_PART):
            both = (
                _zero_like(node) if isinstance(part[0], classes.Zero) else rebuilt(*part)
                for part in (reals, imags)
            )
            return Complex(*both)
        case _ if rule := _RULES.get(type(node)):
            return rule(*operands)
    # The others are real functions, such as Bessel's, to which FFCx passes real parts.
    return Complex.of(rebuilt(*reals))


def _zero_like(node: Expr) -> Expr:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _choice(node: Expr, condition: Expr, *branches: Expr) -> Expr:
    are_zero = all(isinstance(branch, classes.Zero) for branch in branches)
    return _zero_like(node) if are_zero else classes.Conditional(condition, *branches)


def _modulus(z: Complex) -> Expr:
    return abs(z.real) if z.is_real else ufl.sqrt(z.square)


def _polar(modulus: Expr, angle: Expr) -> Complex:
    return Complex(modulus * ufl.cos(angle), modulus * ufl.sin(angle))


def _logarithm(z: Complex) -> Complex:
    return Complex(ufl.ln(_modulus(z)), ufl.atan2(z.imag, z.real))


def _power(z: Complex, p: Complex) -> Complex:
    if p.is_real and isinstance(p.real, classes.RealValue) and float(p.real).is_integer():
        if z.is_real:
            return Complex.of(z.real**p.real)
        power = reduce(mul, [z] * abs(int(float(p.real))))
        return power if float(p.real) > 0 else Complex.of(ufl.as_ufl(1.0)) / power
    modulus, angle = _modulus(z), ufl.atan2(z.imag, z.real)
    turn = p.imag * ufl.ln(ufl.max_value(modulus, 1e-300))
    return _polar(modulus**p.real * ufl.exp(-p.imag * angle), p.real * angle + turn)


def _sine(z: Complex) -> Complex:
    return Complex(ufl.sin(z.real) * ufl.cosh(z.imag), ufl.cos(z.real) * ufl.sinh(z.imag))


def _cosine(z: Complex) -> Complex:
    return Complex(ufl.cos(z.real) * ufl.cosh(z.imag), -ufl.sin(z.real) * ufl.sinh(z.imag))


def _times_i(z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


def _sinh(z: Complex) -> Complex:
    return _times_i(_sine(Complex(z.imag, -z.real)))


def _tanh(z: Complex) -> Complex:
    # The quotient of sinh and cosh would overflow in a sharp step.
    ratio, angle = ufl.tanh(z.real), ufl.tan(z.imag)
    return Complex(ratio, angle) / Complex(ufl.as_ufl(1.0), ratio * angle)


_RULES: dict[type, Callable[..., Complex]] = {
    classes.Sum: Complex.__add__,
    classes.Product: Complex.__mul__,
    classes.Division: Complex.__truediv__,
    classes.Power: _power,
    classes.Variable: lambda z, _: z,
    classes.Conj: Complex.conjugate,
    classes.Real: lambda z: Complex.of(z.real),
    classes.Imag: lambda z: Complex.of(z.imag),
    classes.Abs: lambda z: Complex.of(_modulus(z)),
    classes.Sqrt: lambda z: _power(z, Complex.of(ufl.as_ufl(0.5))),
    classes.Exp: lambda z: _polar(ufl.exp(z.real), z.imag),
    classes.Ln: _logarithm,
    classes.Sin: _sine,
    classes.Cos: _cosine,
    classes.Tan: lambda z: _sine(z) / _cosine(z),
    classes.Sinh: _sinh,
    classes.Cosh: lambda z: _cosine(_times_i(z)),
    classes.Tanh: _tanh,
}
