"""MUMPS through PETSc. A large matrix is factorised by all ranks of the crew, if there is one."""

import hashlib
from itertools import pairwise
from typing import Any, Literal

from mpi4py.util import pkl5

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.options import without_users_options
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.model.arrays import filtered, row_indices
from dolfinx_mcc.runtime import Team, memory, work
from dolfinx_mcc.runtime.crew import Joint
from dolfinx_mcc.settings import settings

type Method = Literal["lu", "symmetric", "inertia", "definite", "quasi-definite"]

# The integer and the real controls. 14 is room for pivoting in percent, and 1 the least size of a
# pivot beside its column. PETSc gives the inertia only with 24, the test for zeros.
_CONTROLS: dict[Method, tuple[dict[int, int], dict[int, float]]] = {
    "lu": ({14: 100}, {}),
    "symmetric": ({14: 100}, {}),
    "inertia": ({14: 100, 24: 1}, {1: 0.02}),
    "definite": ({24: 1}, {1: 0.0}),
    "quasi-definite": ({14: 50}, {1: 1e-10}),
}

# Orders of pivots. If MUMPS was built without the one asked for, it chooses another.
_SCOTCH, _AUTOMATIC = 3, 7
# The errors of a working space that was estimated too small, and how often it is then enlarged.
_OUT_OF_ROOM, _ENLARGEMENTS = (-8, -9, -14, -15, -17, -20), 4
# A saddle point with a small diagonal may put off most of its pivots, and then takes a thousand
# times as long. So a count of inertia gets no more room, which bounds its work. It accepts smaller
# pivots by this factor instead, and its user measures the backward error.
_LOWER_THRESHOLD = 1 / 200
# Keeps the options that users give their own solvers away from ours.
_PREFIX = "dolfinx_mcc_"


def has_mumps() -> bool:
    """Whether PETSc was built with it."""
    from petsc4py import PETSc

    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def has_real_mumps() -> bool:
    """Whether it counts eigenvalues. A complex one only solves, with imaginary parts of zero."""
    from petsc4py import PETSc

    return has_mumps() and np.dtype(PETSc.ScalarType).kind == "f"


def is_worth_sharing(size: int, is_3d: bool) -> bool:
    """Whether a matrix of this size is factorised sooner by several ranks."""
    return size >= settings().shared_factors_from[is_3d]


class Factors:
    """The factors of one matrix after another. The order of pivots stays while the pattern does.

    All methods but `"lu"` are `LDLᵀ`, and read only the upper triangle.
    """

    def __init__(self, size: int, method: Method, is_3d: bool) -> None:
        is_large = is_worth_sharing(size, is_3d)
        # On several ranks, a saddle point in METIS's order puts off so many pivots that none gains.
        ordering = _SCOTCH if method == "inertia" and is_large and not is_3d else _AUTOMATIC
        self._joint = Joint(_Dealt, size, method, ordering, alone=not is_large)
        self.method, self.num_entries, self._pattern = method, 0, b""

    def factorise(self, matrix: Sparse) -> bool:
        """Return whether that has worked."""
        if not np.all(np.isfinite(matrix.data)):
            return False
        matrix = sp.csr_array(matrix) if self.method == "lu" else upper_triangle(matrix)
        matrix.sum_duplicates()
        digest = hashlib.blake2b(matrix.indptr.data)
        digest.update(matrix.indices.data)
        is_new, self._pattern = digest.digest() != self._pattern, digest.digest()
        self.num_entries = self._joint.call("factorise", is_new, matrix=matrix)
        return self.num_entries > 0

    def count_positive(self, matrix: Sparse) -> int | None:
        """Factorise, and count the positive eigenvalues. None if that fails."""
        if not self.factorise(matrix):
            return None
        _, zero, positive = self._joint.call("inertia")
        return None if zero else int(positive)

    def solve(self, rhs: Floats, *, transposed: bool = False) -> Floats:
        """Solve with the last matrix, for a vector or for the columns of a block."""
        if not rhs.size:  # MUMPS takes an empty block for an error.
            return np.zeros(rhs.shape)
        solution = self._joint.call("solve", transposed, rhs=rhs)
        work.count("MUMPS solve", len(rhs), rhs.size, self.num_entries * rhs.size / len(rhs))
        return solution


