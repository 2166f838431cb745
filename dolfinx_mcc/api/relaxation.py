"""Convex relaxations of a problem, and the tightening of their state bounds."""

from collections.abc import Sequence

import numpy as np

from dolfinx_mcc.api.partition import Partition, parts_of
from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.progress import ProgressLine
from dolfinx_mcc.api.reports import CvxpyRelaxation, RelaxedSolution, TighteningReport
from dolfinx_mcc.api.sealed import Sealed
from dolfinx_mcc.backends import qp
from dolfinx_mcc.bounds.relaxed import ScaledRelaxation, plan_solvers, solve_accurately
from dolfinx_mcc.enclosures.first_bounds import complete_bounds, prove_bounds
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import require_no_eigenvalue
from dolfinx_mcc.fem.arguments import Field
from dolfinx_mcc.fem.functions import assumed_box, bound_functions, state_function
from dolfinx_mcc.fem.modelling.kinds import Kind
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.files import storage
from dolfinx_mcc.files.signature import Subject
from dolfinx_mcc.model import Box
from dolfinx_mcc.model.arrays import scale_rows, selection
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.theory.correction import corrected_bound


class Relaxation(Sealed):
    """A convex QP in which each product `u·w` is replaced by its McCormick envelope.

    If the problem's data or the given state bounds change, the next call starts again from
    untightened bounds. All calls are collective, and so is reading `state_bounds`.

    Args:
        problem: What to relax.
        kind: `"exact"` has a product for each control cell and each degree of freedom that it
            touches, and bounds the discrete problem. The others are Leyffer and Manns's:
            `"pointwise"` is (McC), `"averaged"` is (McC_h), and `"coarse"` is (McC_hh).
        partition: Where `"averaged"` and `"coarse"` average. By default, the control's cells.
        state_bounds: Numbers or Functions that are assumed to enclose all states. By default
            the package proves its own.
    """

    _box: Box
    _assumed: Box | None
    _assumes: bool
    _solution: RelaxedSolution | None

    def __init__(
        self,
        problem: ControlProblem,
        kind: str = "exact",
        *,
        partition: Partition | None = None,
        state_bounds: Sequence[Field | Sequence[Field]] | None = None,
    ) -> None:
        require_no_eigenvalue(discretisation_of(problem), "Relaxation")
        self._source = source = discretisation_of(problem)
        self._team, self._given = source.team, state_bounds
        runtime = source.runtime()
        with runtime.running_to_the_end():
            parts = None if partition is None else parts_of(partition, source.mesh)
            source.refresh()
            self._kind = Kind(source, kind, parts)
            self._build(runtime)

    @property
    def state_bounds(self) -> tuple[State, State]:
        """Lower and upper bounds: on the nodes, or in DG0 on the means for the averaged kinds."""
        runtime = self._source.runtime()
        with runtime.running_to_the_end():
            self._refresh(runtime)
            return self._functions(self._box)

    def tighten(
        self,
        method: str = "auto",
        *,
        order: str | None = None,
        tolerance: float = 1e-6,
        max_rounds: int | None = None,
        time_limit: float | None = None,
    ) -> TighteningReport:
        """Shrink the state bounds in place. They are valid wherever this stops, also at Ctrl-C.

        Args:
            method: `"lp"` solves one LP for each bound in each round. `"rounds"` gives the bounds
                of its parallel order, round for round, by solving the LPs together. `"auto"`
                reaches the same fixed point in far fewer rounds.
            order: For `"lp"`. With `"sequential"`, each LP uses all bounds found before it. With
                `"parallel"`, the ranks share the LPs of a round, which all use the bounds of its
                start. By default, sequential on one rank and parallel on more.
            tolerance: Stop when a round moves no bound by more than this fraction of the largest.
            max_rounds: The most passes over all bounds.
            time_limit: In seconds.
        """
        with self._team.guard():
            runtime = self._source.runtime(arguments.limit("time_limit", time_limit))
            arguments.choice("method", method, ("auto", "rounds", "lp"))
            if order is not None and method != "lp":
                raise ValueError("order applies only to method='lp'.")
            order = order or ("parallel" if self._team.size > 1 else "sequential")
            arguments.choice("order", order, ("sequential", "parallel"))
            tolerance = arguments.number("tolerance", tolerance, least=1e-12)
            rounds = None if max_rounds is None else arguments.count("max_rounds", max_rounds)

        with runtime.running(), ProgressLine(self._team) as progress:
            self._refresh(runtime.without_time_limit())
            runtime.clock.begin(self._source.solve_cost)
            before = self._box
            tightener = Tightener(self._model, before, runtime, tolerance, rounds, progress.show)
            if method == "lp":
                converged = tightener.by_lp(parallel=order == "parallel")
            elif method == "rounds":
                converged = tightener.by_rounds()
            else:
                converged = tightener.by_all_means()
            if tightener.box.is_empty and self._model.admissible.is_box:
                raise ValueError("state_bounds exclude every state. Widen them, or leave them out.")
            if not tightener.box.is_empty:
                self._box = tightener.box
            status = "converged" if converged else runtime.stop_reason() or "round_limit"
            work, time = tightener.work, self._team.agree(runtime.clock.elapsed)
            widths = (self._model.widest_interval(box) for box in (before, self._box))
            return TighteningReport(
                status, work.rounds, work.sweeps, work.linear_programs, time, *widths
            )

    def solve(self, *, solver: str | None = None, max_iterations: int = 100) -> RelaxedSolution:
        """Solve the QP with the current bounds.

        Args:
            solver: The one to try first: `"piqp"`, `"clarabel"`, or any that CVXPY knows.
            max_iterations: The iteration limit of PIQP and Clarabel. Too few give a bound that is
                weak but valid.
        """
        runtime = self._source.runtime()
        with runtime.running_to_the_end():
            iterations = arguments.count("max_iterations", max_iterations, least=1)
            self._refresh(runtime)
            model, solvers = self._model, plan_solvers(self._model, solver, runtime)
            kind, source = self._kind, self._source
            if kind.means:
                self._box = complete_bounds(model, self._box, runtime) or self._box
            relaxed = runtime.lead(
                lambda: solve_accurately(model, self._box, solvers, runtime.clock, iterations)
            )
            stated = model.frame.stated_control(relaxed.control)
            control = kind.controls.function(stated[: kind.controls.size])
            lower_bound = relaxed.bound if kind.name == "exact" else None
            if kind.means:
                box, values = model.frame.stated_box(self._box), source.control_values("w", control)
                lower_bound = corrected_bound(
                    source, kind.means, box, relaxed.bound, values, runtime
                )
            status = "optimal" if relaxed.converged else "inaccurate"
            self._solved_box = self._box
            self._solution = RelaxedSolution(
                relaxed.bound,
                lower_bound,
                "infeasible" if relaxed.bound == np.inf else status,
                control,
                state_function(source, model, relaxed.state),
                relaxed.solver,
                self._assumes,
            )
            return self._solution

    def to_cvxpy(self) -> CvxpyRelaxation:
        """The QP with the current bounds. The value that CVXPY reports for it is no safe bound."""
        import cvxpy

        runtime = self._source.runtime()
        with runtime.running_to_the_end():
            self._refresh(runtime)
            embedding = self._source.dofs.embedding()
        model, discrete = self._model, self._source.discrete
        scaled = ScaledRelaxation(model, self._box, 1.0)
        program = scaled.program
        problem, variable = qp.to_cvxpy(
            program.scaled(1 / scaled.objective_scale, np.ones(len(program.row_lower)))
        )
        point = scaled.matrix @ variable + scaled.shift
        units = np.broadcast_to(model.frame.unit, model.num_states)[: model.num_dofs]
        extend = scale_rows(selection(discrete.free, len(discrete.lifting)), units).T
        state = cvxpy.Constant(extend) @ point[: model.num_dofs] + discrete.all_dofs(
            discrete.origin
        )
        control = point[scaled.mccormick.controls[: self._kind.controls.size]]
        control = control + model.frame.control_origin
        return CvxpyRelaxation(problem, cvxpy.Constant(embedding) @ state, control)

    def save_bounds(self, path: storage.PathLike) -> None:
        """Write the current state bounds to a file."""
        runtime = self._source.runtime()
        with runtime.running_to_the_end():
            self._refresh(runtime)
            header = {"relaxation": self._kind.name, "assumes_state_bounds": self._assumes}
            arrays = storage.pack_box("box", self._box, self._model.frame)
            storage.save(self._team, path, "bounds", self._subject, header, arrays)

    def load_bounds(self, path: storage.PathLike) -> None:
        """Tighten the state bounds to those in a file that was saved for the same relaxation."""
        runtime = self._source.runtime()
        with runtime.running_to_the_end():
            self._refresh(runtime)
            header, arrays = storage.load(self._team, path, self._subject, "bounds")
            box = storage.unpack_box("box", arrays, self._model.frame) or self._box
            self._box = self._box.with_states(slice(None), box.state_lower, box.state_upper)
            self._assumes |= header["assumes_state_bounds"]

    def _current_solution(self) -> RelaxedSolution:
        """The solution for the current bounds, solved only if need be."""
        self._refresh(self._source.runtime())
        if self._solution is None or self._solved_box is not self._box:
            return self.solve()
        return self._solution

    def _first_bounds(self) -> tuple[State, State] | None:
        """The bounds before tightening, if they have moved since."""
        has_moved = self._box.gain_over(self._first_box, self._model.probes)
        return self._functions(self._first_box) if has_moved else None

    def _refresh(self, runtime: Runtime) -> None:
        is_stale = self._source.refresh() is not self._subject.model
        if not is_stale and self._assumed:
            now = assumed_box(self._source, self._model, self._given, self._kind.means)
            is_stale = not (
                now.holds_states_of(self._assumed) and self._assumed.holds_states_of(now)
            )
        if is_stale:
            self._build(runtime)

    def _build(self, runtime: Runtime) -> None:
        source, kind, assumed = self._source, self._kind, None
        if not source.refresh().admissible.is_finite:
            raise ValueError(
                "A Relaxation bounds the states of all controls, so it needs finite bounds. "
                "Give some, or call solve(problem), which bounds the control by the objective."
            )
        model = kind.model()
        if not model.objective.is_convex:
            raise ValueError(
                "A Relaxation is a convex QP, and J is not convex in u and w. Use solve(problem) "
                "or SemidefiniteRelaxation, which take it."
            )
        if self._given is None:
            box = prove_bounds(model, runtime)
        else:
            assumed = assumed_box(source, model, self._given, kind.means)
            checker, admissible = Incumbent(model, assumed), model.admissible
            for control in (admissible.lower, admissible.centre, admissible.upper):
                checker.offer(control)
            box = complete_bounds(model, assumed, runtime)
        if box is None:
            raise ValueError(
                "No bounds on all states can be proved: the control bounds may admit a singular "
                "operator. Narrow them, or pass state_bounds, or use solve(problem) or "
                "SemidefiniteRelaxation, which need none."
            )
        self._subject = Subject(
            source.discrete, source.model, kind.build, kind.identity, source.former_features
        )
        self._model, self._first_box, self._box, self._solution = model, box, box, None
        self._assumed, self._assumes = assumed, assumed is not None

    def _functions(self, box: Box) -> tuple[State, State]:
        return bound_functions(self._source, self._model.frame.stated_box(box), self._kind.means)
