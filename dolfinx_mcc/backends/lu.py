"""Two LU factorisations with one interface, and the choice between them."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from dolfinx_mcc.model import Floats, Sparse

if TYPE_CHECKING:
    from petsc4py import PETSc

# Below this many factor entries, loading the compiled solve costs more than it saves.
_COMPILED_SOLVE_FROM = 5_000
_MUMPS_FROM = 4_000


class SingularMatrixError(ArithmeticError):
    """A matrix is singular to working precision."""


class LU(Protocol):
    """The factors of a matrix, and how many entries they have."""

    num_entries: int

    def solve(self, rhs: Floats, *, transposed: bool) -> Floats:
        """Solve for a vector, or for the columns of a block."""


def factorise(matrix: Sparse, is_3d: bool) -> LU:
    """MUMPS for a large matrix from a 3D mesh. SuperLU is faster on the rest."""
    is_large = is_3d and matrix.shape[0] >= _MUMPS_FROM
    return Mumps(matrix) if is_large and has_mumps() else BlockedSuperLU(matrix)


def has_mumps() -> bool:
    """Whether PETSc was built with it."""
    from petsc4py import PETSc

    return bool(PETSc.Sys.hasExternalPackage("mumps"))


class BlockedSuperLU:
    """SciPy's SuperLU, with a compiled solve for blocks of right-hand sides."""

    def __init__(self, matrix: Sparse) -> None:
        self._lu = superlu(matrix, pivot_threshold=0.01)
        self._triangles: dict[bool, list[tuple[Sparse, Floats]]] = {}
        self.num_entries = int(self._lu.nnz)

    def solve(self, rhs: Floats, *, transposed: bool) -> Floats:
        """Solve for a vector, or for the columns of a block."""
        lu = self._lu
        if rhs.ndim == 1 or rhs.shape[1] < 4 or self.num_entries < _COMPILED_SOLVE_FROM:
            return np.ascontiguousarray(lu.solve(rhs, "T" if transposed else "N"))
        from dolfinx_mcc.backends import rows, triangular

        is_narrow = rhs.shape[1] == rows.WIDTH
        substitute = triangular.substitute_rows if is_narrow else triangular.substitute
        if transposed not in self._triangles:
            factors = (lu.U.T, lu.L.T) if transposed else (lu.L, lu.U)
            self._triangles[transposed] = [_split_diagonal(factor) for factor in factors]
        before, after = (lu.perm_c, lu.perm_r) if transposed else (lu.perm_r, lu.perm_c)
        block = np.empty(rhs.shape)
        block[before] = rhs
        for backward, (part, pivots) in enumerate(self._triangles[transposed]):
            substitute(part.indptr, part.indices, part.data, pivots, block, bool(backward))
        return block[after]


class Mumps:
    """MUMPS through PETSc, on this rank alone."""

    def __init__(self, matrix: Sparse) -> None:
        from petsc4py import PETSc

        matrix = sp.csr_array(matrix).sorted_indices()
        arrays = (*(a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices)), matrix.data)
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=PETSc.COMM_SELF)
        method = PETSc.PC().create(PETSc.COMM_SELF)
        method.setOperators(operator)
        method.setType("lu")
        method.setFactorSolverType("mumps")
        method.setFactorSetUpSolverType()
        self._factors = method.getFactorMatrix()
        self._factors.setMumpsIcntl(14, 100)  # Room for pivoting, in percent.
        method.setUp()
        if method.getFailedReason():
            raise SingularMatrixError
        self.num_entries = int(self._factors.getInfo()["nz_used"])

    def solve(self, rhs: Floats, *, transposed: bool) -> Floats:
        """Solve for a vector, or for the columns of a block."""
        self._factors.setMumpsIcntl(9, 0 if transposed else 1)
        return solve_block(self._factors, rhs)


def solve_block(factors: "PETSc.Mat", rhs: Floats) -> Floats:
    """Solve with PETSc's factors, for a vector or for the columns of a block."""
    from petsc4py import PETSc

    columns = np.array(rhs.reshape(len(rhs), -1), order="F", dtype=float)
    block = PETSc.Mat().createDense(columns.shape, array=columns, comm=PETSc.COMM_SELF)
    solution = block.duplicate()
    factors.matSolve(block, solution)
    return np.array(solution.getDenseArray(), order="C").reshape(rhs.shape)


def superlu(matrix: Sparse, pivot_threshold: float) -> SuperLU:
    """SuperLU with the ordering that suits a symmetric pattern."""
    try:
        return splu(
            sp.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=pivot_threshold,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SingularMatrixError from error


def _split_diagonal(triangle: Sparse) -> tuple[Sparse, Floats]:
    pivots = triangle.diagonal()
    return sp.csr_array(triangle - sp.diags_array(pivots)), pivots
