"""`solve` against SCIP on the same discrete problem."""

from pathlib import Path

import numpy as np
import pyscipopt
import scipy.sparse as sp
from dolfinx import fem
from pyscipopt import quicksum

import dolfinx_mcc as mcc
from benchmarks.gaps import PROBLEMS
from benchmarks.measure import Found, Table, isolated, seconds, side_by_side, timed
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.search.target import relative_gap


def _rows(matrix: sp.csr_array, variables: list) -> list:
    matrix = sp.csr_array(matrix)
    spans = zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    return [
        quicksum(matrix.data[k] * variables[matrix.indices[k]] for k in range(a, b))
        for a, b in spans
    ]


def scip_model(
    problem: mcc.ControlProblem, lower: np.ndarray, upper: np.ndarray
) -> pyscipopt.Model:
    """The problem with these state bounds, and with a variable for each product and each jump."""
    m, model = problem.matrices(), pyscipopt.Model()
    model.hideOutput()
    model.setParam("nlpi/ipopt/optfile", str(Path(__file__).with_name("ipopt.opt")))
    x = [model.addVar(lb=low, ub=high) for low, high in zip(lower, upper, strict=True)]
    w = [
        model.addVar(vtype="I" if problem.integer else "C", lb=low, ub=high)
        for low, high in zip(m.control_lower, m.control_upper, strict=True)
    ]
    z = [model.addVar(lb=None) for _ in m.product_state]
    for product, i, c in zip(z, m.product_state, m.product_control, strict=True):
        model.addCons(product == x[i] * w[c])
    equation = sp.hstack([m.operator, m.control_coupling, m.coupling])
    for row, value in zip(_rows(equation, x + w + z), m.source, strict=True):
        model.addCons(row == value)
    sizes = [model.addVar() for _ in m.jump_weights]
    for size, jump in zip(sizes, _rows(m.jumps, w), strict=True):
        model.addCons(size >= jump)
        model.addCons(size >= -jump)
    variation = quicksum(a * t for a, t in zip(m.jump_weights, sizes, strict=True))

    admissible = discretisation_of(problem).refresh().admissible
    limits = zip(_rows(admissible.rows, w), admissible.row_lower, admissible.row_upper, strict=True)
    for row, low, high in (*limits, (variation, -np.inf, admissible.budget)):
        if np.isfinite(low):
            model.addCons(row >= low)
        if np.isfinite(high):
            model.addCons(row <= high)

    point, smooth = x + w, model.addVar(lb=None)
    slopes = zip(point, _rows(m.hessian / 2, point), m.linear, strict=True)
    model.addCons(smooth >= quicksum(v * (row + linear) for v, row, linear in slopes) + m.constant)
    model.setObjective(smooth + problem.alpha * variation)
    return model


def _run_scip(
    problem: mcc.ControlProblem, loose: float | None, limit: float, gap: float
) -> tuple[float, float, float]:
    """From the bounds ±loose, or from tightened ones."""
    relaxation = mcc.Relaxation(problem, state_bounds=None if loose is None else (-loose, loose))
    if loose is None:
        relaxation.tighten()
    return run_scip(problem, relaxation.state_bounds, limit, gap)


def run_scip(
    problem: mcc.ControlProblem, state_bounds: tuple[fem.Function, ...], limit: float, gap: float
) -> tuple[float, float, float]:
    """Seconds, lower bound and upper bound."""
    dofs = problem.matrices().state_dofs
    model = scip_model(problem, *(bound.x.array[dofs] for bound in state_bounds))
    model.setParams({"limits/time": limit, "limits/gap": gap})
    time = timed(model.optimize)[0]
    lower, upper = model.getDualbound(), model.getPrimalbound()
    return time, -np.inf if lower <= -1e19 else lower, np.inf if upper >= 1e19 else upper


def _describe(lower: float, upper: float) -> str:
    return "no design" if upper == np.inf else f"gap {relative_gap(lower, upper):.2g}"


def to_the_end() -> Found:
    """A row for a problem that both solvers finish."""
    problem = PROBLEMS["1D, 64 cells"]()
    ours, result = timed(lambda: mcc.solve(problem), 5)
    runs = [_run_scip(problem, loose, 600, 1e-4) for loose in (5.0444, None)]
    cells = [f"{seconds(time)} ({time / ours:.0f}× ours), {upper:.6e}" for time, _, upper in runs]
    return {
        "row": ["1D, 64 cells, to gap 1e-4", f"{seconds(ours)}, {result.upper_bound:.6e}", *cells]
    }


def to_the_limit(name: str, loose: float) -> Found:
    """A row for 6 s of `solve` and a minute of SCIP."""
    problem = PROBLEMS[name]()
    result = mcc.solve(problem, rel_gap=1e-8, time_limit=6)
    runs = [_run_scip(problem, bound, 60, 0.0) for bound in (loose, None)]
    cells = [f"{_describe(lower, upper)} after {seconds(time)}" for time, lower, upper in runs]
    return {"row": [name, f"gap {result.gap:.2g} after {seconds(result.time)}", *cells]}


def scip() -> Table:
    """SCIP runs on one core, and its time leaves out building its model."""
    calls = [
        (to_the_end,),
        (to_the_limit, "1D, 256 cells", 5.0444),
        (to_the_limit, "1D reference, integer", 5.0444),
        (to_the_limit, "2D reference", 10.0),
        (to_the_limit, "Inclusion, α = 1e-3", 10.0),
    ]
    header = ["Problem", "`solve`", "SCIP from loose bounds", "SCIP from our bounds"]
    return [header, *side_by_side(lambda call: isolated(*call)["row"], calls)]
