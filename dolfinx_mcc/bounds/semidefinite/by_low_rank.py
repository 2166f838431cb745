"""One call of the bound on any box: rounds of the low-rank method, and then a proof."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mcc.bounds.semidefinite.formulation import Formulation
from dolfinx_mcc.bounds.semidefinite.outcome import Outcome, mixture
from dolfinx_mcc.bounds.semidefinite.scales import rescaled
from dolfinx_mcc.bounds.semidefinite.shifts import ShiftSearch
from dolfinx_mcc.bounds.semidefinite.solver import Solver
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Clock, OutOfTimeError
from dolfinx_mcc.settings import settings

# A round that gains less than this part of the gap is the last, and a proof may lose as much.
_STALL = 0.03
_MOST_SWINGS = 10
# The gap counts as at most this part of the bound, and pairs may gain this part of it.
_USUAL_GAP = 0.25
# A call changes the square of the perturbation by no more than this factor.
_MOST_CHANGE = 5.0


@dataclass(frozen=True)
class Effort:
    """How long a call should take.

    Attributes:
        rounds: The most of the solver, unless its proof is worth waiting for.
        patience: The least work of the solver, as a multiple of a proof's.
    """

    rounds: int
    patience: float = 0.0


def call(
    formulation: Formulation, box: Box, start: Start, cutoff: float, effort: Effort, clock: Clock
) -> Outcome:
    """Raises an `OutOfTimeError` if the proof would not end in time."""
    if clock.would_overrun(1.5 * start.proof_cost) or not clock.allows(start.proof_cost):
        raise OutOfTimeError
    policy, working = settings(), clock.before(start.proof_cost)
    solver = Solver(formulation.lifting(box, start), start)
    while not (solver.values and _is_ready(solver, start, cutoff, effort, working)):
        solver.run_round(working)

    estimate = solver.lagrangian
    gap, rise = (
        min(cutoff - estimate, _USUAL_GAP * abs(estimate)),
        abs(estimate - solver.values[-4:][0]),
    )
    # A proof may lose a small part of the gap, and of what a call gains. Beyond the cutoff, half.
    least = _STALL / 3 * gap if cutoff < np.inf else 0.0
    loss = float(np.clip(rise / 2, least, _STALL * gap)) if gap > 0 else -gap / 2
    settled = solver.settled(loss, working)
    timer, given = Clock(), (settled.terms, settled.multipliers, settled.adjoint_size)
    search = ShiftSearch(*given)
    found = search.best_bound(start.shifts, estimate, min(estimate - loss, cutoff), clock)
    bound, shifts, proof = formulation.proved(search, found, box, clock, start.proved)
    # Without a design there is no cutoff for the bound to pass, however far the limits drive it.
    if cutoff == np.inf and settled.gain_from_limits > 0:
        bound = np.inf if formulation.is_empty(*given, box, clock) else bound
    is_wide = cutoff - bound > policy.wide_gap * abs(bound)
    if shifts is not None and not (is_wide and start.proof_cost.work > policy.quick_proof):
        part = search.proof.part_below(cutoff, box, shifts, bound, clock)
        # A condensed model only tells whether the dear proof on the whole would fix anything.
        if proof is search.proof:
            box = part
        elif np.any(part.control_width < box.control_width):
            box = proof.part_below(cutoff, box, shifts, bound, clock)

    # The perturbation pays for errors, and lowers the bound too. It should cost half as much.
    cost = solver.perturbation_cost
    balance = min(estimate - found[0], abs(gap) / _USUAL_GAP) / (2 * cost) if cost > 0 else 1.0
    balance = np.clip(balance, 1 / _MOST_CHANGE, _MOST_CHANGE)
    perturbation = start.perturbation * float(np.sqrt(balance))
    start = replace(
        solver.start,
        perturbation=min(perturbation, policy.perturbation),
        shifts=shifts,
        proof_cost=timer.cost,
        proved=max(start.proved, bound),
    )
    if rise < policy.gain_before_pairs * gap and formulation.may_have_pairs and not start.has_pairs:
        start, cost = (
            replace(start, has_pairs=True, proof_cost=2 * start.proof_cost),
            _USUAL_GAP * gap,
        )
    lifting = solver.lifting
    mixed = mixture(
        lifting.switches,
        solver.vectors(lifting.sigma),
        solver.mean_state,
        solver.generator,
        (lambda direction: solver.descend(direction, clock)) if len(lifting.s) else None,
    )
    return Outcome(bound, box, estimate, rise + cost, mixed, rescaled(formulation, start, estimate))


def _is_ready(solver: Solver, start: Start, cutoff: float, effort: Effort, clock: Clock) -> bool:
    """Whether it is time for a proof."""
    count, gap = len(solver.values), cutoff - min(solver.values[-2:])
    one, settling = 1 / count * clock.cost, solver.rounds_to_settle
    if clock.room_for(one) < 1 + settling:  # A round that is cut short leaves rough multipliers.
        return True
    if count < min(effort.rounds, 2) or (solver.is_swinging and count < _MOST_SWINGS):
        return False
    # If no further call would fit, this one takes the rest of the time.
    has_next = clock.before(start.proof_cost).room_for(one) > 3 + settling or start.shifts is None
    is_due = clock.spent >= effort.patience * (start.proof_cost.work + settling * one.work)
    has_stalled = count > 2 and solver.rise < _STALL * gap
    return gap < 0 or (has_next and is_due and (has_stalled or count >= effort.rounds))
