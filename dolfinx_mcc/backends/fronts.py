"""A multifrontal `LDLᵀ` that counts eigenvalues, for a PETSc whose MUMPS is complex or missing.

Each front diagonalises its block of pivots by an orthogonal matrix. A direction is eliminated if
its eigenvalue is large enough beside its column, and is otherwise delayed to the parent front. By
Sylvester's law, the signs of the eliminated eigenvalues are those of the whole matrix. Where too
many would wait, small pivots are taken, so a user must measure the backward error.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from dolfinx_mcc.backends.mumps import Factors, Method, has_real_mumps, upper_triangle
from dolfinx_mcc.backends.options import without_users_options
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import maxima_by, power_of_two, row_indices, row_maxima, scale_both
from dolfinx_mcc.runtime import work

# The least size of a pivot beside its column, and the most pivots that a front starts with.
_THRESHOLD, _PIVOTS = 1e-3, 40
_SCALING_SWEEPS = 6


def counting_factors(size: int, method: Method, is_3d: bool) -> "Factors | Fronts":
    """Factors of symmetric matrices that tell their inertia."""
    return Factors(size, method, is_3d) if has_real_mumps() else Fronts()


@dataclass(frozen=True, eq=False)
class _Front:
    """What depends on the pattern alone. Places count the pivots, and then the border.

    Attributes:
        border: The later variables that the pivots are tied to.
        entries: The matrix's own, by their index, and their two `places`.
        children: Each with the places of its border.
    """

    pivots: Ints
    border: Ints
    entries: Ints
    places: Ints
    children: list[tuple[int, Ints]]


@dataclass(frozen=True, eq=False)
class _Step:
    """One front's elimination. After the `rotation`, its first `slots` hold those `eigenvalues`."""

    slots: Ints
    rotation: Floats
    eigenvalues: Floats
    border: Ints
    multipliers: Floats


