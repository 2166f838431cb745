"""Seeded random problems with eigenvalues, against enumeration with a dense eigensolver."""

import itertools
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.settings import changed
from tests import manufacture
from tests.plain import QUICK_JIT, labels_of, unit_mesh
from tests.rule import keep_the_rule

KINDS = ("highest", "priced", "lightest", "stiffest", "tracking", "both", "two limits")
PHYSICS = ("elastic", "drum", "heat", "well", "rod")


class Vibration:
    """A body that is held at `x = 0`. Its matrices come from DOLFINx's plain assembly."""

    def __init__(self, physics="elastic", shape=(4, 2), seed=0, comm=MPI.COMM_SELF, void=1e-3):
        self.rng = rng = np.random.default_rng([seed, 8])
        cell = "interval" if physics == "rod" else ("quadrilateral", "triangle")[physics == "heat"]
        self.mesh = unit_mesh(cell, shape[:1] if physics == "rod" else shape, comm)
        V = fem.functionspace(self.mesh, ("P", 1, (2,)) if physics == "elastic" else ("P", 1))
        self.u, p, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        self.w = w = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        self.bcs = [fem.dirichletbc(fem.Function(V), wall)]
        self.void, self.unit, self.lump, slope = (
            fem.Constant(self.mesh, float(x))
            for x in (void, 10.0 ** rng.integers(-3, 4), rng.uniform(0.1, 1), rng.normal())
        )
        x = ufl.SpatialCoordinate(self.mesh)
        weight = self.lump * x[0] ** 2 * (1.1 + ufl.sin(3 * x[self.mesh.geometry.dim - 1] + slope))
        energy = inner(grad(p), grad(v))
        if physics == "elastic":
            energy = inner(ufl.sym(grad(p)), grad(v)) + inner(ufl.div(p), ufl.div(v)) / 2
        stiffness, self.m = (self.void + w) * energy, (weight + w) * inner(p, v) * dx(degree=2)
        self.F = ufl.action(stiffness * dx(degree=2), self.u) - inner(
            weight, v[1] if V.value_shape else v
        ) * dx(degree=2)
        self.work = weight * (self.u[1] if V.value_shape else self.u) * dx(degree=2)
        if physics == "drum":
            stiffness = energy
        if physics == "well":  # Its eigenvalue has either sign.
            stiffness, self.m = energy + (8 * weight - 10 * w) * inner(p, v), inner(p, v) * dx
        self.a = self.unit * stiffness * dx(degree=2)
        self.eigenvalue = mcc.Eigenvalue(self.a, self.m, bcs=self.bcs)
        self.free = np.setdiff1d(np.arange(len(self.u.x.array)), self.bcs[0].dof_indices()[0])
        self._forms = {}

    def problem(self, J, *constraints, has_state=False, **changes):
        given = {"F": self.F, "u": self.u, "bcs": self.bcs} if has_state else {"F": [], "u": []}
        given |= {"levels": [0, 1], "constraints": constraints, "jit_options": QUICK_JIT}
        return mcc.ControlProblem(J=J, w=self.w, **given | changes)

    def assembled(self, form, control):
        self.w.x.array[:] = control
        if form not in self._forms:
            self._forms[form] = fem.form(form, jit_options=QUICK_JIT)
        compiled = self._forms[form]
        if compiled.rank == 2:
            return fem.assemble_matrix(compiled).to_dense()[self.free][:, self.free]
        return (
            fem.assemble_vector(compiled).array[self.free]
            if compiled.rank
            else fem.assemble_scalar(compiled)
        )

    def spectrum(self, control, mass=None):
        matrices = (self.assembled(form, control) for form in (self.a, mass or self.m))
        return scipy.linalg.eigh(*matrices, eigvals_only=True)

    def solve(self, control):
        self.u.x.array[:] = 0
        matrix, load = (
            self.assembled(ufl.derivative(self.F, self.u), control),
            self.assembled(self.F, control),
        )
        self.u.x.array[self.free] = -np.linalg.solve(matrix, load)


