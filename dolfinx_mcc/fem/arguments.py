"""Checks of plain arguments, with errors that name the argument."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

type Field = float | fem.Constant | fem.Function
# A control may also be one number for each component.
type Control = Field | Sequence[float] | np.ndarray


def number(name: str, value: object, *, least: float = -np.inf, finite: bool = True) -> float:
    """A real number from a Python or NumPy scalar, or a scalar `fem.Constant`."""
    if isinstance(value, fem.Constant):
        value = value.value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, complex) and value.imag == 0:
        value = value.real
    if isinstance(value, complex):
        raise TypeError(f"{name} must be a real number, not {value}.")
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    result = float(value)
    if np.isnan(result) or (finite and np.isinf(result)):
        raise ValueError(f"{name} must be finite, not {result}.")
    if result < least:
        raise ValueError(f"{name} must be at least {least:g}, not {result:g}.")
    return result


def numbers(name: str, values: np.ndarray, *, finite: bool = True) -> np.ndarray:
    """The values of a Function, which must be real, and of which none may be NaN."""
    if np.any(np.abs(values.imag) > 0):
        raise ValueError(f"{name} must be real, but has complex values.")
    values = values.real.astype(float, copy=False)
    if np.any(~np.isfinite(values) if finite else np.isnan(values)):
        raise ValueError(f"{name} must be finite, but has NaN or infinite values.")
    return values


def limit(name: str, value: object) -> float:
    """A nonnegative limit, where None means no limit."""
    return np.inf if value is None else number(name, value, least=0, finite=False)


def count(name: str, value: object, *, least: int = 0) -> int:
    """An integer."""
    if not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    return int(number(name, value, least=least))


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """One of some strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def pair(name: str, value: object) -> tuple[object, object]:
    """Two items."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper) of numbers or Functions.")
    return value[0], value[1]


def array(name: str, value: object, size: int) -> np.ndarray:
    """A finite vector of this size, from a number or a sequence."""
    values = np.asarray(value, dtype=float)
    if values.shape not in ((), (size,)) or not np.all(np.isfinite(values)):
        raise ValueError(f"{name} must be a finite number, or {size} of them.")
    return np.broadcast_to(values, size).copy()


def is_real(space: fem.FunctionSpace) -> bool:
    """Whether a space holds numbers that are the same on the whole mesh."""
    return bool(space.ufl_element().is_real)


def is_dg0(space: fem.FunctionSpace) -> bool:
    """Whether a space holds scalar piecewise constants."""
    return space.value_shape == () and space.ufl_element().embedded_superdegree == 0


def function(name: str, value: object) -> fem.Function:
    """A Function."""
    if not isinstance(value, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(value).__name__}.")
    return value


def function_on(name: str, value: object, mesh: Mesh) -> fem.Function:
    """A Function on this mesh."""
    if (value := function(name, value)).function_space.mesh is not mesh:
        raise ValueError(f"{name} is on a different mesh than the Functions that it goes with.")
    return value


def dg0_function(name: str, value: object, mesh: Mesh) -> fem.Function:
    """A scalar piecewise constant Function on this mesh."""
    value = function_on(name, value, mesh)
    if not is_dg0(value.function_space):
        raise ValueError(
            f"{name} must be a scalar DG0 Function: use functionspace(mesh, ('DG', 0))."
        )
    return value


def instance[T](name: str, value: object, kind: type[T]) -> T:
    """An object of a class."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")
    return value


def items[T](name: str, values: object, kind: type[T]) -> tuple[T, ...]:
    """A sequence of objects of one class."""
    if not isinstance(values, list | tuple) or not all(isinstance(v, kind) for v in values):
        raise TypeError(f"{name} must be a list of {kind.__name__} objects.")
    return tuple(values)
