"""Compare arrays of forms in data by their values, at each point and for each candidate."""

import numpy as np
from scipy.linalg import orth

from dolfinx_mcc.bounds.compliance.structure import ROUNDING
from dolfinx_mcc.continuum.data import Data
from dolfinx_mcc.continuum.quadratics import cholesky
from dolfinx_mcc.continuum.symbols import total
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY

_NOISE = 1e-9


def combination(
    data: Data, target: np.ndarray, parts: list[np.ndarray]
) -> tuple[Floats, Floats] | None:
    """Write an array as a combination of others, up to rounding in each cell. Collective.

    Returns:
        The least such factors, and the projection on those that do not cancel. Or None.
    """
    arrays = np.array([each.ravel() for each in (*parts, target)])
    patches = data.sampled(arrays[:, [any(column) for column in arrays.T]])
    # A void must count as much as a solid.
    scaled = [each / _largest(each[:-1], 1.0) for each in patches]
    squares = [np.linalg.qr(each.reshape(len(arrays), -1).T, "r") for each in scaled if each.size]
    rows = np.vstack(
        [np.zeros(len(arrays)), *(r for own in data.team.gather(squares) for r in own)]
    )
    factors = np.linalg.lstsq(rows[:, :-1], rows[:, -1], ROUNDING)[0]
    # Noise in a factor would count where its array is the only one.
    is_used = np.abs(factors) > _NOISE * np.abs(factors).max()
    factors = data.team.agree(
        np.linalg.lstsq(rows[:, :-1] * is_used, rows[:, -1], ROUNDING)[0] * is_used
    )
    for each in patches:
        terms = each * np.append(factors, -1.0).reshape(-1, 1, 1, 1, 1)
        if data.team.any(bool(np.any(np.abs(terms.sum(axis=0)) > ROUNDING * _largest(terms, 0.0)))):
            return None
    basis = orth(rows[:, :-1].T, ROUNDING)
    return factors, data.team.agree(basis @ basis.T)


def is_equal(data: Data, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays are, up to rounding in each cell. Collective."""
    pairs = np.array([first.ravel(), second.ravel()])
    differing = pairs[:, [bool(a - b) for a, b in pairs.T]]
    scales = data.sampled(np.array([[total(each.absolute() for each in first.flat)]]))
    for (a, b), scale in zip(data.sampled(differing), scales, strict=True):
        if data.team.any(bool(np.any(np.abs(a - b) > ROUNDING * _largest(scale, 0.0)))):
            return False
    return True


def is_definite(data: Data, matrix: np.ndarray, *, is_strict: bool) -> bool:
    """Whether a matrix is so on the cells, or else semidefinite everywhere. Collective."""
    used = np.flatnonzero([is_strict or any(row) for row in matrix])
    own, found = matrix[np.ix_(used, used)], True
    for values in data.sampled((own + own.T) / 2)[: 1 if is_strict else None]:
        diagonal = np.einsum("ii...->i...", values)
        if not is_strict:
            diagonal += ROUNDING * np.abs(diagonal) + TINY
        found &= bool(np.isfinite(cholesky(values)).all())
    return not data.team.any(not found)


def _largest(values: Floats, otherwise: float) -> Floats:
    """For each candidate and cell."""
    found = np.abs(values).max(axis=(0, 1, 4), initial=0.0)[..., None]
    return np.where(found > 0, found, otherwise)