def modal_case(seed):
    """The body, the problem, and the objective of each admissible design by its bytes."""
    kind, physics, is_fine = KINDS[seed % 7], PHYSICS[seed % 5], seed % 6 == 5
    shape = {"rod": (130, 8), "heat": ((12, 10), (2, 2)), "elastic": ((10, 6), (4, 2))}.get(
        physics, ((12, 10), (3, 3))
    )
    shape = np.atleast_1d(shape[not is_fine]).tolist()
    s = Vibration(physics, shape, seed, void=(1e-1, 1e-3, 1e-6)[seed % 3])
    rng, options, levels = s.rng, {}, [0.0, 0.4, 1.0] if seed % 11 == 3 else [0.0, 1.0]
    partition = mcc.Partition.automatic(
        s.mesh, min(len(s.w.x.array), 7 if is_fine else 9) - 3 * (len(levels) > 2)
    )
    labels = labels_of(partition)
    designs = np.array([*itertools.product(levels, repeat=labels.max() + 1)])[:, labels]
    if rng.random() < 0.2:
        options["rules"] = [mcc.Casting(np.eye(s.mesh.geometry.dim)[-1])]
        designs = designs[manufacture.keep(s.mesh, options["rules"], designs)]
    if rng.random() < 0.2 and not is_fine:
        options["min_feature"] = rng.uniform(0, 0.6)
        designs = designs[keep_the_rule(s.mesh, options["min_feature"], designs)]
    volumes, least = np.array([(s.assembled(s.w * dx, w), s.spectrum(w)[0]) for w in designs]).T
    size, most = fem.Constant(s.mesh, np.abs(least).max()), rng.uniform(0.3, 0.9)
    volume, is_kept = mcc.Constraint(s.w * dx, upper=most), volumes <= most
    # Half way between two designs, or now and then above all.
    ends = np.unique(
        np.append(least, least.max() + 0.2 * size.value).round(9 - int(np.log10(size.value)))
    )
    limit = float(np.mean(ends[int(rng.uniform(0.3, 1) * (len(ends) - 1)) :][:2]))
    lower, has_state = (
        mcc.Constraint(s.eigenvalue, lower=limit),
        kind in ("stiffest", "tracking", "both"),
    )
    of_state = inner(s.u, s.u) * dx if kind == "tracking" else s.work
    works = (
        np.array([(s.solve(w), s.assembled(of_state, w))[1] for w in designs])
        if has_state
        else None
    )
    if kind == "highest":
        J, constraints, values = -s.eigenvalue, [volume], -least
    elif kind == "priced":
        options["alpha"] = alpha = 0.02 * size.value
        jumps = [partition.total_variation((s.assembled(s.w * dx, w), s.w)[1]) for w in designs]
        J, constraints, is_kept = size * s.w * dx - 2 * s.eigenvalue, [], volumes >= 0
        values = size.value * volumes - 2 * least + alpha * np.array(jumps)
    elif kind == "both":
        factor = float(works.min() / size.value)
        J, constraints, values = s.work - factor * s.eigenvalue, [volume], works - factor * least
    elif has_state:
        J, constraints, values, is_kept = (
            of_state,
            [lower, volume],
            works,
            is_kept & (least >= limit),
        )
    else:
        J, constraints, values, is_kept = (1 + s.w) * dx, [lower], 1 + volumes, least >= limit
    if kind == "two limits":
        mass = inner(*s.a.arguments()[::-1]) * dx
        second = np.array([s.spectrum(w, mass)[0] for w in designs])
        other = float(np.median(second) - 1e-3 * np.abs(second).max())
        if s.w in s.a.coefficients():
            constraints.append(mcc.Constraint(-mcc.Eigenvalue(s.a, mass, bcs=s.bcs), upper=-other))
            is_kept &= second >= other
    problem = s.problem(
        J, *constraints, has_state=has_state, partition=partition, levels=levels, **options
    )
    return (
        s,
        problem,
        {w.tobytes(): value for w, value in zip(designs[is_kept], values[is_kept], strict=True)},
    )


def check_modal(seed):
    """`solve` finds the optimum. Also: `verify`, files, certificates and `certify`."""
    s, problem, values = modal_case(seed)
    optimum, has_proof = (
        min(values.values(), default=np.inf),
        KINDS[seed % 7] not in ("highest", "priced", "both"),
    )
    noise = 1e-7 * abs(optimum) if values else 0.0
    with TemporaryDirectory() as folder, changed(work_limit=np.inf):
        result = mcc.solve(
            problem, rel_gap=1e-5, certificate=Path(folder, "proof.npz") if has_proof else None
        )
        assert (report := mcc.verify(problem, result, samples=3)), report
        result.save(path := Path(folder, "result"))
        loaded = mcc.load_result(path, problem)
    assert max(result.lower_bound, report.checked_bound or -np.inf) <= optimum + noise, (
        result,
        optimum,
    )
    assert (result.status == "infeasible") == (not values), (result, optimum)
    if not values:
        return result.status
    design = loaded.control.x.array
    assert result.upper_bound == pytest.approx(values[design.tobytes()], rel=1e-6), result
    assert result.upper_bound <= optimum + 2e-5 * abs(optimum), (result, optimum)
    assert loaded.eigenvalues[0] == pytest.approx(s.spectrum(design)[0], rel=1e-6)
    s.w.x.array[:] = np.frombuffer(given := max(values, key=values.get))
    certified = mcc.certify(problem, s.w.copy(), node_limit=1)
    assert certified.upper_bound == pytest.approx(values[given], rel=1e-5)
    assert certified.lower_bound <= optimum + noise
    assert certified.lower_bound > -np.inf or KINDS[seed % 7] == "tracking"
    return result.status
