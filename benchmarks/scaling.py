"""Two ranks against one, and the growth of time and memory with the size of the problem."""

from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import designs, problems, structures
from benchmarks.measure import Found, Table, isolated, peak_gigabytes, seconds, timed
from dolfinx_mcc.bounds.compliance.sheet import solve_sheet
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.by_low_rank import Effort
from dolfinx_mcc.runtime import Clock, Cost
from dolfinx_mcc.search import relaxators
from dolfinx_mcc.settings import changed

_REPEATS = 2


def lp_rounds() -> dict[str, Any]:
    """Three rounds of LPs."""
    relaxation = mcc.Relaxation(problems.sign_changing(2, 20))
    return {"time": relaxation.tighten("lp", order="parallel", max_rounds=3).time}


def sweeps() -> dict[str, Any]:
    """One round of sweeps on an operator whose inverse has no provable sign."""
    relaxation = mcc.Relaxation(problems.quadrilaterals(64, degree=2))
    return {"time": relaxation.tighten(max_rounds=1).time}


def branching() -> dict[str, Any]:
    """A fixed number of nodes, on the envelopes alone."""
    with changed(relaxators=(relaxators.McCormickRelaxator,)):
        return whole_search(300)


def whole_search(node_limit: int = 600) -> dict[str, Any]:
    """A search that the semidefinite bound closes."""
    problem = mcc.reference.inclusion(16, alpha=1e-2)
    return {"time": timed(lambda: mcc.solve(problem, node_limit=node_limit))[0]}


def root(name: str, apart: bool = False) -> Found:
    """One of the root's bounds, after a small problem has loaded all code.

    If they are `apart`, each rank solves a copy of its own, and the last to end counts.
    """
    (make, size, bound), world = _ROOTS[name], MPI.COMM_WORLD
    comm = MPI.COMM_SELF if apart else world
    bound(make(8, comm=comm))
    problem = make(size, comm=comm)
    world.barrier()
    return {key: world.allreduce(time, MPI.MAX) for key, time in bound(problem).items()}


def _envelopes(problem: mcc.ControlProblem) -> Found:
    relaxation = mcc.Relaxation(problem)
    return {"time": timed(relaxation.solve)[0]}


def _sheet(problem: mcc.ControlProblem) -> Found:
    source = problem._discretisation
    structure, box = Compliance.of(source.refresh()), source.model.unbounded_box()

    def work() -> float:
        return timed(lambda: solve_sheet(structure, box, 3e-4, [], Clock()))[0]

    return {"time": source.runtime().lead(work)}


def _semidefinite(problem: mcc.ControlProblem, later_rounds: int = 0) -> Found:
    """A start, three rounds and a proof. Then some more rounds and another proof, if asked."""
    source = problem._discretisation
    bound, design = SemidefiniteBound(source.refresh()), source.reference
    box = source.model.unbounded_box()

    def work() -> Found:
        timer, start = Clock(), bound.first_start(box, (design.state, design.value), Clock())
        start = bound.on(box, start, np.inf, Effort(1), Clock()).start
        found = {"time": timer.elapsed}
        if later_rounds:
            # The work must not depend on how long the last proof took.
            timer, start = Clock(), replace(start, proof_cost=Cost())
            bound.on(box, start, np.inf, Effort(later_rounds), Clock())
            found["later"] = timer.elapsed
        return found

    return source.runtime().lead(work)


