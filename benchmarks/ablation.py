"""What each method is worth: the bracket with it switched off, at an equal amount of work."""

from collections.abc import Callable
from functools import partial

import dolfinx_mcc as mcc
from benchmarks import designs, problems, standard, structures
from benchmarks.measure import Found, Table, isolated, percent, seconds, side_by_side, timed
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.bounds.relaxed import objective_size, solve_relaxation
from dolfinx_mcc.enclosures.first_bounds import prove_bounds
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.settings import changed


def _continuous(make: Callable[[], mcc.ControlProblem]) -> mcc.ControlProblem:
    problem = make()
    problem.integer = False
    return problem


# Each with the gap to ask for, and the work.
_PROBLEMS: dict[str, tuple[Callable[[], mcc.ControlProblem], float, float]] = {
    "1D reference": (partial(mcc.reference.paper_1d, integer=True), 1e-6, 8),
    "2D reference, 76×76": (partial(mcc.reference.paper_2d, 76), 1e-3, 20),
    "rim": (designs.rim, 1e-4, 8),
    "resonator": (designs.resonator, 1e-4, 8),
    "continuous resonator": (partial(_continuous, designs.resonator), 1e-4, 8),
    "continuous heat sink": (partial(_continuous, structures.heat_sink), 1e-3, 8),
    "cantilever, α = 0.3": (partial(structures.cantilever, 0.3), 1e-4, 10),
    "diffuser": (standard.diffuser, 1e-4, 10),
    "emission": (standard.emission, 1e-4, 10),
    "mirror": (standard.mirror, 1e-4, 8),
    "focus, χ = 11 + 0.1i": (partial(standard.scatterer, chi=11 + 0.1j), 1e-4, 10),
    "beam with self-weight": (partial(standard.beam, weight=1e-3), 1e-4, 12),
    "travelling wave": (standard.travelling_wave, 1e-4, 8),
    "heat sink": (structures.heat_sink, 1e-4, 10),
    "eight time steps": (partial(structures.time_steps, 8), 1e-4, 10),
    "24 time steps": (partial(structures.time_steps, 24), 1e-2, 20),
    "sources, 192×96": (partial(designs.sources, 96), 1e-4, 25),
}
_OFF = {
    "block solves": {"block_solves_from": 10**12},
    "dense solves": {"dense_work": 0.0},
    "marching": {"marching_from": 10**6},
    "all paths for large meshes": {"large_mesh": (10**9, 10**9)},
}
# Each method, and problems of the kinds that it is for.
_METHODS = {
    "McCormick": ("1D reference", "rim"),
    "sheet": ("continuous heat sink",),
    "semidefinite": ("rim", "heat sink"),
    "reduced QP": ("travelling wave",),
    "condensation": ("emission", "focus, χ = 11 + 0.1i"),
    "dense solves": ("mirror",),
    "constants": ("resonator", "2D reference, 76×76"),
    "rounding": ("1D reference", "sources, 192×96"),
    "density": ("cantilever, α = 0.3", "diffuser", "focus, χ = 11 + 0.1i", "beam with self-weight"),
    "annealing": ("resonator", "heat sink"),
    "descent": ("continuous resonator", "2D reference, 76×76"),
    "coarse to fine": ("sources, 192×96",),
    "adjoint bound": ("2D reference, 76×76",),
    "rough box": ("sources, 192×96",),
    "barrier": ("sources, 192×96",),
    "all paths for large meshes": ("2D reference, 76×76",),
    "block solves": ("rim",),
    "block-triangular solves": ("eight time steps",),
    "marching": ("24 time steps",),
}


def without(method: str, name: str) -> Found:
    """Solve a named problem with one method switched off, or none."""
    make, rel_gap, work = _PROBLEMS[name]
    problem = make()
    with changed(work_limit=work, **_OFF.get(method, {"switched_off": (method,)})):
        time, result = timed(lambda: mcc.solve(problem, rel_gap=rel_gap))
    return {"text": f"{percent(result.gap)}, design {result.upper_bound:.5g}, {seconds(time)}"}


def ablation() -> Table:
    """The gap, the design and the time, with all methods and without one."""
    cases = [("", name) for name in _PROBLEMS]
    cases += [(method, name) for method, names in _METHODS.items() for name in names]
    runs = side_by_side(lambda case: isolated(without, *case)["text"], cases)
    found = dict(zip(cases, runs, strict=True))
    rows = [[m, name, found["", name], found[m, name]] for m, name in cases if m]
    return [["Method", "Problem", "With it", "Without it"], *rows]


_QPS = {
    "2D reference, 48×48": partial(mcc.reference.paper_2d, 48),
    "2D reference, 76×76": partial(mcc.reference.paper_2d, 76),
    "3D, 4,913 dofs": partial(problems.cube, (16, 16, 16), 8),
}


def root_qp(name: str, solver: str) -> Found:
    """One solver on the envelopes of a swept box."""
    source = discretisation_of(_QPS[name]())
    model, runtime = source.model, source.runtime()
    tightener = Tightener(model, prove_bounds(model, runtime), runtime, tolerance=1e-4)
    tightener.by_sweeps()
    options = {"objective_size": objective_size(model, tightener.box, source.reference.value)}
    time, found = timed(
        lambda: solve_relaxation(
            model, tightener.box, [solver], runtime.clock, accuracy=1e-7, **options
        )
    )
    return {"text": f"{seconds(time)}, {found.bound:.7g}"}


def barrier() -> Table:
    """The time and the proved bound of each QP solver, on one rank."""
    solvers = ("barrier", "piqp", "clarabel")
    rows = side_by_side(
        lambda name: [name, *(isolated(root_qp, name, solver)["text"] for solver in solvers)], _QPS
    )
    return [["QP", "Our barrier", "PIQP", "Clarabel"], *rows]
