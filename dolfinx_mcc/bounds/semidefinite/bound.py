"""The semidefinite bound on one box after another: which solver, for how long, and the proof."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mcc.backends.mumps import has_mumps
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.semidefinite import interior_point, scales
from dolfinx_mcc.bounds.semidefinite.formulation import Formulation
from dolfinx_mcc.bounds.semidefinite.outcome import Outcome, mixture
from dolfinx_mcc.bounds.semidefinite.proof import Proof
from dolfinx_mcc.bounds.semidefinite.shifts import ShiftSearch
from dolfinx_mcc.bounds.semidefinite.solver import Solver
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.bounds.semidefinite.triangles import Separator, merged
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Clock, Cost, OutOfTimeError
from dolfinx_mcc.settings import settings

# A round that gains less than this part of the gap is the last.
_STALL = 0.03
_MOST_IDLE = 8
# A dense solve takes so many triangles, or as many as it has other conditions.
_TRIANGLES = 500


@dataclass(frozen=True)
class Effort:
    """How long a call should take.

    Attributes:
        rounds: The most of the solver, unless its proof is worth waiting for.
        tries: The most of the proof, at better shifts.
        patience: The least work of the solver, as a multiple of the last proof's.
    """

    rounds: int
    tries: int
    patience: float = 0.0


class SemidefiniteBound:
    """The bound for one model. Boxes must have a free control, and need no bounds on the states.

    Methods raise an `ArithmeticError` if the solver breaks down, and an `OutOfTimeError` if a slow
    proof would not end in time.

    Args:
        model: The problem.
        compliance: Its structure, if it has that of a compliance.
        seed: For all random choices.
        condensation: The model's, for the solvers.
    """

    def __init__(
        self,
        model: Model,
        compliance: Compliance | None = None,
        seed: int = 0,
        condensation: Condensation | None = None,
    ) -> None:
        self._formulation = Formulation(condensation or Condensation.none(model), compliance)
        self._seed = seed

    @property
    def needed_memory(self) -> float:
        """In bytes. Infinite without the solver that the proof needs."""
        return self._formulation.needed_memory if has_mumps() else np.inf

    def has_time_to_start(self, clock: Clock) -> bool:
        """Whether a first bound is in reach. A small model's steps are too short to matter."""
        whole, model = self._formulation.condensation.whole, self._formulation.model
        # Most of it is the solver's time, and a tenth the proof's.
        part = max(model.num_states / whole.num_states, 0.1)
        return clock.allows_solves(part * settings().solves_for_semidefinite[whole.is_3d], whole)

    def mean_state(self, outcome: Outcome) -> Floats:
        """That of the designs that the relaxation mixes."""
        mixed = outcome.mixture
        return self._formulation.condensation.extended(mixed.state, mixed.control)

    @np.errstate(all="ignore")
    def without_solver(self, box: Box, design: scales.Known | None, clock: Clock) -> float:
        """A weak bound from a few factorisations, if the solver's first one may take long."""
        if not self._formulation.needs_margin:
            return -np.inf
        start = scales.guessed(self._formulation, box, design)
        if self._dense_terms(box, start):
            return -np.inf
        base = BaseTerms(self._formulation.lifting(box, start), start.scale)
        terms, value = Terms(base, np.zeros((0, 3), int)), design[1] if design else 0.0
        search = ShiftSearch(terms, np.zeros(terms.ends[-1]), 1.0)
        found = search.best_bound(None, value, np.inf, 5, clock)
        return self._on_whole(search, *found, box, -np.inf, clock)[0]

    @np.errstate(all="ignore")
    def first_start(self, box: Box, design: scales.Known | None, clock: Clock) -> Start:
        """A start from nothing but the state and the objective of any design, if one is known."""
        start = replace(scales.guessed(self._formulation, box, design), seed=self._seed)
        if self._dense_terms(box, start):
            return start
        return scales.refined(self._formulation, box, start, clock)

    @np.errstate(all="ignore")
    def on(self, box: Box, start: Start, cutoff: float, effort: Effort, clock: Clock) -> Outcome:
        """Iterate until the cutoff is reached, or the bound stalls far below it, and prove it."""
        if terms := self._dense_terms(box, start):
            try:
                return self._by_interior_point(terms, box, start, cutoff, clock)
            except ArithmeticError:
                if clock.expired:
                    raise
                start = replace(start, may_be_dense=False)
        return self._by_low_rank(box, start, cutoff, effort, clock)

    def to_convergence(
        self, box: Box, start: Start, tolerance: float, clock: Clock
    ) -> tuple[Outcome, bool]:
        """The best outcome of further and further calls, and whether it is within the tolerance."""
        best, idle = None, 0
        while True:
            try:
                outcome = self.on(box, start, np.inf, Effort(3, 10), clock)
            except (ArithmeticError, OutOfTimeError):
                if best is None:
                    raise
                return best, False
            start, enough = outcome.start, tolerance * abs(outcome.lagrangian)
            idle = idle + 1 if best and not outcome.bound > best.bound + enough / 10 else 0
            best = best if best and best.bound > outcome.bound else outcome
            is_close = outcome.rise + abs(outcome.lagrangian - best.bound) <= enough
            if is_close or idle > _MOST_IDLE or clock.expired:
                return best, is_close

    def _dense_terms(self, box: Box, start: Start) -> Terms | None:
        """The terms, if the interior-point method should solve them. It needs no margin."""
        formulation, most = self._formulation, settings().dense_work
        if not (formulation.needs_margin and start.may_be_dense):
            return None
        lifting = formulation.lifting(box, start)
        if interior_point.least_work(lifting) > most:
            return None
        base = BaseTerms(lifting, start.scale)
        triangles, weights = merged(*Separator(lifting).known(start.triangles), lifting.switches)
        if interior_point.work_of_solve(bare := Terms(base, triangles[:0])) > most:
            return None
        strongest = np.argsort(-weights, kind="stable")[: max(bare.ends[-1], _TRIANGLES)]
        return Terms(base, triangles[strongest])

    def _by_interior_point(
        self, terms: Terms, box: Box, start: Start, cutoff: float, clock: Clock
    ) -> Outcome:
        lifting, scale = terms.lifting, terms.scale
        solution = interior_point.solve(terms, cutoff / scale, clock.before(start.proof_cost))
        whole, timer = self._formulation.for_proof(terms, box), Clock()
        # Rounding may need more convexity than the last steps have left.
        for value, multipliers in solution.duals[::-3]:
            proof, none = Proof(whole, multipliers, largest(multipliers)), np.zeros(3)
            low = value - abs(value) - solution.gap
            if (bound := proof.confirmed(none, proof.least(none, low), low)) > -np.inf:
                break
        else:
            raise FloatingPointError("No multipliers of the interior-point method prove a bound.")
        value, multipliers = solution.duals[-1]
        sigma, old = solution.vectors[lifting.sigma], multipliers[terms.places["triangle"]]
        new = Separator(lifting).violated(solution.vectors[: 1 + len(sigma)])
        # If there are too many, the new ones go before those that have had little effect.
        triangles = np.vstack([terms.triangles, new])
        weights = np.append(old, np.full(len(new), 1e-3 * largest(old)))
        start = replace(
            start,
            triangles=(triangles, weights),
            proof_cost=timer.cost,
        )
        gain, start = bound - start.proved, replace(start, proved=max(start.proved, bound))
        state = lifting.reference + lifting.unit * solution.vectors[lifting.xi, 0]
        generator = np.random.default_rng([start.seed, len(sigma), len(triangles)])
        mixed = mixture(lifting.switches, sigma, state, generator)
        gap = min(cutoff - bound, abs(bound))
        rise = solution.gap * scale + (float(np.clip(gain, 0, 0.1 * gap)) if len(new) else 0.0)
        box = _fixed(proof, none, bound, box, cutoff, clock)
        return Outcome(bound, box, value * scale, rise, mixed, start)

    def _by_low_rank(
        self, box: Box, start: Start, cutoff: float, effort: Effort, clock: Clock
    ) -> Outcome:
        is_slow = start.proof_cost.work > settings().quick_proof
        if is_slow and not clock.allows(1.5 * start.proof_cost):
            raise OutOfTimeError
        solver = Solver(self._formulation.lifting(box, start), start)
        working = clock.before(1.5 * start.proof_cost)
        values, round_cost = _run(solver, start, cutoff, effort, working)
        # A first call that ends boosted only gives designs, if there is time for a second.
        is_premature = is_slow and solver.is_boosted and not start.has_paused
        if is_premature and working.allows(settings().rounds_of_boost * round_cost):
            start = replace(solver.start, has_paused=True)
            return self._outcome(solver, -np.inf, box, start, values, clock)

        timer, low_rank = Clock(), solver.low_rank
        solver.iterate(
            settings().iterations_before_proof[start.margin > 0],
            clock.before(0.8 * start.proof_cost),
        )
        search = ShiftSearch(low_rank.terms, low_rank.multipliers, low_rank.adjoint_size)
        # Polishing a proof pays only while it loses a good part of the gap.
        gap = min(cutoff - solver.lagrangian, abs(solver.lagrangian) / (10 if is_slow else 3))
        is_hasty = gap > 0 and (is_slow or cutoff < np.inf)
        enough = solver.lagrangian - gap / (10 if is_slow else 30) if is_hasty else cutoff
        found = search.best_bound(start.shifts, solver.lagrangian, enough, effort.tries, clock)
        bound, shifts, proof = self._on_whole(search, *found, box, start.proved, clock)
        if shifts is not None and not (
            is_slow and cutoff - bound > settings().fixing_gap_if_slow * abs(bound)
        ):
            box = _fixed(proof, shifts, bound, box, cutoff, clock)
        start = replace(solver.start, shifts=shifts, has_paused=True, proof_cost=timer.cost)
        start = replace(start, proved=max(start.proved, bound))
        outcome = self._outcome(solver, bound, box, start, values, clock)
        # The margin lowers the bound too. It shrinks once it costs more than the proof loses.
        cost, gap = solver.margin_cost, min(cutoff - found[0], abs(solver.lagrangian))
        if cost and (solver.lagrangian - found[0] < cost / 2 or cost > gap > 0):
            start = replace(start, margin=start.margin / 3)
        return replace(outcome, start=start, rise=outcome.rise + cost)

    def _on_whole(
        self,
        search: ShiftSearch,
        bound: float,
        shifts: Floats | None,
        box: Box,
        known: float,
        clock: Clock,
    ) -> tuple[float, Floats | None, Proof]:
        """What a search has found, proved again for the whole model if it was condensed."""
        if self._formulation.condensation.is_whole:
            return bound, shifts, search.proof
        if shifts is None or not bound > known:
            return -np.inf, shifts, search.proof
        search = search.with_terms(self._formulation.for_proof(search.terms, box))
        value = bound / search.terms.scale
        return *search.confirmed(
            shifts, value, search.far_below(value, 0 * shifts), clock
        ), search.proof

    def _outcome(
        self,
        solver: Solver,
        bound: float,
        box: Box,
        start: Start,
        values: list[float],
        clock: Clock,
    ) -> Outcome:
        lifting, rise = solver.lifting, abs(solver.lagrangian - values[-4:][0])
        mixed = mixture(
            lifting.switches,
            solver.vectors(lifting.sigma),
            solver.mean_state,
            solver.generator,
            (lambda direction: solver.descend(direction, clock)) if len(lifting.s) else None,
        )
        return Outcome(bound, box, solver.lagrangian, rise, mixed, start)


