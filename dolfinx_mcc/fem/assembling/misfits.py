"""The part of an objective that compares states with readings at points."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.sensors import Field, Sensors
from dolfinx_mcc.fem.numbering.states import States
from dolfinx_mcc.fem.stating.quantities import Measured
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries, scale_rows


class Misfits:
    """`½ Σ weights·|readings − values|²` over several sets of readings. All methods are collective.

    Args:
        given: Each set, after a factor.
        states: The problem's.
        dofs: The numbering of the states.
        cells: The mesh's cells.

    Attributes:
        data: The values, and in a second row the weights. Any imaginary parts follow the real ones.
    """

    def __init__(
        self,
        given: Sequence[tuple[float, Measured]],
        states: Sequence[fem.Function],
        dofs: States,
        cells: Cells,
    ) -> None:
        places = {state: index * len(dofs.units) for index, state in enumerate(states)}
        self._sets, self._dofs, blocks, count = [], dofs, [], 0
        for factor, measured in given:
            cells.team.check()
            field, sensors = Field(measured.field), Sensors(cells, measured.points)
            if not places.keys() >= set(field.functions):
                raise ValueError(
                    "Readings must be of the state u alone. For a part of it, write u[0] or use "
                    "ufl.split(u)."
                )
            for state, part, factors in field.terms:
                matrix = sensors.matrix(dofs.spaces[places[state]], part)
                for place, mixing in enumerate(factors[: len(dofs.units)], places[state]):
                    block = sp.kron(sp.eye_array(sensors.size), mixing.T, format="csr") @ matrix
                    blocks.append(entries_of(block, count, dofs.starts[place]))
            self._sets.append((factor, measured, field, sensors))
            count += sensors.size * int(np.prod(field.shape))
        groups = [
            (rows + k * count, columns, part)
            for rows, columns, entries in blocks
            for k, part in enumerate(dofs.parts([entries]))
        ]
        shape = count * len(dofs.units), dofs.size
        self._matrix = from_entries(shape, *groups) if groups else sp.csr_array(shape)
        self._matrix.eliminate_zeros()
        self._team, self.data = cells.team, np.zeros((2, 0))

    def refresh(self) -> None:
        """Take the user's present values and weights into `data`."""
        values, weights = [], []
        for factor, measured, field, sensors in self._sets:
            shape = (sensors.size, *field.shape)
            may_be_complex = np.iscomplexobj(field.functions[0].x.array)
            values.append(_per_reading("values", measured.values, shape, may_be_complex))
            weights.append(factor * _per_reading("weights", measured.weights, shape, False))
        if self._sets:
            data = self._in_parts(values), np.concatenate(weights * len(self._dofs.units))
            self.data = self._team.agree(np.array(data))

    def value(self, stand_ins: dict[fem.Function, fem.Function]) -> float:
        """The misfit of some Functions, by DOLFINx's evaluation and not by the matrix."""
        readings = [field.read(sensors, stand_ins).ravel() for _, _, field, sensors in self._sets]
        values, weights = self.data
        return float(weights @ (self._in_parts(readings) - values) ** 2) / 2

    def gradient(self, state: Floats) -> Floats:
        """The gradient in all degrees of freedom."""
        values, weights = self.data
        return (weights * (self._matrix @ state - values)) @ self._matrix

    def hessian(self) -> Sparse:
        """The Hessian in all degrees of freedom."""
        return sp.csr_array(self._matrix.T @ scale_rows(self._matrix, self.data[1]))

    def _in_parts(self, arrays: list[np.ndarray]) -> Floats:
        return np.concatenate(self._dofs.parts([np.concatenate([[], *arrays])]))


def _per_reading(
    name: str, given: ArrayLike, shape: tuple[int, ...], may_be_complex: bool
) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" + "c" * may_be_complex or values.shape not in (
        (),
        shape[:1],
        shape,
    ):
        raise ValueError(
            f"The {name} of Readings must be a real number, or an array of the shape {shape}."
        )
    if not np.all(np.isfinite(values)):
        raise ValueError(f"The {name} of Readings must be finite, but have NaN or infinite values.")
    return 1.0 * np.broadcast_to(values.T, shape[::-1]).T.ravel()
