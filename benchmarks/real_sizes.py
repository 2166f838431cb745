"""Large designs on the distributed mesh, timed in iterations of pyMOTO with its multigrid."""

import signal
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import structures
from benchmarks.measure import Found, Table, isolated, percent, seconds, side_by_side
from benchmarks.standard import mechanics, photonics
from dolfinx_mcc.distributed.solver import Solver


class Case(NamedTuple):
    """A problem, with the grid of the unit and the limits of the call."""

    make: Callable[[], mcc.ControlProblem]
    grid: tuple[int, ...] | None
    feature: float | None = None
    rel_gap: float = 0.1
    time_limit: float = 900
    ranks: tuple[int, ...] = (1,)
    most_steps: int | None = None


_block = partial(structures.cantilever_3d, void=1e-6)
CASES = {
    "beam, 240×80, feature 6": Case(partial(mechanics.beam, 80), (240, 80), 6, 0.115),
    "beam, 600×200, `certify`": Case(
        partial(mechanics.beam, 200), (600, 200), rel_gap=1e-4, time_limit=60
    ),
    "block, 32×16×16": Case(partial(_block, 16), (32, 16, 16), rel_gap=0.12),
    "block, 64×32×32": Case(partial(_block, 32), (64, 32, 32), ranks=(1, 2)),
    "block, 64×32×32, feature 3": Case(
        partial(_block, 32), (64, 32, 32), 3 / 32, 0.12, ranks=(1, 2)
    ),
}
LARGEST = {
    "block, 128×64×64": Case(partial(_block, 64, memory_budget=3.5e9), None, ranks=(2,)),
    "boom, 75×225×75": Case(structures.boom, None, ranks=(2,), most_steps=11),
}
WAVE = {"mode converter, 160×160": Case(partial(photonics.converter, 4), None, time_limit=1800)}


def _truss(columns: int, rows: int) -> np.ndarray:
    """A picture of two chords and their diagonals, with less than half of solid."""
    y, x = np.mgrid[:rows, :columns] / rows
    return 1.0 * ((np.abs(y - 0.5) > 0.36) | (np.abs(np.abs(x % 2 - 1) + y - 1) < 0.12))


def ours(name: str) -> Found:
    """The history of one call, with times from before the mesh is made."""
    case, call = (CASES | LARGEST | WAVE)[name], mcc.solve
    start, problem = time.perf_counter(), case.make()
    problem.min_feature = case.feature or problem.min_feature
    if "certify" in name:
        call = partial(mcc.certify, design=mcc.read_design(problem, _truss(*case.grid)))
    stated, steps, assemble = time.perf_counter() - start, [], Solver.assemble

    def counted(solver: Solver) -> None:
        steps.append(assemble(solver))
        if len(steps) == case.most_steps:
            signal.raise_signal(signal.SIGINT)

    with warnings.catch_warnings(action="ignore"), patch.object(Solver, "assemble", counted):
        result = call(problem, rel_gap=case.rel_gap, time_limit=case.time_limit)
    first = min(
        r.time
        for r in result.history
        if r.upper_bound <= result.upper_bound + 0.1 * abs(result.upper_bound)
    )
    found = {"bracket": [result.lower_bound, result.upper_bound], "gap": result.gap}
    return found | {"first": stated + first, "all": time.perf_counter() - start}


def unit(*grid: int) -> Found:
    """The seconds of one iteration of the peer."""
    from benchmarks import peer

    with warnings.catch_warnings(action="ignore"):
        return {"seconds": peer.seconds_per_iteration(grid)}


def _table(cases: dict[str, Case]) -> Table:
    def row(name_and_ranks: tuple[str, int]) -> list[str]:
        name, ranks = name_and_ranks
        found, grid = isolated(ours, name, ranks=ranks), cases[name].grid
        one = isolated(unit, *grid)["seconds"] if grid else None
        times = [
            seconds(t) + (f", {t / one:.0f} units" if one else "")
            for t in (found["first"], found["all"])
        ]
        bracket = "[{:.5g}, {:.5g}]".format(*found["bracket"])
        first = times[0] if found["bracket"][1] < np.inf else ""
        return [
            name,
            str(ranks),
            first,
            bracket,
            percent(found["gap"]),
            times[1],
            f"{found['GB']:.2f}",
        ]

    header = ["Problem", "Ranks", "Within 10% of the last design", "Bracket", "Gap", "Time", "GB"]
    return [
        header,
        *side_by_side(row, [(name, r) for name, case in cases.items() for r in case.ranks]),
    ]


def real_sizes() -> Table:
    """Those that take up to a minute."""
    return _table(CASES)


def largest() -> Table:
    """Those that take several minutes."""
    return _table(LARGEST)


def largest_wave() -> Table:
    """It takes half an hour."""
    return _table(WAVE)
