"""Beams of unit squares whose first frequency counts."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks.standard.mechanics import Sheet, plane_stress
from benchmarks.standard.shapes import cells, ports


def _eigenvalue(s: Sheet, lump: ufl.Form | int = 0) -> mcc.Eigenvalue:
    mode, w = ufl.TrialFunction(s.u.function_space), s.f.w
    stiffness = (1e-6 + w) * inner(plane_stress(ufl.sym(grad(mode))), grad(s.v)) * dx
    return mcc.Eigenvalue(stiffness, (1e-9 + w) * inner(mode, s.v) * dx + lump, bcs=s.bcs)


def _carried(s: Sheet, mass: float, place: ufl.Measure) -> ufl.Form:
    return fem.Constant(s.f.mesh, mass) * inner(ufl.TrialFunction(s.u.function_space), s.v) * place


def ringing(
    rows: int = 16, comm: MPI.Comm = MPI.COMM_WORLD, **options: object
) -> mcc.ControlProblem:
    """Clamped at both ends, half solid, with a tenth of a full beam's mass below its middle."""
    s = Sheet(cells(columns := 7 * rows, rows, 1, comm), 1e-6)
    for end, axis in np.ndindex(2, 2):
        s.hold(s.line(0, end * columns), axis)
    lump = _carried(s, 0.1 * columns * rows, ports(s.f, [(columns // 2, 0)])[0])
    half = mcc.Constraint(s.f.w * dx, upper=columns * rows / 2)
    return mcc.ControlProblem(
        [], -_eigenvalue(s, lump), [], s.f.w, levels=[0, 1], constraints=[half], **options
    )


def tuned(
    limit: float, rows: int = 20, comm: MPI.Comm = MPI.COMM_WORLD, **options: object
) -> mcc.ControlProblem:
    """A cantilever with a load at the middle of its tip, and a mass on its top edge."""
    s = Sheet(cells(columns := 3 * rows, rows, 1, comm), 1e-6)
    for axis in (0, 1):
        s.hold(s.line(0, 0), axis)
    (tip,), (top,) = ports(s.f, [(columns, rows // 2)]), ports(s.f, [(3 * columns // 4, rows)])
    frequency = mcc.Constraint(_eigenvalue(s, _carried(s, 0.2 * columns * rows, top)), lower=limit)
    options |= {
        "bcs": s.bcs,
        "levels": [0, 1],
        "constraints": [mcc.Constraint(s.f.w * dx, upper=columns * rows / 2), frequency],
    }
    return mcc.ControlProblem(s.stiffness(s.u) + s.v[1] * tip, -s.u[1] * tip, s.u, s.f.w, **options)
