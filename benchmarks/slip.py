"""SLIP's steps on 2D meshes, against the best that a MILP can prove."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import designs
from benchmarks.measure import Table, isolated, seconds, timed
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local.cuts import Cuts
from dolfinx_mcc.search.local.subproblem import Subproblem

_FRACTIONS, _MILP_SECONDS = (1 / 256, 1 / 64, 1 / 8), 5


def steps(count: int) -> dict[str, Any]:
    """From nothing, a disc and stripes on the blobs with `α = 1e-3`, for three radii each."""
    model = discretisation_of(
        problem := designs.blobs(1e-3, designs.squares(count, designs.MPI.COMM_SELF))
    ).model
    points = discretisation_of(problem).cells.points.T
    starts = (
        0 * points[0],
        1.0 * (designs.radius_squared(points) < 0.09),
        np.floor(5 * points[1]) % 2,
    )
    subproblem, rows = Subproblem(model.admissible, model.volumes, model.alpha), []
    for control in starts:
        gradient = Evaluation(model, control).gradient
        cuts = Cuts(model.admissible, model.volumes, model.alpha, gradient, control)
        for radius in _FRACTIONS:
            arguments = gradient, control, radius
            time, step = timed(lambda given=arguments: subproblem.step(*given, Clock(5)))
            clock = Clock(_MILP_SECONDS)
            exact = subproblem.by_linear_program(*arguments, clock)
            # The MILP's step is the best one only if it ended in time.
            best = cuts.search(radius, Clock()).limit if clock.expired else cuts.trial(exact).change
            share = cuts.trial(step).change / best if best < -1e-12 else 1.0
            rows.append([time, share, clock.elapsed, not clock.expired])
    return {"rows": rows}


def descent(rows: int) -> dict[str, Any]:
    """SLIP on the sources from nothing, with a limit of 30 s."""
    problem = designs.sources(rows)
    time, result = timed(lambda: mcc.solve_local(problem, "slip", time_limit=30))
    return {"time": time, "value": result.value, "iterations": result.iterations}


def slip() -> Table:
    """Nine steps on each mesh."""
    rows = [["Mesh", "Longest step", "Least share of the best decrease", "MILPs solved in 5 s"]]
    with ThreadPoolExecutor(2) as pool:
        runs = {count: pool.submit(isolated, steps, count) for count in (64, 32)}
        large = pool.submit(isolated, descent, 128)
    for count, run in sorted(runs.items()):
        times, shares, _, solved = np.transpose(run.result()["rows"])
        rows.append(
            [
                f"{count}×{count}",
                seconds(times.max()),
                f"{shares.min():.0%}",
                f"{solved.sum():.0f} of 9",
            ]
        )
    found = large.result()
    whole = f"{found['iterations']} steps in {seconds(found['time'])}, to {found['value']:.4g}"
    return [*rows, ["*sources* at 256×128, limit 30 s", whole, "", ""]]
