"""The brackets that `solve` proves on the design problems, and those that SCIP reports."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_mcc as mcc
from benchmarks.designs import DESIGNS
from benchmarks.measure import (
    Table,
    in_another_python,
    isolated,
    peak_gigabytes,
    percent,
    seconds,
    side_by_side,
    timed,
)
from benchmarks.mma import baseline
from benchmarks.scip import run_scip
from benchmarks.standard import LIMITED, STANDARD
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.search.target import relative_gap

_MINUTE, _MOST_CHECKED = 60, 2500


def ours(name: str, rel_gap: float, time_limit: float) -> dict[str, Any]:
    """Solve a named design problem."""
    return solved(DESIGNS[name](), rel_gap, time_limit)[0]


def solved(
    problem: mcc.ControlProblem,
    rel_gap: float,
    time_limit: float,
    samples: int = 20,
) -> tuple[dict[str, Any], mcc.Result]:
    """Solve once, and verify the result. On one rank, up to some size, that has a certificate."""
    controls = int(np.count_nonzero(discretisation_of(problem).admissible.span))
    with TemporaryDirectory() as folder:
        is_certified = problem.mesh.comm.size == 1 and controls <= _MOST_CHECKED
        options = {"certificate": f"{folder}/proof.npz"} if is_certified else {}
        time, result = timed(
            lambda: mcc.solve(problem, rel_gap=rel_gap, time_limit=time_limit, **options)
        )
        memory = problem.mesh.comm.allreduce(peak_gigabytes(), MPI.MAX)
        checking, check = timed(lambda: mcc.verify(problem, result, samples=samples))
    if not check:
        raise RuntimeError(check.failures)
    gaps = [(record.time, relative_gap(*record[2:])) for record in result.history]
    early = min((gap for at, gap in gaps if at <= 5), default=np.inf)
    bounds = {"lower": result.lower_bound, "upper": result.upper_bound}
    found = bounds | {
        "time": time,
        "writing": time - result.time,
        "checked": check.checked_bound,
        "checking": checking,
        "early": early,
        "first": next((at for at, gap in gaps if gap < np.inf), np.inf),
        "memory": memory,
        "dofs": discretisation_of(problem).dofs.size,
        "controls": controls,
    }
    return found, result


def peer(name: str) -> dict[str, Any]:
    """SCIP for a minute, from the state bounds that `solve` proves before its first node."""
    problem = DESIGNS[name]()
    _, lower, upper = run_scip(
        problem, mcc.solve(problem, node_limit=0).state_bounds, _MINUTE, 1e-4
    )
    return {"lower": lower, "upper": upper}


def bracket(found: dict[str, Any], digits: int) -> list[str]:
    """Two cells of a table: the bounds, and their gap."""
    lower, upper = found["lower"], found["upper"]
    return [f"[{lower:.{digits}g}, {upper:.{digits}g}]", percent(relative_gap(lower, upper))]


def checked(found: dict[str, Any], digits: int) -> str:
    """A cell of a table: the checked bound, and the time of all of `verify`."""
    bound = found["checked"]
    return "" if bound is None else f"{bound:.{digits}g} ({found['checking']:.0f} s)"


def designs() -> Table:
    """A minute for each solver, on a core each."""
    rows = [
        [
            "Problem",
            "Controls",
            "Gap at 5 s",
            "Bracket",
            "Gap",
            "Time",
            "Checked",
            "SCIP's",
            "Its gap",
        ]
    ]
    runs = side_by_side(
        lambda name: (isolated(ours, name, 1e-4, _MINUTE), isolated(peer, name)), DESIGNS
    )
    for name, (found, other) in zip(DESIGNS, runs, strict=True):
        if other["upper"] < found["lower"] - 0.01 * abs(found["lower"]):
            raise RuntimeError(f"{name}: SCIP has a design below our bound, {other} and {found}")
        start = [name, f"{found['controls']:,}", percent(found["early"])]
        rows.append(
            [
                *start,
                *bracket(found, 6),
                seconds(found["time"]),
                checked(found, 6),
                *bracket(other, 3),
            ]
        )
    return rows


def of_standard(name: str) -> dict[str, Any]:
    """Solve a named standard problem within its time limit."""
    make, limit = STANDARD[name]
    return solved(make(), 1e-4, limit, samples=3)[0]


def standard() -> Table:
    """Each standard problem on one rank."""
    runs = side_by_side(lambda name: isolated(of_standard, name), STANDARD)
    rows = [
        [
            name,
            f"{r['controls']:,}",
            seconds(r["first"]),
            *bracket(r, 5),
            seconds(r["time"]),
            checked(r, 5),
        ]
        for name, r in zip(STANDARD, runs, strict=True)
    ]
    return [
        ["Problem", "Controls", "First bound after", "Bracket", "Gap", "Time", "Checked"],
        *rows,
    ]


def of_limited(name: str) -> dict[str, Any]:
    """Solve a named problem with limits on the state within its time limit."""
    make, limit = LIMITED[name]
    return solved(make(), 1e-4, limit, samples=3)[0]


def by_asymptotes(name: str) -> dict[str, Any]:
    """The usual local solver's value, if the control is binary."""
    problem = LIMITED[name][0]()
    time, value = timed(lambda: baseline(problem) if problem.levels else np.nan)
    return {"upper": value, "time": time}


