"""A dense primal-dual interior-point method for a small semidefinite program.

It maximises the last of some multipliers `y`, while the slack matrices `S = C − Aᵀy` of some cones
stay semidefinite. The steps are those of Helmberg, Rendl, Vanderbei and Wolkowicz, with Mehrotra's
corrector. They factorise a matrix with a row for each multiplier, where the conic solvers that we
could depend on need one for each entry of `S`.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve, eigvalsh, lapack

from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.model.arrays import TINY, largest

# A matrix, or a stack of small ones, for each cone.
type Matrices = list[Floats]


class Cone(Protocol):
    """One slack matrix, or a stack of them, with its `C`."""

    constant: Floats

    def apply(self, primal: Floats) -> Floats:
        """`A(X)`."""

    def adjoint(self, multipliers: Floats) -> Floats:
        """`Aᵀy`."""

    def add_schur(self, primal: Floats, inverse: Floats, out: Floats) -> None:
        """Add `tr(Aₖ·X·Aₗ·S⁻¹)`, at least to the lower triangle."""


class SmallCones:
    """A stack of them. The matrix has a row for each multiplier, and a column for each entry."""

    def __init__(self, constant: Floats, matrix: Sparse) -> None:
        self.constant, self._matrix = constant, matrix

    def apply(self, primal: Floats) -> Floats:
        """`A(X)`."""
        return self._matrix @ primal.ravel()

    def adjoint(self, multipliers: Floats) -> Floats:
        """`Aᵀy`."""
        return (multipliers @ self._matrix).reshape(self.constant.shape)

    def add_schur(self, primal: Floats, inverse: Floats, out: Floats) -> None:
        """Add its part of the Schur complement."""
        count, size, _ = primal.shape
        blocks = np.einsum("kac,kbd->kabcd", primal, inverse).reshape(count, size**2, size**2)
        kronecker = sp.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
        added = (self._matrix @ kronecker @ self._matrix.T).tocoo()
        out[*added.coords] += added.data


class InteriorPoint:
    """The method, from an infeasible start.

    Args:
        cones: The first sets the scale of the start.
        count: The number of multipliers.

    Attributes:
        primal: `X`, for each cone.
        is_dual_feasible: Whether the multipliers leave all slack matrices definite.
    """

    def __init__(self, cones: Sequence[Cone], count: int) -> None:
        self._cones = cones
        units = [np.eye(c.constant.shape[-1]) + 0 * c.constant for c in self._cones]
        size = max(float(np.linalg.norm(cones[0].constant[1:, 1:])), 10.0)
        self.primal, self._slack = [10 * u for u in units], [10 * size * u for u in units]
        self._dual, self._target = np.zeros((2, count))
        self._target[-1], self._order = 1.0, _inner(units, units)
        self.is_dual_feasible = False

    @property
    def multipliers(self) -> Floats:
        """The dual variables, without the last one."""
        return self._dual[:-1]

    @property
    def dual_value(self) -> float:
        """The last multiplier."""
        return float(self._dual[-1])

    @property
    def gap(self) -> float:
        """About how much the dual value may still gain."""
        value = _inner([cone.constant for cone in self._cones], self.primal)
        return max(_inner(self.primal, self._slack), abs(value - self.dual_value))

    def step(self) -> None:
        """Take one, or raise a `LinAlgError` once rounding has won."""
        cones, primal, slack = self._cones, self.primal, self._slack
        roots = [[_inverse_root(m) for m in side] for side in (primal, slack)]
        inverse = [root.mT @ root for root in roots[1]]
        factor = self._factorised(inverse)
        residuals = [
            c.constant - c.adjoint(self._dual) - s for c, s in zip(cones, slack, strict=True)
        ]
        fixed = [x @ r for x, r in zip(primal, residuals, strict=True)]

        def direction(products: Matrices) -> tuple[Floats, Matrices, Matrices, Floats]:
            """The changes of `y`, `X` and `S` that aim at these `XS`, and the longest steps."""
            parts = zip(cones, products, fixed, inverse, strict=True)
            rhs = self._target - sum(c.apply(symmetric((p - f) @ i)) for c, p, f, i in parts)
            by_dual = cho_solve(factor, rhs, check_finite=False)
            by_slack = [r - c.adjoint(by_dual) for c, r in zip(cones, residuals, strict=True)]
            sides = zip(products, primal, by_slack, inverse, strict=True)
            by_primal = [symmetric((p - x @ s) @ i) - x for p, x, s, i in sides]
            lengths = [
                min(map(_longest, *both)) for both in ((roots[0], by_primal), (roots[1], by_slack))
            ]
            return by_dual, by_primal, by_slack, np.array(lengths)

        _, by_primal, by_slack, lengths = direction([0 * x for x in primal])
        lengths, gap = np.minimum(lengths, 1), _inner(primal, slack)
        left = _inner(_moved(primal, lengths[0], by_primal), _moved(slack, lengths[1], by_slack))
        centre = min(max(left / gap, 0.0) ** max(1, 3 * lengths.min() ** 2), 1) * gap / self._order
        products = [
            centre * np.eye(x.shape[-1]) - x @ s for x, s in zip(by_primal, by_slack, strict=True)
        ]
        by_dual, by_primal, by_slack, lengths = direction(products)
        lengths = np.minimum((0.9 + 0.08 * min(*lengths, 1)) * lengths, 1)
        self.primal = _moved(primal, lengths[0], by_primal)
        self._slack = _moved(slack, lengths[1], by_slack)
        self._dual = self._dual + lengths[1] * by_dual
        self.is_dual_feasible |= lengths[1] == 1

    def _factorised(self, inverse: Matrices) -> tuple[Floats, bool]:
        """The Schur complement. Some conditions follow from others, which makes it singular."""
        schur = np.zeros((len(self._dual),) * 2)
        for cone, primal, of_slack in zip(self._cones, self.primal, inverse, strict=True):
            cone.add_schur(primal, of_slack, schur)
        diagonal = schur.diagonal() + 1e-16 * largest(schur.diagonal()) + TINY
        for part in (1e-13, 1e-10, 1e-7):
            np.fill_diagonal(schur, diagonal * (1 + part))
            root, failure = lapack.dpotrf(schur.T, clean=False)
            if not failure:
                return root, False
        return cho_factor(schur.T, check_finite=False)


def symmetric(matrix: Floats) -> Floats:
    """The symmetric part of a matrix, or of each in a stack."""
    return (matrix + matrix.mT) / 2


def _inner(first: Matrices, second: Matrices) -> float:
    return float(sum(map(np.vdot, first, second)))


def _moved(matrices: Matrices, length: float, steps: Matrices) -> Matrices:
    return [matrix + length * step for matrix, step in zip(matrices, steps, strict=True)]


def _inverse_root(matrix: Floats) -> Floats:
    """`L⁻¹`, for Cholesky's factor."""
    root = np.linalg.cholesky(matrix)
    return np.linalg.inv(root) if root.ndim > 2 else lapack.dtrtri(root, lower=True)[0]


def _longest(root: Floats, step: Floats) -> float:
    """The length at which a step leaves the cone."""
    turned = root @ step @ root.mT
    if not np.all(np.isfinite(turned)):
        raise np.linalg.LinAlgError
    least = (
        np.linalg.eigvalsh(turned) if root.ndim > 2 else eigvalsh(turned, subset_by_index=(0, 0))
    )
    return 1 / max(-float(least.min()), 1e-3)
