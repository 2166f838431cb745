"""A program for `mpirun` with each kind of response. A later run opens the first one's files."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks import standard
from tests.simple import Simple

COMM = MPI.COMM_WORLD


def problems():
    s = Simple("triangle", 4, 3, degree=2, comm=COMM)
    limits = [
        mcc.Constraint(s.u, upper=0.42, space=s.u.function_space),
        mcc.Constraint(s.w * inner(grad(s.u), grad(s.u)), upper=9),
        mcc.Constraint(mcc.Readings(s.u, [[0.3, 0.6]], [0.2]), upper=1),
        mcc.Constraint(s.w + s.x[0], lower=-0.5),
    ]
    J = s.J + 1e-3 * abs(s.w) * dx + 0.1 * mcc.Maximum(s.u - s.x[1], space=s.u.function_space)
    yield "pointwise", s.problem(J=J, constraints=limits)
    w = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2,))))
    F, either = ufl.replace(s.F, {s.w: w[0] * (2 * w[1] - 1)}), mcc.Constraint(w[0] - w[1], lower=0)
    yield "product", s.problem(F=F, w=w, bounds=(0, 1), constraints=[either])
    yield "switches", standard.heater(6, COMM)
    yield "compliances", standard.light_beam(2, 300, COMM)


def numbers(problem, path):
    result = mcc.solve(problem, rel_gap=1e-7)
    assert result.status == "optimal" and mcc.verify(problem, result, samples=3)
    if not COMM.bcast(path.exists()):
        result.save(path)
    stored = mcc.load_result(path, problem)
    local = mcc.solve_local(problem, start=stored.control)
    return [result.upper_bound, local.value, *stored.constraint_values]


if __name__ == "__main__":
    found = {name: numbers(problem, Path(sys.argv[1]) / name) for name, problem in problems()}
    s = Simple(comm=COMM)
    with pytest.raises(ValueError, match="A constraint assembles to NaN"):
        s.problem(constraints=[mcc.Constraint(s.u * ufl.sqrt(s.x[0] - 0.05), upper=1)])
    if gathered := COMM.gather(found):
        print(json.dumps(gathered))
