"""Programs for `mpirun`. Rank 0 prints, as JSON, what each rank got."""

import contextlib
import gc
import json
import pickle
import signal
import sys
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_mcc as mcc
from benchmarks import designs, standard, structures
from dolfinx_mcc.backends import lp, mumps, qp
from dolfinx_mcc.backends.barrier.newton import Newton
from dolfinx_mcc.bounds.relaxed import solve_relaxation
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.low_rank import LowRank
from dolfinx_mcc.bounds.semidefinite.solver import Solver
from dolfinx_mcc.enclosures import sweep
from dolfinx_mcc.enclosures.first_bounds import prove_bounds
from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.runtime import Clock, Runtime, clock, team
from dolfinx_mcc.runtime import crew as joint
from dolfinx_mcc.search import nodes
from dolfinx_mcc.settings import changed
from tests.meshes import binary_problem, forms_on, ring
from tests.models import random_model
from tests.plain import unit_mesh, zero_boundary
from tests.simple import Simple
from tests.sizes import as_if_large

COMM = MPI.COMM_WORLD
TOGETHER = Runtime(team.Team(COMM))


def numbers(problem, *, coarse_parts=2):
    """Values that must not depend on the number of ranks."""
    parts, found = problem.partition, {}
    for kind in ("exact", "pointwise", "averaged", "coarse"):
        partition = (
            mcc.Partition.automatic(problem.mesh, coarse_parts) if kind == "coarse" else None
        )
        relaxation, by_lp = (mcc.Relaxation(problem, kind, partition=partition) for _ in range(2))
        relaxation.tighten(tolerance=1e-8)
        by_lp.tighten("lp", order="parallel", max_rounds=2)
        by_lp.tighten("lp", order="sequential", max_rounds=1)
        found[kind] = [
            relaxation.solve().value,
            by_lp.solve().value,
            *parts.means(relaxation.state_bounds[1]),
        ]
    result = mcc.solve(problem, rel_gap=1e-8)
    ramp = parts.function(np.arange(parts.num_parts) ** 2.0)
    found["solve"] = [
        result.lower_bound,
        result.upper_bound,
        *parts.means(result.state),
        *parts.means(result.control),
    ]
    found["rest"] = [
        parts.total_variation(ramp),
        float(bool(mcc.verify(problem, result, samples=5))),
        mcc.solve_local(problem).value,
        *parts.means(mcc.ReducedFunctional(problem).gradient(0.5)),
    ]
    return found


def agreement(_):
    data = ring(COMM)
    on_gmsh = binary_problem(forms_on(data.mesh, data.cell_tags, data.facet_tags), 7)

    # Two cells and one unknown: a third rank owns no cell, and only one rank gets a subproblem.
    tiny = Simple(cells=2, parts=2, comm=COMM)
    signed = Simple("triangle", 4, 6, degree=2, wave=40, comm=COMM)
    helmholtz = Simple(coefficient=25, comm=COMM)
    domain = unit_mesh("triangle", 4, COMM, ghost_mode=mesh.GhostMode.none)
    coarse = unit_mesh("triangle", 2, COMM)
    constraint = mcc.Constraint(signed.w * dx, lower=0.1)
    return {
        **{f"gmsh {k}": v for k, v in numbers(on_gmsh).items()},
        **{f"tiny {k}": v for k, v in numbers(tiny.problem(), coarse_parts=1).items()},
        **{f"signed {k}": v for k, v in numbers(signed.problem()).items()},
        "constrained": mcc.solve(
            signed.problem(constraints=[constraint]), rel_gap=1e-8
        ).upper_bound,
        "helmholtz": mcc.solve(helmholtz.problem(), rel_gap=1e-8).upper_bound,
        "tree": mcc.solve(mcc.reference.inclusion(6, alpha=3e-3), rel_gap=1e-7).upper_bound,
        "tags": list(mcc.Partition.from_tags(data.mesh, data.cell_tags).volumes),
        "nested": list(mcc.Partition.from_mesh(domain, coarse).means(Simple(domain=domain).target)),
        "a rank is empty": float(
            COMM.size < 3 or min(COMM.allgather(tiny.mesh.topology.index_map(1).size_local)) == 0
        ),
    }


