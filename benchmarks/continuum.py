"""Bounds for the equation itself."""

from collections.abc import Callable
from functools import partial

import dolfinx_mcc as mcc
from benchmarks import structures
from benchmarks.measure import Found, Table, isolated, seconds, side_by_side
from benchmarks.standard import flexures, mechanics

# Each with its seconds, its ranks, and what is known of its optimum.
PROBLEMS: dict[str, tuple[Callable[[], mcc.ControlProblem], float, int, str]] = {
    "block, 64×32×32": (partial(structures.cantilever_3d, 32), 120, 2, ""),
    "block, 32×16×16": (partial(structures.cantilever_3d, 16), 60, 1, ""),
    "the paper's 2D example": (mcc.reference.paper_2d, 60, 1, "5.23235 for `w = 0`"),
    "the paper's 1D example": (
        partial(mcc.reference.paper_1d, integer=True),
        *(60, 1, "0.083797 for the best design on the mesh"),
    ),
    "beam with pads": (mechanics.padded_beam, 60, 1, "156.4 for optimal laminates"),
    "beam with pads, 25% solid": (
        partial(mechanics.padded_beam, fraction=0.25),
        *(60, 1, "279.0 for optimal laminates"),
    ),
    "beam with pads, 240×80": (partial(mechanics.padded_beam, 80), 60, 1, "156.4"),
    "stiffest cell": (
        partial(flexures.periodic_cell, "bulk"),
        *(60, 1, "−0.18597 by Hashin and Shtrikman"),
    ),
}


def bound(name: str) -> Found:
    """One call with the default tolerance."""
    make, limit, *_ = PROBLEMS[name]
    found = mcc.ContinuumRelaxation(make()).solve(time_limit=limit)
    error = "rigorous" if found.is_rigorous else f"{found.data_error:.1g}"
    cells = [f"{found.lower_bound:.5g}", str(found.degree), f"{found.discretisation_loss:.1g}"]
    return {"cells": [*cells, error, seconds(found.time)]}


def continuum() -> Table:
    """Each problem in processes of its own."""
    runs = side_by_side(lambda name: isolated(bound, name, ranks=PROBLEMS[name][2]), PROBLEMS)
    rows = [
        [name + ", two ranks" * (ranks > 1), *run["cells"], f"{run['GB']:.2f}", known]
        for (name, (*_, ranks, known)), run in zip(PROBLEMS.items(), runs, strict=True)
    ]
    header = ["Problem", "Bound", "Degree", "Discretisation loss", "Data error", "Time", "GB"]
    return [[*header, "For comparison"], *rows[::-1]]
