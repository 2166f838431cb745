"""The smooth part of the objective."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import Floats, Sparse, absolute
from dolfinx_mcc.model.rounding import rounding_factor


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function `j(v) = ½ dᵀQd + qᵀd + r` of `v = (x, w)`, where `d = v − anchor`.

    With the anchor near the points of interest, the three terms do not cancel.

    Attributes:
        hessian: `Q`.
        linear: `q`.
        constant: `r`.
        anchor: The point of expansion.
        indefiniteness: A vector `δ` for which `Q + diag(δ)` is positive semidefinite.
            Rounding can leave a singular `Q` just short of it.
        is_convex: Whether `δ` is no more than that.
    """

    hessian: Sparse
    linear: Floats
    constant: float
    anchor: Floats
    indefiniteness: Floats
    is_convex: bool = True

    @classmethod
    def about_zero(cls, hessian: Sparse, linear: Floats, constant: float) -> Self:
        """`½ vᵀQv + qᵀv + r`."""
        return cls(hessian, linear, constant, np.zeros(len(linear)), np.zeros(len(linear)))

    def __call__(self, point: Floats) -> float:
        """The value at a point."""
        step = point - self.anchor
        return float(np.sum(step * (self.hessian @ step / 2 + self.linear)) + self.constant)

    def gradient(self, point: Floats) -> Floats:
        """The gradient at a point."""
        return self.hessian @ (point - self.anchor) + self.linear

    def curvature(self, step: Floats) -> float:
        """`stepᵀQ·step`."""
        return float(step @ (self.hessian @ step))

    def about(self, anchor: Floats) -> Self:
        """The function, expanded about another point."""
        return replace(self, linear=self.gradient(anchor), constant=self(anchor), anchor=anchor)

    def by_gershgorin(self, units: Floats) -> Self:
        """The function, with the `δ` that makes its Hessian diagonally dominant in some units.

        These must be powers of two.
        """
        diagonal, sums = self.hessian.diagonal(), self.magnitudes @ units / units
        lack = np.maximum(sums - np.abs(diagonal) - diagonal, 0)
        margin = 2 * rounding_factor(np.diff(self.hessian.indptr)) * sums
        return replace(self, indefiniteness=lack + margin, is_convex=not lack.any())

    def composed(self, spread: Sparse, shift: Floats) -> "Quadratic":
        """`v ↦ j(spread·v + shift)`, for a matrix that copies entries of `v`."""
        gather = sp.csr_array(spread.T)
        anchor = gather @ (self.anchor - shift) / np.maximum(gather.sum(axis=1), 1)
        moved = self.about(spread @ anchor + shift)
        hessian = sp.csr_array(gather @ self.hessian @ spread)
        linear, slack = gather @ moved.linear, gather @ self.indefiniteness
        return Quadratic(hessian, linear, moved.constant, anchor, slack, self.is_convex)

    def size(self, point: Floats) -> float:
        """The sum of the sizes of the quadratic, the linear and the constant part."""
        step = point - self.anchor
        return float(abs(self.curvature(step)) / 2 + abs(self.linear @ step) + abs(self.constant))

    def term_size(self, point: Floats, radius: Floats | float = 0.0) -> float:
        """The sum of the sizes of all terms near a point. It sets the rounding error of a value."""
        reach = np.abs(point - self.anchor) + radius
        return float(
            reach @ (self.magnitudes @ reach / 2 + np.abs(self.linear)) + abs(self.constant)
        )

    def slope_rounding(self, step: Floats) -> Floats:
        """A bound on the rounding error of `Q·step`."""
        return rounding_factor(np.diff(self.hessian.indptr)) * (self.magnitudes @ np.abs(step))

    @cached_property
    def magnitudes(self) -> Sparse:
        """`|Q|`."""
        return absolute(self.hessian)
