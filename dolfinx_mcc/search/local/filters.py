"""Two ways to keep SIMP from thin members. A density goes from 0 at the soft bound to 1.

`Smoothing` averages the gains. `Erosion` has Wang, Lazarov and Sigmund's robust densities: the
variables are averaged over discs twice, and projected at three thresholds. Only the eroded material
bears a load, and all of the dilated one is paid for, so no thin member or gap is of use.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Model
from dolfinx_mcc.model.arrays import TINY, scale_both, scale_rows
from dolfinx_mcc.search.local.criteria import HEAVIEST, Slopes

# The parts of a run between which a smoothing fades, and a projection's first and last sharpness.
_FADING, _SHARPNESS = (0.6, 0.8), (2.0, 32.0)
# The most constraints that apply to the projected densities. The others apply to the variables.
_LONG_ROWS = 8


@dataclass(frozen=True, eq=False)
class Filtered:
    """What a filter makes of the variables.

    Attributes:
        bearing: The densities that enter the equation.
        intended: The densities of the design.
        slopes: Gives the slopes in the variables, from the gains of the first and the costs of the
            others.
        limits: The constraints that the filter has taken over, as `Criteria` takes limits.
    """

    bearing: Floats
    intended: Floats
    slopes: Callable[[Floats, Floats], Slopes]
    limits: list[tuple[float, Slopes, float]]


class Smoothing:
    """Averages a cell's gain with its neighbours' in so many passes, which may fade out.

    Attributes:
        rest: The conditions that are left for the variables.
    """

    def __init__(self, model: Model, passes: float, *, fades: bool = False) -> None:
        adjacent = model.variation.adjacency(model.num_controls)
        near = adjacent + sp.diags_array(adjacent.sum(axis=1) + TINY)
        self._mean, self._volumes = scale_rows(near, 1 / near.sum(axis=1)), model.volumes
        self._passes, self._fades, self.rest = passes, fades, model.admissible

    def __call__(self, density: Floats, progress: float) -> Filtered:
        """At a fraction of a run."""

        def slopes(gains: Floats, costs: Floats) -> Slopes:
            smooth = self.averaged(gains * density / self._volumes, progress) * self._volumes
            return Slopes.of(smooth / density, costs)

        return Filtered(density, density, slopes, [])

    def averaged(self, values: Floats, progress: float = 0.0) -> Floats:
        """Any values on the cells."""
        passes = np.interp(progress * self._fades, _FADING, [self._passes, 0])
        for done in range(int(np.ceil(passes))):
            values = values + min(passes - done, 1) * (self._mean @ values - values)
        return values


class Erosion:
    """For the controls `soft + span·density`, and thresholds that lie at a depth from one half.

    Attributes:
        rest: The conditions that are left for the variables.
    """

    def __init__(self, model: Model, soft: Floats, span: Floats, depth: float) -> None:
        admissible, features = model.admissible, model.admissible.features
        assert features is not None
        self._admissible, self._soft, self._span = admissible, soft, span
        self._shape, self._thresholds = (
            (-1, features.width),
            0.5 + depth * np.array([[1], [0], [-1]]),
        )
        weights = np.any(span.reshape(self._shape), axis=1) * model.volumes[:: features.width]
        gather = scale_both(features.discs, np.ones(features.discs.shape[0]), weights)
        self._gather, self._spread = (
            scale_rows(m, 1 / (m.sum(axis=1) + TINY)) for m in (gather, features.discs_of_parts)
        )
        lengths = np.diff(admissible.rows.indptr)
        longest = np.argsort(-lengths, kind="stable")[:_LONG_ROWS]
        self._long = longest[lengths[longest] > features.members]
        self.rest = _without(admissible, self._long)

    def __call__(self, variables: Floats, progress: float) -> Filtered:
        """At a fraction of a run."""
        smooth = (self._spread @ (self._gather @ variables.reshape(self._shape))).ravel()
        sharpness, thresholds = (
            _SHARPNESS[0] * (_SHARPNESS[1] / _SHARPNESS[0]) ** progress,
            self._thresholds,
        )
        turned, below = np.tanh(sharpness * (smooth - thresholds)), np.tanh(sharpness * thresholds)
        height = below + np.tanh(sharpness * (1 - thresholds))
        eroded, intended, dilated = np.clip((below + turned) / height, 0, 1)
        of_eroded, _, of_dilated = sharpness * (1 - turned**2) / height
        of_dilated *= intended.sum() / (dilated.sum() + TINY)

        def slopes(gains: Floats, costs: Floats) -> Slopes:
            return Slopes.of(
                self._transposed(gains * of_eroded), self._transposed(costs * of_dilated)
            )

        admissible, control, limits = self._admissible, self._soft + self._span * intended, []
        for index, row in zip(self._long, admissible.rows[self._long].toarray(), strict=True):
            for sign, limit in (
                (-1, admissible.row_lower[index]),
                (1, admissible.row_upper[index]),
            ):
                if np.isfinite(limit):
                    own = slopes(0 * row, sign * row * self._span)
                    limits.append((sign * (row @ control - limit), own, HEAVIEST))
        return Filtered(eroded, intended, slopes, limits)

    def _transposed(self, values: Floats) -> Floats:
        return (self._gather.T @ (self._spread.T @ values.reshape(self._shape))).ravel()


def _without(admissible: AdmissibleSet, rows: Ints) -> AdmissibleSet:
    lower, upper = admissible.row_lower.copy(), admissible.row_upper.copy()
    lower[rows], upper[rows] = -np.inf, np.inf
    return replace(admissible, row_lower=lower, row_upper=upper)
