"""A check of a result that shares no matrix with the solver."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_mcc.api.problem import ControlProblem
from dolfinx_mcc.api.result import Result
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.assembly import scalar
from dolfinx_mcc.fem.cells import CURVED_DEGREE
from dolfinx_mcc.fem.integrals import as_given, self_contained
from dolfinx_mcc.model import AdmissibleSet, Floats
from dolfinx_mcc.model.arrays import EPSILON, largest
from dolfinx_mcc.search.incumbent import Design


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if nothing failed.

    Attributes:
        failures: A sentence for each claim of the result that was refuted.
        upper_bound: The objective of the result's control, recomputed.
        best_sample: The least objective among the other controls tried.
        num_samples: How many of those were admissible and had a state.
    """

    failures: tuple[str, ...]
    upper_bound: float
    best_sample: float
    num_samples: int

    def __bool__(self) -> bool:
        return not self.failures


def verify(
    problem: ControlProblem, result: Result, *, samples: int = 50, seed: int = 0
) -> Verification:
    """Test a result with plain DOLFINx assembly and PETSc solves. Collective.

    It recomputes the state and the upper bound, checks that the control is admissible and that
    the gap bears out the status, and tries random and perturbed controls against the lower bound.
    That can refute a lower bound, but it cannot prove one.
    """
    team = arguments.instance("problem", problem, ControlProblem)._team
    with team.guard():
        arguments.instance("result", result, Result)
        count = arguments.count("samples", samples)
        generator = np.random.default_rng(arguments.count("seed", seed))
        model = problem._current()[1]
        plain, failures = _PlainProblem(problem), []
        upper, control, design, tolerance = np.inf, None, None, 0.0
        if result.control is not None and result.state is not None:
            control = problem._control_values("The result's control", result.control)
            on_cells = problem._cell_values("The result's control", result.control)
            if not np.array_equal(on_cells, control[problem.partition._labels]):
                failures.append("The control is not constant on the parts of the partition.")
            upper = plain.objective(control)
            if reason := model.admissible.violation(control) or plain.violation():
                failures.append(f"The control is not admissible: {reason}.")
            state = problem._dof_values("The result's state", result.state)
            state_tolerance = 1e-6 * np.ptp(state) + 1e-13 * largest(state)
            if evaluation := evaluate(model, control):
                design = Design.of(evaluation)
                tolerance = 1e-8 * abs(result.upper_bound) + 32 * evaluation.value_error
                tolerance += 16 * plain.noise()
                state_tolerance += 32 * largest(evaluation.state_error)
            if not abs(upper - result.upper_bound) <= tolerance:
                failures.append(
                    f"The control's objective is {upper:.10g}, not {result.upper_bound:.10g}."
                )
            if not largest(problem._dofs.values(plain.state) - state) <= state_tolerance:
                failures.append("The state does not solve the state equation for the control.")
        if reason := _false_status(result, design):
            failures.append(f"The status is {result.status!r}, but {reason}.")

        tried = (
            c
            for c in _samples(model.admissible, control, count, generator)
            if not model.admissible.violation(c)
        )
        values = [value for c in tried if np.isfinite(value := plain.objective(c))]
        best = min(values, default=np.inf)
        if min(best, upper) < result.lower_bound - tolerance:
            failures.append(
                f"An admissible control has the objective {min(best, upper):.10g}, below the "
                f"lower bound {result.lower_bound:.10g}."
            )
        return Verification(tuple(failures), upper, best, len(values))


def _false_status(result: Result, design: Design | None) -> str | None:
    """Why the bounds do not bear out the status, if they do not."""
    if (result.status == "infeasible") != (result.lower_bound == np.inf):
        return f"the lower bound is {result.lower_bound:.10g}"
    if result.status != "optimal":
        return None
    if design is None:
        return "there is no design"
    if (target := result._target) is None:
        return None
    allowed = target.allowed(replace(design, value=result.upper_bound))
    if not result.upper_bound - result.lower_bound <= allowed * (1 + 1e-6):
        return f"the gap is {result.gap:.3g}, where {target.relative:.3g} was asked"
    return None


