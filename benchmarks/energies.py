"""Bounds for energies, squares and coupled states, and the warning where there is none."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from math import inf

import dolfinx_mcc as mcc
from benchmarks.measure import Found, Table, isolated, percent, seconds, side_by_side
from benchmarks.standard import flexures, mechanics, photonics

# Each with its seconds.
PROBLEMS: dict[str, tuple[Callable[[], mcc.ControlProblem], float]] = {
    "stiffest cell": (partial(flexures.periodic_cell, "bulk"), 60),
    "mode converter": (photonics.converter, 60),
    "fined cantilever, 3D": (mechanics.fined, 30),
    "mode converter, loss 0.01": (partial(photonics.converter, loss=0.01), 20),
    "auxetic cell": (partial(flexures.periodic_cell, "auxetic"), 10),
    "heated beam": (mechanics.heated, 10),
    "insulator, 7,200 cells": (flexures.insulator, 10),
    "flexure": (flexures.flexure, 10),
    "sheared block": (flexures.sheared, 5),
}


def bracket(name: str) -> Found:
    """The bounds, and when the first one and any warning of a missing one came."""
    make, limit = PROBLEMS[name]
    problem, warned = make(), []
    with warnings.catch_warnings(action="always"):
        start = time.perf_counter()
        warnings.showwarning = lambda text, *_: warned.extend(
            [time.perf_counter() - start] * ("can be proved" in str(text))
        )
        result = mcc.solve(problem, time_limit=limit)
    if not (check := mcc.verify(problem, result, samples=2)):
        raise RuntimeError(check.failures)
    first = [record.time for record in result.history if record.lower_bound > -inf]
    cells = [f"[{result.lower_bound:.5g}, {result.upper_bound:.5g}]", percent(result.gap)]
    return {"cells": [*cells, *(seconds(times[0]) if times else "" for times in (first, warned))]}


def energies() -> Table:
    """One call for each problem."""
    runs = side_by_side(lambda name: isolated(bracket, name)["cells"], PROBLEMS)
    rows = [
        [name, f"{PROBLEMS[name][1]} s", *run] for name, run in zip(PROBLEMS, runs, strict=True)
    ]
    return [["Problem", "Time", "Bracket", "Gap", "First bound after", "Warning after"], *rows]
