"""All that the density method knows of a problem."""

from dataclasses import dataclass
from typing import Protocol

from dolfinx_mcc.model import AdmissibleSet, Floats, Mask


@dataclass(frozen=True, eq=False)
class Analysis:
    """The objective without its total variation and fines, and then each limit `g ≤ 0`.

    Attributes:
        values: One for each of these functions.
        by_material: As rows, their gradients in the control that the state equation sees.
        by_amount: Their gradients in the control that is paid for, as in a mass.
        is_pointwise: For each limit, whether it stands for the largest of many.
    """

    values: Floats
    by_material: Floats
    by_amount: Floats
    is_pointwise: Mask


class Trial(Protocol):
    """A design whose state is solved."""

    @property
    def control(self) -> Floats:
        """The design."""

    @property
    def value(self) -> float:
        """The objective, with its total variation."""

    @property
    def rank(self) -> tuple[float, float]:
        """By how much it exceeds the limits on the state, and then its value."""

    @property
    def gradient(self) -> Floats:
        """That of the objective without its total variation."""


class Evaluator[T: Trial](Protocol):
    """A problem with a discrete control.

    Attributes:
        admissible: The conditions that need no state.
        volumes: The measure of each control's cells.
        alpha: The weight of the total variation.
        fines: The objective has the square of each row's product with `(1, w)`. A steep one acts
            like a constraint, and so must not be linearised.
        stiffening: For each control, 1 if raising it stiffens the equation, and otherwise −1.
        is_stiffness: Whether the control multiplies derivatives of the state.
        has_limits: Whether it has any on the state.
        dimension: About that of the mesh. It sets the filter's width.
        is_dear: Whether the mesh is so large that only one rounding of a run is worth a solve.
    """

    admissible: AdmissibleSet
    volumes: Floats
    alpha: float
    fines: Floats
    stiffening: Floats
    is_stiffness: bool
    has_limits: bool
    dimension: int
    is_dear: bool

    def begin(self) -> None:
        """Forget the last run."""

    def evaluate(self, control: Floats) -> T | None:
        """An admissible design, or None if its equation could not be solved."""

    def analyse(self, material: Floats, amount: Floats) -> Analysis | None:
        """At two controls, which are equal for a design. None if the equation is singular."""