def limited() -> Table:
    """Each problem with limits on the state or a worst case, on one rank."""
    runs = side_by_side(
        lambda name: [isolated(f, name) for f in (of_limited, by_asymptotes)], LIMITED
    )
    rows = [
        ["Problem", "Controls", "Bracket", "Gap", "Time", "Checked", "SIMP with MMA", "Its time"]
    ]
    for name, (own, other) in zip(LIMITED, runs, strict=True):
        usual = (
            ["", ""]
            if np.isnan(other["upper"])
            else [f"{other['upper']:.5g}", seconds(other["time"])]
        )
        rows.append(
            [
                name,
                f"{own['controls']:,}",
                *bracket(own, 7 if usual == ["", ""] else 5),
                seconds(own["time"]),
                checked(own, 5),
                *usual,
            ]
        )
    return rows


def to_bound(name: str, bound: float) -> dict[str, Any]:
    """The seconds to state a standard problem, and until `solve` has passed a bound."""
    make, limit = STANDARD[name]
    make()  # Compiles its forms.
    stating, problem = timed(make)
    history = mcc.solve(problem, rel_gap=0.02, time_limit=limit).history
    passed = next(record for record in history if record.lower_bound >= bound)
    return {"lower": passed.lower_bound, "time": stating + passed.time}


def dolphindes() -> Table | None:
    """Its bound on *emission*, if the variable `DOLPHINDES_PYTHON` names a Python that has it."""
    header = ["Solver", "Bound", "Time"]
    if not (python := os.environ.get("DOLPHINDES_PYTHON")):
        print("dolphindes is left out: set DOLPHINDES_PYTHON.")
        return None
    peer = in_another_python(python, Path(__file__).with_name("dolphindes_emission.py"))
    own = isolated(to_bound, "emission", peer["lower"], alone=True)
    named = ("dolphindes", peer), ("`solve`, until it passes that", own)
    return [header, *([name, f"{r['lower']:.5g}", seconds(r["time"])] for name, r in named)]


def narrower() -> Table:
    """The time to a given gap on two ranks, within ten minutes."""
    rows = [["Problem", "Gap asked", "Bracket", "Gap", "Time"]]
    asked = (2e-2, 1e-2, 3e-2, 1e-4, 1e-4, 1e-4, 1e-2, 5e-3)
    for name, gap in zip(DESIGNS, asked, strict=False):
        found = isolated(ours, name, gap, 10 * _MINUTE, ranks=2)
        rows.append([name, percent(gap), *bracket(found, 6), seconds(found["time"])])
    return rows
