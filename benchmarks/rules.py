"""Designs under the rules of manufacture, beside the bound without the rule."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import peer
from benchmarks.brackets import bracket
from benchmarks.measure import Found, Table, isolated, side_by_side
from benchmarks.pictures import IMAGES, save_design
from benchmarks.standard import beam, plates
from benchmarks.structures import cantilever, cantilever_3d
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.equation.evaluation import evaluate

_SECONDS = 60
_CANTILEVER, _BLOCK = partial(cantilever, 0, rows=16), partial(cantilever_3d, 16)
# Each with its rule, and its picture in the manual.
_CASES: dict[str, tuple[Callable[..., mcc.ControlProblem], object, str]] = {
    "lug, mirrored": (plates.lug, mcc.Mirror((0, 1), (0, 0)), "mirror"),
    "wheel, five times repeated": (plates.wheel, mcc.Rotation(5, (0, 0)), "rotation"),
    "3D cantilever, extruded": (_BLOCK, mcc.Extrusion((0, 1, 0)), "extrusion"),
    "3D cantilever, cast upwards": (_BLOCK, mcc.Casting((0, 0, 1)), "casting"),
    "cantilever, cast upwards": (_CANTILEVER, mcc.Casting((0, 1)), ""),
    "cantilever, cast lengthwise": (_CANTILEVER, mcc.Casting((1, 0)), ""),
    "beam, printed upwards": (beam, mcc.Overhang((0, 1)), ""),
    "the same, with solids of 3 cells": (
        partial(beam, min_feature={1: 3}),
        mcc.Overhang((0, 1)),
        "overhang",
    ),
}


def ours(name: str, is_ruled: bool) -> Found:
    """The bracket."""
    make, rule, picture = _CASES[name]
    with warnings.catch_warnings(action="ignore"):
        result = mcc.solve(problem := make(rules=[rule] * is_ruled), time_limit=_SECONDS)
    if not (check := mcc.verify(problem, result, samples=3)):
        raise RuntimeError(check.failures)
    if picture and is_ruled:
        save_design(result, IMAGES / f"{picture}.png", 240)
    return {"lower": result.lower_bound, "upper": result.upper_bound}


def printed() -> Found:
    """PyMOTO's best beam with its overhang filter, at any threshold that keeps the volume."""
    model, values = discretisation_of(beam()).refresh(), []
    layout = peer.Layout(60, 20, 0.5, 1e-9, peer.beam, is_printed=True)
    for _, picture in peer.pictures(layout, 2, _SECONDS):
        places = np.argsort(np.argsort(-picture[::-1].ravel()))
        designs = (evaluate(model, 1.0 * (places < count)) for count in range(570, 601, 3))
        values += [design.value for design in designs if design]
    return {"upper": min(values)}


def _row(name: str) -> list[str]:
    ruled, free = side_by_side(partial(isolated, ours, name), (True, False))
    theirs = f"{isolated(printed)['upper']:.5g}" if "printed" in name else ""
    return [name, *bracket(ruled, 5), bracket(free, 5)[0], theirs]


def rules() -> Table:
    """The peer's design need not keep the rule exactly."""
    header = ["Problem", "Bracket", "Gap", "Without the rule", "pyMOTO's design"]
    return [header, *side_by_side(_row, _CASES)]
