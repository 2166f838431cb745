"""The semidefinite bound on one box after another, by whichever solver suits it."""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.evidence import Evidence
from dolfinx_mcc.bounds.semidefinite import by_interior_point, by_low_rank, scales
from dolfinx_mcc.bounds.semidefinite.by_low_rank import Effort
from dolfinx_mcc.bounds.semidefinite.formulation import Formulation
from dolfinx_mcc.bounds.semidefinite.outcome import Outcome
from dolfinx_mcc.bounds.semidefinite.shifts import ShiftSearch
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.runtime import Clock, Cost, OutOfTimeError
from dolfinx_mcc.settings import settings

_MOST_IDLE = 8
# A solver's first multipliers fill the matrix and put off pivots, so their proof takes longer.
_FIRST_PROOF = 3.0


class SemidefiniteBound:
    """The bound for one model. Boxes must have a free control, and need no bounds on the states.

    Methods raise an `ArithmeticError` if the solver breaks down, and an `OutOfTimeError` if a
    proof would not end in time.

    Args:
        model: The problem.
        compliance: The problem's structure if it is a compliance, and otherwise None.
        seed: For all random choices.
        condensation: The model's, for the solvers.
        evidence: Keeps the best proof for the whole problem, if one is wanted.
    """

    def __init__(
        self,
        model: Model,
        compliance: Compliance | None = None,
        seed: int = 0,
        condensation: Condensation | None = None,
        evidence: Evidence | None = None,
    ) -> None:
        self._formulation = Formulation(condensation or Condensation.none(model), compliance)
        self._seed, self._proof_seconds = seed, 0.0
        if evidence:
            self._formulation.on_proof = evidence.note_proof

    @property
    def needed_memory(self) -> float:
        """In bytes."""
        return self._formulation.needed_memory

    @property
    def may_be_infinite(self) -> bool:
        """Whether only the conditions keep the states bounded, so that there may be no proof."""
        return self._formulation.needs_perturbation

    def has_time_to_start(self, clock: Clock) -> bool:
        """Whether a first bound is in reach. A small model's steps are too short to matter."""
        return clock.allows_solves(self._first_solves, self._formulation.condensation.whole)

    @property
    def _first_solves(self) -> float:
        """What a first bound costs, in factorisations of the state equation."""
        whole, model = self._formulation.condensation.whole, self._formulation.model
        # The solver works on the condensed model, whose factors in 3D cost the square of its part.
        part, policy = (model.num_states / whole.num_states) ** (1 + whole.is_3d), settings()
        solves = part * policy.solves_for_semidefinite[whole.is_3d]
        return max(solves, policy.solves_for_first_proof)

    def mean_state(self, outcome: Outcome) -> Floats:
        """The mean state of the designs that the relaxation mixes."""
        mixed, condensation = outcome.mixture, self._formulation.condensation
        if self._formulation.model is not condensation.model:  # Its states are superposed.
            return Evaluation(condensation.whole, mixed.control).state
        return condensation.extended(mixed.state, mixed.control)

    @np.errstate(all="ignore")
    def without_solver(self, box: Box, design: scales.Known | None, clock: Clock) -> float:
        """A weak bound from a few factorisations, for a relaxation that `may_be_infinite`."""
        start = scales.guessed(self._formulation, box, design)
        timer, base = Clock(), BaseTerms(self._formulation.lifting(box, start), start.scale)
        terms, value = Terms(base, np.zeros((0, 3), int)), design[1] if design else 0.0
        search = ShiftSearch(terms, terms.of_responses, 1.0)
        found = search.best_bound(None, value, np.inf, clock)
        self._proof_seconds = _FIRST_PROOF * timer.elapsed
        return self._formulation.proved(search, found, box, clock)[0]

    @np.errstate(all="ignore")
    def first_start(self, box: Box, design: scales.Known | None, clock: Clock) -> Start:
        """A start from nothing but the state and the objective of any design, if one is known."""
        start = replace(scales.guessed(self._formulation, box, design), seed=self._seed)
        if by_interior_point.terms_if_small(self._formulation, box, start):
            return start
        start = scales.refined(self._formulation, box, start, clock)
        seconds = max(start.proof_cost.seconds, self._proof_seconds)
        if not seconds and self._formulation.condensation.whole.has_large_mesh:
            # The proof is about half of a first bound. A small model's solves say nothing of it.
            seconds = clock.solves(self._first_solves / 2).seconds
        return replace(start, proof_cost=Cost(start.proof_cost.work, seconds))

    @np.errstate(all="ignore")
    def on(self, box: Box, start: Start, cutoff: float, effort: Effort, clock: Clock) -> Outcome:
        """Iterate until the cutoff is reached, or the bound stalls far below it, and prove it."""
        if terms := by_interior_point.terms_if_small(self._formulation, box, start):
            try:
                return by_interior_point.call(self._formulation, terms, box, start, cutoff, clock)
            except ArithmeticError:
                if clock.expired:
                    raise
                start = replace(start, may_be_dense=False)
        return by_low_rank.call(self._formulation, box, start, cutoff, effort, clock)

    def to_convergence(
        self, box: Box, start: Start, tolerance: float, clock: Clock
    ) -> tuple[Outcome, bool]:
        """The best outcome of further and further calls, and whether it is within the tolerance."""
        best, idle = None, 0
        while True:
            try:
                outcome = self.on(box, start, np.inf, Effort(3), clock)
            except (ArithmeticError, OutOfTimeError):
                if best is None:
                    raise
                return best, False
            start, enough = outcome.start, tolerance * abs(outcome.lagrangian)
            idle = idle + 1 if best and not outcome.bound > best.bound + enough / 10 else 0
            best = best if best and best.bound > outcome.bound else outcome
            is_close = outcome.rise + abs(outcome.lagrangian - best.bound) <= enough
            if is_close or idle > _MOST_IDLE or best.bound == np.inf or clock.expired:
                return best, is_close
