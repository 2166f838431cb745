"""A lower bound for the equation itself, and not for its discretisation on one mesh."""

import warnings
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.sealed import Sealed
from dolfinx_mcc.continuum.course import Course, lagrangian_of
from dolfinx_mcc.continuum.lagrangian import Lagrangian
from dolfinx_mcc.continuum.problem import Problem
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import require_no_eigenvalue

_NOT_CONVEX = (
    "No bound on the equation itself was found, since no multipliers made the objective convex in "
    "the state. Some control within the bounds may make the equation singular, or nearly so. "
    "Narrow the bounds, or hold the state on more of the boundary."
)


@dataclass(frozen=True, eq=False)
class ContinuumSolution:
    """What `ContinuumRelaxation.solve` found.

    Attributes:
        lower_bound: For the exact state of every measurable control within the bounds and limits.
        status: `"optimal"` if the tolerance seems to be met. Otherwise `"time_limit"`,
            `"memory_limit"`, `"degree_limit"`, `"precision_limit"`, `"interrupted"`,
            `"infeasible"` or `"no_bound"`.
        is_rigorous: Whether all data is polynomial on affine cells. If not, the bound rests on the
            estimate `data_error`.
        data_error: What has been subtracted for integrating other data.
        discretisation_loss: An estimate of what higher degrees would add to the bound. It is
            infinite until two degrees are done. The rest of a gap lies in the relaxation or the
            design, but for `solver_loss`.
        solver_loss: An estimate of what a smaller tolerance or more time would add at this degree.
        degree: That of the multipliers which gave the bound.
        bounds: The bound of each degree.
        uses: Has `"sign"` if the maximum principle went in, and `"determinant"` if that did.
        control: The relaxation's mean control on each cell.
        time: In seconds.
    """

    lower_bound: float
    status: str
    is_rigorous: bool
    data_error: float
    discretisation_loss: float
    solver_loss: float
    degree: int
    bounds: dict[int, float]
    uses: tuple[str, ...]
    control: fem.Function
    time: float

    def __repr__(self) -> str:
        kind = "rigorous" if self.is_rigorous else f"less {self.data_error:.2g} for the data"
        return (
            f"<ContinuumSolution {self.status}: lower bound {self.lower_bound:.8g} ({kind}), "
            f"degree {self.degree}, discretisation loss {self.discretisation_loss:.2g}>"
        )


class ContinuumRelaxation(Sealed):
    """A bound for the exact solution of the equation, and for a control of any shape.

    It takes one scalar elliptic equation with any objective and limits that are integrals, and the
    energies of conduction and elasticity. It ignores a partition and a smallest feature.

    Args:
        problem: What to relax. Each `solve` uses its current data.

    Raises:
        ValueError: For any other problem, with the term and the nearest thing that works.
    """

    def __init__(self, problem: ControlProblem) -> None:
        require_no_eigenvalue(discretisation_of(problem), "ContinuumRelaxation")
        self._source = discretisation_of(problem)
        with self._source.team.guard():
            self._lagrangian()

    def solve(
        self, *, tolerance: float = 1e-3, time_limit: float | None = None
    ) -> ContinuumSolution:
        """Raise the degree of the multipliers on the problem's mesh. Collective.

        The bound is valid wherever this stops, also at Ctrl-C.

        Args:
            tolerance: Stop when higher degrees seem to add less than this fraction of the bound.
            time_limit: In seconds.
        """
        source = self._source
        with source.team.guard():
            runtime = source.runtime(arguments.limit("time_limit", time_limit))
            tolerance = arguments.number("tolerance", tolerance, least=0)
        with runtime.running():
            course = Course(lagrangian := self._lagrangian(), tolerance, runtime)
            if (status := course.run()) == "no_bound":
                warnings.warn(_NOT_CONVEX, stacklevel=2)
            return ContinuumSolution(
                course.best.bound,
                status,
                course.best.is_rigorous,
                course.best.data_error,
                course.discretisation_loss,
                course.solver_loss,
                course.level,
                course.bounds,
                tuple(dict.fromkeys(lagrangian.uses)),
                source.sites.function(source.cells.gather_by_cell(course.control), "w"),
                source.team.agree(runtime.clock.elapsed),
            )

    @np.errstate(all="ignore")
    def _lagrangian(self) -> Lagrangian:
        return lagrangian_of(Problem(*self._source.without_mesh()))
