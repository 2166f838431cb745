"""Designs with a smallest feature, beside a local solver's, and again on a mesh twice as fine."""

import warnings
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from imageruler import imageruler

import dolfinx_mcc as mcc
from benchmarks.brackets import bracket, save_design
from benchmarks.measure import Found, Table, isolated, seconds, side_by_side, timed
from benchmarks.projected import baseline
from benchmarks.standard import beam, inverter, scatterer
from benchmarks.structures import cantilever, cantilever_3d, heat_sink
from dolfinx_mcc.api.problem import discretisation_of

# Each from its rows of cells, with their usual number, and its features in cells.
_PROBLEMS: dict[str, tuple[Callable[[int], mcc.ControlProblem], int, tuple[int, ...]]] = {
    "beam": (beam, 20, (0, 3)),
    "heat sink": (heat_sink, 48, (0, 3, 5)),
    "cantilever": (partial(cantilever, 0, 1e-3), 32, (0, 3, 5)),
    "inverter": (inverter, 20, (0, 3, 4, 5)),
    "focus": (partial(scatterer, "focus", 3 + 0.1j), 32, (0, 3, 5)),
    "3D cantilever": (cantilever_3d, 16, (3, 0)),
}
# The README shows these designs beside the figures of the same runs.
_PICTURES = {
    ("cantilever", 3): "cantilever",
    ("heat sink", 3): "heat_sink",
    ("3D cantilever", 3): "cantilever_3d",
}


def stated(name: str, cells: int) -> mcc.ControlProblem:
    """With features of so many cells, or for zero without the rule."""
    make, rows, _ = _PROBLEMS[name]
    problem = make(rows)
    width = problem.partition.volumes[0] ** (1 / problem.mesh.topology.dim)
    problem.min_feature = cells * width if cells else None
    return problem


def ours(name: str, cells: int) -> Found:
    """The bracket, and the design as a picture."""
    problem = stated(name, cells)
    limit = 60 if problem.mesh.topology.dim == 2 else 900 if cells else 300
    with warnings.catch_warnings(action="ignore"):
        time, result = timed(lambda: mcc.solve(problem, time_limit=limit))
    if not (check := mcc.verify(problem, result, samples=3)):
        raise RuntimeError(check.failures)
    if (name, cells) in _PICTURES:
        save_design(result, _PICTURES[name, cells])
    places = discretisation_of(problem).cells.points[:, : problem.mesh.topology.dim]
    shape = [len(np.unique(axis.round(9))) for axis in places.T[::-1]]
    picture = np.flip(problem.partition.means(result.control).round().reshape(shape), axis=-2)
    return {
        "lower": result.lower_bound,
        "upper": result.upper_bound,
        "time": time,
        "picture": picture.tolist(),
    }


def finer(name: str, path: str) -> Found:
    """The objective of a stored picture, with each cell halved along each axis."""
    make, rows, _ = _PROBLEMS[name]
    problem = make(2 * rows)
    return {
        "upper": mcc.ReducedFunctional(problem).objective(mcc.read_design(problem, np.load(path)))
    }


def local(name: str, cells: int) -> Found:
    """The usual local solver's best, after its repair."""
    problem = stated(name, cells)
    return {
        "upper": baseline(problem, (0.8, 1.2, 1.6) if problem.mesh.topology.dim == 2 else (1.0,))
    }


def _row(case: tuple[str, int]) -> list[str]:
    name, cells = case
    own, *others = side_by_side(
        lambda task: isolated(task, *case), (ours, local)[: 1 + bool(cells)]
    )
    picture = np.array(own["picture"], dtype=bool)
    with TemporaryDirectory() as folder:
        np.save(path := f"{folder}/picture.npy", picture)
        again = isolated(finer, name, path)
    widths = (
        "{} / {}".format(*imageruler.minimum_length_scale(picture)) if picture.ndim == 2 else ""
    )
    usual = f"{others[0]['upper']:.5g}" if others else ""
    return [
        name,
        str(cells or "none"),
        *bracket(own, 5),
        seconds(own["time"]),
        usual,
        f"{again['upper']:.5g}",
        widths,
    ]


def _table(names: list[str]) -> Table:
    header = [
        "Problem",
        "Feature",
        "Bracket",
        "Gap",
        "Time",
        "Local solver",
        "Twice as fine",
        "Measured: solid / void",
    ]
    return [
        header,
        *side_by_side(_row, [(name, cells) for name in names for cells in _PROBLEMS[name][2]]),
    ]


def features() -> Table:
    """In 2D."""
    return _table(list(_PROBLEMS)[:-1])


def features_3d() -> Table:
    """`imageruler` measures only pictures."""
    return [row[:-1] for row in _table(list(_PROBLEMS)[-1:])]
