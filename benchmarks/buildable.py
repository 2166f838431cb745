"""Designs with a smallest feature, and their objectives on a mesh twice as fine."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from imageruler import imageruler

import dolfinx_mcc as mcc
from benchmarks.brackets import bracket, checked, solved
from benchmarks.measure import Found, Table, isolated, seconds, side_by_side
from benchmarks.pictures import IMAGES, save_design
from benchmarks.standard import beam, diffuser, inverter, scatterer
from benchmarks.structures import cantilever, cantilever_3d, heat_sink
from dolfinx_mcc.api.problem import discretisation_of

# Each from its rows of cells, with their usual number, and its features in cells.
_PROBLEMS: dict[str, tuple[Callable[[int], mcc.ControlProblem], int, tuple[int, ...]]] = {
    "beam": (beam, 20, (0, 3)),
    "heat sink": (heat_sink, 48, (0, 3, 5)),
    "cantilever": (partial(cantilever, 0, 1e-3), 32, (0, 3, 5)),
    "inverter": (inverter, 20, (0, 3, 4, 5)),
    "focus": (partial(scatterer, "focus", 3 + 0.1j), 32, (0, 3, 5)),
    "diffuser": (diffuser, 20, (3,)),
    "3D cantilever": (cantilever_3d, 16, (3, 0)),
}
# The manual shows these designs beside the figures of the same runs.
_PICTURES = {
    ("beam", 3): "beam.png",
    ("heat sink", 3): "heat_sink.png",
    ("focus", 3): "lens.png",
    ("diffuser", 3): "diffuser.png",
}
CASES = [(name, cells) for name, (_, _, features) in _PROBLEMS.items() for cells in features]


def stated(name: str, cells: int) -> mcc.ControlProblem:
    """With features of so many cells, or for zero without the rule."""
    make, rows, _ = _PROBLEMS[name]
    problem = make(rows)
    width = problem.partition.volumes[0] ** (1 / problem.mesh.topology.dim)
    problem.min_feature = cells * width if cells else None
    return problem


def ours(name: str, cells: int) -> Found:
    """The bracket, the design's widths, and its objective with each cell halved along each axis."""
    problem, (make, rows, _) = stated(name, cells), _PROBLEMS[name]
    dim = problem.mesh.topology.dim
    with warnings.catch_warnings(action="ignore"):
        found, result = solved(problem, 1e-4, 60 if dim == 2 else 900 if cells else 300, samples=3)
    if (name, cells) in _PICTURES:
        save_design(result, IMAGES / _PICTURES[name, cells])
    places = discretisation_of(problem).cells.points[:, :dim]
    shape = [len(np.unique(axis.round(9))) for axis in places.T[::-1]]
    picture = np.flip(problem.partition.means(result.control).round().reshape(shape), axis=-2)
    widths = imageruler.minimum_length_scale(picture > 0) if dim == 2 else ()
    finer = make(2 * rows)
    return found | {
        "widths": " / ".join(map(str, widths)),
        "finer": mcc.ReducedFunctional(finer).objective(mcc.read_design(finer, picture)),
    }


def _row(case: tuple[str, int]) -> list[str]:
    (name, cells), own = case, isolated(ours, *case)
    start = [name, str(cells or "none"), *bracket(own, 5), seconds(own["time"]), checked(own, 5)]
    return [*start, f"{own['finer']:.5g}", own["widths"]]


def _table(*, is_3d: bool) -> Table:
    header = ["Problem", "Feature", "Bracket", "Gap", "Time", "Checked"]
    rows = side_by_side(_row, [case for case in CASES if case[0].startswith("3D") == is_3d])
    return [[*header, "Twice as fine", "Measured: solid / void"], *rows]


def features() -> Table:
    """In 2D."""
    return _table(is_3d=False)


def features_3d() -> Table:
    """`imageruler` measures only pictures, and these runs have no certificate."""
    return [row[:5] + row[6:-1] for row in _table(is_3d=True)]
