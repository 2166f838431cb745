"""A program for `mpirun`: bounds for the equation itself."""

import json

from mpi4py import MPI

import pytest

import dolfinx_mcc as mcc
from benchmarks.standard import flexures, mechanics
from dolfinx_mcc.settings import changed

COMM = MPI.COMM_WORLD


def bound_of(problem):
    return mcc.ContinuumRelaxation(problem).solve(tolerance=1e-2).lower_bound


if __name__ == "__main__":
    found = {
        "sign and jumps": bound_of(mcc.reference.paper_2d(3)),
        "a rank without cells": bound_of(mcc.reference.paper_1d(2)),
        "determinant": bound_of(mechanics.padded_beam(10)),
        "periodic": bound_of(flexures.periodic_cell("bulk", 6)),
    }
    with changed(multigrid_from=(0, 0)):
        (problem := flexures.sheared(6)).alpha = 0
        found["multigrid"] = bound_of(problem)
        problem.alpha = 1e-3
        found["split"] = bound_of(problem)
    with pytest.raises(ValueError, match="Spread it"):
        bound_of(mechanics.beam(2))
    if gathered := COMM.gather(found):
        print(json.dumps(gathered))