def _run(
    solver: Solver, start: Start, cutoff: float, effort: Effort, clock: Clock
) -> tuple[list[float], Cost]:
    """Run until it is time for a proof. Return the Lagrangians, and the cost of a round."""
    is_slow = start.proof_cost.work > settings().quick_proof
    patience = settings().rounds_per_slow_proof if is_slow else effort.patience
    rounds, least_work = (
        effort.rounds,
        patience * start.proof_cost.work * (start.shifts is not None),
    )
    values: list[float] = []
    round_cost = Cost()
    while not (values and clock.expired):
        # A boost that is not over by the limit would spoil the last proof.
        solver.run_round(clock, may_boost=clock.room_for(round_cost) > 7)
        round_cost = 1 / (len(values) + 1) * clock.cost
        values.append(solver.lagrangian)
        rise, gap = float(np.ptp(values[-2:])), cutoff - min(values[-2:])
        has_stalled = len(values) > 2 and rise < _STALL * gap
        # A slow proof is worth little on rough multipliers, so it waits for some more rounds.
        is_ready = not (is_slow and solver.is_boosted and len(values) < 3 * rounds)
        is_done = (has_stalled or len(values) >= rounds) and is_ready
        if (len(values) > 1 and gap < 0 and is_ready) or (is_done and clock.spent >= least_work):
            break
    return values, round_cost


def _fixed(
    proof: Proof, shifts: Floats, bound: float, box: Box, cutoff: float, clock: Clock
) -> Box:
    """The part of the box that a proved bound leaves below the cutoff."""
    if not (-np.inf < bound < cutoff < np.inf and proof.fits(6, clock)):
        return box
    ranges = proof.ranges(*proof.stiffened(shifts, bound, cutoff), cutoff, clock)
    return box.with_controls(*proof.switches.control_bounds(*ranges))
