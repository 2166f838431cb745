"""Our designs beside pyMOTO's, after a tenth, a third and all of the time."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import buildable, peer
from benchmarks.measure import Found, Table, isolated, side_by_side
from benchmarks.peer import Layout
from benchmarks.standard import flexures, mechanics, photonics
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local import load_paths

_PARTS, _SEEDS = (0.1, 1 / 3, 1.0), (0, 1, 2)


_INVERTER = Layout(40, 20, 0.3, 1e-3, peer.inverter)
# Each with its seconds, and as pyMOTO states it with its first filter radius, if it can.
PROBLEMS: dict[str, tuple[Callable[[], mcc.ControlProblem], float, tuple[Layout, float] | None]] = {
    "flexure": (flexures.flexure, 60, (Layout(40, 40, 0.3, 1e-9, peer.flexure), 2)),
    "beam, 30% solid, feature 3": (
        mechanics.thin_beam,
        20,
        (Layout(60, 20, 0.3, 1e-9, peer.beam), 3),
    ),
    "cantilever, feature 3": (
        partial(buildable.stated, "cantilever", 3),
        20,
        (Layout(64, 32, 0.5, 1e-3, peer.cantilever), 3),
    ),
    "bridge, worst case": (
        partial(mechanics.bridge, worst=True),
        20,
        (Layout(60, 20, 0.35, 1e-9, peer.bridge), 2),
    ),
    "inverter, feature 4": (partial(buildable.stated, "inverter", 4), 20, (_INVERTER, 4)),
    "inverter, feature 5": (partial(buildable.stated, "inverter", 5), 60, (_INVERTER, 5)),
    "auxetic cell": (partial(flexures.periodic_cell, "auxetic"), 60, None),
    "stiffest cell": (partial(flexures.periodic_cell, "bulk"), 60, None),
    "grating": (photonics.grating, 60, None),
    "mode converter": (photonics.converter, 60, None),
}


def _by_parts(designs: list[tuple[float, float]], limit: float) -> list[float]:
    """The best of some values with their times, after each part of the limit."""
    ends = (part * limit if part < 1 else np.inf for part in _PARTS)
    return [min((value for at, value in designs if at <= end), default=np.inf) for end in ends]


def ours(name: str, seed: int) -> Found:
    """The designs of one call, and its bound."""
    make, limit, _ = PROBLEMS[name]
    problem = make()
    with warnings.catch_warnings(action="ignore"):
        result = mcc.solve(problem, time_limit=limit, seed=seed)
    designs = [(record.time, record.upper_bound) for record in result.history]
    return {"designs": _by_parts(designs, limit), "lower": result.lower_bound}


def theirs(name: str) -> Found:
    """The peer's designs. Their rounding takes none of its time."""
    make, limit, stated = PROBLEMS[name]
    model, designs = discretisation_of(make()).refresh(), []
    for at, picture in peer.pictures(*stated, limit):
        # The model numbers the cells row by row, from below.
        found = filter(None, _roundings(model, np.clip(picture[::-1].ravel(), 0, 1)))
        designs += [(at, design.value) for design in found if design.is_feasible]
    return {"designs": _by_parts(designs, limit)}


def _roundings(model: Model, densities: Floats) -> list[Evaluation | None]:
    """By the package's own rounding if there is a rule, and otherwise at several thresholds."""
    if model.admissible.features:
        return [load_paths.rounded(ModelEvaluator(model), densities, Clock())]
    places, most = np.argsort(np.argsort(-densities)), int(model.admissible.row_upper[0] + 1e-6)
    counts = np.unique((most * np.linspace(0.85, 1, 16)).astype(int))
    return [evaluate(model, 1.0 * (places < count)) for count in counts]


def _row(name: str) -> list[str]:
    _, limit, stated = PROBLEMS[name]
    tasks = [(ours, name, seed) for seed in _SEEDS] + [(theirs, name)] * bool(stated)
    runs = side_by_side(lambda task: isolated(*task), tasks)
    own, others = runs[: len(_SEEDS)], runs[len(_SEEDS) :]
    worst = np.max([run["designs"] for run in own], axis=0)
    texts = [
        " / ".join(f"{value:.4g}" if value < np.inf else "none" for value in values)
        for values in (worst, others[0]["designs"] if others else ())
    ]
    bound = min(run["lower"] for run in own)
    return [name, f"{limit} s", *texts, f"{bound:.4g}" if bound > -np.inf else "none"]


def local() -> Table:
    """Ours are the worst of three seeds."""
    header = ["Problem", "Time", "Our designs", "pyMOTO's designs", "Our bound"]
    return [header, *side_by_side(_row, PROBLEMS)]
