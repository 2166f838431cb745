"""Smooth parts at real sizes, beside the designs that pyMOTO finds in the same time."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import peer
from benchmarks.measure import Found, Table, isolated, percent, seconds, side_by_side, timed
from benchmarks.peer import Layout
from benchmarks.pictures import IMAGES, save_part
from benchmarks.standard.mechanics import padded_beam
from benchmarks.structures import cantilever_3d, heat_sink
from dolfinx_mcc.distributed.solver import SolverError


class Case(NamedTuple):
    """A problem of height one from its rows of cells, and as pyMOTO states it."""

    make: Callable[[int], mcc.ControlProblem]
    layout: Layout
    feature: int
    time_limit: float
    picture: str

    def stated(self) -> mcc.ControlProblem:
        """With its smallest feature."""
        (problem := self.make(self.layout.rows)).min_feature = self.feature / self.layout.rows
        return problem


CASES = {
    "3D cantilever, 64×32×32": Case(
        partial(cantilever_3d, void=1e-6),
        Layout(64, 32, 0.3, 1e-6, peer.block, layers=32),
        3,
        120,
        "smooth_block",
    ),
    "beam, 360×120": Case(
        padded_beam, Layout(360, 120, 0.5, 1e-6, peer.padded_beam), 6, 60, "smooth_beam"
    ),
    "heat sink, 200×200": Case(
        heat_sink, Layout(200, 200, 0.4, 0.01, peer.heat_sink), 4, 60, "smooth_sink"
    ),
}


def _best(designs: Iterable[tuple[float, float]]) -> Found:
    """The best of some values with their times, and when the first came within 1% of it."""
    times, values = np.array([*designs]).T
    return {"design": values.min(), "after": times[np.argmax(values <= 1.01 * values.min())]}


def ours(name: str) -> Found:
    """The design, its gap, and its part."""
    case, problem = CASES[name], CASES[name].stated()
    with warnings.catch_warnings(action="ignore"):
        result = mcc.solve(problem, time_limit=case.time_limit)
    smoothing, part = timed(lambda: mcc.smooth(problem, result))
    save_part(part, IMAGES / f"{case.picture}.png")
    found = {"gap": result.gap, "part": part.objective, "error": part.error, "smooth": smoothing}
    return found | _best((record.time, record.upper_bound) for record in result.history)


def theirs(name: str) -> Found:
    """The peer's densities are rounded to the smallest feature by this package, in no time."""
    case, problem = CASES[name], CASES[name].stated()

    def value(picture: np.ndarray) -> float:
        design = mcc.read_design(problem, picture.clip(0, 1))
        try:
            return mcc.certify(problem, design, round=True, callback=lambda _: True).upper_bound
        except SolverError:  # An early design is in pieces.
            return np.inf

    with warnings.catch_warnings(action="ignore"):
        pictures = peer.pictures(case.layout, case.feature, case.time_limit)
        return _best((at, value(picture)) for at, picture in pictures)


def _row(name: str) -> list[str]:
    own, other = side_by_side(lambda task: isolated(task, name), (ours, theirs))
    return [
        name,
        str(CASES[name].feature),
        seconds(CASES[name].time_limit),
        *(f"{each['design']:.4g} after {seconds(each['after'])}" for each in (own, other)),
        percent(own["gap"]),
        f"{own['part']:.4g} ± {own['error']:.1g}",
        f"{seconds(own['smooth'])}, {own['GB']:.1f} GB",
    ]


def large_parts() -> Table:
    """On one rank."""
    header = ["Problem", "Feature", "Time", "Our design", "pyMOTO's", "Our gap", "Part", "`smooth`"]
    return [header, *side_by_side(_row, CASES)]
