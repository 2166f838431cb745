"""Two ranks against one, and the growth of time and memory with the size of the problem."""

from typing import Any

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import problems
from benchmarks.measure import Table, isolated, peak_gigabytes, seconds, timed, verdict


def lp_rounds() -> dict[str, Any]:
    """Three rounds of LPs."""
    relaxation = mcc.Relaxation(problems.sign_changing(2, 20))
    return {"time": relaxation.tighten("lp", order="parallel", max_rounds=3).time}


def sweeps() -> dict[str, Any]:
    """One round of sweeps on an operator whose inverse has no provable sign."""
    relaxation = mcc.Relaxation(problems.quadrilaterals(64, degree=2))
    return {"time": relaxation.tighten(max_rounds=1).time}


def branching() -> dict[str, Any]:
    """A fixed number of nodes."""
    problem = mcc.reference.inclusion(16, alpha=1e-2)
    return {"time": timed(lambda: mcc.solve(problem, node_limit=600))[0]}


def ranks() -> Table:
    """The same work on one rank and on two."""
    work = {
        "Three LP rounds, sign-changing source, 20×20": lp_rounds,
        "Sweeps, Q2, 16,641 dofs": sweeps,
        "Branch and bound, 600 nodes, inclusion on 16×16": branching,
    }
    rows = [["Work", "One rank", "Two ranks", "Ratio", "Target"]]
    for name, task in work.items():
        one, two = (isolated(task, ranks=count)["time"] for count in (1, 2))
        rows.append(
            [
                name,
                seconds(one),
                seconds(two),
                f"{one / two:.2f}×",
                verdict("≥ 1.6×", one >= 1.6 * two),
            ]
        )
    return rows


def grow(family: str, size: int) -> dict[str, Any]:
    """Time one problem of a family, after a tiny one has loaded all code."""
    make, task = FAMILIES[family][:2]
    task(make(4))
    before, problem = peak_gigabytes(), make(size)
    dofs = problem._discretisation.dofs.size
    return {
        "dofs": dofs,
        "time": timed(lambda: task(problem))[0],
        "added": peak_gigabytes() - before,
    }


def _envelope(problem: mcc.ControlProblem) -> object:
    return mcc.Relaxation(problem).tighten(max_rounds=1)


def _root(problem: mcc.ControlProblem) -> object:
    return mcc.solve(problem, rel_gap=0.1)


FAMILIES = {
    "Sweeps, Q1 (sign proved)": (problems.quadrilaterals, _envelope, (63, 127, 255, 499)),
    "Sweeps, Q2 (adjoint solves)": (
        lambda n: problems.quadrilaterals(n, 2),
        _envelope,
        (32, 44, 62, 88),
    ),
    "`solve` to its first bound, 2D": (mcc.reference.paper_2d, _root, (38, 54, 76, 108)),
    "`solve` to its first bound, 3D": (
        lambda n: problems.cube((n,) * 3, 4),
        _root,
        (8, 12, 16, 20),
    ),
}


def growth() -> Table:
    """Exponents are least-squares slopes against the number of dofs."""
    rows = [["Work", "Dofs", "Seconds", "Exponent", "GB beyond start-up", "Exponent"]]
    for family, (_, _, sizes) in FAMILIES.items():
        runs = [isolated(grow, family, size) for size in sizes]
        dofs = [run["dofs"] for run in runs]
        row = [family, " / ".join(f"{count:,}" for count in dofs)]
        for key in ("time", "added"):
            values = [run[key] for run in runs]
            slope = np.polyfit(np.log(dofs), np.log(values), 1)[0]
            row += [" / ".join(f"{float(f'{value:.2g}'):g}" for value in values), f"{slope:.2f}"]
        rows.append(row)
    return rows
