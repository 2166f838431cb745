"""All that a problem's forms are assembled on."""

from dolfinx_mcc.fem.assembling.misfits import Misfits
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.fem.numbering.states import States
from dolfinx_mcc.fem.stating.statement import Statement
from dolfinx_mcc.model import Floats


class Layout:
    """A statement with the numberings of its unknowns, and its readings located. Collective."""

    def __init__(self, statement: Statement, cells: Cells, sites: Sites | None = None) -> None:
        self.statement, self.cells, self.team = statement, cells, cells.team
        self.dofs = States(cells.team, statement)
        self.sites = sites or Sites(cells, statement.control.function_space)
        readings = [statement.readings, *(q.readings for q in statement.forms.quantities)]
        self.misfits, *self.misfits_of_quantities = (
            Misfits(given, statement.states, self.dofs.spaces, cells) for given in readings
        )

    def refresh_readings(self) -> list[Floats]:
        """Take the user's present values and weights, and return them."""
        every = [self.misfits, *self.misfits_of_quantities]
        for misfits in every:
            misfits.refresh()
        return [misfits.data for misfits in every]
