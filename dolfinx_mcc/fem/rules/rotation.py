"""Symmetry about an axis."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.spatial import transform

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.rules.base import Domain, Symmetry, Vector
from dolfinx_mcc.model import Ints


@dataclass(frozen=True)
class Rotation(Symmetry):
    """The design repeats around an axis. The loads and the supports need not.

    Attributes:
        count: How often it repeats in a whole turn.
        centre: A point on the axis.
        axis: Its direction. In 2D it can only be z.
    """

    count: int
    centre: Vector
    _: KW_ONLY
    axis: Vector = (0, 0, 1)

    def ties(self, domain: Domain) -> Ints:
        """The image of each cell."""
        angle, dim = 2 * np.pi / arguments.count("count", self.count, least=1), domain.dim
        if dim < 3 and (dim == 1 or np.flatnonzero(self.axis).tolist() != [2]):
            raise ValueError(f"{self!r} needs a mesh in 3D, or one in 2D and the axis (0, 0, 1).")
        axis = domain.direction(self, "axis", self.axis) if dim == 3 else np.eye(3)[2]
        turn = transform.Rotation.from_rotvec(angle * axis).as_matrix()[:dim, :dim]
        return domain.images(self, turn, domain.vector(self, "centre", self.centre))
