"""The conservation of power or of energy, as a sum of conditions that is convex.

Test the equation with `T·x`. On a lossy cell, `T` multiplies a wave by `i`: it is the polar factor
of the skew part of the coupling `B`. On any other cell it is `±1`. Let `TᵀB` have the symmetric
part `S` and the skew part `K`. If every design loses power, or has a positive energy, then the sum
of all `sᵀSs − yᵀSy ∓ 2yᵀKs` is convex on the solutions of the linear equation. It vanishes for
every design. No bound rests on any of this.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.model import Model, Sparse
from dolfinx_mcc.model.arrays import from_entries, scale_rows
from dolfinx_mcc.model.blocks import dense_blocks, on_own_rows

# A skew part below this fraction of its block is rounding.
_LEAST_LOSS = 1e-9


def tested_coupling(model: Model, backward: Sparse, widest: int) -> Sparse:
    """`S ∓ K` in the cells' bases, times each control's range, for a typical `S` of one.

    Args:
        model: The problem.
        backward: From the cells' bases to the nodal ones.
        widest: Wider blocks get the identity.
    """
    (columns, keys), states = on_own_rows(model), model.product_state
    own = model.product_control.astype(np.int64) * model.num_states + states
    rows = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
    signs = model.orientation[states] * (keys[rows] == own)
    coupling = scale_rows(columns[rows], signs * model.admissible.span[model.product_control])
    middle = model.linearised(model.admissible.centre[model.product_control])
    middle = scale_rows(middle, model.orientation)
    found: list[Any] = [(states[:0], states[:0], 0.0)]
    is_wide = np.zeros(model.num_products)
    groups = connected_components(abs(coupling) + abs(backward), directed=False)[1]
    for index, blocks in dense_blocks(coupling, groups, widest):
        if blocks is None:
            is_wide[index] = 1
            continue
        places = [a.ravel() for a in np.broadcast_arrays(index[:, :, None], index[:, None])]
        left, losses, right = np.linalg.svd((blocks - blocks.mT) / 2)
        is_lossy = losses[:, -1] > _LEAST_LOSS * np.abs(blocks).max(axis=(1, 2))
        plain = np.sign(np.trace(blocks, axis1=1, axis2=2))[:, None, None] * np.eye(index.shape[1])
        turn = np.where(is_lossy[:, None, None], left @ right, plain)
        basis = backward[*places].reshape(blocks.shape)
        tested = basis.mT @ turn.mT @ blocks @ basis
        # Whether the loss rises or falls with the control.
        operator = middle[states[places[0]], states[places[1]]].reshape(blocks.shape)
        side = (np.sign(np.sum(turn * operator, axis=(1, 2))) * is_lossy)[:, None, None]
        found.append((*places, ((1 - side) * tested + (1 + side) * tested.mT).ravel() / 2))
    matrix = from_entries(coupling.shape, *found)
    sizes = matrix.diagonal()
    typical = np.median(sizes[sizes > 1e-3 * sizes.max()]) if sizes.max() > 0 else 1.0
    return sp.csr_array(matrix / typical + sp.diags_array(is_wide))
