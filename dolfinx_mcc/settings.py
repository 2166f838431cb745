"""The numbers that choose between methods and share out the effort. None can make a bound wrong.

They are internal, and tuned for kinds of problem. A pair of sizes is for meshes of up to two
dimensions, and of three. Work is in the units of `runtime/work.py`, and a gap is relative. The
constants within one method stand at the top of its module.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from math import inf
from typing import Any


@dataclass(frozen=True)
class Settings:
    """The policy of all solvers. `docs/architecture.md` says where each decision is made."""

    # ---- Which methods there are ----
    # The classes of the search, in their order. None stands for the package's own.
    relaxators: tuple[type, ...] | None = None
    heuristics: tuple[type, ...] | None = None
    # Names of relaxators, of heuristics, and of the shortcuts that ask `uses`.
    switched_off: tuple[str, ...] = ()
    # Ends a call as a time limit does, but at the same point on any machine.
    work_limit: float = inf

    # ---- Sizes ----
    # States from which a QP, or an adjoint solve for each state, takes more than a few seconds.
    large_mesh: tuple[int, int] = (8_000, 4_000)
    # States from which all ranks take each step together.
    huge_mesh: tuple[int, int] = (200_000, 10_000)
    # States from which a design begins on the distributed mesh, without the algebraic model.
    distributed_from: tuple[int, int] = (15_000, 4_000)
    # Free controls up to which branching may close any gap, and up to which they are no field.
    few_controls: int = 100
    parameters: int = 24
    # Those up to which an objective without products is relaxed as a dense quadratic.
    reduced_controls: int = 200

    # An exterior is condensed from so many states on, and from this fraction of all.
    condensed_from: tuple[int, float] = (500, 0.5)
    # The most entries of a dense response that is kept.
    most_responses: float = 3e7

    # ---- Linear algebra ----
    # Rows from which MUMPS is faster than SuperLU, and from which it is spread over the ranks.
    mumps_from: tuple[int, int] = (200_000, 4_000)
    shared_factors_from: tuple[int, int] = (40_000, 10_000)
    # Rows from which multigrid takes the place of a factorisation on the distributed mesh.
    multigrid_from: tuple[int, int] = (1_000_000, 4_000)
    # Entries of the factors from which the compiled block solve pays for being loaded.
    block_solves_from: int = 5_000
    # The rows of a block-triangular matrix, and of its mean block, from which blocks go one by one.
    chain_from: int = 1000
    chain_block_from: int = 100
    # Entries per row of the factors from which a supernodal QP solver is the faster one.
    heavy_fill: int = 150
    # Eliminating an inequality with more entries would fill a QP's factors.
    dense_row: int = 100

    # ---- What a step costs, in factorisations of the state equation, to tell whether it fits ----
    solves_per_step: int = 2
    solves_to_recognise_compliance: int = 6
    solves_to_condense: int = 20
    solves_for_least_value: int = 6
    solves_per_leaf: int = 8
    solves_for_first_proof: int = 20
    solves_for_ellipsoid: int = 8
    solves_for_rough_qp: int = 80
    solves_for_unstoppable_qp: int = 600
    solves_for_semidefinite: tuple[int, int] = (200, 2000)
    # The model takes over from the distributed mesh only if so many steps there would still fit.
    steps_for_model: int = 2000
    # The fraction of the time left for a step whose result needs further steps to be of use, and
    # for one that only prepares them, such as a box of states on a large mesh.
    time_for_step: float = 0.7
    time_for_preparation: float = 1 / 3
    # Where there may be no proof, the search for one ends at this fraction of the limits, but has
    # at least so many seconds or units of work.
    first_proof_by: tuple[float, float] = (0.08, 2.0)
    # The fraction of the time and of the work for a certificate, and the least work. Half is for
    # a bound on the whole problem, if the search has fixed controls too early for a good one.
    share_of_certificate: float = 0.08
    least_certificate_work: float = 1.0

    # ---- The tree ----
    # Beyond this gap at the root, a relaxation gives way to the next one.
    hopeless_gap: float = 0.9
    # The same for the envelopes on derivatives, and for the sheet on a field.
    hopeless_gap_on_mixtures: float = 1e-3
    # A wider gap is not branched on or tightened on a large mesh. Below it, a tree gets more work.
    wide_gap: float = 1e-2
    # The gap should halve within so many nodes and this much work, or more where there is hope.
    stall_nodes: int = 16
    stall_work: float = 0.5
    stall_work_if_hopeful: float = 5.0
    # Each rank's nodes between two exchanges.
    nodes_per_epoch: int = 8
    nodes_for_feasibility: int = 1000
    # With so few switches, all designs are evaluated: on any mesh, and beyond so many states.
    enumerated_switches: int = 2
    enumerated_switches_if_dear: int = 6
    dear_states: int = 1000

    # ---- McCormick's envelopes ----
    # On derivatives they are tried up to so many states, and branched on for so many controls.
    envelope_states_on_derivatives: int = 500
    envelope_controls_on_derivatives: int = 6
    # States × products up to which policy iteration tightens the first box.
    policy_iteration_size: float = 2e7
    # The most QPs of a node, each with further tangents of the convex responses.
    rounds_of_cuts: int = 4
    # Nodes after which the sweeps of cutoff tightening are chosen anew.
    nodes_per_choice_of_sweeps: int = 16
    # Up to so many controls with wide bounds are narrowed one by one.
    narrowed_singly: int = 200

    # ---- The semidefinite bound ----
    # The most rounds of the solver for one proof: at the root, where they also get so many times
    # the proof's work, and below it.
    semidefinite_at_root: tuple[int, float] = (6, 1.5)
    semidefinite_below: int = 10
    # A node is solved again if fixing has left less than this of its controls, or if its bound may
    # gain this fraction of the gap, but not after so many idle calls: at the root, and below it.
    left_free: float = 0.8
    worthwhile_gain: tuple[float, float] = (0.05, 0.15)
    idle_calls: tuple[int, int] = (3, 1)
    idle_calls_with_perturbation: int = 9
    # A proof of more work fixes no controls while the gap is wide.
    quick_proof: float = 3.0
    # The rank grows while even the weakest direction has this much of each switch.
    rank_in_use: float = 6e-3
    # Rows from which the ranks share the low-rank method's blocks.
    shared_blocks_from: int = 10_000
    # From so many systems on, such as time steps, a projection solves them one by one.
    marching_from: int = 3
    # The most products of one control and one system that get a condition for each of their pairs.
    most_paired_products: int = 20
    # If the objective is not coercive: the least penalty and the most perturbation, for states and
    # an objective of about one for each switch, and the most work of a dense solve in their place.
    penalty_with_perturbation: float = 3.0
    perturbation: float = 3e-3
    dense_work: float = 3.0
    # A compliance of up to so many stresses gets so many pairs of neighbours for each control, once
    # a call gains less than this part of the gap.
    paired_stresses: int = 40_000
    pairs_per_control: float = 4.0
    gain_before_pairs: float = 0.2
    # The penalty of a limit or a worst case whose coefficients have unit norm, beside the others'.
    penalty_of_responses: float = 1.0
    # An integer control with more steps is relaxed like a continuous one.
    most_staircase_steps: int = 8

    # ---- Heuristics ----
    # Their work for each unit of branching, and the least that is worth a call.
    primal_fraction: float = 0.3
    least_primal_work: float = 0.5
    # The work on a relaxation's samples, for each unit since the last: at the root, and below it.
    sample_fraction: tuple[float, float] = (0.5, 0.15)
    # Below this gap, descent alone is quicker than annealing.
    annealing_gap: float = 5e-3
    # The density method's opening has at most so many runs, and this fraction of the time. Its
    # burst after the first relaxation has that fraction of the time left.
    opening_runs: int = 16
    time_for_opening: float = 0.5
    time_for_burst: float = 0.3
    # So many of its restarts in a row may gain nothing.
    idle_restarts: int = 40
    # The restarts' work for each unit on the root's bound: twice the gap, within these limits.
    restart_fraction: tuple[float, float] = (0.15, 1.0)
    # A window's most nodes, whose square each accepted move costs, or without products its cells.
    # The second number is for a smallest feature.
    window_nodes: tuple[int, int] = (160, 480)
    window_cells: int = 400
    # A window also watches so many of the largest responses elsewhere. Its merit has this penalty,
    # and its multipliers take this part of their step.
    watched_responses: int = 48
    annealing_penalty: float = 300.0
    annealing_update: float = 0.1
    # A window treats a softer void as one with this part of the solid's stiffness.
    softest_annealed_void: float = 1e-5
    # With a smallest feature: each stage's moves for each part, on a whole design and on a window.
    # Rounding has so many tries.
    paints_per_part: tuple[int, int] = (4, 2)
    brush_attempts: int = 4
    # The most limits that a local solver linearises.
    linearised_limits: int = 256
    # A control that touches more states is not annealed.
    widest_annealed_cell: int = 40
    # Descent leaves a design alone after this much work without a gain. On a large mesh it follows
    # each relaxation for so many factorisations.
    descent_patience: float = 1.0
    descent_solves: int = 8
    # Coarse to fine starts from about so many cells, and gets so many factorisations.
    coarsest_cells: int = 600
    coarse_solves: int = 200
    # A MILP on so many cells is quick. One on a part of the mesh gets this much work.
    milp_cells: int = 256
    milp_work: float = 2.0
    # The work to repair a control: any first design, and a later one.
    first_repair_work: float = 15.0
    repair_work: float = 5.0

    def uses(self, name: str) -> bool:
        """Whether a method is not switched off."""
        return name not in self.switched_off


_current = ContextVar("settings", default=Settings())  # noqa: B039
settings = _current.get


@contextmanager
def changed(**changes: Any) -> Iterator[None]:  # noqa: ANN401
    """Other settings within a block, for tests and benchmarks. All ranks must give the same."""
    token = _current.set(replace(settings(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