def _blobs(count: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    return designs.blobs(1e-2, designs.squares(count, comm))


def _cube(count: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    return problems.cube((count,) * 3, 4, comm)


_ROOTS = {
    "The root's QP, 2D reference, 152×152": (mcc.reference.paper_2d, 152, _envelopes),
    "The root's QP, 3D, 24,389 dofs": (_cube, 28, _envelopes),
    "The sheet, 3D cantilever": (structures.cantilever_3d, 16, _sheet),
    "The first semidefinite bound, blobs, 96×96": (
        _blobs,
        96,
        partial(_semidefinite, later_rounds=3),
    ),
}


def ranks() -> Table:
    """The same work on one rank and on two, with nothing else running."""
    work = {
        "Three LP rounds, sign-changing source, 20×20": (lp_rounds,),
        "Sweeps, Q2, 16,641 dofs": (sweeps,),
        "300 nodes on the envelopes, inclusion on 16×16": (branching,),
        "`solve` on the same problem, with all bounds": (whole_search,),
    } | {name: (root, name) for name in _ROOTS}
    rows = [["Work", "One rank", "Two ranks", "Ratio"]]
    for name, call in work.items():
        # The machine's speed drifts, so the two take turns, and the best run of each counts.
        runs = [
            isolated(*call, ranks=count, alone=True, turn=turn)
            for turn in range(_REPEATS)
            for count in (1, 2)
        ]
        for key, label in (("time", name), ("later", "Three more rounds of it, and a proof")):
            if key in runs[0]:
                rows.append(_ratio(label, *(min(run[key] for run in runs[k::2]) for k in (0, 1))))
        if name == next(iter(_ROOTS)):
            one = min(run["time"] for run in runs[::2])
            both = isolated(*call, True, ranks=2, alone=True)["time"]
            rows.append(_ratio("Two copies of that, with nothing shared", 2 * one, both))
    return rows


def _ratio(label: str, one: float, two: float) -> list[str]:
    return [label, seconds(one), seconds(two), f"{one / two:.2f}×"]


_IN_3D = {
    "3D cantilever, 28,611 dofs": lambda: structures.cantilever_3d(16),
    "Cube of tetrahedra, 117,649 dofs": lambda: _cube(48),
    "Cube of hexahedra, 117,649 dofs": lambda: problems.cube((48,) * 3, 4, cell="hexahedron"),
    "Cube of tetrahedra, 274,625 dofs": lambda: _cube(64),
}


def first_bracket(name: str) -> Found:
    """State a problem, and solve it to a wide gap."""
    problem = _IN_3D[name]()
    return {"time": timed(lambda: mcc.solve(problem, rel_gap=0.999))[0]}


def memory() -> Table:
    """The peak of the largest rank, from assembly to a first bracket."""
    rows = [["Problem", "One rank", "The larger of two", "Ratio"]]
    for name in _IN_3D:
        one, two = (isolated(first_bracket, name, ranks=count)["GB"] for count in (1, 2))
        rows.append([name, f"{one:.2f} GB", f"{two:.2f} GB", f"{two / one:.2f}"])
    return rows


def grow(family: str, size: int) -> dict[str, Any]:
    """Time one problem of a family, after a tiny one has loaded all code."""
    make, task = FAMILIES[family][:2]
    task(make(4))
    before, problem = peak_gigabytes(), make(size)
    dofs = problem._discretisation.dofs.size
    return {"dofs": dofs, "time": task(problem)["time"], "added": peak_gigabytes() - before}


def _sweeps(problem: mcc.ControlProblem) -> Found:
    return {"time": timed(lambda: mcc.Relaxation(problem).tighten(max_rounds=1))[0]}


def _first_bound(problem: mcc.ControlProblem) -> Found:
    return {"time": timed(lambda: mcc.solve(problem, rel_gap=0.1))[0]}


FAMILIES = {
    "Sweeps, Q1 (sign proved)": (problems.quadrilaterals, _sweeps, (63, 127, 255, 499)),
    "Sweeps, Q2 (adjoint solves)": (
        lambda n: problems.quadrilaterals(n, 2),
        _sweeps,
        (22, 32, 44, 62),
    ),
    "`solve` to a design's adjoint bound, 2D": (
        mcc.reference.paper_2d,
        _first_bound,
        (76, 108, 152, 216),
    ),
    "`solve` to 10%, 3D": (_cube, _first_bound, (12, 16, 20, 28)),
    "The envelopes' QP, 2D": (mcc.reference.paper_2d, _envelopes, (64, 76, 90, 108)),
    "The first semidefinite bound, 2D": (_blobs, _semidefinite, (16, 24, 36, 54)),
    "The sheet, 2D": (lambda n: structures.cantilever(0, rows=n), _sheet, (16, 32, 48, 64)),
    "The sheet, 3D": (structures.cantilever_3d, _sheet, (6, 8, 10, 12)),
}


def growth() -> Table:
    """Exponents are least-squares slopes against the number of dofs."""
    rows = [["Work", "Dofs", "Seconds", "Exponent", "GB beyond start-up", "Exponent"]]
    for family, (_, _, sizes) in FAMILIES.items():
        runs = [isolated(grow, family, size) for size in sizes]
        dofs = [run["dofs"] for run in runs]
        row = [family, " / ".join(f"{count:,}" for count in dofs)]
        for key in ("time", "added"):
            values = [run[key] for run in runs]
            slope = np.polyfit(np.log(dofs), np.log(values), 1)[0]
            row += [" / ".join(f"{float(f'{value:.2g}'):g}" for value in values), f"{slope:.2f}"]
        rows.append(row)
    return rows
