"""What a search keeps for a certificate: its best multipliers for the whole problem."""

from dataclasses import dataclass

import numpy as np

from dolfinx_mcc.bounds.compliance.sheet import Sheet
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.semidefinite.proof import Proof
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import AdmissibleSet, Box, Floats


@dataclass(frozen=True, eq=False)
class Lifted:
    """A semidefinite bound, with the arguments and the shifts of its `Proof`."""

    bound: float
    terms: Terms
    multipliers: Floats
    adjoint_size: float
    shifts: Floats


@dataclass(eq=False)
class Evidence:
    """Only the leading rank's is complete.

    Attributes:
        admissible: Bounds on a part of this set are of no use.
        start: The semidefinite solver's last at the root, where some controls may be fixed.
    """

    admissible: AdmissibleSet
    lifted: Lifted | None = None
    sheet: tuple[Compliance, Sheet] | None = None
    start: Start | None = None

    @property
    def bound(self) -> float:
        """The best that it has."""
        of_sheet = self.sheet[1].relaxed.bound if self.sheet else -np.inf
        return max(of_sheet, self.lifted.bound if self.lifted else -np.inf)

    def note_proof(self, box: Box, bound: float, proof: Proof, shifts: Floats) -> None:
        """Keep a semidefinite bound if it is the best."""
        is_best = bound > (self.lifted.bound if self.lifted else -np.inf)
        if is_best and self._is_whole(box) and not proof.terms.lifting.is_stiffened:
            self.lifted = Lifted(bound, proof.terms, proof.multipliers, proof.adjoint_size, shifts)

    def note_sheet(self, box: Box, structure: Compliance, sheet: Sheet) -> None:
        """Keep the sheet."""
        if self._is_whole(box) and np.isfinite(sheet.relaxed.bound):
            self.sheet = structure, sheet

    def _is_whole(self, box: Box) -> bool:
        ends = [self.admissible.lower, self.admissible.upper]
        return np.array_equal([box.control_lower, box.control_upper], ends)
