"""Svanberg's method of moving asymptotes, for variables from 0 to 1 and a few limits `g ≤ 0`.

Around the present point, each function is replaced by a convex one of the step `d`,

    g + Σ (slope·σ²·d + curvature·σ·d²) / (σ² − d²),

whose asymptotes lie at a distance `σ`. That problem is solved through its dual.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY

# The asymptotes' first distance and its range. It shrinks where a variable turns, and else grows.
_FIRST, _RANGE, _SHRINK, _GROW = 0.5, (1e-4, 2.0), 0.6, 1.25
# This part of the mean slope is added to each curvature, so that a tiny slope makes a short step.
_CONVEXITY = 0.1
_NEWTON_STEPS, _TOLERANCE = 30, 1e-5


class Asymptotes:
    """Keeps the asymptotes and the multipliers from step to step."""

    def __init__(self, size: int) -> None:
        self._distances, self._last = np.full(size, _FIRST), np.zeros(size)
        self._multipliers: Floats | float = 1.0

    def step(
        self,
        point: Floats,
        values: Floats,
        slopes: Floats,
        move: float,
        caps: Floats,
        soft: int = 0,
    ) -> Floats:
        """The next point.

        Args:
            point: The variables.
            values: The objective, and then the limits.
            slopes: Their gradients, as rows.
            move: The longest step of a variable.
            caps: The largest multiplier of each limit, for gradients of one size. A limit that
                needs more stays exceeded.
            soft: So many of the last limits may be exceeded, for the square of their excess.
        """
        units, distances = np.abs(slopes).sum(axis=1) + TINY, self._distances
        slopes, reach = slopes / units[:, None], np.minimum(0.9 * distances, move)
        curvatures = 1.002 * np.abs(slopes) + _CONVEXITY / len(point)
        ends = np.maximum(-point, -reach), np.minimum(1 - point, reach)
        excess = np.clip(values[1:], -units[1:], units[1:]) / units[1:]
        is_soft = np.arange(len(excess)) >= len(excess) - soft
        softness = is_soft * units[0] / (2 * units[1:] ** 2)
        excess[is_soft] = (values / units)[1:][is_soft]
        convex = _Approximation(excess, softness, slopes, curvatures, distances, *ends)
        self._multipliers, step = convex.solved(np.minimum(self._multipliers, caps), caps)
        factors = np.choose(np.sign(step * self._last).astype(int) + 1, [_SHRINK, 1.0, _GROW])
        self._distances, self._last = np.clip(distances * factors, *_RANGE), step
        return point + step


@dataclass(frozen=True, eq=False)
class _Approximation:
    """The convex problem, for steps from `least` to `most`."""

    excess: Floats
    softness: Floats
    slopes: Floats
    curvatures: Floats
    distances: Floats
    least: Floats
    most: Floats

    def solved(self, multipliers: Floats, caps: Floats) -> tuple[Floats, Floats]:
        """The multipliers and the step, by Newton's method with Levenberg's damping."""
        (value, limits, step), damping = self._dual(multipliers), 1e-3
        for _ in range(_NEWTON_STEPS):
            is_free = np.where(limits > 0, multipliers < caps, multipliers > 0)
            if np.all(np.abs(limits[is_free]) < _TOLERANCE):
                break
            t = step / self.distances
            tangents = (self.slopes * (1 + t**2) + 2 * t * self.curvatures)[1:][is_free]
            weights = self.distances / (np.append(2.0, 2 * multipliers) @ self.curvatures)
            weights /= (1 - t**2) ** 2
            hessian = (tangents * weights * (self.least < step) * (step < self.most)) @ tangents.T
            hessian += damping * np.diag(tangents**2 @ weights + 1e-12)
            hessian += np.diag(self.softness[is_free])
            trial = multipliers.copy()
            trial[is_free] += np.linalg.solve(hessian, limits[is_free])
            found = self._dual(trial := np.clip(trial, 0, caps))
            damping *= 0.3 if found[0] > value else 10
            if found[0] > value:
                multipliers, (value, limits, step) = trial, found
        return multipliers, step

    def _dual(self, multipliers: Floats) -> tuple[float, Floats, Floats]:
        """The least Lagrangian, the limits there, and the step that attains it."""
        weights, distances = np.append(1.0, multipliers), self.distances
        ratio = (weights @ self.slopes) / (weights @ self.curvatures)
        step = np.clip(-distances * ratio / (1 + np.sqrt(1 - ratio**2)), self.least, self.most)
        scaled = distances * step / (distances**2 - step**2)
        changes = self.slopes @ (distances * scaled) + self.curvatures @ (step * scaled)
        allowed = self.softness * multipliers
        limits = self.excess + changes[1:] - allowed
        return changes[0] + multipliers @ (limits + allowed / 2), limits, step
