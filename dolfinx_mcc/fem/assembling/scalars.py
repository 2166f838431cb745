"""Real numbers for the model, whatever the type of the user's Functions.

A complex problem is split into real and imaginary parts before anything is differentiated. One
without any imaginary number is real in DOLFINx's complex build too, and gets the same model there.
"""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_mcc.fem.stating.cartesian import Complex, split
from dolfinx_mcc.fem.stating.quantities import INFINITE
from dolfinx_mcc.fem.stating.statement import Statement
from dolfinx_mcc.runtime import Team

type Data = fem.Function | fem.Constant
type Cast = Callable[[np.ndarray], np.ndarray]


class Scalars:
    """Splits forms, and keeps copies of their data in other types. Collective.

    Attributes:
        is_complex: Whether the problem is, with its present data.
        states: The symbols for the real states: the user's, or two for each.
    """

    def __init__(self, statement: Statement, team: Team) -> None:
        self._team, self._control = team, statement.control
        self.is_complex = team.any(statement.has_imaginary_numbers())
        self._copies: dict[tuple[Data, Cast], Data] = {}
        self._pairs = {
            state: [fem.Function(state.function_space, dtype=np.float64) for _ in range(2)]
            for state in (statement.states if self.is_complex else ())
        }
        self.states = [part for pair in self._pairs.values() for part in pair] or statement.states

    def real(self, form: ufl.Form) -> ufl.Form:
        """The real part of a form."""
        return split(form, self._parts)[0] if self.is_complex else form

    def equations(self, residuals: Sequence[ufl.Form]) -> list[ufl.Form]:
        """A residual for each of `states`."""
        if not self.is_complex:
            return list(residuals)
        return [part for residual in residuals for part in split(residual, self._parts)]

    def cast(self, data: Data, dtype: type) -> Data:
        """Some data in a type. A real one keeps the real part."""
        if data.dtype == dtype:
            return data
        return self._copy(data, _real if dtype is np.float64 else _complex)

    def finite(self, data: Data) -> Data:
        """Some data with a huge number for each infinite entry."""
        return self._copy(data, _finite)

    def refresh(self) -> None:
        """Give the copies the user's present values."""
        for (data, cast), copy in self._copies.items():
            _values(copy)[...] = cast(_values(data))

    def _parts(self, data: Data) -> Complex:
        if data in self._pairs:
            return Complex(*self._pairs[data])
        if data is self._control or np.dtype(data.dtype).kind != "c":
            return Complex.of(data)
        return Complex(self._copy(data, _real), self._copy(data, _imaginary))

    def _copy(self, data: Data, cast: Cast) -> Data:
        if (data, cast) not in self._copies:
            values = cast(_values(data))
            self._team.check()
            if isinstance(data, fem.Constant):
                copy = fem.Constant(data.ufl_domain(), values)
            else:
                # A part of a mixed Function has the array of the whole.
                vector = la.vector(data.x.index_map, data.x.block_size, values.dtype)
                copy = fem.Function(data.function_space, vector, data.name, values.dtype)
                copy.x.array[:] = values
            self._copies[data, cast] = copy
        return self._copies[data, cast]


def _values(data: Data) -> np.ndarray:
    return data.value if isinstance(data, fem.Constant) else data.x.array


def _real(values: np.ndarray) -> np.ndarray:
    return np.array(values.real, dtype=np.float64)


def _imaginary(values: np.ndarray) -> np.ndarray:
    return np.array(values.imag, dtype=np.float64)


def _complex(values: np.ndarray) -> np.ndarray:
    return np.array(values, dtype=np.complex128)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.array(np.nan_to_num(values, nan=np.nan, posinf=INFINITE, neginf=-INFINITE))