class _PlainProblem:
    """The user's forms on private copies of `u` and `w`."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, self._team = problem, problem._team
        self.state = fem.Function(problem._u.function_space)
        self._control = fem.Function(problem._w.function_space)
        self._team.check()

        # The solve is one Newton step from zero, with the quadrature of the residual.
        zero = fem.Function(problem._u.function_space)
        residual = ufl.replace(
            self_contained(problem._F), {problem._u: zero, problem._w: self._control}
        )
        self._solver = LinearProblem(
            ufl.derivative(residual, zero),
            -residual,
            u=self.state,
            bcs=list(problem._bcs),
            petsc_options_prefix="dolfinx_mcc_verify_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_14": 200,
            },
            **problem._options,
        )
        copies = {problem._u: self.state, problem._w: self._control}
        forms = [problem._J, *(constraint.form for constraint in problem._constraints)]
        # DOLFINx's facet integrals need ghost cells, which a distributed mesh may not have.
        self._assembles_jumps = self._team.size == 1 and problem._cells.has_facet_integrals
        if self._assembles_jumps:
            forms.append(abs(ufl.jump(problem._w)) * ufl.dS(degree=CURVED_DEGREE))
        self._forms = [fem.form(as_given(form, copies), **problem._options) for form in forms]

    def objective(self, control: Floats) -> float:
        """Solve for the state, and assemble the objective. Infinite if the solve fails."""
        problem = self._problem
        self._control.interpolate(problem.partition.function(control))
        self._solver.solve()
        if self._solver.solver.getConvergedReason() <= 0:
            return np.inf
        model = problem._model
        variation = (
            scalar(self._team, self._forms[-1])
            if self._assembles_jumps
            else model.variation(control)
        )
        return scalar(self._team, self._forms[0]) + model.alpha * variation

    def noise(self) -> float:
        """How much the assembled `J` jitters when the last state changes in its last digits."""
        state, values = self.state.x.array.copy(), []
        for step in range(8, -1, -1):
            self.state.x.array[:] = state * (1 + step * EPSILON)
            values.append(scalar(self._team, self._forms[0]))
        return float(np.ptp(values))

    def violation(self) -> str | None:
        """Which constraint the last control violates, if any."""
        problem = self._problem
        admissible, offsets = problem._model.admissible, problem._discrete.forms.constraint_offsets
        for index, offset in enumerate(offsets):
            value = scalar(self._team, self._forms[1 + index]) - offset
            slack = 2 * admissible.row_slack[index] + 1e-12 * abs(offset)
            if (
                not admissible.row_lower[index] - slack
                <= value
                <= admissible.row_upper[index] + slack
            ):
                return f"it violates constraint {index}"
        return None


def _samples(
    admissible: AdmissibleSet, best: Floats | None, count: int, generator: np.random.Generator
) -> Iterator[Floats]:
    """Constant and random controls, and the best one with cells, jumps or plateaus moved."""
    lower, width, edges = admissible.scale_bounds[0], admissible.span, admissible.variation
    size = len(lower)
    for number in range(count):
        style = number % 5 if best is not None else number % 2
        if style < 2 or best is None:
            yield admissible.clip(lower + width * generator.uniform(size=size if style else 1))
            continue
        control, cell = best.copy(), generator.integers(size)
        step = generator.choice([-1, 1]) * (
            1 if admissible.integer else width[cell] * 10 ** generator.uniform(-4, 0)
        )
        jumps = np.flatnonzero(np.abs(edges.jumps(best)) > 1e-6 * largest(width))
        if style == 2 and len(jumps):
            edge = generator.choice(jumps)
            to, source = generator.permutation([edges.head[edge], edges.tail[edge]])
            control[to] = best[source]
        elif style == 3:
            control[np.abs(best - best[cell]) <= 1e-6 * largest(width)] += step
        else:
            control[cell] += step
        yield admissible.clip(control)
