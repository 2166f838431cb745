"""The brackets that `solve` proves on the design problems, and those that SCIP reports."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import dolfinx_mcc as mcc
from benchmarks.designs import DESIGNS
from benchmarks.measure import Table, isolated, seconds, timed
from benchmarks.scip import run_scip
from dolfinx_mcc.search.target import relative_gap

_MINUTE = 60


def ours(name: str, rel_gap: float, time_limit: float) -> dict[str, Any]:
    """Solve a named design problem."""
    return solved(DESIGNS[name](), rel_gap, time_limit)


def solved(problem: mcc.ControlProblem, rel_gap: float, time_limit: float) -> dict[str, Any]:
    """Solve once, and verify the result."""
    time, result = timed(lambda: mcc.solve(problem, rel_gap=rel_gap, time_limit=time_limit))
    if not (check := mcc.verify(problem, result, samples=20)):
        raise RuntimeError(check.failures)
    gaps = [(record.time, relative_gap(*record[2:])) for record in result.history]
    early = min((gap for at, gap in gaps if at <= 5), default=np.inf)
    bounds = {"lower": result.lower_bound, "upper": result.upper_bound}
    return bounds | {
        "time": time,
        "early": early,
        "controls": len(problem.matrices().control_lower),
    }


def peer(name: str) -> dict[str, Any]:
    """SCIP for a minute, from the state bounds that `solve` proves before its first node."""
    problem = DESIGNS[name]()
    _, lower, upper = run_scip(
        problem, mcc.solve(problem, node_limit=0).state_bounds, _MINUTE, 1e-4
    )
    return {"lower": lower, "upper": upper}


def percent(gap: float) -> str:
    """A gap, to two digits."""
    return f"{100 * gap:.2g}%" if gap < 0.995 else "≥ 100%"


def bracket(found: dict[str, Any], digits: int) -> list[str]:
    """Two cells of a table: the bounds, and their gap."""
    lower, upper = found["lower"], found["upper"]
    return [f"[{lower:.{digits}g}, {upper:.{digits}g}]", percent(relative_gap(lower, upper))]


def designs() -> Table:
    """A minute for each solver, side by side on a core each."""
    rows = [["Problem", "Controls", "Gap at 5 s", "Bracket", "Gap", "Time", "SCIP's", "Its gap"]]
    with ThreadPoolExecutor(2) as pool:
        runs = {
            name: (
                pool.submit(isolated, ours, name, 1e-4, _MINUTE),
                pool.submit(isolated, peer, name),
            )
            for name in DESIGNS
        }
    for name, (first, second) in runs.items():
        found, other = first.result(), second.result()
        if other["upper"] < found["lower"] - 0.01 * abs(found["lower"]):
            raise RuntimeError(f"{name}: SCIP has a design below our bound, {other} and {found}")
        start = [name, f"{found['controls']:,}", percent(found["early"])]
        rows.append([*start, *bracket(found, 6), seconds(found["time"]), *bracket(other, 3)])
    return rows


def narrower() -> Table:
    """The time to a given gap on two ranks, within ten minutes."""
    rows = [["Problem", "Gap asked", "Bracket", "Gap", "Time"]]
    asked = (2e-2, 1e-2, 3e-2, 1e-4, 1e-4, 1e-4, 1e-2, 5e-3)
    for name, gap in zip(DESIGNS, asked, strict=False):
        found = isolated(ours, name, gap, 10 * _MINUTE, ranks=2)
        rows.append([name, percent(gap), *bracket(found, 6), seconds(found["time"])])
    return rows
