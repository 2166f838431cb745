"""A program for `mpirun` with rules of manufacture. A later run opens the first one's files."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_mcc as mcc
from tests.simple import Simple

COMM = MPI.COMM_WORLD


def numbers(cell, shape, size, rules, folder):
    s = Simple(cell, shape, comm=COMM, coefficient=30, source=12)
    problem = s.problem(partition=None, bounds=(0, 1), alpha=0, min_feature=size, rules=rules)
    result = mcc.solve(problem, rel_gap=1e-6)
    assert result.status == "optimal" and mcc.verify(problem, result, samples=3)
    if not COMM.bcast((path := folder / cell).exists()):
        result.save(path)
    local = mcc.solve_local(problem, start=mcc.load_result(path, problem).control)

    own = s.w.function_space.tabulate_dof_coordinates()
    middles = np.unique(np.vstack(COMM.allgather(own)).round(9), axis=0)
    listed = mcc.read_design(problem, np.arange(len(middles)) == len(middles) // 2, points=middles)
    with pytest.raises(ValueError, match="breaks"):
        mcc.certify(problem, listed)
    half = mcc.read_design(problem, np.reshape([0.2, 0.9], [1] * (len(shape) - 1) + [2]))
    given = mcc.certify(problem, half, round=True)
    solid = mcc.solid_mesh(given.control)
    mcc.write_stl(given.control, stl := folder / f"{cell}-{COMM.size}.stl")
    part = mcc.smooth(
        problem, mcc.read_design(problem, np.reshape([1, 0], [1] * (len(shape) - 1) + [2]))
    )
    part.write(folder / f"{cell}-part.stl")
    return [
        part.volume,
        part.objective,
        result.upper_bound,
        local.value,
        given.upper_bound,
        (given.better or given).upper_bound,
        *np.flatnonzero(problem.partition.means(listed) > 0.5).tolist(),
        COMM.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(solid)))),
        len(stl.read_bytes()),
    ]


if __name__ == "__main__":
    meshes = (
        ("triangle", (4, 3), 0.45, []),
        ("hexahedron", (4, 2, 2), 0.6, [mcc.Extrusion((0, 0, 1))]),
        ("quadrilateral", (6, 4), {1: 0.3}, [mcc.Mirror((0, 1), (0, 0.5)), mcc.Casting((-1, 0))]),
        ("tetrahedron", (3, 2, 2), None, [mcc.Overhang((-1, 0, 0)), mcc.Casting((-1, 0, 0))]),
    )
    if gathered := COMM.gather({each[0]: numbers(*each, Path(sys.argv[1])) for each in meshes}):
        print(json.dumps(gathered))
