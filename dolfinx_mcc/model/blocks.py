"""What each control adds to the operator, as blocks on its own products."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mcc.model.arrays import Floats, Ints, Sparse, entries_of, from_entries
from dolfinx_mcc.model.model import Model


def on_own_rows(model: Model) -> tuple[Sparse, Ints]:
    """The coupling with a row for each pair of a control and an equation, and each row's key.

    The key is `control·num_states + equation`, and the keys ascend.
    """
    equations, products, entries = entries_of(model.coupling)
    keys = model.product_control[products].astype(np.int64) * model.num_states + equations
    keys, rows = np.unique(keys, return_inverse=True)
    return from_entries((len(keys), model.num_products), (rows, products, entries)), keys


def dense_blocks(matrix: Sparse, labels: Ints, widest: int) -> Iterator[tuple[Ints, Floats | None]]:
    """For each size of group: the groups' rows, and their diagonal blocks unless too wide."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    starts = np.cumsum(counts) - counts
    for width in np.unique(counts[counts > 0]):
        index = order[starts[counts == width, None] + np.arange(width)]
        if width > widest:
            yield index, None
            continue
        rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        yield index, matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
