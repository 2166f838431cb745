"""A basis on each control's cell in which its coupling to the state is balanced."""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import Ints, Model

# Cells with more products than this keep their nodal basis.
_WIDEST_BASIS = 12


class CellBases:
    """`G` for all products of a model, as a block-diagonal matrix. Any invertible one is valid.

    For a mass matrix it is the root, so that `|y|²` is the mean square of `ξ` on the cell.
    """

    def __init__(self, model: Model) -> None:
        self.counts = np.bincount(model.product_control, minlength=model.num_controls)
        self.starts = np.cumsum(self.counts) - self.counts
        blocks: list[list[np.ndarray]] = [[np.zeros(0, dtype=np.int64)] * 4]
        for width in np.unique(self.counts[self.counts > 0]):
            index = self.starts[self.counts == width, None] + np.arange(width)
            index = index if width <= _WIDEST_BASIS else index.reshape(-1, 1)
            rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
            entries = model.coupling[model.product_state[rows.ravel()], columns.ravel()]
            entries = entries.reshape(rows.shape)
            values, vectors = np.linalg.eigh(entries + entries.transpose(0, 2, 1))
            values = np.abs(values).reshape(-1, width)
            top = values.max(axis=1, keepdims=True)
            values = np.maximum(values / np.where(top > 0, top, 1), 1e-2)
            if width > _WIDEST_BASIS:
                values /= width / 2
            roots = np.sqrt(values / width * 2).reshape(index.shape)
            forward = roots[:, :, None] * vectors.transpose(0, 2, 1)
            blocks.append(
                [a.ravel() for a in (rows, columns, forward, vectors / roots[:, None, :])]
            )
        rows, columns, forward, backward = map(np.concatenate, zip(*blocks, strict=True))
        shape = (model.num_products,) * 2
        self.forward = sp.csr_array((forward, (rows, columns)), shape=shape, dtype=float)
        self.backward = sp.csr_array((backward, (rows, columns)), shape=shape, dtype=float)

    def products_of(self, controls: Ints) -> tuple[Ints, Ints]:
        """The products of each listed control in turn, and for each its place in the list."""
        owner = np.repeat(np.arange(len(controls)), self.counts[controls])
        before = np.cumsum(self.counts[controls]) - self.counts[controls]
        return self.starts[controls][owner] + np.arange(len(owner)) - before[owner], owner
