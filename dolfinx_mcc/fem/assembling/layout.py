"""All that a problem's forms are assembled on."""

from dolfinx.mesh import Mesh

from dolfinx_mcc.fem.assembling.misfits import Misfits
from dolfinx_mcc.fem.assembling.scalars import Scalars
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.fem.numbering.states import States
from dolfinx_mcc.fem.stating.statement import Statement
from dolfinx_mcc.model import Floats


class Layout:
    """A statement with the numberings of its unknowns, and its readings located. Collective.

    Attributes:
        cells: The cells of the states' mesh.
        unknowns: The symbols in the real forms: those of `scalars.states`, and then the control.
    """

    def __init__(self, statement: Statement, cells: Cells, sites: Sites) -> None:
        self.statement, self.cells, self.sites, self.team = statement, cells, sites, cells.team
        self.scalars = Scalars(statement, self.team)
        self.unknowns = [*self.scalars.states, statement.control]
        self.dofs = States(cells, statement, is_complex=self.scalars.is_complex)
        self._meshes = {id(each.mesh): each for each in (sites.cells, cells)}
        readings = [statement.readings, *(q.readings for q in statement.forms.quantities)]
        self.misfits, *self.misfits_of_quantities = (
            Misfits(given, statement.states, self.dofs, cells) for given in readings
        )

    def cells_of(self, mesh: Mesh) -> Cells:
        """The numbered cells of any of the problem's meshes."""
        if id(mesh) not in self._meshes:
            self._meshes[id(mesh)] = Cells(mesh)
        return self._meshes[id(mesh)]

    def refresh_readings(self) -> list[Floats]:
        """Take the user's present values and weights, and return them."""
        every = [self.misfits, *self.misfits_of_quantities]
        for misfits in every:
            misfits.refresh()
        return [misfits.data for misfits in every]
