"""The links from the variables to the controls. Each gives its values and its adjoint.

A *density* goes from 0 at a free control's soft bound to 1 at its stiff one. With more than two
levels, the projection and the interpolation act between each level and the next.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import AdmissibleSet, Floats, Sparse
from dolfinx_mcc.model.arrays import TINY, scale_rows
from dolfinx_mcc.model.rule import Link

type Links = Literal["own", "plainest", "none"]

# The slope of a power is taken no nearer to zero than this, so that a void can fill again.
_FAINTEST = 1e-3


class Chain:
    """The links for one admissible set.

    Args:
        admissible: The conditions on a discrete control.
        stiffening: For each control, 1 if its upper bound is the stiff one, and otherwise −1.

    Attributes:
        free: The controls that have densities.
        neighbours: The weights of the edges between those.
    """

    def __init__(self, admissible: AdmissibleSet, stiffening: Floats) -> None:
        self._admissible, self._levels = admissible, admissible.levels
        self.free = free = np.flatnonzero(admissible.lower < admissible.upper)
        ends = self._levels.position(np.array([admissible.lower, admissible.upper])[:, free])
        self._signs, self._steps = stiffening[free], np.round(ends[1] - ends[0])
        self._soft = np.where(self._signs > 0, *ends)
        self.neighbours = admissible.variation.adjacency(len(stiffening))[free][:, free]
        own = sp.diags_array(self.neighbours.sum(axis=1) / 2 + TINY)
        self._mean = _averaging(self.neighbours + own)

    def on_discs(self, densities: Floats) -> Floats:
        """The mean of each disc of the smallest feature."""
        return self._disc_means[0] @ densities

    def painted(self, of_discs: Floats) -> Link:
        """For each density, the mean of the discs that hold it."""
        spread = self._disc_means[1]
        return spread @ of_discs, lambda rows: rows @ spread

    def filtered(self, densities: Floats, passes: float) -> Link:
        """Averaged with the neighbours so many times. The width grows with the root of that."""

        def repeated(mean: Sparse | sp.csc_array, values: Floats) -> Floats:
            for done in range(int(np.ceil(passes))):
                values = values + min(passes - done, 1) * (mean @ values - values)
            return values

        return repeated(self._mean, densities), lambda rows: repeated(self._mean.T, rows.T).T

    def projected(self, densities: Floats, sharpness: float, threshold: float) -> Link:
        """Drawn away from a threshold by the `tanh` of Wang, Lazarov and Sigmund."""
        whole, fraction = self.split(densities)
        turned, below = np.tanh(sharpness * (fraction - threshold)), np.tanh(sharpness * threshold)
        height = below + np.tanh(sharpness * (1 - threshold))
        fraction = np.clip((below + turned) / height, 0, 1)
        slopes = sharpness * (1 - turned**2) / height
        return (whole + fraction) / self._steps, lambda rows: rows * slopes

    def ruled(self, densities: Floats, links: Links) -> Link:
        """After the links of the rules, which see each control from the void."""
        if links == "none" or not (admissible := self._admissible).precedences:
            return densities, np.asarray
        ends = self._levels.position(np.array([admissible.lower.min(), admissible.upper.max()]))
        values = (self._levels.position(self.at_level(0 * densities)) - ends[0]) / np.ptp(ends)
        soft, slopes = values[self.free], self._signs * self._steps / np.ptp(ends)
        adjoints: list[Callable[[Floats], Floats]] = []
        values[self.free] += slopes * densities
        for rule in admissible.rules:
            values, own = (rule.plainest if links == "plainest" else rule).link(values.clip(0, 1))
            adjoints.insert(0, own)

        def through_all(rows: Floats) -> Floats:
            whole = np.zeros((len(rows), len(values)))
            whole[:, self.free] = rows / slopes
            for own in adjoints:
                whole = own(whole)
            return whole[:, self.free] * slopes

        return np.clip((values[self.free] - soft) / slopes, 0, 1), through_all

    def interpolated(self, densities: Floats, exponent: float = 1.0) -> Link:
        """All controls. A mixture gets a power of its fraction, as in SIMP."""
        whole, fraction = self.split(densities)
        below, above = self.at_level(whole), self.at_level(whole + 1)
        control, rise = below.copy(), (above - below)[self.free]
        control[self.free] += rise * fraction**exponent
        slopes = rise * self._steps * exponent * np.maximum(fraction, _FAINTEST) ** (exponent - 1)
        return control, lambda rows: rows[:, self.free] * slopes

    def densities(self, control: Floats) -> Floats:
        """The inverse of `interpolated` with an exponent of one."""
        steps = self._signs * (self._levels.position(control[self.free]) - self._soft)
        return np.clip(steps / self._steps, 0, 1)

    def even(self, wanted: float = 0.5) -> Floats:
        """The even densities that are nearest to some value within the constraints."""
        admissible, ones = self._admissible, np.ones(len(self.free))
        soft, stiff = (admissible.rows @ self.interpolated(e * ones)[0] for e in (0, 1))
        limits = np.array([admissible.row_lower, admissible.row_upper]) - soft
        own = np.flatnonzero((soft != stiff)[: admissible.num_limits])
        least, most = np.sort(limits[:, own] / (stiff - soft)[own], axis=0)
        return ones * np.clip(wanted, least.max(initial=0.02), max(most.min(initial=0.98), 0.02))

    def split(self, densities: Floats) -> tuple[Floats, Floats]:
        """How many whole levels lie below each density, and how far it is towards the next."""
        whole = np.clip(np.floor(steps := densities * self._steps), 0, self._steps - 1)
        return whole, steps - whole

    def at_level(self, counts: Floats) -> Floats:
        """All controls, with each free one so many levels from its soft bound."""
        control = self._admissible.lower.copy()
        control[self.free] = self._levels.at(self._soft + self._signs * counts)
        return control

    @cached_property
    def _disc_means(self) -> tuple[Sparse, Sparse]:
        features = self._admissible.features
        assert features is not None
        stiff = features.discs_for(self.at_level(self._steps))
        discs = sp.kron(stiff, sp.eye_array(features.width), format="csr")[:, self.free]
        discs = discs[np.flatnonzero(discs.sum(axis=1))]
        return _averaging(discs), _averaging(discs.T)


def _averaging(weights: Sparse | sp.csc_array) -> Sparse:
    return scale_rows(sp.csr_array(weights), 1 / weights.sum(axis=1))