class Fronts:
    """The factors of one matrix after another, of which only the upper triangle is read."""

    def __init__(self) -> None:
        self._pattern, self._steps, self.num_entries = b"", list[_Step](), 0

    def count_positive(self, matrix: Sparse) -> int | None:
        """Factorise, and count the positive eigenvalues. None if that fails."""
        upper = upper_triangle(matrix)
        upper.sum_duplicates()
        if (pattern := upper.indptr.tobytes() + upper.indices.tobytes()) != self._pattern:
            self._pattern, self._fronts = pattern, _analysed(upper)
        with np.errstate(all="ignore"):
            self._scales = equilibrating(upper)
            self._steps = self._eliminated(scale_both(upper, self._scales, self._scales).data)
        sizes = np.array([(len(s.slots), len(s.border)) for s in self._steps]).reshape(-1, 2).T
        self.num_entries = int(sizes[0] @ sizes.sum(axis=0))
        work.count("fronts", len(self._steps), sizes[0] @ sizes[0], sizes[1] @ sizes[1], upper.nnz)
        eigenvalues = np.concatenate([[], *(step.eigenvalues for step in self._steps)])
        is_regular = len(eigenvalues) == matrix.shape[0] and np.all(np.isfinite(eigenvalues))
        return int(np.count_nonzero(eigenvalues > 0)) if is_regular else None

    def solve(self, rhs: Floats) -> Floats:
        """Solve with the last matrix, for a vector or for the columns of a block."""
        x = self._scales[:, None] * (rhs[:, None] if rhs.ndim == 1 else rhs)
        for step in self._steps:
            x[step.slots] = own = step.rotation.T @ x[step.slots]
            x[step.border] -= step.multipliers @ own[: len(step.eigenvalues)]
        for step in reversed(self._steps):
            own, count = x[step.slots], len(step.eigenvalues)
            own[:count] /= step.eigenvalues[:, None]
            own[:count] -= step.multipliers.T @ x[step.border]
            x[step.slots] = step.rotation @ own
        work.count("front solves", len(self._steps), self.num_entries * x.shape[1])
        return (self._scales[:, None] * x).reshape(rhs.shape)

    def _eliminated(self, entries: Floats) -> list[_Step]:
        steps: list[_Step] = []
        # For each front whose parent is still to come: its delayed slots, and its Schur complement.
        waiting: dict[int, tuple[Ints, Floats]] = {}
        for index, front in enumerate(self._fronts):
            slots, matrix = _assembled(front, entries, [waiting.pop(c) for c, _ in front.children])
            size = len(slots)
            values, rotation, failed = lapack.dsyevd(matrix[:size, :size])
            if failed:
                break
            columns = matrix[size:, :size] @ rotation
            ratios = np.abs(values) / np.abs(columns).max(axis=0, initial=0.0)
            is_stable = ratios > _THRESHOLD
            # Only the worst pivots may wait, so that the pattern bounds the size of each front.
            is_stable[np.argsort(ratios)[_PIVOTS + len(front.border) // 4 :]] = True
            order, count = np.argsort(~is_stable, kind="stable"), int(is_stable.sum())
            values, rotation, columns = values[order], rotation[:, order], columns[:, order]
            multipliers, delayed = columns[:, :count] / values[:count], size - count
            rest = matrix[count:, count:]
            rest[delayed:, delayed:] -= multipliers @ columns[:, :count].T
            rest[:delayed, :delayed] = np.diag(values[count:])
            rest[delayed:, :delayed], rest[:delayed, delayed:] = (
                columns[:, count:],
                columns[:, count:].T,
            )
            waiting[index] = slots[count:], rest
            steps.append(_Step(slots, rotation, values[:count], front.border, multipliers))
        return steps


def equilibrating(upper: Sparse) -> Floats:
    """Powers of two that give each row about unit size, by Ruiz's method. Few pivots then wait."""
    scales = np.ones(upper.shape[0])
    for _ in range(_SCALING_SWEEPS):
        scaled = scale_both(upper, scales, scales)
        sizes = np.maximum(
            row_maxima(scaled), maxima_by(scaled.indices, abs(scaled.data), len(scales))
        )
        scales /= power_of_two(np.sqrt(sizes))
    return scales


def _assembled(
    front: _Front, entries: Floats, of_children: list[tuple[Ints, Floats]]
) -> tuple[Ints, Floats]:
    """The slots of a front's pivots, with the delayed ones first, and its dense matrix."""
    from dolfinx_mcc.backends.front_kernels import add_block

    slots = np.concatenate([*(delayed for delayed, _ in of_children), front.pivots])
    shift, size = len(slots) - len(front.pivots), len(slots) + len(front.border)
    matrix, start, (rows, columns) = np.zeros((size, size)), 0, front.places + shift
    matrix[rows, columns] = matrix[columns, rows] = entries[front.entries]
    for (delayed, block), (_, places) in zip(of_children, front.children, strict=True):
        add_block(matrix, np.append(start + np.arange(len(delayed)), places + shift), block)
        start += len(delayed)
    return slots, matrix


def pivots_by_front(upper: Sparse) -> tuple[Ints, Ints]:
    """The variables in their order of elimination, and the front of each place in that."""
    from dolfinx_mcc.backends.front_kernels import amalgamated

    ends, ones = np.array([row_indices(upper), upper.indices]), np.ones(upper.nnz)
    order = _nested_dissection(sp.csr_array((ones, tuple(ends)), upper.shape))
    first, last = np.sort(np.argsort(order)[ends], axis=0)
    below = sp.csr_array((ones, (last, first)), upper.shape)
    tops = amalgamated(below.indptr.astype(np.int64), below.indices.astype(np.int64), _PIVOTS)
    return order, np.unique(tops, return_inverse=True)[1]


def _analysed(upper: Sparse) -> list[_Front]:
    """The fronts, with children before their parents."""
    size, (order, front_of) = upper.shape[0], pivots_by_front(upper)
    first, last = np.sort(np.argsort(order)[np.array([row_indices(upper), upper.indices])], axis=0)
    fronts: list[_Front] = []
    children: list[list[int]] = [[] for _ in range(front_of.max() + 1)]
    borders: list[Ints] = []
    place = np.zeros(size, dtype=np.int64)
    groups = _grouped(front_of, len(children)), _grouped(front_of[first], len(children))
    for index, (pivots, entries) in enumerate(zip(*groups, strict=True)):
        tied = np.concatenate([last[entries], *(borders[child] for child in children[index])])
        borders.append(border := np.unique(tied[front_of[tied] != index]))
        place[np.append(pivots, border)] = np.arange(len(pivots) + len(border))
        places = place[np.array([first[entries], last[entries]])]
        own = [(child, place[borders[child]]) for child in children[index]]
        fronts.append(_Front(order[pivots], order[border], entries, places, own))
        if len(border):
            children[front_of[border[0]]].append(index)
    work.count("front analysis", len(fronts), upper.nnz)
    return fronts


def _grouped(labels: Ints, count: int) -> list[Ints]:
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def _nested_dissection(upper: Sparse) -> Ints:
    """PETSc's order of pivots, by METIS if it has that. Dense rows come last."""
    from petsc4py import PETSc

    pattern = sp.csr_array(upper + upper.T + sp.eye_array(upper.shape[0]))
    is_dense = np.diff(pattern.indptr) > 16 + 10 * np.sqrt(upper.shape[0])
    if not len(kept := np.flatnonzero(~is_dense)):
        return np.arange(upper.shape[0])
    pattern = pattern[kept][:, kept].sorted_indices()
    indices = (a.astype(PETSc.IntType) for a in (pattern.indptr, pattern.indices))
    with without_users_options():
        graph = PETSc.Mat().createAIJ(
            pattern.shape, csr=(*indices, pattern.data), comm=PETSc.COMM_SELF
        )
    orders = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = np.append(kept[orders[0].array], np.flatnonzero(is_dense))
    for held in (graph, *orders):
        held.destroy()
    return order