class SpreadFactors:
    """The factors of a matrix of which each rank owns some rows. All methods are collective.

    They take and return this rank's rows.
    """

    def __init__(
        self, team: Team, num_owned: int, size: int, method: Method, ordering: int = _AUTOMATIC
    ) -> None:
        from petsc4py import PETSc

        self._team, self._method, self._rows = team, method, (num_owned, size)
        self._ordering, self._room = ordering, _CONTROLS[method][0].get(14, 20)
        self._reals = dict(_CONTROLS[method][1])
        self._scalar = PETSc.ScalarType
        self._matrix, self._solver, self._factors = PETSc.Mat(), PETSc.PC(), PETSc.Mat()
        self._rhs, self._solution = (
            PETSc.Vec().createMPI(self._rows, comm=team.comm) for _ in range(2)
        )

    def factorise(self, rows: Sparse, *, is_new: bool = False) -> int:
        """The number of entries in the factors, or 0 after a failure. The pattern may be new."""
        for _ in range(1 + _ENLARGEMENTS):
            if is_new:
                self._forget()
            self._set_matrix(rows)
            entries, error = self._factorise()
            if entries:
                return entries
            # After a failure PETSc would skip the numeric phase for every later matrix.
            self._forget()
            if error not in _OUT_OF_ROOM:
                break
            if self._method == "inertia":
                self._reals[1] *= _LOWER_THRESHOLD
            else:
                self._room = 4 * self._room + 20
        return 0

    def inertia(self) -> tuple[int, int, int]:
        """How many eigenvalues are negative, zero and positive."""
        return self._factors.getInertia()

    def solve(self, rhs: Floats, *, transposed: bool = False) -> Floats:
        """Solve for a vector, or for the columns of a block."""
        if rhs.ndim > 1:
            return self._solve_block(np.array(rhs, order="F", dtype=self._scalar), transposed)
        factors, self._rhs.array[:] = self._factors, rhs
        factors.setMumpsIcntl(9, 1)
        solve = factors.solveTranspose if transposed and self._method == "lu" else factors.solve
        self._team.check()
        solve(self._rhs, self._solution)
        return self._solution.array.real.copy()

    def destroy(self) -> None:
        """Free the factors."""
        self._forget()
        self._rhs.destroy()
        self._solution.destroy()

    def _forget(self) -> None:
        for held in (self._factors, self._solver, self._matrix):
            held.destroy()

    def _set_matrix(self, rows: Sparse) -> None:
        from petsc4py import PETSc

        indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
        csr, comm = (*indices, rows.data.astype(self._scalar, copy=False)), self._team.comm
        if self._matrix:
            self._matrix.setValuesCSR(*csr)
            self._matrix.assemble()
            return
        with without_users_options():
            self._matrix.createAIJ((self._rows, self._rows), csr=csr, comm=comm)
        self._matrix.setOptionsPrefix(_PREFIX)
        self._choose_method()
        self._is_ordered = False
        if self._rows[1] >= min(settings().shared_factors_from):
            memory.release()

    def _factorise(self) -> tuple[int, int]:
        """The number of entries or 0, and MUMPS's code of an error."""
        from petsc4py import PETSc

        try:
            self._solver.setUp()
        except PETSc.Error:
            return 0, 0
        error = self._factors.getMumpsInfog(1)
        if self._solver.getFailedReason() or error < 0:
            return 0, error
        size, operations = self._rows[1], self._factors.getMumpsRinfog(3)
        work.count("MUMPS factorisation", size, size * (not self._is_ordered), operations)
        self._is_ordered = True
        entries = self._factors.getMumpsInfog(29)  # Negative if it counts millions.
        return max(entries, -(10**6) * entries, 1), error

    def _solve_block(self, columns: Floats, transposed: bool) -> Floats:
        from petsc4py import PETSc

        width = columns.shape[1]
        block = PETSc.Mat().createDense(
            (self._rows, (None, width)), array=columns, comm=self._team.comm
        )
        block.assemble()
        solution = block.duplicate()
        self._factors.setMumpsIcntl(9, 0 if transposed and self._method == "lu" else 1)
        self._factors.matSolve(block, solution)
        values = np.array(solution.getDenseArray(readonly=True).real, order="C")
        block.destroy()
        solution.destroy()
        return values

    def _choose_method(self) -> None:
        from petsc4py import PETSc

        solver, is_symmetric = self._solver.create(self._matrix.comm), self._method != "lu"
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(self._matrix)
        solver.setType("cholesky" if is_symmetric else "lu")
        solver.setFactorSolverType("mumps")
        solver.setFactorSetUpSolverType()
        self._factors = solver.getFactorMatrix()
        self._factors.setOptionsPrefix(_PREFIX)
        integers = _CONTROLS[self._method][0]
        # With ScaLAPACK on the last block, MUMPS would not count that block's negative pivots.
        chosen = {7: self._ordering, 13: int(24 in integers), 14: self._room}
        for index, value in (integers | chosen).items():
            self._factors.setMumpsIcntl(index, value)
        for index, number in self._reals.items():
            self._factors.setMumpsCntl(index, number)


def upper_triangle(matrix: Sparse) -> Sparse:
    """The upper triangle, with the diagonal and with any entries that are stored but zero."""
    matrix = sp.csr_array(matrix)
    return filtered(matrix, matrix.indices >= row_indices(matrix))


class _Dealt:
    """Deals the rows of the leader's matrix and vectors to the helpers, which hold less than it."""

    def __init__(self, team: Team, size: int, method: Method, ordering: int) -> None:
        ends = np.linspace(0, size, team.size).astype(int) if team.size > 1 else [size]
        self._team, self._ranges = team, list(pairwise([0, *ends]))
        start, end = self._ranges[team.rank]
        self._factors = SpreadFactors(team, end - start, size, method, ordering)
        self.inertia, self.destroy = self._factors.inertia, self._factors.destroy

    def factorise(self, is_new: bool, matrix: Sparse | None = None) -> int:
        return self._factors.factorise(self._own(matrix), is_new=is_new)

    def solve(self, transposed: bool, rhs: Floats | None = None) -> Floats | None:
        own = self._factors.solve(self._own(rhs), transposed=transposed)
        if self._team.size == 1:
            return own
        pieces = pkl5.Intracomm(self._team.comm).gather(own)
        return np.concatenate(pieces) if pieces else None

    def _own(self, whole: Any) -> Any:  # noqa: ANN401
        if self._team.size == 1:
            return whole
        pieces = None if whole is None else [whole[start:end] for start, end in self._ranges]
        return pkl5.Intracomm(self._team.comm).scatter(pieces)
