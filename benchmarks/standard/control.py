"""Switching in time, and an inverse problem."""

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

    The second half of the control says in which steps it may.
    """
    f, step = Fields(mesh.create_unit_square(comm, 10, 10)), 2 / steps
    w = fem.Function(fem.functionspace(f.mesh, basix.ufl.real_element("triangle", (2 * steps,))))
    mode = f.interpolant(lambda x: np.sin(np.pi * x[:2]).prod(axis=0))
    heat = f.interpolant(lambda x: 12 * np.pi**2 * (np.exp(x) * np.sin(np.pi * x))[:2].prod(axis=0))
    states = [fem.Function(f.space) for _ in range(steps + 1)]
    residuals = [
        ((now - before - step * w[k] * heat) * f.v + step * inner(grad(now), grad(f.v))) * dx
        for k, (before, now) in enumerate(pairwise(states))
    ]
    heights = 2 * np.pi**2 * np.cos(2 * np.pi * step * np.arange(steps + 1)).clip(0)
    misses = [u - fem.Constant(f.mesh, top) * mode for u, top in zip(states, heights, strict=True)]
    misfit = sum(step / 6 * (a**2 + a * b + b**2) * dx for a, b in pairwise(misses))
    power, switches = np.split(np.eye(2 * steps), 2)
    changes = np.diff(power, axis=0, prepend=0)
    rows = [*(changes - switches), *(-changes - switches), switches.sum(axis=0)]
    limits = [
        mcc.Constraint(inner(fem.Constant(f.mesh, row), w) * dx, upper=most)
        for row, most in zip(rows, [0] * 2 * steps + [2], strict=True)
    ]
    options = {"bcs": f.bcs, "levels": [0, 1], "constraints": limits}
    return mcc.ControlProblem(residuals, misfit, states[1:], w, **options)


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
