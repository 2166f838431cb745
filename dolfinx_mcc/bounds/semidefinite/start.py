"""What one box's solver hands on to the next."""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.runtime import Cost

# Names, and a value for each along the first axis.
type Named = tuple[Ints, Floats]


@dataclass(frozen=True, eq=False)
class Start:
    """A point and multipliers, listed by names that are the same in all boxes.

    Attributes:
        reference: `x̄`.
        unit: The unit of `ξ`.
        scale: The unit of the objective.
        penalty: The penalty of the augmented Lagrangian.
        perturbation: The solver lowers the objective by this much of `|s|²`. Its multipliers then
            leave the true Lagrangian strictly convex, which pays for their errors.
        weights: For a compliance, those of its responses in the best sheet.
        has_pairs: Whether that has the products of neighbouring switches.
        rows: The vectors of `σ`, `s` and `ξ`.
        multipliers: The multipliers of each family but the triangles.
        triangles: The triangle inequalities and their multipliers.
        shifts: The shifts of the last proof.
        proof_cost: What it took.
        proved: The best bound so far. A dear proof of a lower one is left out.
        seed: For all random choices.
        may_be_dense: Whether the interior-point method has not failed.
    """

    reference: Floats
    unit: float
    scale: float
    penalty: float = 2.0
    perturbation: float = 0.0
    weights: Floats | None = None
    has_pairs: bool = False
    rows: dict[str, Named] = field(default_factory=dict)
    multipliers: dict[str, Named] = field(default_factory=dict)
    triangles: Named | None = None
    shifts: Floats | None = None
    proof_cost: Cost = field(default_factory=Cost)
    proved: float = -np.inf
    seed: int = 0
    may_be_dense: bool = True

    @property
    def size(self) -> int:
        """About its bytes."""
        pairs = (*self.rows.values(), *self.multipliers.values(), self.triangles or ())
        return sum(array.nbytes for pair in pairs for array in pair)


def take_over(known: Named | None, names: Ints, values: Floats) -> Floats:
    """The values for some names, replaced by those that are known."""
    if known is not None:
        _, here, there = np.intersect1d(names, known[0], assume_unique=True, return_indices=True)
        values[here] = known[1][there]
    return values
