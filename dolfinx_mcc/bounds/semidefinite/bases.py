"""A basis on each control's cell in which its coupling to the state is balanced."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.model import Floats, Ints, Model
from dolfinx_mcc.model.arrays import from_entries
from dolfinx_mcc.model.blocks import dense_blocks, on_own_rows

# Wider blocks keep their nodal basis. Those on derivatives need a better one much more.
_WIDEST, _WIDEST_ON_DERIVATIVES = 12, 100
# Of a block's largest weight: the least of any other, and that of a direction which it ignores.
_LEAST, _IGNORED = 1e-2, 1e-8


class CellBases:
    """`G` for all products of a model, as a block-diagonal matrix. Any invertible one is valid.

    For a mass matrix it is the root, so that `|y|²` is the mean square of `ξ` on the cell. For a
    stiffness matrix, `|y|²` is in proportion to the cell's energy. A control has a block for each
    group of its products that share equations, such as those of one state among several.

    Attributes:
        counts: How many products each control has.
        groups: The block of each product.
        twins: For each product, a later one or −1. Twins are the same mode of two blocks that one
            control has in coupled equations, such as a wave's real and imaginary part.
    """

    def __init__(self, model: Model) -> None:
        self.counts = np.bincount(model.product_control, minlength=model.num_controls)
        forward: list[Any] = [(self.counts[:0], self.counts[:0], 0.0)]
        backward = forward.copy()
        columns = on_own_rows(model)[0]
        widest = _WIDEST_ON_DERIVATIVES if model.multiplies_derivatives else _WIDEST
        gram = sp.csr_array(columns.T @ columns)
        sizes = np.sqrt(gram.diagonal())
        typical = np.median(sizes) if len(sizes) else 1.0
        self.groups, self.twins = connected_components(gram)[1], np.full(model.num_products, -1)
        systems = model.systems[model.product_state]
        for index, entries in dense_blocks(gram, self.groups, widest):
            width = index.shape[1]
            first, second = _pairs(model.product_control[index[:, 0]], systems[index[:, 0]])
            self.twins[index[first]] = index[second]
            if entries is None:
                index, vectors = index.reshape(-1, 1), np.ones((index.size, 1, 1))
                weights = _nodal_weights(sizes[index].reshape(-1, width)).reshape(-1, 1)
            else:
                # Equal blocks need the same modes, which rounding would turn within an eigenspace.
                distance = np.abs(entries[first] - entries[second]).max(axis=(1, 2), initial=0)
                is_same = distance < 1e-10 * entries[first].max(axis=(1, 2), initial=0)
                entries[second[is_same]] = entries[first[is_same]]
                squares, vectors = np.linalg.eigh(entries)
                weights = _weights(np.sqrt(np.abs(squares)), typical, model.multiplies_derivatives)
            roots = np.sqrt(weights)
            places = [a.ravel() for a in np.broadcast_arrays(index[:, :, None], index[:, None, :])]
            forward.append((*places, (roots[:, :, None] * vectors.transpose(0, 2, 1)).ravel()))
            backward.append((*places, (vectors / roots[:, None, :]).ravel()))
        shape = (model.num_products,) * 2
        self.forward, self.backward = (from_entries(shape, *part) for part in (forward, backward))


def _pairs(controls: Ints, systems: Ints) -> tuple[Ints, Ints]:
    """The places of the first and the second, the third and the fourth, … with equal keys."""
    order = np.lexsort((systems, controls))
    is_like_next = (np.diff(controls[order]) == 0) & (np.diff(systems[order]) == 0)
    places = np.arange(len(order))
    run_starts = np.maximum.accumulate(places * np.append(True, ~is_like_next))
    first = np.flatnonzero(is_like_next & ((places - run_starts)[:-1] % 2 == 0))
    return order[first], order[first + 1]


def _nodal_weights(sizes: Floats) -> Floats:
    return _weights(sizes, 1.0, is_energy=False) * 2 / sizes.shape[1]


def _weights(values: Floats, typical: float, is_energy: bool) -> Floats:
    """The weight of each direction in `|y|²`, from a row of singular values for each block."""
    top = values.max(axis=1, keepdims=True)
    shares = values / np.where(top > 0, top, 1)
    if not is_energy:
        return np.maximum(shares, _LEAST) * 2 / values.shape[1]
    # Only in the true energy of all cells is the state's response to `s` a contraction.
    shares = np.where(shares < 1e-6, _IGNORED, shares)
    return shares * np.clip(top / typical, 1e-3, 1e3) * 2 / values.shape[1]
