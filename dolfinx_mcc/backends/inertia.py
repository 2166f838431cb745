"""The signs of the eigenvalues of sparse symmetric matrices, by MUMPS."""

import numpy as np

from dolfinx_mcc.backends.lu import solve_block
from dolfinx_mcc.model import Floats, Sparse


class SymmetricFactor:
    """`LDLᵀ` with pivoting, on this rank alone, for one matrix after another with one pattern."""

    def __init__(self, pattern: Sparse) -> None:
        from petsc4py import PETSc

        self._indices = [a.astype(PETSc.IntType) for a in (pattern.indptr, pattern.indices)]
        csr = (*self._indices, pattern.data)
        self._matrix = PETSc.Mat().createAIJ(pattern.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._method = method = PETSc.PC().create(PETSc.COMM_SELF)
        method.setOperators(self._matrix)
        method.setType("cholesky")
        method.setFactorSolverType("mumps")
        method.setFactorSetUpSolverType()
        self._factors = method.getFactorMatrix()
        self._factors.setMumpsIcntl(14, 300)  # Room for pivoting, in percent.
        self._factors.setMumpsIcntl(24, 1)  # PETSc gives the inertia only with this test for zeros.
        self._factors.setMumpsCntl(1, 0.02)  # The least size of a pivot beside its column.

    def count_positive(self, matrix: Sparse) -> int | None:
        """Factorise, and count the positive eigenvalues. None if that fails."""
        from petsc4py import PETSc

        if not np.all(np.isfinite(matrix.data)):
            return None
        self._matrix.setValuesCSR(*self._indices, matrix.data)
        self._matrix.assemble()
        try:
            self._method.setUp()
            _, zero, positive = self._factors.getInertia()
        except PETSc.Error:
            return None
        return None if zero or self._method.getFailedReason() else int(positive)

    def solve(self, rhs: Floats) -> Floats:
        """Solve with the last matrix, for the columns of a block."""
        return solve_block(self._factors, rhs)
