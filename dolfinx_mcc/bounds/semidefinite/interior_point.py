"""Multipliers for a small semidefinite relaxation, by a dense interior-point method.

It finds the greatest `β` for which the Lagrangian less `β` is semidefinite on the solutions of the
linear equation. It needs no scales and no perturbation, since its iterates are strictly inside. No
bound rests on it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.dense_sdp import InteriorPoint, SmallCones, symmetric
from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.schur_kernel import add_schur
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import from_entries, selection
from dolfinx_mcc.runtime import Clock, work

_MOST_STEPS, _TYPICAL_STEPS = 60, 25
# Rounding has won if so many steps in a row hardly narrow the gap.
_PATIENCE = 6
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """Where the method has ended.

    Attributes:
        duals: Ever higher bounds on the scaled objective, unproved, each with its multipliers.
        gap: How much more there may be to gain.
        vectors: One for each row, whose dot products are the primal point. The first is `e₁`.
    """

    duals: list[tuple[float, Floats]]
    gap: float
    vectors: Floats


def work_of_solve(terms: Terms) -> float:
    """About the work of `solve`."""
    return _TYPICAL_STEPS * work.price("interior-point step", *_sizes(terms))


def least_work(lifting: Lifting) -> float:
    """The part of that which does not depend on the conditions."""
    return _TYPICAL_STEPS * work.price("interior-point step", float(lifting.xi[0]) ** 3, 0, 0)


def _solutions(lifting: Lifting) -> Floats:
    """A basis of the points that solve the linear equation. Only its first has the constant.

    Raises:
        SingularMatrixError: If the equation does not give the states at the middle control.
    """
    equation, count = lifting.equation, lifting.xi[0]
    states = -Factor(equation[:, count:], lifting.model.is_3d).solve(equation[:, :count].toarray())
    basis = np.vstack([np.eye(count), states, lifting.to_y @ states])
    # Orthogonal columns keep a resonance of the middle control from costing digits.
    return np.linalg.qr(basis[:, ::-1])[0][:, ::-1].copy()


def solve(terms: Terms, cutoff: float, clock: Clock) -> Solution:
    """Iterate until the scaled bound passes a cutoff, or can come little nearer to it.

    Raises:
        ArithmeticError: If no multipliers were found that make the Lagrangian convex.
    """
    basis = _solutions(terms.lifting)
    method = InteriorPoint([_Lagrangian(terms, basis), *_signs(terms)], terms.ends[-1] + 1)
    duals: list[tuple[float, Floats]] = []
    gaps: list[float] = []
    for _ in range(_MOST_STEPS):
        try:
            method.step()
        except np.linalg.LinAlgError:
            break
        work.count("interior-point step", *_sizes(terms))
        value, gap = method.dual_value, method.gap
        if method.is_dual_feasible:
            gaps.append(gap)
            if not (duals and duals[-1][0] > value):
                duals.append((value, method.multipliers))
            enough = max(
                _TOLERANCE * (abs(value) + _TOLERANCE), min(cutoff - value, abs(value) / 10) / 200
            )
            is_stuck = len(gaps) > _PATIENCE and gap > gaps[-_PATIENCE] / 1.2
            if value > cutoff + _TOLERANCE * abs(value) or gap < enough or is_stuck:
                break
        if clock.expired:
            break
    if not duals:
        raise FloatingPointError("The interior-point method has found no valid multipliers.")
    return Solution(duals, gaps[-1], _vectors(basis, method.primal[0]))


class _Lagrangian:
    """The cone of its matrix. The last multiplier is `β`."""

    def __init__(self, terms: Terms, basis: Floats) -> None:
        self.constant = basis.T @ (terms.symmetric(terms.cost) @ basis)
        conditions = sp.vstack([terms.matrix, selection(np.zeros(1, int), len(terms.cost))], "csr")
        pairs = np.unique(conditions.indices)
        rows, ends = np.unique([terms.first[pairs], terms.second[pairs]], return_inverse=True)
        self._matrix, self._basis = sp.csr_array(conditions[:, pairs]), basis[rows]
        self._first, self._second = ends.astype(np.uint32)

    def apply(self, primal: Floats) -> Floats:
        pairs = (self._basis @ primal)[self._first], self._basis[self._second]
        return self._matrix @ np.einsum("ij,ij->i", *pairs)

    def adjoint(self, multipliers: Floats) -> Floats:
        entries = self._first, self._second, multipliers @ self._matrix
        form = from_entries((len(self._basis),) * 2, entries)
        return symmetric(self._basis.T @ (form @ self._basis))

    def add_schur(self, primal: Floats, inverse: Floats, out: Floats) -> None:
        matrix, pair = self._matrix, self._matrix.indices
        terms = matrix.indptr.astype(np.uint32), self._first[pair], self._second[pair], matrix.data
        add_schur(terms, *(self._basis @ m @ self._basis.T for m in (primal, inverse)), out)


def _signs(terms: Terms) -> list[SmallCones]:
    """The cones in which the multipliers of inequalities must lie."""
    _, positive, cones, maxima, _ = np.split(np.arange(terms.ends[-1]), terms.ends)
    size, single = terms.ends[-1] + 1, np.append(positive, maxima)
    # The multipliers of a maximum add up to at most one.
    sizes = np.diff(terms.groups)
    sums = maxima, len(single) + np.repeat(np.arange(len(sizes)), sizes), 1.0
    limits = np.repeat([0.0, 1.0], [len(single), len(sizes)])
    scalars = from_entries((size, len(limits)), (single, np.arange(len(single)), -1.0), sums)
    entries = cones.reshape(-1, 3)[:, [0, 1, 1, 2]].ravel()
    factors = -np.tile([1, 0.5**0.5, 0.5**0.5, 1], len(cones) // 3)
    squares = from_entries((size, len(entries)), (entries, np.arange(len(entries)), factors))
    both = (
        SmallCones(limits[:, None, None], scalars),
        SmallCones(np.zeros((len(cones) // 3, 2, 2)), squares),
    )
    return [cone for cone in both if len(cone.constant)]


def _sizes(terms: Terms) -> tuple[float, float, float]:
    return float(terms.lifting.xi[0]) ** 3, float(terms.ends[-1]) ** 3, float(terms.matrix.nnz) ** 2


def _vectors(basis: Floats, primal: Floats) -> Floats:
    values, directions = np.linalg.eigh(primal)
    vectors = basis @ (directions * np.sqrt(np.maximum(values, 0)))
    length = np.linalg.norm(vectors[0])
    mean = vectors @ vectors[0] / length**2
    spread = (vectors - np.outer(mean, vectors[0])) / length
    return np.column_stack([mean, spread[:, ::-1][:, :63]])
