"""Local solvers, which give a design and no lower bound."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.distributed.evaluator import Solved, evaluating
from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import require_no_eigenvalue, warn_of_hinges
from dolfinx_mcc.fem.arguments import Control
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.functions import nodal_function
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.fem.outline import Outline
from dolfinx_mcc.fem.stating.statement import control_bounds
from dolfinx_mcc.model import AdmissibleSet, Floats, Levels, Variation
from dolfinx_mcc.runtime import Clock, Runtime
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.local import annealed_runs, descent
from dolfinx_mcc.search.local.density_runs import DensityRuns
from dolfinx_mcc.search.local.load_paths import admissible_near
from dolfinx_mcc.search.local.subproblem import Subproblem

_NONE_NEAR = "No admissible control was found near start. solve() tells if any exists."
_BREACH = (
    "No control near start meets constraint {}. Try another start. solve() tells if any control "
    "does."
)


@dataclass(frozen=True, eq=False)
class LocalResult:
    """Where a local solver ended.

    Attributes:
        value: `J + alpha·TV` of the control and its true state, without any smoothing.
        control: An admissible control within all limits. If the start is one, it is no worse.
        state: Its state.
        iterations: How many the solver took.
        converged: False if a limit or Ctrl-C stopped it.
    """

    value: float
    control: fem.Function
    state: State
    iterations: int
    converged: bool


def solve_local(
    problem: ControlProblem,
    method: str = "auto",
    *,
    start: Control = 0.0,
    smoothing: float | None = None,
    radius: float | None = None,
    tolerance: float = 1e-9,
    max_iterations: int = 1000,
    time_limit: float | None = None,
) -> LocalResult:
    """Improve a control by descent. Collective.

    Args:
        problem: What to solve.
        method: For continuous controls, `"lbfgsb"` smooths the total variation, and
            `"trust_region"` keeps it exact. For discrete ones there is `"simp"`, the density
            method, and `"slip"`. `"auto"` runs both in this order, but only `"slip"` if the
            control is a mere source.
        start: It is moved into the admissible set if need be.
        smoothing: For `"lbfgsb"`, the jump below which the Huber function is quadratic. By
            default 1e-4 of the control's range.
        radius: The largest trust region, in the L¹ norm. By default 1/64 of the set's diameter.
        tolerance: The least relative decrease that is worth another iteration.
        max_iterations: For each method.
        time_limit: In seconds.
    """
    require_no_eigenvalue(discretisation_of(problem), "solve_local")
    source = discretisation_of(problem)
    with source.team.guard():
        runtime = source.runtime(arguments.limit("time_limit", time_limit))
    with runtime.running():
        most = arguments.count("max_iterations", max_iterations, least=1)
        if outline := method in ("auto", "simp") and source.distributed():
            return _on_mesh(source, outline, source.control_values("start", start), most, runtime)
        model = source.model_within(runtime.clock)
        admissible, clock = model.admissible, runtime.clock
        kind, methods = (
            ("an integer", ["simp", "slip"])
            if admissible.integer
            else ("a continuous", ["lbfgsb", "trust_region"])
        )
        if arguments.choice(f"For {kind} control, method", method, ["auto", *methods]) != "auto":
            methods = [method]
        elif admissible.integer and not model.num_products:
            methods = ["slip"]
        if smoothing is not None:
            smoothing = arguments.number("smoothing", smoothing, least=1e-300)
        if radius is not None:
            radius = arguments.number("radius", radius, least=0)
        tolerance = arguments.number("tolerance", tolerance, least=0)
        given = model.frame.own_control(source.control_values("start", start))

        def descend() -> tuple[Design, int, bool]:
            control = Subproblem(admissible, model.volumes, model.alpha).nearest_admissible(
                given, clock
            )
            if control is None:
                raise ValueError(_NONE_NEAR)
            known = source.reference
            if (
                model.has_large_mesh
                and clock.expired
                and known
                and np.array_equal(known.control, control)
            ):
                return known, 0, False
            if (best := evaluate(model, control)) is None:
                raise ValueError("The state equation is singular at start. Choose another.")
            iterations = 0
            for name in methods:
                if name == "simp":
                    end = annealed_runs.descend(best, clock, max_iterations=most)
                elif name == "lbfgsb":
                    end = descent.lbfgsb(
                        best, clock, smoothing=smoothing, tolerance=tolerance, max_iterations=most
                    )
                else:
                    end = descent.trust_region(
                        best, clock, radius=radius, tolerance=tolerance, max_iterations=most
                    )
                best, iterations = end.best, iterations + end.iterations
            return Design.of(best), iterations, end.converged

        design, iterations, converged = runtime.lead(descend)
        if breach := source.breach(design):
            raise ValueError(_BREACH.format(breach.number))
        warn_of_hinges(source, ModelEvaluator(model), design.control, stacklevel=3)
        value, control, state = source.as_stated(design)
        functions = source.parts.function(control), nodal_function(source, state, "u")
        return LocalResult(design.reported(value), *functions, iterations, converged)


def _on_mesh(
    source: Discretisation, outline: Outline, start: Floats, most: int, runtime: Runtime
) -> LocalResult:
    """The density method alone, for a large problem."""

    def descend() -> tuple[Solved, int, bool]:
        if (first := admissible_near(evaluator, start, runtime.clock)) is None:
            raise evaluator.failure or ValueError(_NONE_NEAR)
        found = [first]

        def keep(design: Solved) -> None:
            found[0] = min(found[0], design, key=lambda each: each.rank)

        steps, is_done = DensityRuns(evaluator, 0, keep).descend(first.control, runtime.clock, most)
        return found[0], steps, is_done

    with evaluating(outline, runtime.clock) as evaluator:
        best, iterations, converged = runtime.lead(descend)
    if best.breach:
        raise ValueError(_BREACH.format(best.breach.number))
    warn_of_hinges(source, evaluator, best.control, stacklevel=4)
    state = source.dofs.function(outline.all_dofs(best.state), "u")
    return LocalResult(
        best.value, source.parts.function(best.control), state, iterations, converged
    )


def solve_slip_subproblem(
    gradient: ArrayLike,
    control: ArrayLike,
    *,
    bounds: tuple[ArrayLike, ArrayLike],
    radius: float,
    alpha: float,
    volumes: ArrayLike = 1.0,
    edges: ArrayLike | None = None,
    edge_weights: ArrayLike = 1.0,
    method: str = "auto",
    time_limit: float | None = None,
) -> Floats:
    """Minimise `gradient·v + alpha·TV(v)` over integer `v` with `Σ volumes·|v − control| ≤ radius`.

    Args:
        gradient: One number per cell.
        control: The integer centre of the trust region.
        bounds: The lower and upper bounds on `v`: numbers, or one per cell.
        radius: The radius of the trust region.
        alpha: The weight of the total variation.
        volumes: The volume of each cell.
        edges: Pairs of neighbouring cells. By default the cells form a chain.
        edge_weights: What a unit jump on each edge adds to the total variation.
        method: `"dp"`, the dynamic program for a chain of equal cells; `"milp"`; or `"auto"`.
        time_limit: In seconds. The result is then the best step found in that time, by minimum
            cuts, by greedy walks, and by the MILP if that is small enough to stop in time.
    """
    clock = Clock(arguments.limit("time_limit", time_limit))
    size = np.size(gradient)
    pairs = (
        np.column_stack([np.arange(size - 1), np.arange(1, size)])
        if edges is None
        else np.asarray(edges)
    )
    pairs = pairs.reshape(0, 2).astype(int) if pairs.size == 0 else pairs
    if (
        pairs.ndim != 2
        or pairs.shape[1] != 2
        or pairs.dtype.kind not in "iu"
        or np.any((pairs < 0) | (pairs >= size))
    ):
        raise ValueError(f"edges must be pairs of cell numbers from 0 to {size - 1}.")
    slope, centre = (
        arguments.array("gradient", gradient, size),
        arguments.array("control", control, size),
    )
    sizes, weights = (
        arguments.array("volumes", volumes, size),
        arguments.array("edge_weights", edge_weights, len(pairs)),
    )
    if size == 0 or np.any(sizes <= 0) or np.any(weights < 0):
        raise ValueError("There must be cells, with positive volumes and nonnegative edge_weights.")
    lower, upper = (
        arguments.array("bounds", side, size) for side in arguments.pair("bounds", bounds)
    )
    admissible = AdmissibleSet(
        *control_bounds(lower, upper, Levels()),
        integer=True,
        variation=Variation(pairs[:, 1], pairs[:, 0], weights),
        rows=sp.csr_array((0, size)),
        row_lower=np.empty(0),
        row_upper=np.empty(0),
    )
    if reason := admissible.violation(centre):
        raise ValueError(f"control cannot be the centre of the trust region: {reason}.")

    subproblem = Subproblem(admissible, sizes, arguments.number("alpha", alpha, least=0))
    radius = arguments.number("radius", radius, least=0, finite=False)
    if arguments.choice("method", method, ("auto", "dp", "milp")) != "milp":
        if subproblem.suits_dynamic_program(radius):
            return subproblem.by_dynamic_program(slope, centre, radius)
        if method == "dp":
            raise ValueError(
                "method='dp' needs a chain of equal cells, and a moderate radius. Use 'milp'."
            )
    if time_limit is not None:
        return subproblem.best_in_time(slope, centre, radius, clock)
    step = subproblem.by_linear_program(slope, centre, radius, clock)
    if step is None:
        raise RuntimeError("The MILP solver failed on the subproblem.")
    return step
