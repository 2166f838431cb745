"""Problems at the sizes at which people use a local solver."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import designs
from benchmarks.brackets import bracket, solved
from benchmarks.factorisations import operator
from benchmarks.measure import Found, Table, isolated, percent, seconds, side_by_side, timed
from benchmarks.simp import RADII, simp
from benchmarks.structures import cantilever_3d
from dolfinx_mcc.backends.lu import superlu

_CANTILEVER, _SMALLEST = "3D cantilever, 32×16×16", "2D reference, 152×152"
LARGE: dict[str, Callable[[], mcc.ControlProblem]] = {
    _SMALLEST: lambda: mcc.reference.paper_2d(152),
    "2D reference, 708×708": lambda: mcc.reference.paper_2d(708),
    "sources, 256×128": lambda: designs.sources(128),
    "blobs, α = 1e-2, 96×96": lambda: designs.blobs(1e-2, designs.squares(96, MPI.COMM_WORLD)),
    _CANTILEVER: cantilever_3d,
}
# The name, the ranks, the gap asked for, and the time limit.
_CASES = [
    (_SMALLEST, 1, 1e-3, 900),
    ("2D reference, 708×708", 1, 1e-3, 900),
    ("sources, 256×128", 1, 1e-4, 60),
    ("sources, 256×128", 2, 5e-2, 900),
    ("blobs, α = 1e-2, 96×96", 2, 5e-2, 900),
    (_CANTILEVER, 1, 1e-4, 900),
]


def large(name: str, rel_gap: float, time_limit: float) -> Found:
    """State and solve a named problem. The smallest is also compared with one plain solve."""
    stating, problem = timed(LARGE[name])
    found = solved(problem, rel_gap, time_limit, samples=2)[0] | {"stating": stating}
    if name == _SMALLEST:
        matrix = operator(problem)
        plain = timed(lambda: superlu(matrix, 0.01).solve(np.ones(matrix.shape[0])), 9)[0]
        found["peer"] = f"{found['time'] / plain:.0f}× one SuperLU factorisation and solve"
    return found


def by_simp(radius: float) -> Found:
    """Plain SIMP on the cantilever."""
    return {"value": simp(cantilever_3d(), 0.3, radius)}


def _row(case: tuple[str, int, float, float]) -> list[str]:
    name, ranks, gap, limit = case
    found = isolated(large, name, gap, limit, ranks=ranks)
    if name == _CANTILEVER:
        values = side_by_side(lambda radius: isolated(by_simp, radius)["value"], RADII[:3])
        found["peer"] = f"SIMP's design: {min(values):.5g}"
    size = [name, f"{found['dofs']:,}", f"{found['controls']:,}"]
    asked = [str(ranks), f"{percent(gap)} in {seconds(limit)}"]
    work = [seconds(found["stating"]), seconds(found["time"]), f"{found['memory']:.2g}"]
    return [*size, *asked, *bracket(found, 5), *work, found.get("peer", "")]


def sizes() -> Table:
    """Each row is a new process."""
    header = ["Problem", "Dofs", "Controls", "Ranks", "Asked", "Bracket", "Gap"]
    return [[*header, "Stating", "`solve`", "GB", "Beside it"], *side_by_side(_row, _CASES)]
