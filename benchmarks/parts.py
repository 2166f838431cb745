"""Smooth parts: beside their staircases, their exported files, and the bound for every shape."""

import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import ezdxf
import numpy as np
from matplotlib.path import Path as Polygon

import dolfinx_mcc as mcc
from benchmarks.measure import Found, Table, isolated, percent, side_by_side
from benchmarks.pictures import IMAGES, save_part
from benchmarks.standard import plates
from benchmarks.standard.mechanics import padded_beam

_SECONDS, _FINER = 60, 8


def exported(part: mcc.Part) -> list[np.ndarray]:
    """The loops of its DXF file."""
    with TemporaryDirectory() as folder:
        part.write(path := Path(folder, "part.dxf"))
        return [np.array(each.get_points("xy")) for each in ezdxf.readfile(path).modelspace()]


def _on_finer_mesh(rows: int, result: mcc.Result, part: mcc.Part) -> tuple[float, float]:
    """The objectives of a padded beam's staircase, and of its part as fractions of fine cells."""
    finer = padded_beam(min(_FINER * rows, 320))
    objective, design = (
        mcc.ReducedFunctional(finer).objective,
        finer.partition.function(np.zeros(finer.partition.num_parts)),
    )
    places, loops = (
        design.function_space.tabulate_dof_coordinates()[:, :2],
        [*map(Polygon, exported(part))],
    )
    for offset in (np.array([*np.ndindex(3, 3)]) - 1) / 3 * finer.partition.volumes[0] ** 0.5:
        design.x.array[:] += sum(loop.contains_points(places + offset) for loop in loops) % 2 / 9
    coarse = result.control.function_space.tabulate_dof_coordinates()[:, :2]
    return objective(mcc.read_design(finer, result.control.x.array, points=coarse)), objective(
        design
    )


def _beam(rows: int, cells: int) -> tuple[mcc.ControlProblem, Callable]:
    (problem := padded_beam(rows)).min_feature = cells / rows
    return problem, lambda *found: _on_finer_mesh(rows, *found)


def _lug() -> tuple[mcc.ControlProblem, Callable]:
    def fitted(_: mcc.Result, part: mcc.Part) -> tuple[None, float]:
        return None, mcc.ReducedFunctional(plates.fitted_lug(exported(part))).objective(1.0)

    return plates.lug(rules=[mcc.Mirror((0, 1), (0, 0))]), fitted


# Each with its picture.
_CASES: dict[str, tuple[Callable[[], tuple[mcc.ControlProblem, Callable]], str]] = {
    "beam, 240×80, feature 6": (lambda: _beam(80, 6), ""),
    "beam, 60×20, feature 3": (lambda: _beam(20, 3), ""),
    "lug, mirrored": (_lug, "smooth_lug"),
}


def ours(name: str) -> Found:
    """The design, the part, and the checks of both."""
    (problem, check), picture = _CASES[name][0](), _CASES[name][1]
    with warnings.catch_warnings(action="ignore"):
        result = mcc.solve(problem, time_limit=_SECONDS)
    part = mcc.smooth(problem, result)
    if picture:
        save_part(part, IMAGES / f"{picture}.png")
    staircase, again = check(result, part)
    any_shape = (
        mcc.ContinuumRelaxation(padded_beam()).solve().lower_bound if "beam" in name else None
    )
    found = {
        "design": result.upper_bound,
        "gap": result.gap,
        "part": part.objective,
        "error": part.error,
    }
    return found | {"staircase": staircase, "again": again, "any shape": any_shape}


def _row(name: str) -> list[str]:
    own = isolated(ours, name)
    design, staircase, part, again = (
        f"{own[key]:.4g}" if own[key] else "" for key in ("design", "staircase", "part", "again")
    )
    gap = percent(1 - own["any shape"] / own["part"]) if own["any shape"] else ""
    return [
        name,
        design,
        percent(own["gap"]),
        staircase,
        f"{part} ± {own['error']:.1g}",
        again,
        gap,
    ]


def parts() -> Table:
    """In 2D."""
    header = [
        "Problem",
        "Design",
        "Gap",
        "Staircase, finely",
        "Part",
        "Its file, finely",
        "Gap to any shape",
    ]
    return [header, *side_by_side(_row, _CASES)]
