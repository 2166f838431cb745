"""Convex relaxations of a problem, and the tightening of their state bounds."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from dolfinx_mcc.api.problem import ControlProblem, Field
from dolfinx_mcc.api.progress import ProgressLine
from dolfinx_mcc.api.reports import CvxpyRelaxation, RelaxedSolution, TighteningReport
from dolfinx_mcc.backends import qp
from dolfinx_mcc.bounds.relaxed import (
    Relaxed,
    ScaledRelaxation,
    objective_size,
    plan_solvers,
    solve_relaxation,
)
from dolfinx_mcc.enclosures.first_bounds import complete_bounds, prove_bounds
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.fem import arguments, export
from dolfinx_mcc.fem import statement as validation
from dolfinx_mcc.api.partition import Partition
from dolfinx_mcc.files import storage
from dolfinx_mcc.model import Box, Model
from dolfinx_mcc.model.arrays import largest, selection
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.theory import estimates as apriori

_KINDS = ("exact", "pointwise", "averaged", "coarse")


class Relaxation:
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
    _assumes: bool
    _solution: RelaxedSolution | None

    def __init__(
        self,
        problem: ControlProblem,
        kind: str = "exact",
        *,
        partition: Partition | None = None,
        state_bounds: Sequence[Field] | None = None,
    ) -> None:
        self._problem = arguments.instance("problem", problem, ControlProblem)
        self._team, self._given = problem._team, state_bounds
        runtime = problem._runtime()
        with runtime.running_to_the_end():
            self._kind = arguments.choice("kind", kind, _KINDS)
            self._is_nodal = kind in ("exact", "pointwise")
            if partition is not None:
                validation.check_partition(partition, problem.mesh)
                if self._is_nodal:
                    raise ValueError(
                        f"The kind {kind!r} takes no partition. For a coarser control, give the "
                        "partition to ControlProblem."
                    )
            self._partition = partition or problem.partition
            self._build(runtime)

    @property
    def state_bounds(self) -> tuple[fem.Function, fem.Function]:
        """Lower and upper bounds: on the nodes, or in DG0 on the means for the averaged kinds."""
        runtime = self._problem._runtime()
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
            method: `"lp"` solves one LP for each bound in each round. `"auto"` reaches the same
                bounds with far fewer.
            order: For `"lp"`. With `"sequential"`, each LP uses all bounds found before it. With
                `"parallel"`, the ranks share the LPs of a round, which all use the bounds of its
                start. By default, sequential on one rank and parallel on more.
            tolerance: Stop when a round moves no bound by more than this fraction of the largest.
            max_rounds: The most passes over all bounds.
            time_limit: In seconds.
        """
        with self._team.guard():
            runtime = self._problem._runtime(arguments.limit("time_limit", time_limit))
            arguments.choice("method", method, ("auto", "lp"))
            if order is not None and method != "lp":
                raise ValueError("order applies only to method='lp'.")
            order = order or ("parallel" if self._team.size > 1 else "sequential")
            arguments.choice("order", order, ("sequential", "parallel"))
            tolerance = arguments.number("tolerance", tolerance, least=1e-12)
            rounds = None if max_rounds is None else arguments.count("max_rounds", max_rounds)

        with runtime.running(), ProgressLine(self._team) as progress:
            self._refresh(runtime.without_time_limit())
            before = self._box
            tightener = Tightener(self._model, before, runtime, tolerance, rounds, progress.show)
            if method == "lp":
                converged = tightener.by_lp(parallel=order == "parallel")
            else:
                converged = tightener.by_all_means()
            if tightener.box.is_empty and self._model.admissible.is_box:
                raise ValueError("state_bounds exclude every state. Widen them, or leave them out.")
            if not tightener.box.is_empty:
                self._box = tightener.box
            status = "converged" if converged else runtime.stop_reason() or "round_limit"
            work, time = tightener.work, self._team.agree(runtime.clock.elapsed)
            widths = (largest(box.state_width[self._model.probes]) for box in (before, self._box))
            return TighteningReport(
                status, work.rounds, work.sweeps, work.linear_programs, time, *widths
            )

    def solve(self, *, solver: str | None = None, max_iterations: int = 100) -> RelaxedSolution:
        """Solve the QP with the current bounds.

        Args:
            solver: The one to try first: `"piqp"`, `"clarabel"`, or any that CVXPY knows.
            max_iterations: Of PIQP and Clarabel. Too few give a bound that is weak but valid.
        """
        runtime = self._problem._runtime()
        with runtime.running_to_the_end():
            iterations = arguments.count("max_iterations", max_iterations, least=1)
            self._refresh(runtime)
            model, solvers = self._model, plan_solvers(self._model, solver, runtime)
            if not self._is_nodal:
                self._box = complete_bounds(model, self._box, runtime) or self._box
            relaxed = self._team.on_first(lambda: self._solve(solvers, iterations, runtime))

            cells = self._partition if self._kind == "coarse" else self._problem.partition
            control = cells.function(relaxed.control[: cells.num_parts])
            lower_bound = relaxed.bound if self._kind == "exact" else None
            if not self._is_nodal:
                box = self._box.shifted(model.origin)
                lower_bound = apriori.corrected_bound(
                    self._problem, self._partition, box, relaxed.bound, control, runtime
                )
            status = "optimal" if relaxed.converged else "inaccurate"
            self._solved_box = self._box
            self._solution = RelaxedSolution(
                relaxed.bound,
                lower_bound,
                "infeasible" if relaxed.bound == np.inf else status,
                control,
                self._problem._state_function(self._discrete, relaxed.state),
                relaxed.solver,
                self._assumes,
            )
            return self._solution

    def to_cvxpy(self) -> CvxpyRelaxation:
        """The QP with the current bounds. The value that CVXPY reports for it is no safe bound."""
        import cvxpy

        runtime = self._problem._runtime()
        with runtime.running_to_the_end():
            self._refresh(runtime)
        model, discrete = self._model, self._discrete
        scaled = ScaledRelaxation(model, self._box, 1.0)
        program = scaled.program
        problem, variable = qp.to_cvxpy(
            program.scaled(1 / scaled.objective_scale, np.ones(len(program.row_lower)))
        )
        point = scaled.matrix @ variable + scaled.shift
        extend = selection(discrete.free, len(discrete.lifting)).T
        state = (
            cvxpy.Constant(extend) @ (point[: model.num_dofs] + discrete.origin) + discrete.lifting
        )
        cells = self._partition if self._kind == "coarse" else self._problem.partition
        control = point[scaled.mccormick.controls[: cells.num_parts]]
        return CvxpyRelaxation(problem, state[self._problem._dofs.of_global], control)

    def save_bounds(self, path: storage.PathLike) -> None:
        """Write the current state bounds to a file."""
        runtime = self._problem._runtime()
        with runtime.running_to_the_end():
            self._refresh(runtime)
            header = {"relaxation": self._kind, "assumes_state_bounds": self._assumes}
            arrays = storage.pack_box("box", self._box, self._model.origin)
            storage.save(self._team, path, "bounds", self._subject, header, arrays)

    def load_bounds(self, path: storage.PathLike) -> None:
        """Tighten the state bounds to those in a file that was saved for the same relaxation."""
        runtime = self._problem._runtime()
        with runtime.running_to_the_end():
            self._refresh(runtime)
            header, arrays = storage.load(self._team, path, "bounds", self._subject)
            box = storage.unpack_box("box", arrays, self._model.origin) or self._box
            self._box = self._box.with_states(slice(None), box.state_lower, box.state_upper)
            self._assumes |= header["assumes_state_bounds"]

    def _current_solution(self) -> RelaxedSolution:
        """The solution for the current bounds, solved only if need be."""
        self._refresh(self._problem._runtime())
        if self._solution is None or self._solved_box is not self._box:
            return self.solve()
        return self._solution

    def _refresh(self, runtime: Runtime) -> None:
        is_stale = self._problem._current()[0] is not self._discrete
        if not is_stale and self._given is not None:
            now, before = self._assumed_box(self._discrete, self._model, self._given), self._assumed
            is_stale = not (now.holds_states_of(before) and before.holds_states_of(now))
        if is_stale:
            self._build(runtime)

    def _build(self, runtime: Runtime) -> None:
        problem = self._problem
        discrete, model = problem._current()
        if not model.admissible.is_finite:
            raise ValueError(
                "A Relaxation bounds the states of all controls, so it needs finite bounds. "
                "Give some, or call solve(problem), which bounds the control by the objective."
            )
        build: Callable[[export.Discrete], Model] = export.exact_model
        if self._kind == "pointwise":
            cells = Partition(problem._cells, np.arange(problem._cells.size))
            build = partial(export.pointwise_model, cell_means=cells._mean_of(problem._dofs))
        elif not self._is_nodal:
            build = partial(
                export.coarse_model if self._kind == "coarse" else export.averaged_model,
                partition=self._partition,
                means=self._partition._mean_of(problem._dofs),
            )
        labels = np.zeros(0) if self._is_nodal else self._partition._labels
        subject = storage.Subject(
            discrete, model, build, np.append(labels, _KINDS.index(self._kind))
        )
        model = model if self._kind == "exact" else build(discrete)

        assumed = None if self._given is None else self._assumed_box(discrete, model, self._given)
        if assumed is None:
            box = prove_bounds(model, runtime)
        else:
            checker, admissible = Incumbent(model, assumed), model.admissible
            for control in (admissible.lower, admissible.centre, admissible.upper):
                checker.offer(control)
            box = complete_bounds(model, assumed, runtime)
        if box is None:
            raise ValueError(
                "No bounds on all states can be proved: the control bounds may admit a singular "
                "operator. Narrow them, or pass state_bounds, or call solve(problem), which can "
                "bound the state by the objective."
            )
        self._discrete, self._model, self._first_box, self._box = discrete, model, box, box
        self._subject = subject
        self._assumed, self._assumes = assumed or box, assumed is not None
        self._solution = None

    def _assumed_box(self, discrete: export.Discrete, model: Model, given: Sequence[Field]) -> Box:
        if self._is_nodal:
            return self._problem._assumed_box(discrete, model, given)
        lower, upper = (
            self._problem._cell_values("state_bounds", side)
            for side in arguments.pair("state_bounds", given)
        )
        lower, upper = -self._partition._maxima(-lower), self._partition._maxima(upper)
        return validation.assumed_box(model, lower, upper)

    def _functions(self, box: Box) -> tuple[fem.Function, fem.Function]:
        box = box.shifted(self._model.origin)
        if self._is_nodal:
            return self._problem._bound_functions(self._discrete, box)
        lower, upper = (
            self._partition.function(b[self._model.probes])
            for b in (box.state_lower, box.state_upper)
        )
        lower.name, upper.name = "u_lower", "u_upper"
        return lower, upper

    def _solve(self, solvers: list[str], max_iterations: int, runtime: Runtime) -> Relaxed:
        """Solve, and solve again if the optimum turns out far smaller than it was scaled for."""
        model, box = self._model, self._box
        size, best = objective_size(model, box, np.inf), None
        for _ in range(3):
            found = solve_relaxation(
                model,
                box,
                solvers,
                runtime.clock,
                objective_size=size,
                accuracy=1e-10,
                max_iterations=max_iterations,
            )
            best = found if best is None or found.bound > best.bound else best
            previous, size = (
                size,
                objective_size(model, box, model.value(found.state, found.control)),
            )
            if not found.converged or found.bound == np.inf or size > 1e-2 * previous:
                break
        assert best is not None
        return best
