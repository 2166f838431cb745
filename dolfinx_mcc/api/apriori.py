"""The constants of the paper's a priori error estimates."""

from collections.abc import Sequence

from dolfinx_mcc.api.partition import Partition, parts_of
from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.sealed import Sealed
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import require_no_eigenvalue
from dolfinx_mcc.fem.arguments import Field
from dolfinx_mcc.theory.estimates import Estimates


class AprioriEstimates(Sealed):
    """The constants for `−u'' + u·w = f` on (0, 1) with `u(0) = u(1) = 0` and `J = ½‖u − u_d‖²`.

    `u_h` is the state of the averaged equation `−u_h'' + (P_h u_h)(P_h w) = f`. The state must be
    P1, the control bounds constant and within ±π², and the control otherwise unconstrained.
    Norms without a subscript are in L². All methods are collective.

    Attributes:
        c_1: The coercivity constant of the state equation.
        c_2: The coercivity constant of the averaged equation.
        state_bound: A bound on `|u|` and `|u_h|` for all controls.
        lipschitz_state: `L_S`, for the map from `w` in L¹ to `u_h` in H¹₀.
        lipschitz_derivative: `L_S'`, for its derivative.
        kappa: `κ`, a bound on its second derivative.

    Raises:
        ValueError: If the problem is outside that setting, with the reason.
    """

    c_1: float
    c_2: float
    state_bound: float
    lipschitz_state: float
    lipschitz_derivative: float
    kappa: float

    def __init__(self, problem: ControlProblem) -> None:
        require_no_eigenvalue(discretisation_of(problem), "AprioriEstimates")
        self._source = source = discretisation_of(problem)
        with source.team.guard():
            self._model = source.refresh()
            self._estimates = estimates = Estimates(source)
        self.c_1, self.c_2, self.kappa = estimates.c_1, estimates.c_2, estimates.kappa
        self.state_bound, self.lipschitz_state = estimates.state_bound, estimates.lipschitz_state
        self.lipschitz_derivative = estimates.lipschitz_derivative

    def error_bound(self, w: Field, partition: Partition, *, order: float = 2) -> float:
        """A bound on `‖u − u_h‖` for one control: `C_2·h²`, or the estimate of order 1.5."""
        source = self._source
        with source.team.guard():
            self._check_current()
            parts = parts_of(partition, source.mesh)
            return self._estimates.error_bound(source.control_values("w", w), parts, order)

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
        source, estimates = self._source, self._estimates
        with source.team.guard():
            self._check_current()
            given = (-self.state_bound, self.state_bound) if state_bounds is None else state_bounds
            lower, upper = (
                source.dofs.values("state_bounds", side)
                for side in arguments.pair("state_bounds", given)
            )
            least = estimates.least_tracking if tracking_bound is None else tracking_bound
            excess = arguments.number("upper_bound", upper_bound)
            excess -= arguments.number("tracking_bound", least)
            return estimates.c_quad(excess, (lower, upper))

    def _check_current(self) -> None:
        if self._source.refresh() is not self._model:
            raise ValueError("The problem's data has changed. Create the AprioriEstimates anew.")
