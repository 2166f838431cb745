"""No undercut."""

import basix
import numpy as np

from dolfinx_mcc.fem.numbering.partitioning import containing_cells
from dolfinx_mcc.fem.rules.base import Directed, Domain
from dolfinx_mcc.model import Floats, Mask, Sparse
from dolfinx_mcc.model.arrays import from_entries
from dolfinx_mcc.model.columns import Columns


class Casting(Directed):
    """The part can leave a mould. If a cell is solid, so is the next one behind its midpoint.

    With more than two levels, values never rise along the direction.

    Attributes:
        direction: That in which the mould leaves.
    """

    precedence = Columns

    def supporters(self, domain: Domain, direction: Floats) -> tuple[Mask, Sparse]:
        """The cell that a ray from each midpoint enters next, if there is one."""
        corners, dim, rates = domain.corners - domain.middles[:, None], domain.dim, []
        for facet in basix.topology(domain.cells.mesh.basix_cell())[dim - 1]:
            # The facet's plane has `x·normal = 1`.
            rates.append(-np.linalg.pinv(corners[:, facet]).sum(axis=2) @ direction)
        beyond = domain.middles - 1.001 * direction / np.max(rates, axis=0)[:, None]
        own = np.full(domain.cells.size + 1, -1)
        own[domain.numbers] = np.arange(size := len(beyond))
        behind = own[containing_cells(domain.cells, np.pad(beyond, ((0, 0), (0, 3 - dim))))]
        is_needy = (behind >= 0) & (behind != np.arange(size))
        return is_needy, from_entries(
            (size, size), (np.flatnonzero(is_needy), behind[is_needy], 1.0)
        )
