"""A small problem whose parts a test can replace."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from tests.plain import QUICK_JIT, Plain, labels_of, unit_mesh, unknowns, zero_boundary


class Simple:
    """`−diffusion·Δu + velocity·∂u/∂x + coefficient·u·w = source + wave·sin(2πx)`."""

    def __init__(
        self,
        cell="interval",
        cells=24,
        parts=4,
        *,
        domain=None,
        degree=1,
        comm=MPI.COMM_SELF,
        **values,
    ):
        self.mesh = domain or unit_mesh(cell, cells, comm)
        self.u, self.w, self.v = u, w, v = unknowns(self.mesh, degree)
        defaults = {
            "diffusion": 1,
            "velocity": 0,
            "coefficient": 3,
            "source": 6,
            "wave": 0,
            "weight": 1,
            "offset": 0,
        }
        self.constants = c = {
            k: fem.Constant(self.mesh, float(x)) for k, x in (defaults | values).items()
        }
        self.target, self.sine = fem.Function(u.function_space), fem.Function(u.function_space)
        self.target.interpolate(lambda x: 0.9 * x[0])
        self.sine.interpolate(lambda x: np.sin(2 * np.pi * x[0]))
        reaction = (
            c["velocity"] * u.dx(0) + c["coefficient"] * u * w - c["source"] - c["wave"] * self.sine
        )
        self.F = (c["diffusion"] * inner(grad(u), grad(v)) + reaction * v) * dx
        self.J = (c["weight"] * (u - self.target) ** 2 / 2 + c["offset"]) * dx
        self.bcs = zero_boundary(u.function_space)
        self.partition = mcc.Partition.automatic(self.mesh, parts)
        self.x = ufl.SpatialCoordinate(self.mesh)

    def problem(self, **changes):
        arguments = {
            "F": self.F,
            "J": self.J,
            "u": self.u,
            "w": self.w,
            "bcs": self.bcs,
            "bounds": (-1, 1),
            "alpha": 1e-3,
            "integer": True,
            "partition": self.partition,
            "jit_options": QUICK_JIT,
        }
        return mcc.ControlProblem(**arguments | changes)

    def plain(self, alpha=1e-3):
        return Plain(self.F, self.J, self.u, self.w, self.bcs, alpha)

    def enumerate(self, levels=(-1, 0, 1), alpha=1e-3, admissible=lambda plain: True):
        plain, choices = self.plain(alpha), [levels] * self.partition.num_parts
        return plain.enumerate(labels_of(self.partition), choices, lambda: admissible(plain))

    def optimum(self, *arguments, **options):
        return min(value for value, _ in self.enumerate(*arguments, **options))

    def function(self, expression):
        function = fem.Function(self.w.function_space)
        function.interpolate(expression)
        return function


def assert_solved(result, optimum):
    assert result.status == "optimal"
    assert result.lower_bound <= optimum + 1e-12 * abs(optimum)
    assert abs(result.upper_bound - optimum) <= 1e-6 * abs(optimum)
