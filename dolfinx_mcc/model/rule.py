"""What a rule of manufacture gives to the rest of the package."""

from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import Floats, Sparse
from dolfinx_mcc.model.box import Box
from dolfinx_mcc.model.levels import Levels

# Values, and what takes gradients in those, as rows, to gradients in the link's argument.
type Link = tuple[Floats, Callable[[Floats], Floats]]


class Rule:
    """A condition on a discrete control. Only `violation` must be given.

    A symmetry is no such rule. It ties cells into one part, so that no design can break it.
    """

    def violation(self, control: Floats) -> str | None:
        """How a control breaks the rule, if it does."""
        raise NotImplementedError

    def propagated(self, box: Box, levels: Levels) -> Box:
        """A part of a box that has all of its controls that keep the rule. It may be empty."""
        return box

    def rows(self, lower: Floats, upper: Floats) -> tuple[Sparse, Floats]:
        """For the lower bounds: conditions `rows·w ≤ limits`, for controls within some bounds."""
        return sp.csr_array((0, len(lower))), np.zeros(0)

    @property
    def plainest(self) -> "Rule":
        """A stricter rule with simple designs, for when those of this one cannot be rounded."""
        return self

    def link(self, densities: Floats) -> Link:
        """For the density method: a smooth map of densities in [0, 1] towards the rule."""
        return densities, np.asarray

    def repaired(self, control: Floats, lower: Floats, upper: Floats) -> Floats:
        """A control that is nearer to keeping the rule, within propagated bounds."""
        return control

    def counted_from(self, origin: float) -> Self:
        """The rule for `w − origin`."""
        return self
