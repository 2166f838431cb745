"""Switching in time, limits on a temperature, and an inverse problem."""

from itertools import pairwise

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dS, ds, dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks.designs import Fields, squares


def travelling_wave(count: int = 40, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """MintOC's binary inflow, which should imitate a sine. Upwind DG1 in time and space."""
    f = squares(count, comm)
    space, (time, place) = fem.functionspace(f.mesh, ("DG", 1)), ufl.SpatialCoordinate(f.mesh)
    u, v, normal = fem.Function(space), ufl.TestFunction(space), ufl.FacetNormal(f.mesh)
    velocity, sine = ufl.as_vector([1, 1]), (1 + ufl.sin(5 * np.pi * (time - place))) / 2
    outflow = ufl.max_value(inner(velocity, normal), 0) * u
    at_start, at_inlet = (ufl.max_value(-part, 0) for part in normal)
    residual = ufl.jump(outflow) * ufl.jump(v) * dS - u * inner(velocity, grad(v)) * dx
    residual += (outflow - at_start * sine - at_inlet * f.w) * v * ds
    options = {"alpha": 0.0075, "partition": mcc.Partition.uniform(f.mesh, (count, 1))}
    return mcc.ControlProblem(residual, (u - sine) ** 2 * dx, u, f.w, levels=[0, 1], **options)


def heater(steps: int = 40, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Buchheim, Grütering and Meyer's heater, which starts off and may switch twice.

    The control's first number is its setting before the first step.
    """
    f, step = Fields(mesh.create_unit_square(comm, 10, 10)), 2 / steps
    w = fem.Function(fem.functionspace(f.mesh, basix.ufl.real_element("triangle", (1 + steps,))))
    mode = f.interpolant(lambda x: np.sin(np.pi * x[:2]).prod(axis=0))
    heat = f.interpolant(lambda x: 12 * np.pi**2 * (np.exp(x) * np.sin(np.pi * x))[:2].prod(axis=0))
    states = [fem.Function(f.space) for _ in range(steps + 1)]
    residuals = [
        ((now - before - step * w[k] * heat) * f.v + step * inner(grad(now), grad(f.v))) * dx
        for k, (before, now) in enumerate(pairwise(states), 1)
    ]
    heights = 2 * np.pi**2 * np.cos(2 * np.pi * step * np.arange(steps + 1)).clip(0)
    misses = [u - fem.Constant(f.mesh, top) * mode for u, top in zip(states, heights, strict=True)]
    misfit = sum(step / 6 * (a**2 + a * b + b**2) * dx for a, b in pairwise(misses))
    options = {"bcs": f.bcs, "levels": [0, 1], "bounds": (0, [0] + [1] * steps), "max_switches": 2}
    return mcc.ControlProblem(residuals, misfit, states[1:], w, **options)


def capped_state(count: int = 25, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """A source that should give a target, but no more than 0.1 at any node. After cashocs."""
    f = Fields(mesh.create_unit_square(comm, count, count))
    x, cap = ufl.SpatialCoordinate(f.mesh), mcc.Constraint(f.u, upper=0.1, space=f.space)
    misfit = ((f.u - ufl.sin(2 * np.pi * x[0] * x[1])) ** 2 + 1e-3 * f.w**2) / 2 * dx
    options = {"bcs": f.bcs, "bounds": (-100, 100), "constraints": [cap]}
    return mcc.ControlProblem((f.laplacian - f.w * f.v) * dx, misfit, f.u, f.w, **options)


def hot_spot(count: int = 24, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The least peak above a sink at 20 degrees, if 40% of a plate conducts ten times as well."""
    f = squares(count, comm)
    sink = fem.locate_dofs_geometrical(
        f.space, lambda x: (x[0] < 1e-9) & (np.abs(x[1] - 0.5) < 0.13)
    )
    options = {"bcs": [fem.dirichletbc(20.0, sink, f.space)], "levels": [0, 1]}
    residual, peak = ((1 + 9 * f.w) * f.laplacian - f.v) * dx, mcc.Maximum(f.u - 20, space=f.space)
    volume = mcc.Constraint(f.w * dx, upper=0.4)
    return mcc.ControlProblem(residual, peak, f.u, f.w, constraints=[volume], **options)


def tomography(count: int = 16) -> mcc.ControlProblem:
    """A disc that conducts ten times as well, from the voltages of three patterns of current.

    The noise is 1% of the largest voltage. It follows the order of the nodes, so this has one rank.
    """
    f, noise = squares(count, MPI.COMM_SELF), np.random.default_rng(0)
    f.bcs, (a, b) = [], ufl.FacetNormal(f.mesh)
    states, residuals, misfit = [], [], 0
    for current in (a + b, a - b, a**2 - b**2):
        residual = f.w * f.laplacian * dx + (1e-3 * f.u - current) * f.v * ds
        data = f.state(residual, lambda x: np.where(np.hypot(*(x[:2] - 0.5)) < 0.2, 10.0, 1.0))
        voltages = data.x.array
        voltages += np.abs(voltages).max() / 100 * noise.standard_normal(len(voltages))
        states.append(u := fem.Function(f.space))
        residuals.append(ufl.replace(residual, {f.u: u}))
        misfit += (u - data) ** 2 / 2 * ds
    return mcc.ControlProblem(residuals, misfit, states, f.w, levels=[1, 10], alpha=1e-4)
