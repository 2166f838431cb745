"""Waves. Most have a complex field as a vector of its real and its imaginary part."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.linalg import solve_banded
from ufl import avg, dS, ds, dx, grad, inner, jump

import dolfinx_mcc as mcc
from benchmarks.designs import Fields, squares
from benchmarks.standard.shapes import cells, indicator

TIMES_I = ufl.as_matrix([[0, -1], [1, 0]])


def _product(factor: complex, field: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return factor.real * field + factor.imag * TIMES_I * field


def scatterer(
    aim: str = "focus", chi: complex = 3 + 0.1j, count: int = 32, comm: MPI.Comm = MPI.COMM_WORLD
) -> mcc.ControlProblem:
    """A slab of susceptibility 0 or `chi`, in a square of two wavelengths with absorbing sides.

    It should `"focus"` a plane wave on a spot, `"split"` it between a dark and a bright spot, or
    `"absorb"` it. Or it should make a source beside it `"emit"` more.
    """
    f, k = squares(count, comm), 4 * np.pi
    space = fem.functionspace(f.mesh, ("Lagrange", 1, (2,)))
    u, wave, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    wave.interpolate(lambda x: np.array([np.cos(k * x[0]), np.sin(k * x[0])]))
    emitter, focus, low, high = (
        256 * indicator(f, (x / 32, y / 32), (1 / 16, 1 / 16))
        for x, y in ((19, 16), (21, 16), (21, 8), (21, 24))
    )
    real, imaginary = (fem.Constant(f.mesh, float(part)) for part in (chi.real, chi.imag))
    polarisation = f.w * (real * u + imaginary * TIMES_I * u)
    residual = (inner(grad(u), grad(v)) - k**2 * inner(u + polarisation, v)) * dx
    residual -= k * inner(TIMES_I * u, v) * ds
    if aim == "emit":
        residual -= emitter * v[0] * dx
    else:
        residual += k * (1 - ufl.FacetNormal(f.mesh)[0]) * inner(TIMES_I * wave, v) * ds
    weights = {"focus": focus, "split": high - low, "absorb": k * imaginary * f.w}
    gain = emitter * u[1] if aim == "emit" else weights[aim] * inner(u, u)
    slab = indicator(f, (5 / 16, 1 / 2), (3 / 8, 3 / 4))
    return mcc.ControlProblem(residual, -gain * dx, u, f.w, levels=[0, 1], bounds=(0, slab))


def emission(comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The power of a line current beside a square of half a wavelength, as in dolphindes.

    Finite differences with 40 cells for each wavelength, inside a matched layer of 20 cells.
    """
    h, k = 1 / 40, 2 * np.pi
    f, volume = cells(104, 100, h, comm), dx(degree=1)
    space, x = fem.functionspace(f.mesh, ("DG", 0, (2,))), ufl.SpatialCoordinate(f.mesh)
    u, v, normal = fem.Function(space), ufl.TestFunction(space), ufl.FacetNormal(f.mesh)("+")
    # Each axis is stretched by 1 + i·damping.
    depths = ufl.max_value(abs(x[0] - 1.3) - 0.8, 0), ufl.max_value(abs(x[1] - 1.25) - 0.75, 0)
    dampings = [120 / k * (depth / 0.5) ** 3 for depth in depths]
    stretches = [ufl.Identity(2) + damping * TIMES_I for damping in dampings]
    flux = sum(
        normal[j] ** 2 * avg(stretches[1 - j] * stretches[j].T / (1 + dampings[j] ** 2)) * jump(u)
        for j in (0, 1)
    )
    current = indicator(f, (1 + h / 2, 1.25 + h / 2), (h, h)) / h**2
    displacement = stretches[0] * stretches[1] * u + f.w * _product(4 + 1e-4j, u)
    residual = inner(flux, jump(v)) / h * dS(degree=1)
    residual -= (k**2 * inner(displacement, v) + k * current * v[1]) * volume
    bounds = 0, indicator(f, (1.35, 1.25), (0.5, 0.5))
    loss = current * u[0] / 2 * volume
    return mcc.ControlProblem(residual, loss, u, f.w, levels=[0, 1], bounds=bounds)


