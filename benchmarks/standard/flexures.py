"""Structures that are driven by a motion or a strain, and not by a force."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner, sym, tr

import dolfinx_mcc as mcc
from benchmarks.standard.mechanics import Sheet, plane_stress
from benchmarks.standard.shapes import cells, vertex


def flexure(count: int = 40, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """A joint after Koppen, Langelaar and van Keulen, in plane strain. 30% is solid.

    Its top should resist a move to the side. A unit move upwards may take an energy of one.
    """
    fields = cells(count, count, 1, comm)
    sheets, residuals, energies = [Sheet(fields, 1e-9) for _ in range(2)], [], []
    for s, motion in zip(sheets, np.eye(2), strict=True):
        s.hold(s.line(1, 0), 0, 1)
        top = fem.locate_dofs_topological(s.space, 0, s.line(1, count))
        s.bcs.append(fem.dirichletbc(motion, top, s.space))
        strain = sym(grad(s.u))
        stress = 100 / 1.3 * (1e-9 + fields.w) * (strain + 0.75 * tr(strain) * ufl.Identity(2))
        residuals.append(inner(stress, grad(s.v)) * dx)
        energies.append(inner(stress, strain) * dx)
    sideways, upwards = sheets
    options = sideways.options(0.3) | {"bcs": sideways.bcs + upwards.bcs}
    options["constraints"].append(mcc.Constraint(energies[1], upper=1))
    return mcc.ControlProblem(residuals, -energies[0], [sideways.u, upwards.u], fields.w, **options)


def sheared(count: int = 40, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The greatest energy of a block in plane strain whose left side moves up. Half is solid."""
    s = Sheet(cells(count, count, 1, comm), 1e-9)
    s.hold(s.line(0, count), 0, 1)
    moved = fem.locate_dofs_topological(s.space, 0, s.line(0, 0))
    s.bcs.append(fem.dirichletbc(np.array([0.0, 1.0]), moved, s.space))
    strain = sym(grad(s.u))
    stress = (1e-9 + s.f.w) / 1.3 * (strain + 0.75 * tr(strain) * ufl.Identity(2))
    residual, energy = (inner(stress, each) * dx for each in (grad(s.v), strain))
    return mcc.ControlProblem(residual, -energy, s.u, s.f.w, **s.options(0.5))


def insulator(rows: int = 60, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """The least conductance from a warm patch to a cold side. 30% conducts a tenth as well."""
    f = cells(2 * rows, rows, 1 / rows, comm)
    space, ends = f.u.function_space, (lambda x: x[0] + x[1] < 0.3, lambda x: x[0] > 2 - 1e-9)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_geometrical(space, end), space)
        for value, end in zip((1.0, 0.0), ends, strict=True)
    ]
    residual, energy = ((0.1 + 0.9 * f.w) * inner(grad(f.u), grad(v)) * dx for v in (f.v, f.u))
    most = [mcc.Constraint((1 - f.w) * dx, upper=0.6)]
    return mcc.ControlProblem(residual, energy, f.u, f.w, bcs=bcs, levels=[0, 1], constraints=most)


def periodic_cell(aim: str, count: int = 30, comm: MPI.Comm = MPI.COMM_WORLD) -> mcc.ControlProblem:
    """A material that is half solid, with features of 2.5 cells.

    It should have the greatest `"bulk"` modulus, or be `"auxetic"`: the least modulus `C₁₂`, with
    `C₁₁` and `C₂₂` at least 0.08.
    """
    s = Sheet(cells(count, count, 1 / count, comm), 1e-3)
    s.hold(vertex(s.f, (0, 0)), 0, 1)
    means = [ufl.as_matrix(e) for e in (((1, 0), (0, 0)), ((0, 0), (0, 1)), ((0, 0.5), (0.5, 0)))]
    states = [fem.Function(s.space) for _ in means]
    stresses = [
        (1e-3 + 0.999 * s.f.w) * plane_stress(mean + sym(grad(u)))
        for mean, u in zip(means, states, strict=True)
    ]
    limits = [mcc.Constraint(s.f.w * dx, upper=0.5)]
    if aim == "auxetic":
        objective = stresses[0][1, 1] * dx
        limits += [mcc.Constraint(stresses[k][k, k] * dx, lower=0.08) for k in (0, 1)]
    else:
        objective = -tr(stresses[0] + stresses[1]) / 4 * dx
    residuals = [inner(stress, grad(s.v)) * dx for stress in stresses]
    options = {"periodic": [(1, 0), (0, 1)], "min_feature": 2.5 / count, "constraints": limits}
    return mcc.ControlProblem(
        residuals, objective, states, s.f.w, bcs=s.bcs, levels=[0, 1], **options
    )
