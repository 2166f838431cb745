"""The one setting for which the estimates hold, recognised by its matrices."""

from math import pi

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.model import Sparse
from dolfinx_mcc.model.arrays import largest, selection


class OutsideSettingError(ValueError):
    """The theory does not cover a problem."""


def mesh_size(parts: Parts) -> float:
    """`h`, for parts that are intervals."""
    _require(np.count_nonzero(np.diff(parts.labels)) == parts.size - 1, "parts that are intervals")
    return float(parts.volumes.max())


def check_setting(source: Discretisation) -> Sparse:
    """Compare the assembled problem with closed forms, and return the mass matrix."""
    forms, admissible = source.discrete.forms, source.discrete.admissible
    is_scalar = source.dofs.is_scalar and source.sites.size == source.cells.size
    _require(is_scalar and not source.sites.is_real, "one scalar state and a scalar DG0 control")
    x, lengths, size = source.dofs.spaces[0].points[:, 0], source.cells.volumes, len(forms.source)
    (cell_dofs,) = forms.cell_dofs
    is_interval = source.mesh.geometry.dim == 1 and largest(x[[0, -1]] - [0, 1]) < 1e-14
    _require(is_interval and abs(lengths.sum() - 1) < 1e-12, "the interval (0, 1)")
    _require(size == len(lengths) + 1 and cell_dofs.shape[1] == 2, "a continuous P1 state")
    prescribed = np.concatenate([[0.0], np.full(size - 2, np.nan), [0.0]])
    _require(np.array_equal(forms.prescribed, prescribed, equal_nan=True), "u(0) = u(1) = 0")

    gather = selection(cell_dofs.ravel(), size)
    cell_mass = gather.T @ sp.kron(sp.diags_array(lengths), np.array([[2, 1], [1, 2]]) / 6)
    stiffness = (
        gather.T @ sp.kron(sp.diags_array(1 / lengths), np.array([[1, -1], [-1, 1]])) @ gather
    )
    mass = sp.csr_array(cell_mass @ gather)
    is_equation = _equal(forms.operator, stiffness, 1e-14) and _equal(
        forms.cell_coupling, cell_mass, 1e-12
    )
    _require(is_equation and not forms.control_coupling.nnz, "the equation −u'' + u·w = f")
    hessian = sp.block_diag([mass, sp.csr_array((size - 1, size - 1))])
    _require(
        _equal(forms.hessian, hessian, 1e-12) and not forms.linear[size:].any(), "J = ½‖u − u_d‖²"
    )
    is_constant = np.ptp(admissible.lower) == 0 and np.ptp(admissible.upper) == 0
    has_few_controls = max(-admissible.lower[0], admissible.upper[0]) < pi**2
    _require(is_constant and has_few_controls, "constant control bounds within ±π²")
    _require(admissible.is_box, "a control without further constraints")
    _require(not source.model.responses, "a problem without limits on the state or worst cases")
    return mass


def _equal(matrix: Sparse, expected: Sparse, tolerance: float) -> bool:
    if matrix.shape != expected.shape:
        return False
    return bool((abs(matrix - expected) - tolerance * abs(expected)).max() <= 0)


def _require(holds: bool | np.bool_, assumption: str) -> None:
    if not holds:
        raise OutsideSettingError(f"The a priori estimates hold only for {assumption}.")
