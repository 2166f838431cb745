"""Assemble forms on the distributed mesh, and give every rank the whole result."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Protocol

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la

from dolfinx_mcc.fem import compat
from dolfinx_mcc.fem.numbering.numbering import Numbering, unrolled
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import compact, entries_of, from_arrays, from_entries, selection
from dolfinx_mcc.runtime import Team

# The terms of one form. Without any, it is zero.
type Compiled = list[fem.Form]


class Axis(Protocol):
    """The rows or the columns of a matrix, with the attributes of a `Numbering`."""

    size: int
    of_local: Ints
    turn: Sparse | None


def local_arguments(form: ufl.Form) -> dict[ufl.Argument, ufl.Argument]:
    """The arguments with which each rank keeps what it assembles of a bilinear form. Collective.

    DOLFINx's own matrices take any type of number, unlike PETSc's, but only small square blocks.
    """
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if len(spaces) != 2:
        return {}
    widths, found = {space.dofmap.bs for space in spaces}, {}
    width = min(widths) if len(widths) == 1 and min(widths) <= 3 else 1
    for argument, space in zip(form.arguments(), spaces, strict=True):
        index_map, times = space.dofmap.index_map, space.dofmap.bs // width
        count = times * (index_map.size_local + index_map.num_ghosts)
        own = compat.with_dofs(space, unrolled(space.dofmap.list, times), count, width)
        found[argument] = ufl.Argument(own, argument.number())
    return found


def matrix(team: Team, form: Compiled, rows: Axis, columns: Axis) -> Sparse:
    """Assemble a bilinear form in `local_arguments`."""
    pieces = (piece for term in form for piece in team.gather(_own(team, term, rows, columns)))
    result = reduce(add, pieces) if form else sp.csr_array((rows.size, columns.size))
    result.eliminate_zeros()
    return result


def _own(team: Team, form: fem.Form, rows: Axis, columns: Axis) -> Sparse:
    """What this rank's cells add."""
    team.check()
    local = sp.csr_array(fem.assemble_matrix(form).to_scipy())
    local = local if rows.turn is None else sp.csr_array(rows.turn.T @ local)
    local = local if columns.turn is None else local @ columns.turn
    indices = compact(columns.of_local)[local.indices]
    local = from_arrays((local.shape[0], columns.size), local.data, indices, local.indptr)
    own = sp.csr_array(selection(rows.of_local, rows.size).T) @ local
    own.sort_indices()
    return own


def blocked(forms: dict[tuple[int, int], Compiled], numberings: Sequence[Numbering]) -> Sparse:
    """The square matrix of some bilinear forms, keyed by the places of their two numberings."""
    starts, blocks = np.cumsum([0, *(numbering.size for numbering in numberings)]), {}
    for (row, column), form in forms.items():
        axes = numberings[row], numberings[column]
        blocks[starts[row], starts[column]] = matrix(numberings[row].team, form, *axes)
    return placed(blocks, (starts[-1],) * 2)


def placed(blocks: dict[tuple[int, int], Sparse], shape: tuple[int, int]) -> Sparse:
    """The matrix that has some blocks, each at the row and the column of its key."""
    if len(blocks) == 1 and (whole := blocks.get((0, 0))) is not None and whole.shape == shape:
        return whole
    groups = [entries_of(block, *corner) for corner, block in blocks.items()]
    return from_entries(shape, *groups) if groups else sp.csr_array(shape)


def local_vector(form: Compiled, numbering: Numbering) -> np.ndarray:
    """A linear form on this rank's degrees of freedom. Only those that it owns are complete."""
    total = np.zeros(len(numbering.of_local))
    for term in form:
        numbering.team.check()
        assembled = fem.assemble_vector(term)
        assembled.scatter_reverse(la.InsertMode.add)
        total = total + assembled.array
    return total


def vector(form: Compiled, numbering: Numbering) -> Floats:
    """Assemble a real linear form."""
    return numbering.summed(local_vector(form, numbering)) if form else np.zeros(numbering.size)


def scalar(team: Team, form: Compiled) -> complex:
    """Assemble a functional."""
    return sum((sum(team.gather(fem.assemble_scalar(term))) for term in form), 0.0)
