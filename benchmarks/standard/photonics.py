"""Two published devices without loss, whose objective is the power in a mode."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigh_tridiagonal
from ufl import avg, dS, dx, inner, jump

import dolfinx_mcc as mcc
from benchmarks.designs import Fields
from benchmarks.standard.shapes import cells, indicator
from benchmarks.standard.waves import TIMES_I
from dolfinx_mcc.api.objective import Objective

type Expr = ufl.core.expr.Expr

ONE = ufl.Identity(2)


def _squared(field: Expr, measure: ufl.Measure) -> Objective:
    """The squared magnitude of the integral of a field with a real and an imaginary part."""
    return mcc.Squared(field[0] * measure) + mcc.Squared(field[1] * measure)


def _turn(angle: Expr) -> Expr:
    return ufl.cos(angle) * ONE + ufl.sin(angle) * TIMES_I


def converter(
    split: int = 1, comm: MPI.Comm = MPI.COMM_WORLD, loss: float = 0.0
) -> mcc.ControlProblem:
    """The light mode converter of the Ceviche challenges.

    A square of 1.6 µm should turn the first mode of a silicon guide into its second, at the worse
    of two wavelengths. It has finite differences, in units of a cell of 40 nm over
    `split`. At a split of four, which is the published size, features have ten cells. `loss` is
    the imaginary part of the permittivity of the silicon that the control adds.
    """
    size, layer, volume = np.array([76, 60]) * split + 40, 20, dx(degree=1)
    f = cells(*size, 1, comm)
    square, across = (
        indicator(f, size / 2, (40 * split,) * 2),
        np.arange(36 * split) + 0.5 - 18 * split,
    )
    guides = indicator(f, size / 2, (size[0], 10 * split)) * (1 - square)
    x, normal = ufl.SpatialCoordinate(f.mesh), ufl.FacetNormal(f.mesh)("+")
    depths = [
        ufl.max_value(abs(x[j] - size[j] / 2) / layer - size[j] / 2 / layer + 1, 0) for j in (0, 1)
    ]

    def on_column(column: int, profile: np.ndarray) -> fem.Function:
        function = f.w.copy()
        function.interpolate(lambda x: np.interp(x[1] - size[1] / 2, across, profile, 0, 0))
        function.x.array[:] *= indicator(f, (column + 0.5, size[1] / 2), (1, size[1])).x.array
        return function

    residuals, states, losses = [], [], []
    for k in 2 * np.pi * 40 / split / np.array([1270, 1290]):
        diagonal = k**2 * np.where(np.abs(across) < 5 * split, 12.25, 2.25) - 2
        eigenvalues, modes = eigh_tridiagonal(diagonal, np.ones(len(across) - 1))
        second, first = np.sqrt(eigenvalues[-2:])
        phase = 2 * np.arcsin(first / 2)
        unit_power = 4 * np.sin(phase) / (1 + np.cos(phase / 2)) / np.sqrt(first)
        space = fem.functionspace(f.mesh, ("DG", 0, (2,)))
        u, v = fem.Function(space), ufl.TestFunction(space)
        dampings = [3 / k * depth**3 for depth in depths]
        stretches = [ONE - damping * TIMES_I for damping in dampings]
        flux = sum(
            normal[j] ** 2
            * avg(stretches[1 - j] * stretches[j].T / (1 + dampings[j] ** 2))
            * jump(u)
            for j in (0, 1)
        )
        displacement = (2.25 + 10 * guides) * stretches[0] * stretches[1] * u
        displacement += f.w * (10 * ONE - loss * TIMES_I) * u
        source = unit_power * on_column(layer + split, modes[:, -1]) * v[1]
        wave = (
            inner(flux, jump(v)) * dS(degree=1) - (k**2 * inner(displacement, v) + source) * volume
        )
        # Two neighbouring columns tell the outgoing wave from the incoming one.
        behind, ahead = (
            on_column(size[0] - layer - 2 * split - back, modes[:, -2]) for back in (1, 0)
        )
        outgoing = ((ahead + behind) / 2 * u + (ahead - behind) / second * TIMES_I * u) / 2
        residuals, states = [*residuals, wave], [*states, u]
        losses.append(-second * _squared(outgoing, volume))
    options = {
        "levels": [0, 1],
        "region": np.flatnonzero(square.x.array),
        "min_feature": -(-5 * split // 2),
    }
    return mcc.ControlProblem(residuals, mcc.Maximum(losses), states, f.w, **options)


def grating(comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The 1D metagrating of the photonics optimisation testbed, with lengths in µm.

    118 strips of silicon or air, on silica, should deflect TM light of 1.05 µm by 50°.
    """
    k, angle, h, strips = 2 * np.pi / 1.05, np.radians(50), 0.025, 118
    period, corner = 1.05 / np.sin(angle), [0, -20 * h]
    kind = mesh.CellType.quadrilateral
    f = Fields(mesh.create_rectangle(comm, [corner, [period, 33 * h]], [strips, 53], kind))
    space, x = fem.functionspace(f.mesh, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(f.mesh)
    u, v = fem.Function(space), ufl.TestFunction(space)

    def rows(first: int, count: int) -> fem.Function:
        return indicator(f, (0, (first + count / 2) * h), (3 * period, count * h))

    damping = 18 / (12 * h * k) * (ufl.max_value(abs(x[1] / h - 6.5) - 14.5, 0) / 12) ** 2
    stretch, slab = ONE + damping * TIMES_I, rows(0, 13)
    inverse = 1 + (1.45**-2 - 1) * rows(-20, 20) + (3.45**-2 - 1) * f.w
    along = inner(stretch * u.dx(0), v.dx(0))
    up = inner(stretch.T * u.dx(1), v.dx(1)) / (1 + damping**2)
    unit_power = 2 * k / 1.45**0.5 / h * rows(-8, 1) * _turn(1.45 * k * x[1])[:, 0]
    wave = (inverse * (along + up) - inner(k**2 * stretch * u + unit_power, v)) * dx(degree=3)
    deflected = _turn(-k * (np.sin(angle) * x[0] + np.cos(angle) * x[1])) * u
    power = np.cos(angle) * _squared(rows(20, 1) / (period * h) * deflected, dx(degree=3))

    labels = f.w.copy()
    labels.interpolate(lambda x: 1 + x[0] * strips // period)
    tags = (labels.x.array * slab.x.array).astype(np.int32)
    parts = mesh.meshtags(f.mesh, 2, np.arange(len(tags), dtype=np.int32), tags)
    return mcc.ControlProblem(
        wave,
        -power,
        u,
        f.w,
        levels=[0, 1],
        bounds=(0, slab),
        partition=mcc.Partition.from_tags(f.mesh, parts),
        periodic=[(period, 0)],
    )
