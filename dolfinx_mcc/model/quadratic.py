"""The smooth part of the objective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_mcc.model.arrays import Floats, Sparse, rounding_matrix


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The convex function `j(v) = ½ vᵀQv + qᵀv + r` of `v = (x, w)`.

    Attributes:
        hessian: `Q`.
        linear: `q`.
        constant: `r`.
        indefiniteness: A number `δ` for which `Q + δ·diag(Q)` is positive semidefinite.
            Rounding can leave a singular `Q` just short of it.
    """

    hessian: Sparse
    linear: Floats
    constant: float
    indefiniteness: float = 0.0

    def __call__(self, point: Floats) -> float:
        """The value at a point."""
        return float(np.sum(point * (self.hessian @ point / 2 + self.linear)) + self.constant)

    def gradient(self, point: Floats) -> Floats:
        """The gradient at a point."""
        return self.hessian @ point + self.linear

    def size(self, point: Floats) -> float:
        """The sum of the sizes of the quadratic, the linear and the constant part."""
        quadratic = point @ (self.hessian @ point) / 2
        return float(abs(quadratic) + abs(self.linear @ point) + abs(self.constant))

    def term_size(self, magnitude: Floats) -> float:
        """The sum of the sizes of all terms, which sets the rounding error of a value."""
        terms = magnitude @ (abs(self.hessian) @ magnitude / 2 + np.abs(self.linear))
        return float(terms) + abs(self.constant)

    @cached_property
    def rounding(self) -> Sparse:
        """The rounding matrix of the Hessian."""
        return rounding_matrix(self.hessian)
