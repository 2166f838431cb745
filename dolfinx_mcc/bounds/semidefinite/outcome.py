"""What a call of the semidefinite bound reports, and the designs that its point suggests."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.bounds.semidefinite.switches import Switches
from dolfinx_mcc.model import Box, Floats
from dolfinx_mcc.model.arrays import sum_by

_SAMPLES = 16


@dataclass(frozen=True, eq=False)
class Mixture:
    """The designs that a point of the relaxation mixes.

    Attributes:
        control: The designs' mean.
        state: The designs' mean state, in the solver's model.
        samples: Controls drawn from them, one in each row, which are yet to be rounded.
        influence: For each control, how much of their spread goes with it.
    """

    control: Floats
    state: Floats
    samples: Floats
    influence: Floats


@dataclass(frozen=True, eq=False)
class Outcome:
    """What some work on a box has given.

    Attributes:
        bound: Proved.
        box: The part of the box that may hold a control below the cutoff.
        lagrangian: The bound that the multipliers seem to give. It is not proved.
        rise: How far that has moved of late, and may with a smaller perturbation or more triangles.
        start: For a further call, on this box or on a part of it.
    """

    bound: float
    box: Box
    lagrangian: float
    rise: float
    mixture: Mixture
    start: Start


def mixture(
    switches: Switches,
    sigma: Floats,
    state: Floats,
    generator: np.random.Generator,
    descend: Callable[[Floats], Floats] | None = None,
) -> Mixture:
    """Round with random hyperplanes, as Goemans and Williamson do.

    Args:
        switches: The box's switches.
        sigma: The switches' vectors. The first column is their product with the constant.
        state: The mean one.
        generator: For the hyperplanes.
        descend: Gives the switches of a local optimum near the projection on a direction.
    """
    # Hyperplanes near the constant's give the mean design, and others the ones that it mixes.
    directions = generator.normal(size=(sigma.shape[1], _SAMPLES))
    directions *= generator.uniform(0.2, 2, _SAMPLES)
    directions[0] = 1
    drawn = sigma @ directions
    if switches.are_binary:
        drawn = np.tanh(8 * drawn)
    elif descend:
        drawn[:, 0] = descend(np.append(1, 0.3 * directions[1:, 0]))
    spread = sigma[:, 1:] * switches.radius[:, None]
    fraction = np.nan_to_num(np.sum(spread @ (spread.T @ spread) * spread, axis=1))
    mean, samples = (
        switches.controls(np.clip(np.nan_to_num(v), -1, 1)) for v in (sigma[:, 0], drawn)
    )
    return Mixture(mean, state, samples, sum_by(switches.control, fraction, len(mean)))
