"""Small dense algebra at many points at once. The matrices' axes come first."""

import numpy as np

from dolfinx_mcc.model import Floats


def cholesky(matrix: Floats) -> Floats:
    """The lower factor. Its last entry is NaN wherever the matrix is not positive definite."""
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - sum(lower[j:, k] * lower[j, k] for k in range(j))
        lower[j:, j] = column / np.sqrt(column[0])
    return lower


def forward(lower: Floats, right: Floats) -> Floats:
    """`L⁻¹·right`. Any further columns of the right side go on its second axis."""
    found = np.empty((len(lower), *np.broadcast_shapes(lower.shape[2:], right.shape[1:])))
    for i in range(len(lower)):
        found[i] = (right[i] - sum(lower[i, k] * found[k] for k in range(i))) / lower[i, i]
    return found


def backward(lower: Floats, right: Floats) -> Floats:
    """`L⁻ᵀ·right`."""
    return forward(lower.swapaxes(0, 1)[::-1, ::-1], right[::-1])[::-1]


def times(first: Floats, second: Floats) -> Floats:
    """The product of two matrices."""
    return np.einsum("ik...,kj...->ij...", first, second)


def least(quadratic: Floats, floor: Floats | float = -np.inf) -> Floats:
    """The least of `(1, z)ᵀ·quadratic·(1, z)`, or −∞. The last of `z` has a floor of 0 or −∞."""
    if len(quadratic) == 1:
        return quadratic[0, 0]
    roots = forward(cholesky(quadratic[1:, 1:]), quadratic[1:, 0])
    roots[-1] = np.minimum(roots[-1], -floor)
    found = quadratic[0, 0] - np.sum(roots**2, axis=0)
    return np.where(np.isnan(found), -np.inf, found)
