"""The a priori error estimates of Leyffer and Manns's section 3, for their model problem."""

from collections.abc import Sequence
from dataclasses import replace
from math import pi, sqrt
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_mcc.api.problem import ControlProblem, Field
from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.bounds.relaxed import objective_size, plan_solvers, solve_relaxation
from dolfinx_mcc.enclosures.first_bounds import prove_bounds
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.fem import arguments, export
from dolfinx_mcc.fem import statement as validation
from dolfinx_mcc.api.partition import Partition
from dolfinx_mcc.model import Box, Floats, Model, Sparse
from dolfinx_mcc.model.arrays import largest, selection
from dolfinx_mcc.runtime import Runtime

_tracking_bounds: WeakKeyDictionary[Model, float] = WeakKeyDictionary()


class OutsideSettingError(ValueError):
    """The theory does not cover a problem."""


class AprioriEstimates:
    """The constants for `−u'' + u·w = f` on (0, 1) with `u(0) = u(1) = 0` and `J = ½‖u − u_d‖²`.

    `u_h` is the state of the averaged equation `−u_h'' + (P_h u_h)(P_h w) = f`. The state must be
    P1, the control bounds constant and within ±π², and the control otherwise unconstrained.
    Norms without a subscript are in L². All methods are collective.

    Attributes:
        c_1: The coercivity constant of the state equation.
        c_2: That of the averaged equation.
        state_bound: A bound on `|u|` and `|u_h|` for all controls.
        lipschitz_state: `L_S`, for the map from `w` in L¹ to `u_h` in H¹₀.
        lipschitz_derivative: `L_S'`, for its derivative.
        kappa: `κ`, a bound on its second derivative.

    Raises:
        ValueError: If the problem is outside that setting, with the reason.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = arguments.instance("problem", problem, ControlProblem)
        with problem._team.guard():
            self._discrete = problem._current()[0]
            self._mass = _check_setting(problem)
        forms, admissible = self._discrete.forms, self._discrete.admissible
        self._lower, self._upper = float(admissible.lower[0]), float(admissible.upper[0])
        self._largest, width = max(-self._lower, self._upper), self._upper - self._lower
        # The discrete problem cannot tell f and u_d from their projections onto P1.
        factor = Factor(self._mass)
        self._source = factor.solve(forms.source)
        self._target = -factor.solve(forms.linear[: len(forms.source)])
        self._source_norm = source = self._norm(self._source)

        self.c_1 = 1 + min(self._lower, 0) / pi**2
        self.c_2 = c_2 = 1 - self._largest / pi**2
        self.state_bound = source / (2 * c_2)
        self.lipschitz_state = source / (4 * c_2**2)
        self.lipschitz_derivative = (
            width / (2 * c_2) * (self.lipschitz_state + source / (pi * c_2**2))
        )
        self.kappa = source / (2 * pi * c_2**3)

    def error_bound(self, w: Field, partition: Partition, *, order: float = 2) -> float:
        """A bound on `‖u − u_h‖` for one control: `C_2·h²`, or the estimate of order 1.5."""
        problem = self._problem
        with problem._team.guard():
            self._check_current()
            h, control = _mesh_size(problem, partition), problem._control_values("w", w)
            if np.any(control < self._lower) or np.any(control > self._upper):
                raise ValueError("w lies outside the control bounds, where the estimates hold.")
            variation = self._discrete.admissible.variation(control)
            if order == 1.5:
                rough = pi * sqrt((self._upper - self._lower) * variation) * h**1.5
                return (
                    (rough + pi**2 * self._largest * h**2)
                    * self._source_norm
                    / (self.c_1 * self.c_2)
                )
            if order != 2:
                raise ValueError(f"order must be 2 or 1.5, not {order!r}.")
            model = export.coarse_model(
                self._discrete, partition, partition._mean_of(problem._dofs)
            )
            means = export.control_means(self._discrete, partition) @ control
            state = Evaluation(model, means).state + model.origin
            products = (state[model.probes] * means)[partition._labels]
            residual = self._integral(np.abs(self._at_cell_ends(self._source) - products))
            return self._c_2(variation, residual) * h**2

    def c_quad(
        self,
        upper_bound: float,
        *,
        state_bounds: Sequence[Field] | None = None,
        tracking_bound: float | None = None,
    ) -> float:
        """The constant in `optimum ≥ m − c_quad·h²`, for an averaged relaxation's value `m`.

        With only the upper bound, this is the conservative constant. The others make it tight.

        Args:
            upper_bound: The objective of some admissible control.
            state_bounds: Nodal bounds on the states. By default `±state_bound`.
            tracking_bound: `j_0`, a lower bound on `J` at the optimum.
        """
        problem = self._problem
        with problem._team.guard():
            self._check_current()
            given = (-self.state_bound, self.state_bound) if state_bounds is None else state_bounds
            lower, upper = (
                problem._dof_values("state_bounds", b)
                for b in arguments.pair("state_bounds", given)
            )
            if tracking_bound is None:
                tracking_bound = self._discrete.forms.constant - self._norm(self._target) ** 2 / 2
            excess = arguments.number("upper_bound", upper_bound) - arguments.number(
                "tracking_bound", tracking_bound
            )
            return self._c_quad(
                excess, (lower, upper), (self._at_cell_ends(lower), self._at_cell_ends(upper))
            )

    def _c_quad(
        self, excess: float, nodal: tuple[Floats, Floats], means: tuple[Floats, Floats]
    ) -> float:
        if self._discrete.alpha == 0:
            raise OutsideSettingError(
                "c_quad needs alpha > 0, which bounds the optimum's total variation."
            )
        if excess < 0:
            raise ValueError("upper_bound lies below tracking_bound, so one of them is wrong.")
        # Both maxima are convex on each cell, so their interpolants lie above them.
        distance = np.maximum(*(np.abs(bound - self._target) for bound in nodal))
        source = self._at_cell_ends(self._source)
        residuals = [
            np.abs(source - mean * w) for mean in means for w in (self._lower, self._upper)
        ]
        residual = self._integral(np.maximum.reduce(residuals))
        return self._norm(distance) * self._c_2(excess / self._discrete.alpha, residual)

    def _c_2(self, variation: float, residual: float) -> float:
        terms = 4 * pi**2 * self._largest * self._source_norm + variation * residual
        terms += (self.c_1 + self._largest / pi) * variation * self._source_norm
        return terms / (4 * self.c_1 * self.c_2)

    def _check_current(self) -> None:
        if self._problem._current()[0] is not self._discrete:
            raise ValueError("The problem's data has changed. Create the AprioriEstimates anew.")

    def _norm(self, nodal: Floats) -> float:
        return sqrt(nodal @ self._mass @ nodal)

    @staticmethod
    def _at_cell_ends(nodal: Floats) -> Floats:
        return np.array([nodal[:-1], nodal[1:]])

    def _integral(self, at_cell_ends: Floats) -> float:
        return float(at_cell_ends.mean(axis=0) @ self._problem._cells.volumes)


def corrected_bound(
    problem: ControlProblem,
    partition: Partition,
    box: Box,
    value: float,
    control: fem.Function,
    runtime: Runtime,
) -> float | None:
    """`value − c_quad·h²` for an averaged relaxation, or None outside the theory's setting.

    The box is in the user's values.
    """
    try:
        estimates, h = AprioriEstimates(problem), _mesh_size(problem, partition)
    except OutsideSettingError:
        return None
    discrete, model = problem._current()
    if model.alpha == 0:
        return None
    # The estimate is for the continuous problem, whose optimum lies below the integer one.
    relaxed = np.clip(
        problem._control_values("control", control), model.admissible.lower, model.admissible.upper
    )
    excess = Evaluation(model, relaxed).value - _tracking_bound(model, runtime)
    lower, upper = box.state_lower, box.state_upper
    nodal = (discrete.all_dofs(lower), discrete.all_dofs(upper))
    means = (lower[model.num_dofs + partition._labels], upper[model.num_dofs + partition._labels])
    return runtime.team.agree(value - estimates._c_quad(excess, nodal, means) * h**2 * (1 + 1e-9))


def _tracking_bound(model: Model, runtime: Runtime) -> float:
    """A safe lower bound on `J` alone, from the exact relaxation."""
    if model not in _tracking_bounds:
        tracking, box = replace(model, alpha=0.0), prove_bounds(model, runtime)
        bound = -np.inf
        if box is not None:
            tightener = Tightener(tracking, box, runtime)
            tightener.by_sweeps()
            box, solvers = tightener.box, plan_solvers(model, None, runtime)
            size = objective_size(tracking, box, np.inf)
            bound = solve_relaxation(
                tracking, box, solvers, runtime.clock, objective_size=size
            ).bound
        _tracking_bounds[model] = bound
    return _tracking_bounds[model]


def _mesh_size(problem: ControlProblem, partition: Partition) -> float:
    validation.check_partition(partition, problem.mesh)
    _require(
        np.count_nonzero(np.diff(partition._labels)) == partition.num_parts - 1,
        "parts that are intervals",
    )
    return float(partition.volumes.max())


def _check_setting(problem: ControlProblem) -> Sparse:
    """Compare the assembled problem with closed forms, and return the mass matrix."""
    forms, admissible = problem._discrete.forms, problem._discrete.admissible
    x, lengths, size = problem._dofs.points[:, 0], problem._cells.volumes, len(forms.source)
    is_interval = problem.mesh.geometry.dim == 1 and largest(x[[0, -1]] - [0, 1]) < 1e-14
    _require(is_interval and abs(lengths.sum() - 1) < 1e-12, "the interval (0, 1)")
    _require(size == len(lengths) + 1 and forms.cell_dofs.shape[1] == 2, "a continuous P1 state")
    prescribed = np.concatenate([[0.0], np.full(size - 2, np.nan), [0.0]])
    _require(np.array_equal(forms.prescribed, prescribed, equal_nan=True), "u(0) = u(1) = 0")

    gather = selection(forms.cell_dofs.ravel(), size)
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
    is_small = max(-admissible.lower[0], admissible.upper[0]) < pi**2
    _require(is_constant and is_small, "constant control bounds within ±π²")
    _require(admissible.is_box, "a control without further constraints")
    return mass


def _equal(matrix: Sparse, expected: Sparse, tolerance: float) -> bool:
    return bool((abs(matrix - expected) - tolerance * abs(expected)).max() <= 0)


def _require(holds: bool | np.bool_, assumption: str) -> None:
    if not holds:
        raise OutsideSettingError(f"The a priori estimates hold only for {assumption}.")
