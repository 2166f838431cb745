"""The best mixture of materials, by moving asymptotes without a filter or a penalty."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mcc.density.asymptotes import Asymptotes
from dolfinx_mcc.density.control_terms import ControlTerms
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.spectral.evaluator import POWER, SpectralEvaluator

_STEPS, _MOVE, _CAP = 60, 0.15, 1e4
# The modes' weights grow sharper by this factor.
_SHARPENING = 5.0
# A mixture keeps this part of its span from the soft bound, since a void's mode means nothing.
_THINNEST = 1e-3


def mixtures(evaluator: SpectralEvaluator, clock: Clock) -> Iterator[tuple[float, Floats]]:
    """After each analysis, how far the run is and its control. It is shortened to fit the clock."""
    admissible, signs = evaluator.admissible, evaluator.stiffening
    span, terms = admissible.upper - admissible.lower, ControlTerms(admissible, evaluator.fines)
    thinnest, free = _THINNEST * admissible.integer, np.flatnonzero(span > 0)
    soft = np.where(signs > 0, admissible.lower, admissible.upper) + thinnest * signs * span
    rises = ((1 - thinnest) * signs * span)[free]
    variables, asymptotes, progress = np.full(len(free), 0.5), Asymptotes(len(free)), 0.0
    aims, evaluator.aims = evaluator.aims, 0 * evaluator.aims
    try:
        while len(free) and not clock.expired:
            timer, control, evaluator.power = Clock(), soft.copy(), POWER * _SHARPENING**progress
            control[free] += rises * variables
            if (analysis := evaluator.analyse(control, control)) is None:
                return
            slopes = analysis.by_material + analysis.by_amount
            excess, rows = terms.limits(control, slopes[0])
            slopes[0] += terms.penalty_slope(control, slopes[0])
            slopes[0] += evaluator.alpha * terms.variation(control)[1]
            values, slopes = (
                np.append(analysis.values, excess),
                np.vstack([slopes, rows])[:, free] * rises,
            )
            caps = np.full(len(values) - 1, _CAP)
            variables = asymptotes.step(
                variables, values, slopes, _MOVE, caps, len(evaluator.fines)
            )
            cost = timer.cost
            yield progress, control
            if progress == 1:
                return
            progress = min(
                progress + max(1 / _STEPS, (1 - progress) / max(clock.room_for(cost), 1)), 1.0
            )
    finally:
        evaluator.power, evaluator.aims = POWER, aims
