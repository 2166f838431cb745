"""One call of the bound on a small box: a dense solve, its proof, and new triangles."""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.bounds.semidefinite import interior_point
from dolfinx_mcc.bounds.semidefinite.formulation import Formulation
from dolfinx_mcc.bounds.semidefinite.outcome import Mixture, Outcome, mixture
from dolfinx_mcc.bounds.semidefinite.proof import Proof
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.bounds.semidefinite.triangles import Separator, merged
from dolfinx_mcc.model import Box
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.settings import settings

# A solve takes so many triangles, or as many as it has other conditions.
_TRIANGLES = 500
_NO_SHIFTS = np.zeros(3)


def terms_if_small(formulation: Formulation, box: Box, start: Start) -> Terms | None:
    """The terms of a box, if this method should solve them in place of one with a perturbation."""
    most = settings().dense_work
    if not (formulation.needs_perturbation and start.may_be_dense):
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


def call(
    formulation: Formulation, terms: Terms, box: Box, start: Start, cutoff: float, clock: Clock
) -> Outcome:
    """Raises an `ArithmeticError` if it proves nothing."""
    lifting, scale = terms.lifting, terms.scale
    solution = interior_point.solve(terms, cutoff / scale, clock.before(start.proof_cost))
    whole, timer = formulation.for_proof(terms, box), Clock()
    value, multipliers = solution.duals[-1]
    is_open = cutoff == np.inf and lifting.responses.has_limits
    if is_open and formulation.is_empty(terms, multipliers, largest(multipliers), box, clock):
        nothing = Mixture(
            box.control_centre, lifting.reference, box.control_centre[None], 0 * box.control_lower
        )
        return Outcome(np.inf, box, np.inf, 0.0, nothing, start)
    bound, proof = _proved(whole, solution)
    formulation.on_proof(box, bound, proof, _NO_SHIFTS)
    sigma, old = solution.vectors[lifting.sigma], multipliers[terms.places["triangle"]]
    new = Separator(lifting).violated(solution.vectors[: 1 + len(sigma)])
    # If there are too many, the new ones go before those that have had little effect.
    triangles = np.vstack([terms.triangles, new])
    weights = np.append(old, np.full(len(new), 1e-3 * largest(old)))
    # They may gain as much as the last ones did.
    hope = float(np.clip(bound - start.proved, 0, min(cutoff - bound, abs(bound)) / 10))
    proved = max(start.proved, bound)
    start = replace(start, triangles=(triangles, weights), proof_cost=timer.cost, proved=proved)

    state = lifting.reference + lifting.unit * solution.vectors[lifting.xi, 0]
    generator = np.random.default_rng([start.seed, len(sigma), len(triangles)])
    mixed = mixture(lifting.switches, sigma, state, generator)
    box = proof.part_below(cutoff, box, _NO_SHIFTS, bound, clock)
    rise = solution.gap * scale + (hope if len(new) else 0.0)
    return Outcome(bound, box, value * scale, rise, mixed, start)


def _proved(terms: Terms, solution: interior_point.Solution) -> tuple[float, Proof]:
    """Rounding may need more convexity than the last steps have left. Earlier ones have it."""
    for value, multipliers in solution.duals[::-3]:
        proof = Proof(terms, multipliers, largest(multipliers))
        low = value - abs(value) - solution.gap
        if (bound := proof.confirmed(_NO_SHIFTS, proof.least(_NO_SHIFTS, low), low)) > -np.inf:
            return bound, proof
    raise FloatingPointError("No multipliers of the interior-point method prove a bound.")
