"""The penalty of the augmented Lagrangian: how it changes after a round, and after a proof."""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.settings import settings

# The penalty is kept where the conditions' residual is between these multiples of the point's.
_BALANCE = (25.0, 200.0)
_STEP = 1.5
# The Lagrangian climbs if a round raises it by this fraction. The least penalty then grows up to
# the second number, for a Lagrangian of one for each switch.
_CLIMBING, _MOST = 5e-3, 30.0
# The jump penalty lasts while a round raises the Lagrangian by this fraction, and then fades.
_RISING, FADING = 0.012, 0.4


def after_round(start: Start, ratio: float, rise: float, *, has_jump_penalty: bool) -> Start:
    """The next round's penalties, from the residual over the slope and the Lagrangian's rise.

    Too small a penalty moves the multipliers slowly, and too large a one the point.
    """
    factor, jump_penalty, least = 1.0, start.jump_penalty, start.least_penalty
    if ratio > _BALANCE[1]:
        factor = float(np.clip((ratio / _BALANCE[1]) ** (1 / 3), _STEP, 10))
    elif ratio < _BALANCE[0] and not has_jump_penalty:
        factor = 1 / _STEP
    elif ratio < _BALANCE[0] and not rise > _RISING:
        # The multipliers are rough under the jump penalty, and good for a proof only after it.
        jump_penalty *= FADING
    # One rise may be a swing. It is a climb if it also went on before the last proof.
    if start.rise > _CLIMBING and least > settings().penalty_with_perturbation:
        least = max(least, min(_STEP * least, _MOST))
    penalty = float(np.clip(start.penalty * factor, least, 1e6))
    return replace(start, penalty=penalty, jump_penalty=jump_penalty, least_penalty=least)


def after_proof(start: Start, values: list[float], size: float) -> Start:
    """The next call's penalty and perturbation, from the Lagrangians of the last rounds.

    While those climb, both grow, and more so if their `size` is far above that of a design's value.
    After that the penalty comes down again, since the multipliers' errors grow with it.
    """
    base, least = settings().penalty_with_perturbation, start.least_penalty
    if len(values) > 1 and values[-1] - values[-2] > _CLIMBING * abs(values[-1]):
        growth = float(np.clip(base * size / least, 1, 16))
        least = min(max(growth, 3) * least, _MOST * max(size, 1))
        penalty, perturbation = max(start.penalty, least), growth * start.perturbation
        return replace(start, least_penalty=least, penalty=penalty, perturbation=perturbation)
    least = max(least / 2, base)
    return replace(start, least_penalty=least, penalty=start.penalty * least / start.least_penalty)
