"""The density method of photonics: L-BFGS-B on densities, behind an ever sharper projection.

The projection is the `tanh` of Wang, Lazarov and Sigmund. Unlike optimality criteria, L-BFGS-B
learns the curvature, and so follows a resonance as the design turns discrete.
"""

import numpy as np

from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import Clock, work
from dolfinx_mcc.search.local.merit import Merit

_SHARPNESS, _STEPS = (1.0, 3.0, 6.0, 12.0, 25.0, 50.0), 25
# Of a control's range: jumps are smoothed below the first, and a first step is about the second.
_SMOOTHING, _FIRST_STEP = 0.1, 0.3
_PENALTY = 30.0


def applies(model: Model) -> bool:
    """Whether a control has two levels, multiplies only values, and has no linear constraints."""
    admissible = model.admissible
    return admissible.has_two_values and admissible.is_box and not model.multiplies_derivatives


def projected_design(model: Model, start: Floats, size: float, clock: Clock) -> Floats:
    """A design from a mixture, for an objective of about a given size."""
    from scipy.optimize import minimize

    admissible, edges = model.admissible, model.variation
    free = np.flatnonzero(width := admissible.upper - admissible.lower)
    unit, smoothing = _FIRST_STEP * np.sqrt(len(free)), _SMOOTHING * width.max()

    merit = Merit(model.responses, size, _PENALTY)

    def control_of(fractions: Floats) -> Floats:
        control = admissible.lower.copy()
        control[free] += width[free] * fractions
        return control

    def objective(variables: Floats, sharpness: float) -> tuple[float, Floats]:
        turned, height = np.tanh(sharpness * (unit * variables - 0.5)), 2 * np.tanh(sharpness / 2)
        work.count("SIMP iteration", len(start))
        if (found := evaluate(model, control := control_of(0.5 + turned / height))) is None:
            return 1e30, 0 * variables
        lengths = np.hypot(jumps := edges.jumps(control), smoothing)
        value = merit(found) + model.alpha * edges.weight @ lengths
        slope = edges.divergence(model.alpha * edges.weight * jumps / lengths, len(control))
        slope = (
            ((merit.gradient(found) + slope) * width)[free] * sharpness * (1 - turned**2) / height
        )
        return float(value / size), unit * slope / size

    def watch_clock(_: Floats) -> None:
        if clock.expired:
            raise StopIteration

    variables = ((start - admissible.lower)[free] / width[free]) / unit
    for sharpness in _SHARPNESS:
        if not clock.expired:
            variables = minimize(
                objective,
                variables,
                (sharpness,),
                "L-BFGS-B",
                jac=True,
                bounds=[(0, 1 / unit)] * len(free),
                callback=watch_clock,
                options={"maxfun": _STEPS, "ftol": 1e-9, "gtol": 0},
            ).x
    return control_of(1.0 * (unit * variables > 0.5))
