"""Sparse direct solvers on the work of a sweep: a factorisation, then blocks of solves."""

import numpy as np
import scipy.sparse as sp

import dolfinx_mcc as mcc
from benchmarks import problems
from benchmarks.measure import Found, Table, isolated, timed
from dolfinx_mcc.backends import lu
from dolfinx_mcc.backends.factor import BLOCK_WIDTH, unit_vectors


def operator(problem: mcc.ControlProblem) -> sp.csr_array:
    """The matrix of the state equation at the upper control bound."""
    model = problem._discretisation.refresh()
    return model.linearised(model.admissible.upper[model.product_control])


def _row(name: str, problem: mcc.ControlProblem) -> list[str]:
    matrix = operator(problem)
    size = matrix.shape[0]
    block = unit_vectors(size // 2 + np.arange(BLOCK_WIDTH), size)
    superlu_time, plain = timed(lambda: lu.superlu(matrix, 0.01), 3)
    mumps_time, mumps = timed(lambda: lu.Mumps(matrix), 3)
    blocked = lu.BlockedSuperLU(matrix)
    solves = [
        lambda: plain.solve(block, "T"),
        lambda: blocked.solve(block, transposed=True),
        lambda: mumps.solve(block, transposed=True),
    ]
    times = [superlu_time, mumps_time, *(timed(solve, 5)[0] / BLOCK_WIDTH for solve in solves)]
    used = (
        "MUMPS"
        if isinstance(lu.factorise(matrix, problem._discretisation.model.is_3d), lu.Mumps)
        else "SuperLU, blocked"
    )
    return [name, f"{size:,}", *(f"{float(f'{1e3 * t:.3g}'):g}" for t in times), used]


def solvers() -> Found:
    """A row for each matrix."""
    rows = [
        _row("1D reference", mcc.reference.paper_1d()),
        _row("2D reference", mcc.reference.paper_2d()),
        _row("2D, 152×152", mcc.reference.paper_2d(152)),
        _row("2D, Q2", problems.quadrilaterals(64, degree=2)),
        _row("3D", problems.cube((24, 24, 32), 8)),
    ]
    return {"rows": rows}


def factorisations() -> Table:
    """Milliseconds to factorise, and per right-hand side of a block."""
    times = ["Factorise: SuperLU", "MUMPS", "Solve: SuperLU", "SuperLU, blocked", "MUMPS"]
    return [["Matrix", "Rows", *times, "Used"], *isolated(solvers)["rows"]]
