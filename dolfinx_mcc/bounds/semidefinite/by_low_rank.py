"""One call of the bound on any box: rounds of the low-rank method, and then a proof."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mcc.bounds.semidefinite.formulation import Formulation
from dolfinx_mcc.bounds.semidefinite.outcome import Outcome, mixture
from dolfinx_mcc.bounds.semidefinite.penalty import after_proof
from dolfinx_mcc.bounds.semidefinite.scales import in_scale
from dolfinx_mcc.bounds.semidefinite.shifts import ShiftSearch
from dolfinx_mcc.bounds.semidefinite.solver import Solver
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Clock, Cost, OutOfTimeError
from dolfinx_mcc.settings import settings

# A round that gains less than this part of the gap is the last.
_STALL = 0.03
_MOST_SWINGS = 10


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


def call(
    formulation: Formulation, box: Box, start: Start, cutoff: float, effort: Effort, clock: Clock
) -> Outcome:
    """Raises an `OutOfTimeError` if the proof would not end in time."""
    policy, is_slow = settings(), start.is_proof_slow
    for_proof = 1.5 * start.proof_cost
    if clock.would_overrun(for_proof) or (is_slow and not clock.allows(for_proof)):
        raise OutOfTimeError
    solver = Solver(formulation.lifting(box, start), start)
    working = clock.before(for_proof)
    values, round_cost = _run(solver, start, cutoff, effort, working)
    # A first call that ends under the jump penalty only gives designs, if there is time for a
    # second.
    is_premature = is_slow and solver.has_jump_penalty and not start.has_paused
    if is_premature and working.allows(policy.rounds_of_jump_penalty * round_cost):
        start = replace(solver.start, has_paused=True)
        return _outcome(solver, -np.inf, box, start, values, clock)

    timer = Clock()
    iterations = policy.iterations_before_proof[bool(start.perturbation)]
    multipliers = solver.settle(iterations, clock.before(0.8 * start.proof_cost))
    estimate, low_rank = solver.lagrangian, solver.low_rank
    search = ShiftSearch(low_rank.terms, multipliers, low_rank.adjoint_size)
    enough = _enough(estimate, cutoff, abs(estimate - values[-4:][0]), is_slow=is_slow)
    found, shifts = search.best_bound(start.shifts, estimate, enough, effort.tries, clock)
    bound, shifts, proof = formulation.proved(search, (found, shifts), box, clock, start.proved)
    # Without a design there is no cutoff for the bound to pass, however far the limits drive it.
    if cutoff == np.inf and low_rank.gain_from_limits > 0:
        given = low_rank.terms, low_rank.multipliers, low_rank.adjoint_size
        bound = np.inf if formulation.is_empty(*given, box, clock) else bound
    is_wide = is_slow and cutoff - bound > policy.fixing_gap_if_slow * abs(bound)
    if shifts is not None and not is_wide:
        part = search.proof.part_below(cutoff, box, shifts, bound, clock)
        # A condensed model only tells whether the dear proof on the whole would fix anything.
        if proof is search.proof:
            box = part
        elif np.any(part.control_width < box.control_width):
            box = proof.part_below(cutoff, box, shifts, bound, clock)

    # The perturbation lowers the bound too. It shrinks once it costs more than the proof loses.
    cost, gap = solver.perturbation_cost, min(cutoff - found, abs(estimate) / 4)
    is_too_dear = estimate - found < cost / 2 or cost > gap > 0
    start = replace(
        solver.start,
        perturbation=start.perturbation / (3 if is_too_dear else 1),
        shifts=search.as_next_guess(shifts),
        proof_cost=timer.cost,
        proved=max(start.proved, bound),
        has_paused=True,
    )
    if start.perturbation:
        start = after_proof(start, values, in_scale(formulation, start, (values[-1], start.proved)))
    outcome = _outcome(solver, bound, box, start, values, clock)
    left = min(cutoff - estimate, abs(estimate) / 5)
    is_slowing = outcome.rise < policy.gain_before_pairs * left and not start.has_pairs
    if is_slowing and formulation.may_have_pairs:
        start, cost = replace(start, has_pairs=True, proof_cost=2 * start.proof_cost), left / 4
    return replace(outcome, rise=outcome.rise + cost, start=start)


def _run(
    solver: Solver, start: Start, cutoff: float, effort: Effort, clock: Clock
) -> tuple[list[float], Cost]:
    """Run until it is time for a proof. Return the Lagrangians, and the cost of a round."""
    is_slow, rounds = start.is_proof_slow, effort.rounds
    patience = settings().rounds_per_slow_proof if is_slow else effort.patience
    least_work = patience * start.proof_cost.work * (start.shifts is not None)
    values: list[float] = []
    round_cost = Cost()
    while not (values and clock.expired):
        # A jump penalty that lasts until the limit would spoil the last proof.
        solver.run_round(clock, may_keep_jump_penalty=clock.room_for(round_cost) > 7)
        round_cost = 1 / (len(values) + 1) * clock.cost
        values.append(solver.lagrangian)
        rise, gap = float(np.ptp(values[-2:])), cutoff - min(values[-2:])
        has_stalled = len(values) > 2 and rise < _STALL * gap
        # A slow proof is worth little on rough multipliers, so it waits for some more rounds.
        is_ready = not (is_slow and solver.has_jump_penalty and len(values) < 3 * rounds)
        # The long run before a proof would follow a swing much further.
        is_climbing = len(values) > 1 and values[-2] < values[-1] < cutoff
        is_swinging = start.perturbation and solver.is_swinging and not is_climbing
        is_ready &= not (is_swinging and len(values) < _MOST_SWINGS)
        is_done = (has_stalled or len(values) >= rounds) and is_ready
        if (len(values) > 1 and gap < 0 and is_ready) or (is_done and clock.spent >= least_work):
            break
    return values, round_cost


def _enough(estimate: float, cutoff: float, rise: float, *, is_slow: bool) -> float:
    """Polishing a proof pays only while it loses a good part of the gap, and of a call's rise."""
    gap = min(cutoff - estimate, abs(estimate) / (10 if is_slow else 3))
    is_hasty = gap > 0 and (is_slow or cutoff < np.inf)
    loss = np.clip(rise / 2, gap / 100, gap / (10 if is_slow else 30))
    return estimate - loss if is_hasty else cutoff


def _outcome(
    solver: Solver, bound: float, box: Box, start: Start, values: list[float], clock: Clock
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
