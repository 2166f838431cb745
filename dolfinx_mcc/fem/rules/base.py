"""The two kinds of rule, and the cells that they apply to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.model import Floats, Ints, Mask, Sparse
from dolfinx_mcc.model.features import point
from dolfinx_mcc.model.precedence import Precedence

type Vector = Sequence[float] | Floats

# Places are the same if they differ by this part of the smallest cell.
_NEAR = 1e-4


class Domain:
    """The cells of the design region, as if the mesh ended there. Construction is collective.

    Attributes:
        numbers: Those of its cells among all. Everything else counts only its own.
        shifts: The translations to the periodic images nearby, and first zero.
    """

    def __init__(self, cells: Cells, is_designed: Mask) -> None:
        self.cells, self.dim = cells, cells.mesh.geometry.dim
        self.numbers = np.flatnonzero(is_designed)
        self.corners = cells.corners()[self.numbers, :, : self.dim]
        self.middles = self.corners.mean(axis=1)
        self.tolerance = _NEAR * float(np.ptp(self.corners, axis=1).max(axis=1).min())
        shifts = cells.lattice.shifts(2)[:, : self.dim] if cells.lattice else self.middles[:0]
        self.shifts = np.vstack([np.zeros(self.dim), shifts, -shifts])

    def vector(self, rule: object, name: str, given: Vector | None) -> Floats:
        """A rule's argument, with the mesh's number of coordinates."""
        values = np.array(given, dtype=float).ravel()
        is_valid = len(values) in (self.dim, 3) and np.isfinite(values).all()
        if not is_valid or values[self.dim :].any():
            raise ValueError(f"In {rule!r}, {name} must be {self.dim} finite numbers.")
        return values[: self.dim]

    def direction(self, rule: object, name: str, given: Vector | None) -> Floats:
        """Such an argument, with a length of one."""
        if not (values := self.vector(rule, name, given)).any():
            raise ValueError(f"In {rule!r}, {name} must not be zero.")
        return values / np.linalg.norm(values)

    def images(self, rule: object, matrix: Floats, origin: Floats) -> Ints:
        """The cell onto which a motion about some point takes each cell."""
        moved = (self.corners - origin) @ matrix.T + origin
        tree, found = KDTree(self.middles), np.full(len(moved), -1)
        for shift in self.shifts:
            left = np.flatnonzero(found < 0)
            nearest = tree.query(moved[left].mean(axis=1) + shift)[1]
            misses = (moved[left, :, None] + shift - self.corners[nearest, None]) ** 2
            is_same = np.all(misses.sum(axis=3).min(axis=2) <= self.tolerance**2, axis=1)
            found[left[is_same]] = nearest[is_same]
        if len(left := np.flatnonzero(found < 0)):
            raise ValueError(
                f"The mesh or the region lacks the symmetry {rule!r}: {len(left)} of its cells "
                f"have no image, such as the one at {point(self.middles[left[0]])}. Check the "
                "rule's place. Then use quadrilaterals, hexahedra or DiagonalType.crossed, or mesh "
                "one sector and join it to its images, as the recipe 'A symmetric mesh' does."
            )
        return found


class Rule:
    """A rule of manufacture."""


class Symmetry(Rule):
    """A rule that gives some cells the same value."""

    def ties(self, domain: Domain) -> Ints:
        """For each cell, one that it must equal."""
        raise NotImplementedError


@dataclass(frozen=True)
class Directed(Rule):
    """A rule that lets a cell be solid only if one of some cells behind it is."""

    direction: Vector
    precedence: ClassVar[type[Precedence]] = Precedence

    def supporters(self, domain: Domain, direction: Floats) -> tuple[Mask, Sparse]:
        """Which cells need a supporter, and for each how directly others bear it. Collective."""
        raise NotImplementedError
