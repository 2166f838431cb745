"""Readings at points, as a term of the objective and as a way to look at a Function."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import extract_coefficients

from dolfinx_mcc.api.objective import Objective
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.sensors import Field, Sensors
from dolfinx_mcc.fem.stating.quantities import Measured
from dolfinx_mcc.runtime import Team


class Readings(Objective, Measured):
    """The misfit `½ Σ weights·|field(points) − values|²`, to be `J` or to be added to it.

    Every call on the problem uses the current `values` and `weights`. All ranks give all points.

    Args:
        field: A state, or a combination of components of states, such as `u[0]`.
        points: A row of coordinates for each. They may lie anywhere in the mesh.
        values: For each point, a value in the shape of the field. It may be complex if that is.
        weights: A number, or one for each point or for each entry of `values`.
    """

    _changeable = "values", "weights"

    def __init__(
        self,
        field: ufl.core.expr.Expr,
        points: ArrayLike,
        values: ArrayLike,
        *,
        weights: ArrayLike = 1.0,
    ) -> None:
        Measured.__init__(self, field, points, values, weights)
        Objective.__init__(self, ufl.Form([]), ((1.0, self),))


def read_at(field: ufl.core.expr.Expr, points: ArrayLike) -> np.ndarray:
    """The values at some points of a Function, or of a combination of components. Collective."""
    functions = extract_coefficients(field) if isinstance(field, ufl.core.expr.Expr) else [field]
    mesh = arguments.instance(
        "field", next(iter(functions), None), fem.Function
    ).function_space.mesh
    with Team(mesh.comm).guard():
        for function in functions:
            arguments.function_on("field", function, mesh)
        combination = Field(field)
        values = combination.read(Sensors(Cells(mesh), points), {}).reshape(-1, *combination.shape)
        is_complex = values.imag.any() or np.iscomplexobj(functions[0].x.array)
        return values if is_complex else values.real
