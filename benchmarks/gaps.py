"""How long `solve` takes to reach a gap."""

from collections.abc import Callable
from typing import Any

import dolfinx_mcc as mcc
from benchmarks import problems
from benchmarks.measure import Table, isolated, seconds, timed, verdict

PROBLEMS: dict[str, Callable[[], mcc.ControlProblem]] = {
    "1D, 64 cells": lambda: mcc.reference.paper_1d(64, integer=True),
    "1D, 256 cells": lambda: mcc.reference.paper_1d(256, integer=True),
    "1D reference, integer": lambda: mcc.reference.paper_1d(integer=True),
    "1D reference, continuous": mcc.reference.paper_1d,
    "2D reference": mcc.reference.paper_2d,
    "Inclusion, α = 1e-4": lambda: mcc.reference.inclusion(alpha=1e-4),
    "Inclusion, α = 1e-3": lambda: mcc.reference.inclusion(alpha=1e-3),
    "2D, 152×152 (46,513 dofs)": lambda: mcc.reference.paper_2d(152),
    "3D, 20,625 dofs, 8³ boxes": lambda: problems.cube((24, 24, 32), 8),
}


def solve(name: str, rel_gap: float, time_limit: float) -> dict[str, Any]:
    """Solve a named problem once."""
    problem = PROBLEMS[name]()
    time, result = timed(lambda: mcc.solve(problem, rel_gap=rel_gap, time_limit=time_limit))
    return {
        "time": time,
        **{key: getattr(result, key) for key in ("lower_bound", "upper_bound", "gap", "nodes")},
    }


def _table(cases: list[tuple[str, float, float, bool]]) -> Table:
    rows = [
        [
            "Problem",
            "Gap asked",
            "Lower bound",
            "Upper bound",
            "Gap",
            "Nodes",
            "Time",
            "GB",
            "Target",
        ]
    ]
    for name, gap, limit, is_target in cases:
        found = isolated(solve, name, gap, limit)
        is_met = found["gap"] <= gap and found["time"] <= limit and found["GB"] < 4
        bounds = (f"{found[key]:.7e}" for key in ("lower_bound", "upper_bound"))
        measured = [
            f"{found['gap']:.1e}",
            f"{found['nodes']:,}",
            seconds(found["time"]),
            f"{found['GB']:.2f}",
        ]
        rows.append(
            [
                name,
                f"{gap:.0e}",
                *bounds,
                *measured,
                verdict(seconds(limit), is_met) if is_target else "",
            ]
        )
    return rows


def gaps() -> Table:
    """The reference problems and the large ones, each on one rank."""
    return _table(
        [
            ("1D reference, integer", 1e-4, 10, True),
            ("1D reference, integer", 1e-6, 300, True),
            ("1D reference, continuous", 1e-4, 10, True),
            ("1D reference, continuous", 1e-6, 300, True),
            ("2D reference", 1e-4, 45, True),
            ("2D reference", 1e-6, 600, True),
            ("Inclusion, α = 1e-4", 1e-2, 600, True),
            ("Inclusion, α = 1e-4", 1e-6, 600, False),
            ("Inclusion, α = 1e-3", 5e-2, 600, True),
            ("Inclusion, α = 1e-3", 1e-6, 600, False),
            ("2D, 152×152 (46,513 dofs)", 1e-3, 900, True),
            ("2D, 152×152 (46,513 dofs)", 5e-6, 900, False),
            ("3D, 20,625 dofs, 8³ boxes", 1e-2, 900, True),
        ]
    )
