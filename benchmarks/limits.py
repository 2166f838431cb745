"""When the calls that have a `time_limit` return."""

from collections.abc import Callable
from functools import partial

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import problems
from benchmarks.measure import Found, Table, isolated, side_by_side, timed
from benchmarks.sizes import LARGE

_LIMITS = (2, 15)
_PROBLEMS = LARGE | {"3D, 20,625 dofs": lambda: problems.cube((24, 24, 32), 8)}


def returns(name: str) -> Found:
    """Seconds until each call returns, for each limit."""
    problem = _PROBLEMS[name]()
    calls = {
        "`solve`": partial(mcc.solve, problem, rel_gap=0),
        "`solve_local`": partial(mcc.solve_local, problem),
        "`SemidefiniteRelaxation.solve`": mcc.SemidefiniteRelaxation(problem).solve,
    }
    # Its constructor has no limit, and proves no box for a control on derivatives.
    if not problem._discretisation.refresh().multiplies_derivatives:
        calls["`tighten`"] = mcc.Relaxation(problem, state_bounds=(-1000, 1000)).tighten
    return {label: _times(call) for label, call in calls.items()}


def subproblem(count: int) -> Found:
    """The same for SLIP's step on a grid with a random gradient."""
    cells = np.arange(count**2).reshape(count, count)
    edges = np.vstack(
        [np.dstack([grid[1:], grid[:-1]]).reshape(-1, 2) for grid in (cells, cells.T)]
    )
    gradient = np.random.default_rng(0).normal(size=cells.size)
    options = {"bounds": (0, 1), "radius": cells.size / 20, "alpha": 0.4, "edges": edges}
    return {"times": _times(partial(mcc.solve_slip_subproblem, gradient, 0 * gradient, **options))}


def _times(call: Callable[..., object]) -> str:
    return " / ".join(f"{timed(partial(call, time_limit=limit))[0]:.1f}" for limit in _LIMITS)


def limits() -> Table:
    """A call that ends early has converged, or has no step left that would fit."""
    labels = ["`solve`", "`solve_local`", "`SemidefiniteRelaxation.solve`", "`tighten`"]
    rows = [["Limits: " + " / ".join(f"{limit} s" for limit in _LIMITS), *labels]]
    runs = side_by_side(lambda name: isolated(returns, name), _PROBLEMS)
    for name, found in zip(_PROBLEMS, runs, strict=True):
        rows.append([name, *(found.get(label, "") for label in labels)])
    for count in (32, 256):
        times = isolated(subproblem, count)["times"]
        rows.append([f"`solve_slip_subproblem`, {count}×{count}", times, "", "", ""])
    return rows
