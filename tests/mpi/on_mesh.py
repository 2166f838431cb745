"""A program for `mpirun` on the distributed mesh. A later run opens the first one's files."""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import pytest

import dolfinx_mcc as mcc
from benchmarks import standard
from dolfinx_mcc.settings import changed
from tests.energy_cases import Structure

COMM = MPI.COMM_WORLD


def problems():
    yield "point load", standard.beam(6, comm=COMM)
    yield "motion", Structure("motion", shape=(12, 6), comm=COMM, void=1e-3).problem(min_feature=2)
    yield "worst case", Structure("worst case", shape=(12, 6), comm=COMM, void=1e-3).problem()
    yield "multigrid", Structure("compliance", shape=(8, 5, 5), comm=COMM, void=1e-3).problem()
    yield "a rank without cells", Structure("compliance", shape=(2, 1), comm=COMM).problem()


def numbers(problem, path):
    seen = []
    result = mcc.solve(problem, node_limit=1, callback=seen.append, checkpoint=f"{path}.search")
    assert mcc.verify(problem, result, samples=2) and seen[-1].upper_bound == result.upper_bound
    assert mcc.load_result(f"{path}.search", problem).upper_bound == result.upper_bound
    if not COMM.bcast(path.exists()):
        result.save(path)
    stored = mcc.load_result(path, problem)
    given = mcc.certify(problem, stored.control, node_limit=1)
    assert given.upper_bound == pytest.approx(stored.upper_bound, rel=1e-6)
    local = mcc.solve_local(problem, start=stored.control, max_iterations=3)
    return [result.lower_bound, result.upper_bound, given.lower_bound, local.value]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The design rests on")
    sizes = {"distributed_from": (0, 0), "multigrid_from": (10**9, 0), "few_controls": 0}
    with changed(**sizes, opening_runs=0, idle_restarts=0):
        found = {name: numbers(problem, Path(sys.argv[1]) / name) for name, problem in problems()}
        s = Structure("compliance", shape=(6, 2), comm=COMM, void=0.1)
        found["handed over"] = [mcc.solve(s.problem(), rel_gap=1e-3).upper_bound]
        with pytest.raises(RuntimeError, match="DIVERGED_MAX_IT"):
            mcc.solve(s.problem(petsc_options={"pc_type": "none", "ksp_max_it": 1}))
    if gathered := COMM.gather(found):
        print(json.dumps(gathered))
