"""Symmetry in a plane."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mcc.fem.rules.base import Domain, Symmetry, Vector
from dolfinx_mcc.model import Ints


@dataclass(frozen=True)
class Mirror(Symmetry):
    """The design equals its mirror image. The loads and the supports need not.

    Attributes:
        normal: That of the plane, or in 2D of the line.
        point: Any point on it.
    """

    normal: Vector
    point: Vector

    def ties(self, domain: Domain) -> Ints:
        """The image of each cell."""
        normal = domain.direction(self, "normal", self.normal)
        reflection = np.eye(domain.dim) - 2 * np.outer(normal, normal)
        return domain.images(self, reflection, domain.vector(self, "point", self.point))
