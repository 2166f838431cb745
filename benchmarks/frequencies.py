"""Designs whose first frequency is raised or limited, beside pyMOTO's."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import peer
from benchmarks.brackets import bracket
from benchmarks.measure import Found, Table, isolated, side_by_side
from benchmarks.standard import vibrations
from dolfinx_mcc.api.on_modes import spectral_evaluator
from dolfinx_mcc.api.problem import discretisation_of

# The stiffest cantilevers have eigenvalues of 2.3e-5 to 2.6e-5.
_LIMIT = 2.8e-5
# Each with its seconds, and as pyMOTO states it, if it is compared.
_CASES: dict[str, tuple[Callable[[], mcc.ControlProblem], float, peer.Layout | None]] = {
    "ringing beam, 240 s, 448×64, feature 4": (
        partial(vibrations.ringing, 64, min_feature=4),
        240,
        None,
    ),
    "ringing beam, 60 s, 112×16": (
        vibrations.ringing,
        60,
        peer.Layout(112, 16, 0.5, 1e-6, peer.ringing),
    ),
    "cantilever with a limit, 60 s, 60×20": (
        partial(vibrations.tuned, _LIMIT),
        60,
        peer.Layout(60, 20, 0.5, 1e-6, partial(peer.tuned, _LIMIT)),
    ),
}


def ours(name: str) -> Found:
    """The bracket."""
    make, limit, _ = _CASES[name]
    with warnings.catch_warnings(action="ignore"):
        result = mcc.solve(problem := make(), time_limit=limit)
    if not (check := mcc.verify(problem, result, samples=2)):
        raise RuntimeError(check.failures)
    return {"lower": result.lower_bound, "upper": result.upper_bound}


def theirs(name: str) -> Found:
    """The peer's best design within the limits, at any of a few thresholds."""
    make, limit, layout = _CASES[name]
    evaluator, values = spectral_evaluator(discretisation_of(make()), None), [np.inf]
    most = layout.columns * layout.rows // 2
    for _, picture in peer.pictures(layout, 2, limit):
        places = np.argsort(np.argsort(-picture[::-1].ravel()))
        designs = (evaluator.evaluate(1.0 * (places < most - less)) for less in (0, 2, 4, 8))
        values += [design.value for design in designs if design and not design.rank[0]]
    return {"upper": min(values)}


def _row(name: str) -> list[str]:
    own, *others = side_by_side(
        lambda task: isolated(task, name), [ours, theirs][: 1 + bool(_CASES[name][2])]
    )
    return [name, *bracket(own, 4), "".join(f"{each['upper']:.4g}" for each in others)]


def frequencies() -> Table:
    """The peer's thresholds take none of its time."""
    return [["Problem", "Bracket", "Gap", "pyMOTO's design"], *side_by_side(_row, _CASES)]