def kinds(folder):
    """Results that are saved on one number of ranks, and opened on another."""
    found = {}
    for name, problem in new_kinds().items():
        path = Path(folder) / name
        is_saved = COMM.bcast(path.exists())
        result = mcc.solve(problem, rel_gap=1e-6)
        stored = mcc.load_result(path, problem) if is_saved else result
        stored.save(path)
        mcc.plot.to_paraview(stored, path.with_suffix(".pvd"))
        checks = [bool(mcc.verify(problem, each, samples=2)) for each in (result, stored)]
        local = mcc.solve_local(problem, start=stored.control)
        found[name] = [*checks, result.status, result.upper_bound, stored.upper_bound, local.value]
    return found


def new_kinds():
    # With two cells, a third rank has none, and no part of the numbers either.
    s = Simple(cells=2, parts=1, degree=3, comm=COMM)
    w = fem.Function(fem.functionspace(s.mesh, basix.ufl.real_element("interval", (2,))))
    F = ufl.replace(s.F, {s.w: w[0]}) + w[1] ** 3 * s.x[0] * s.u.dx(0) * s.v.dx(0) * dx
    J = mcc.Readings(s.u, [0.2, 0.5, 0.9], [0.4, 0.5, 0.1]) + 1e-3 * w[0] * dx
    numbers = s.problem(F=F, J=J, w=w, partition=None, bounds=None, levels=[0, 0.9], alpha=0)

    s = Simple("triangle", 3, 2, comm=COMM)
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), s.u.ufl_element()]
    space = fem.functionspace(s.mesh, basix.ufl.mixed_element(parts))
    u, v = fem.Function(space), ufl.TestFunction(space)
    w = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2,))))
    F = (1 + w[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v) + 9 * w[1] * u[2] * v[0]
    J = mcc.Readings(u, [[0.3, 1 / 3], [1, 0.8]], [[0, 0, 0.1], [-0.1, 0, 0]])
    bcs = zero_boundary(space.sub(0).sub(1)) + zero_boundary(space.sub(1))
    fields = s.problem(F=(F - 4 * s.x[0] * v[2]) * dx, J=J, u=u, w=w, bcs=bcs, bounds=(0, 1))

    loads = structures.cantilever(0.3, rows=2, loads=2, comm=COMM)
    s = Simple("triangle", 4, comm=COMM)
    region = s.problem(region=mesh.locate_entities(s.mesh, 2, lambda x: x[0] < 0.76), outside=1)
    return {"numbers": numbers, "fields": fields, "loads": loads, "region": region}


def bracket(result):
    return [result.status, result.lower_bound, result.upper_bound]


def outcome(call, seen=bracket):
    try:
        result = call()
    except BaseException as error:
        return f"{type(error).__name__}: {error}"
    return seen(result)


def on_last_rank(owner, name, fault, call, seen=bracket):
    """The outcome of a call while a function on the last rank first does something else."""
    original = getattr(owner, name)

    def faulty(*arguments, **options):
        fault()
        return original(*arguments, **options)

    if COMM.rank == COMM.size - 1:
        setattr(owner, name, faulty)
    try:
        return outcome(call, seen)
    finally:
        setattr(owner, name, original)


def fail():
    raise MemoryError("injected")


def faults(_):
    problem, simple = mcc.reference.inclusion(6, alpha=3e-3), Simple(comm=COMM)

    def solve():
        return mcc.solve(problem)

    def with_local_nan():
        if COMM.rank == COMM.size - 1:
            simple.target.x.array[:] = np.nan
        simple.problem()

    return {
        "assembly": on_last_rank(assembly, "local_vector", fail, simple.problem),
        "sweep": on_last_rank(sweep.Sweep, "enclose", fail, solve),
        "node": on_last_rank(nodes.NodeSolver, "process", fail, solve),
        "lp": on_last_rank(
            lp.LinearSolver, "__init__", fail, lambda: mcc.Relaxation(problem).tighten("lp")
        ),
        "qp": on_last_rank(qp, "solve_qp", fail, solve),
        "sigint": on_last_rank(qp, "solve_qp", lambda: signal.raise_signal(signal.SIGINT), solve),
        "sigterm": on_last_rank(qp, "solve_qp", lambda: signal.raise_signal(signal.SIGTERM), solve),
        "argument": outcome(lambda: mcc.solve(problem, rel_gap=-1.0 if COMM.rank else 1e-4)),
        "alpha": outcome(lambda: simple.problem(alpha=-1.0 if COMM.rank else 0.0)),
        "nan": outcome(with_local_nan),
        "file": outcome(lambda: mcc.solve(problem, resume="missing")),
        "afterwards": outcome(solve),
    }


def step(path):
    """Go on with a search for a few nodes."""
    problem, resume = mcc.reference.inclusion(8, alpha=3e-3), path if Path(path).exists() else None
    COMM.barrier()
    result = mcc.solve(problem, node_limit=4, checkpoint=path, resume=resume)
    result.save(f"{path}.result")
    return [result.nodes, result.lower_bound, result.upper_bound]


def semidefinite(path):
    """A search that the semidefinite bound takes over, paused once, and that bound alone."""
    problem = designs.blobs(1e-2, designs.squares(12, COMM))
    paused = mcc.solve(problem, rel_gap=0.05, checkpoint=path)
    alone = mcc.SemidefiniteRelaxation(problem).solve(tolerance=0.05)
    return [
        paused.lower_bound,
        alone.lower_bound,
        *outcome(lambda: mcc.solve(problem, resume=path)),
    ]


def condensed(_):
    """A reduced QP, a dense solve, and the low-rank method on a condensed model."""
    problems = standard.heater(4), standard.mirror(6), standard.scatterer("absorb", count=16)
    with changed(condensed_from=(1, 0.0)):
        results = [
            mcc.solve(p, rel_gap=gap) for p, gap in zip(problems, (1e-4, 1e-4, 0.6), strict=True)
        ]
    return [[result.status, result.lower_bound, result.upper_bound] for result in results]


def repeated(_):
    """The same search twice, with a clock that runs at another speed on one rank."""
    problem, paths = designs.resonator(11, comm=COMM), []
    for speed in (1, 300 if COMM.rank else 0.01):
        with patch.object(clock, "perf_counter", lambda speed=speed: speed * time.perf_counter()):
            result = mcc.solve(problem, rel_gap=1e-7, node_limit=12, seed=5)
        paths.append([record[1:] for record in result.history])
    return paths


def crew(folder):
    """Small problems, solved as large ones are: with all factors spread over the ranks."""
    found, parts = {}, mumps.SpreadFactors
    # With more ranks than cores, the low-rank method's thousands of joint solves take minutes.
    only_proofs = partial(changed, mumps_from=(10**6, 10**6))
    with as_if_large(huge=True):
        problems = {
            "blobs": designs.blobs(1e-2, designs.squares(6, COMM)),
            "sources": designs.sources(4, COMM),
            "sink": structures.heat_sink(8, COMM),
        }
        problems["sink"].integer = False
        for name, problem in problems.items():
            with only_proofs() if name == "blobs" else nullcontext():
                result = mcc.solve(problem, rel_gap=0.05, checkpoint=Path(folder) / name)
            local = mcc.solve_local(problem, start=result.control).value
            is_sound = bool(mcc.verify(problem, result, samples=2))
            found[name] = [is_sound, result.status, result.lower_bound, result.upper_bound, local]
        blobs = problems["blobs"]
        with only_proofs():
            found["lifted"] = mcc.SemidefiniteRelaxation(blobs).solve(tolerance=0.02).lower_bound
        found["envelopes"] = mcc.Relaxation(blobs).solve().lower_bound

        def solve():
            return mcc.solve(blobs, rel_gap=0, time_limit=60)

        found["signal"] = on_last_rank(
            parts, "factorise", lambda: signal.raise_signal(signal.SIGINT), solve
        )[0]
        with patch.object(nodes.NodeSolver, "relax", side_effect=MemoryError("injected")):
            found["fault"] = outcome(solve)
    gc.collect()
    # What the failed solve has left is freed at the next order on its own communicator.
    blobs._discretisation.runtime().lead(lambda: None)
    return found | {"left": len(joint._parts)}


def spread_qp(seed):
    """The barrier's bound on a model without a mesh, with a long inequality for odd seeds."""
    model = random_model(seed, chain=False, constrained=seed % 2 == 1)
    box = prove_bounds(model, Runtime())
    with (
        as_if_large(huge=True),
        changed(dense_row=4 + 96 * (seed < 2)),
    ):
        return TOGETHER.lead(
            lambda: solve_relaxation(model, box, [qp.BARRIER], Clock(), objective_size=10.0).bound
        )


def low_rank_inputs(blocks):
    """The same on all ranks."""
    model = random_model(0, chain=False)
    box, bound = model.unbounded_box(), SemidefiniteBound(model)
    start = COMM.bcast(bound.first_start(box, None, Clock()))
    solver = Solver(bound._formulation.lifting(box, start), start)
    terms, multipliers = solver.low_rank.terms, solver.low_rank.multipliers
    more = np.random.default_rng(0).normal(0, 0.1, (blocks - 1, *solver.low_rank.point.shape[1:]))
    more[:, 0] = 0
    return terms, np.concatenate([solver.low_rank.point[:1], more]), multipliers, 2.0


def shares(_):
    """The solvers whose work is dealt to the ranks, beside the same alone, and with faults."""

    def iterated(given, alone):
        solver = joint.Joint(LowRank, *given, alone=alone)
        solver.call("minimise", 4, 0.0, 0.0)
        part = solver.part
        return [part.objective, part.adjoint_size, *part.multipliers, *part.point.ravel().tolist()]

    def lifted():
        return mcc.SemidefiniteRelaxation(blobs).solve(tolerance=0.02).lower_bound

    def sloppy(self, rhs, solve=mumps.SpreadFactors.solve):
        return solve(self, rhs) * (1.5 if COMM.rank else 1)

    found = {"qp": [spread_qp(seed) for seed in range(4)]}
    with patch.object(mumps.SpreadFactors, "solve", sloppy):
        found["sloppy qp"] = spread_qp(0)
    found["failed qp"] = on_last_rank(Newton, "_solve", fail, lambda: spread_qp(0), seen=float)
    for blocks in (2, 4):
        given = low_rank_inputs(blocks)
        found[f"{blocks} blocks"] = [
            TOGETHER.lead(partial(iterated, given, alone)) for alone in (True, False)
        ]

    blobs = designs.blobs(1e-2, designs.squares(5, COMM))
    with changed(shared_blocks_from=0, rank_in_use=1e-9):
        for name in ("__init__", "_along"):
            found[name] = on_last_rank(LowRank, name, fail, lifted, seen=float)
        found["lifted"] = lifted()
    return found


def watched(folder):
    """What a callback sees, if only the last rank asks to stop, and if only that one fails."""
    found = {}
    for huge in (False, True):
        problem, seen = structures.heat_sink(12), []

        def watch(result, seen=seen, problem=problem):
            value = mcc.ReducedFunctional(problem).objective(result.control)
            seen.append([result.lower_bound, result.upper_bound, value])
            return COMM.rank == COMM.size - 1 and result.gap < 0.5

        with as_if_large(huge=True) if huge else contextlib.nullcontext():
            path = f"{folder}/search"
            result = mcc.solve(problem, callback=watch, checkpoint=path)
            failed = outcome(
                lambda p=problem: mcc.solve(p, callback=lambda _: COMM.rank and fail())
            )
        stored = mcc.load_result(path, problem)
        found[huge] = [seen, bracket(result), bracket(stored), failed]
    return found


def long_messages(_):
    """Exchanges under a stand-in for MPI's limit, which no single `allgather` may pass."""

    class Limited(MPI.Intracomm):
        def allgather(self, value):
            assert len(pickle.dumps(value)) * self.size < 4000
            return super().allgather(value)

    team._MOST_BYTES = 2000
    ranks = team.Team(Limited(COMM))
    parts = ranks.gather({"values": np.arange(1 + 5000 * (COMM.rank % 2))})
    return [int(part["values"].sum()) for part in parts] + [len(ranks.agree(np.ones(9000)))]


def cold(_):
    return outcome(lambda: mcc.solve(mcc.reference.paper_1d(64, integer=True)))


def endless(_):
    """A search that only a signal will end."""
    problem, relax = mcc.reference.inclusion(12, alpha=1e-2), nodes.NodeSolver.relax

    def announcing(*arguments):
        if COMM.rank == 0:
            print("running", flush=True)
        return relax(*arguments)

    nodes.NodeSolver.relax = announcing
    return outcome(lambda: mcc.solve(problem, time_limit=100))


if __name__ == "__main__":
    gathered = COMM.gather(globals()[sys.argv[1]](sys.argv[-1]))
    if COMM.rank == 0:
        print(json.dumps(gathered))
