"""Remember the piecewise constant Functions whose gradient was asked for.

UFL turns such a gradient into zero as soon as it is written, and then drops the whole term. Nothing
is left in the form to warn about, so the request is noted when it is made. What UFL returns stays
as it is.
"""

from collections.abc import Callable

import ufl
from ufl.classes import Grad, NablaGrad, Zero

# UFL gives each coefficient a number of its own.
_differentiated: set[int] = set()


def watch() -> None:
    """Start to take notes."""
    for operator in (Grad, NablaGrad):
        operator.__new__ = _noting(operator.__new__)


def was_differentiated(function: ufl.Coefficient) -> bool:
    """Whether a gradient of this Function became zero since `watch`."""
    return function.count() in _differentiated


def _noting(create: Callable[..., object]) -> Callable[..., object]:
    def new(cls: type, operand: object) -> object:
        result = create(cls, operand)
        if isinstance(result, Zero) and isinstance(operand, ufl.Coefficient):
            _differentiated.add(operand.count())
        return result

    return staticmethod(new)