def mirror(layers: int = 97, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Gertler, Kuang and Miller's stack of index 2.3 + 0.03i, which should reflect with a phase.

    Finite differences with 24 cells for each wavelength. The source is in a further first cell.
    """
    h, count = np.pi / 12, layers + 1
    f, outflow = Fields(mesh.create_interval(comm, count, [0, count * h])), 1 / (1 - 1j * h) * 1j
    space = fem.functionspace(f.mesh, ("DG", 0, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    source, sensor, stack = (f.w.copy() for _ in range(3))
    source.interpolate(lambda x: 1.0 * (x[0] < h))
    sensor.interpolate(lambda x: 1.0 * (x[0] // h == 1))
    stack.interpolate(lambda x: 1.0 * (x[0] > h))
    residual = inner(jump(u), jump(v)) / h * dS - inner(_product(outflow, u), v) * ds
    polarisation = f.w * _product((2.3 + 0.03j) ** 2 - 1, u)
    residual -= (inner(u + polarisation, v) + source * v[0] / h) * dx
    # The same equations without the stack give the incident wave.
    bands = np.outer([-1 / h, 2 / h - h, -1 / h], np.ones(count, complex))
    bands[1, [0, -1]] -= 1 / h + outflow
    incident = solve_banded((1, 1), bands, np.eye(count)[0])[1]
    wanted = incident + abs(incident) * np.exp(1j * np.pi / 5)
    miss = (u - fem.Constant(f.mesh, (wanted.real, wanted.imag))) / abs(incident)
    misfit = sensor / h * inner(miss, miss) * dx
    return mcc.ControlProblem(residual, misfit, u, f.w, levels=[0, 1], bounds=(0, stack))


def field_match(count: int = 101, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Angeris, Vučković and Boyd's continuous medium, which should shape a point source's field."""
    f, k = cells(count, count, 1, comm), 6 * np.pi
    u, target, v = f.w.copy(), f.w.copy(), ufl.TestFunction(f.w.function_space)

    def packet(x: np.ndarray) -> np.ndarray:
        place = (2 * x[:2] - count) / (count - 1)
        shape = np.cos(k * place).prod(axis=0) * np.exp(-4 * np.sum(place**2, axis=0))
        return np.where(place[0] < 1e-9, shape, 0)

    target.interpolate(packet)
    number = (count + 1) ** 2 // 2 - 1
    source = 2 * indicator(f, (number // count + 0.5, number % count + 0.5), (1, 1))
    stiffness = fem.Constant(f.mesh, (count / k) ** 2)
    residual = (f.w * u - source) * v * dx - stiffness * (jump(u) * jump(v) * dS + u * v * ds)
    return mcc.ControlProblem(residual, (u - target) ** 2 * dx, u, f.w, bounds=(1, 1.5))


def cloak(count: int = 64, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Lossless scatterers on squares of eight triangles, which should darken a strip."""
    f, k = Fields(mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (count, count))), 6 * np.pi
    space, height = fem.functionspace(f.mesh, ("P", 1, (2,))), ufl.SpatialCoordinate(f.mesh)[1]
    scattered, v = fem.Function(space), ufl.TestFunction(space)
    wave = scattered + ufl.as_vector([ufl.cos(k * height), ufl.sin(k * height)])
    residual = inner(grad(scattered), grad(v)) - k**2 * inner(scattered + 0.75 * f.w * wave, v)
    residual = residual * dx - k * inner(TIMES_I * scattered, v) * ds
    light = indicator(f, (0, 0.85), (1.2, 0.3)) * inner(wave, wave) / 2 * dx
    region = np.flatnonzero(indicator(f, (0, 0), (1.25, 1.25)).x.array).astype(np.int32)
    options = {"partition": mcc.Partition.uniform(f.mesh, count // 2), "region": region}
    return mcc.ControlProblem(residual, light, scattered, f.w, levels=[0, 1], **options)


def dipole(count: int = 10, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """Maxwell's equations in a cube of one wavelength with absorbing sides, in complex numbers.

    A block of a lossy dielectric, or air, should make a dipole beside it emit more.
    """
    domain = mesh.create_unit_cube(comm, count, count, count, mesh.CellType.hexahedron)
    edges, cellwise = (fem.functionspace(domain, kind) for kind in (("N1curl", 1), ("DG", 0)))
    u, w, current = (fem.Function(V, dtype=np.complex128) for V in (edges, cellwise, cellwise))
    v, normal, k = ufl.TestFunction(edges), ufl.FacetNormal(domain), 2 * np.pi
    current.interpolate(lambda x: 125.0 * np.all(np.abs(x.T - (0.7, 0.5, 0.5)) < 0.1, axis=1))
    block = mesh.locate_entities(
        domain, 3, lambda x: np.all(np.abs(x.T - (0.4, 0.5, 0.5)) < 0.201, axis=1)
    )
    residual = (inner(ufl.curl(u), ufl.curl(v)) - k**2 * inner((1 + (3 + 0.1j) * w) * u, v)) * dx
    residual -= 1j * k * inner(ufl.cross(normal, u), ufl.cross(normal, v)) * ds
    residual -= 1j * k * inner(current, v[2]) * dx
    loss = ufl.real(current * u[2]) / 2 * dx
    return mcc.ControlProblem(residual, loss, u, w, levels=[0, 1], region=block)
