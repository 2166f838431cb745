"""What each control adds to the operator, as blocks on its own products."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import Floats, Ints, Sparse, absolute, entries_of, selection
from dolfinx_mcc.model.model import Model


def on_own_rows(model: Model) -> tuple[Sparse, Ints]:
    """The coupling with a row for each pair of a control and an equation, and each row's key.

    The key is `control·num_states + equation`, and the keys ascend.
    """
    coupling, size = model.coupling, model.num_states
    reached = sp.csr_array(
        (absolute(coupling) @ selection(model.product_control, model.num_controls)).T
    )
    controls, equations, _ = entries_of(reached)
    keys, by_product = controls.astype(np.int64) * size + equations, sp.csc_array(coupling)
    by_product.eliminate_zeros()
    own = np.repeat(model.product_control.astype(np.int64) * size, np.diff(by_product.indptr))
    own += by_product.indices
    rows = np.searchsorted(keys, own).astype(by_product.indices.dtype)
    del own
    shape = len(keys), model.num_products
    return sp.csr_array(sp.csc_array((by_product.data, rows, by_product.indptr), shape)), keys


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
