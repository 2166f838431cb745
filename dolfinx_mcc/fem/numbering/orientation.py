"""A basis for edge and face elements that depends on the coordinates alone.

DOLFINx orients edges and faces by the global indices of their vertices, which change with the
ranks. Here the vertices are ordered along one direction. That also orients a periodic image alike.
"""

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_mcc.fem import compat
from dolfinx_mcc.fem.numbering.lattice import ASKEW
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import from_entries


def permutation_info(cell: basix.CellType, order: Floats | Ints) -> Ints:
    """DOLFINx's bits for the reflections and rotations in each cell, from keys for its vertices."""
    entities, info = basix.topology(cell), np.zeros(len(order), dtype=np.int64)
    faces, rows = entities[2] if len(entities) > 3 else [], np.arange(len(order))
    for place, face in enumerate(faces):
        around, count = (
            order[:, face if len(face) == 3 else np.array(face)[[0, 1, 3, 2]]],
            len(face),
        )
        least = around.argmin(axis=1)
        is_reflected = around[rows, (least + 1) % count] > around[rows, least - 1]
        info |= (is_reflected + 2 * np.where(is_reflected, least, -least % count)) << 3 * place
    for place, (first, last) in enumerate(entities[1] if len(entities) > 2 else []):
        info |= (order[:, first] > order[:, last]).astype(np.int64) << 3 * len(faces) + place
    return info


def changes_of_basis(space: fem.FunctionSpace, corners: Floats) -> tuple[Sparse, Sparse]:
    """On this rank, from coefficients in that basis to DOLFINx's, and back. Collective.

    Args:
        space: Has no subspaces.
        corners: The vertices of each local cell.
    """
    mesh, dofs, index_map = space.mesh, space.dofmap.list, space.dofmap.index_map
    infos = (
        compat.cell_permutations(mesh),
        permutation_info(mesh.basix_cell(), corners @ ASKEW),
    )
    pairs, pair = np.unique(np.column_stack(infos).astype(np.uint32), axis=0, return_inverse=True)
    count, size = dofs.shape[1], index_map.size_local + index_map.num_ghosts
    # An entity's degrees of freedom only mix with each other, so any of its cells will do.
    numbers, first = np.unique(dofs, return_index=True)
    cell, place = np.divmod(first, count)

    def change(to: Ints, source: Ints) -> Sparse:
        blocks = np.tile(np.eye(count).ravel(), len(pairs))
        if len(pairs):
            space.element.Tt_apply(blocks, np.ascontiguousarray(source), count)
            space.element.Tt_inv_apply(blocks, np.ascontiguousarray(to), count)
        entries = blocks.reshape(-1, count, count)[pair[cell], place]
        entries = np.where(np.abs(entries - entries.round()) < 1e-12, entries.round(), entries)
        row, column = np.nonzero(entries)
        found = numbers[row], dofs[cell[row], column], entries[row, column]
        return sp.csr_array(from_entries((size, size), found))

    return change(*pairs.T), change(*pairs.T[::-1])
