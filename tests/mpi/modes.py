"""A program for `mpirun` with eigenvalues. A later run opens the first one's files."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from ufl import dx

import dolfinx_mcc as mcc
from dolfinx_mcc.settings import changed
from tests.modal_cases import Vibration

COMM = MPI.COMM_WORLD


def numbers(name, folder):
    s = Vibration(shape=(12, 6), comm=COMM)
    options = {"partition": mcc.Partition.automatic(s.mesh, 8)}
    volume = mcc.Constraint(s.w * dx, upper=0.7)
    with changed(
        distributed_from=(0, 0) if name == "large" else (1e9, 1e9),
        few_controls=7,
        opening_runs=1,
        idle_restarts=0,
    ):
        problem = s.problem(-s.eigenvalue, volume, **options)
        if name != "raised":
            limit = mcc.Constraint(s.eigenvalue, lower=0.2 * mcc.solve(problem).eigenvalues[0])
            problem = s.problem(s.work, volume, limit, has_state=True, **options)
        result = mcc.solve(problem, callback=lambda found: False)
        assert mcc.verify(problem, result, samples=2)
        if not COMM.bcast((path := folder / name).exists()):
            result.save(path)
        stored = mcc.load_result(path, problem)
        assert mcc.verify(problem, stored, samples=0)
        given = mcc.certify(problem, stored.control, node_limit=1)
    with pytest.raises(ValueError, match="not symmetric"):
        v, p = s.a.arguments()
        s.problem(-mcc.Eigenvalue(s.a + p[0] * v[1] * dx, s.m))
    return [result.upper_bound, given.upper_bound, *stored.eigenvalues]


if __name__ == "__main__":
    found = {name: numbers(name, Path(sys.argv[1])) for name in ("raised", "limited", "large")}
    if gathered := COMM.gather(found):
        print(json.dumps(gathered))
