"""Brackets for stiffnesses, conductivities and several states, and plain SIMP beside them."""

from typing import Any

import numpy as np

import dolfinx_mcc as mcc
from benchmarks.brackets import bracket, checked, solved
from benchmarks.measure import Table, isolated, percent, seconds, side_by_side, timed
from benchmarks.simp import RADII, simp
from benchmarks.structures import STRUCTURES, cantilever, conductor, lens, time_steps
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.by_low_rank import Effort
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.runtime import Clock

_FAMILIES = {
    "Load cases, 32×16": lambda count: cantilever(0.3, rows=16, loads=count),
    "Frequencies, 16×16": lambda count: lens(np.linspace(9, 12, count), 16),
    "Time steps, 16×16": time_steps,
}
_COUNTS = (2, 4, 8, 16)


def with_simp(name: str) -> dict[str, Any]:
    """Our bracket, and the best of SIMP's designs over its filters."""
    make, time_limit, fraction = STRUCTURES[name]
    found = solved(problem := make(), 1e-4, time_limit)[0]
    return found | {"simp": fraction and min(simp(problem, fraction, radius) for radius in RADII)}


def structures() -> Table:
    """Each problem has one core."""
    rows = [
        ["Problem", "Controls", "Gap at 5 s", "Bracket", "Gap", "Time", "Checked", "SIMP's design"]
    ]
    runs = side_by_side(lambda name: isolated(with_simp, name), STRUCTURES)
    for name, found in zip(STRUCTURES, runs, strict=True):
        start = [name, f"{found['controls']:,}", percent(found["early"]), *bracket(found, 6)]
        usual = f"{found['simp']:.6g}" if found["simp"] else ""
        rows.append([*start, seconds(found["time"]), checked(found, 6), usual])
    return rows


def of_contrast(count: int) -> dict[str, Any]:
    """What the root proves, what the first seconds find, and what a mixture could reach."""
    problem = conductor(10, 0.8, count)
    root = mcc.SemidefiniteRelaxation(problem).solve(tolerance=5e-3, time_limit=15)
    found = solved(problem, 1e-4, 30)[0] | {"first": mcc.solve(problem, node_limit=2).upper_bound}
    problem.integer = False
    mixture = mcc.solve_local(problem, start=root.control, time_limit=5).value
    return found | {"root": root.lower_bound, "mixture": mixture}


def contrast() -> Table:
    """The conductor with contrast 10, on meshes of which the first is small enough to finish."""
    rows = [
        ["Mesh", "Root's bound", "Root's design", "Bracket in 30 s", "Gap", "Continuous design"]
    ]
    for count in (4, 12, 24):
        found = isolated(of_contrast, count)
        root, first, mixture = (f"{found[key]:.3g}" for key in ("root", "first", "mixture"))
        rows.append([f"{count}×{count}", root, first, *bracket(found, 3), mixture])
    return rows


def of_states(family: str) -> dict[str, Any]:
    """Seconds for fixed amounts of work. The first size runs twice, to load the kernels."""
    times = []
    for count in (_COUNTS[0], *_COUNTS):
        _FAMILIES[family](count)
        stating, problem = timed(lambda count=count: _FAMILIES[family](count))
        times.append([stating, *_work(problem)])
    return {"times": times[1:]}


def _work(problem: mcc.ControlProblem) -> tuple[float, float]:
    model = discretisation_of(problem).refresh()
    box, bound = model.unbounded_box(), SemidefiniteBound(model, Compliance.of(model))
    gradient, _ = timed(lambda: Evaluation(model, box.control_centre).gradient, repeats=5)
    middle = Evaluation(model, box.control_centre)
    start = bound.first_start(box, (middle.state, middle.value), Clock())
    return gradient, timed(lambda: bound.on(box, start, np.inf, Effort(2), Clock()))[0]


def states() -> Table:
    """Exponents are least-squares slopes against the number of states."""
    rows = [["States: " + " / ".join(map(str, _COUNTS)), "Work", "Seconds", "Exponent"]]
    works = "Stating the problem", "State and gradient", "Two semidefinite rounds and a proof"
    runs = side_by_side(lambda family: isolated(of_states, family), _FAMILIES)
    for family, found in zip(_FAMILIES, runs, strict=True):
        for work, times in zip(works, np.transpose(found["times"]), strict=True):
            slope = np.polyfit(np.log(_COUNTS), np.log(times), 1)[0]
            rows.append([family, work, " / ".join(f"{t:.2g}" for t in times), f"{slope:.2f}"])
    return rows
