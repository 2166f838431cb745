"""What the methods of `Relaxation` return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dolfinx import fem

from dolfinx_mcc.fem.numbering.states import State

if TYPE_CHECKING:
    import cvxpy


@dataclass(frozen=True)
class TighteningReport:
    """What `Relaxation.tighten` did.

    Attributes:
        status: `"converged"`, `"round_limit"`, `"time_limit"` or `"interrupted"`.
        rounds: Passes over all bounds.
        sweeps: Updates of all bounds from one factorisation.
        linear_programs: LPs solved, on all ranks together.
        time: In seconds.
        width_before: The widest interval of a state at the start.
        width_after: The widest interval of a state at the end.
    """

    status: str
    rounds: int
    sweeps: int
    linear_programs: int
    time: float
    width_before: float
    width_after: float

    @property
    def converged(self) -> bool:
        """Whether the bounds are at their fixed point, to the tolerance."""
        return self.status == "converged"


@dataclass(frozen=True, eq=False)
class RelaxedSolution:
    """What `Relaxation.solve` found.

    Attributes:
        value: The relaxation's optimum, as a safe bound from below.
        lower_bound: A proved bound for the user's problem, or None if this kind gives none.
        status: `"optimal"`, `"infeasible"`, or `"inaccurate"` if `value` may be far too low.
        control: The relaxation's control, which need not be integer.
        state: The relaxation's state, which need not solve the state equation.
        solver: The solver whose multipliers gave the bound, or None if all failed.
        assumes_state_bounds: Whether the bounds rest on state bounds that the user gave.
    """

    value: float
    lower_bound: float | None
    status: str
    control: fem.Function
    state: State
    solver: str | None
    assumes_state_bounds: bool


@dataclass(frozen=True, eq=False)
class CvxpyRelaxation:
    """A relaxation as a CVXPY problem, with expressions to build further terms from.

    Attributes:
        problem: Its value is in the objective's own units.
        state: The values of all degrees of freedom, by state and DOLFINx's global index.
        control: One value for each part of the control's partition, and each component.
    """

    problem: "cvxpy.Problem"
    state: "cvxpy.Expression"
    control: "cvxpy.Expression"
