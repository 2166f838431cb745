"""The largest eigenvalues of a symmetric pencil, by SLEPc's Krylov–Schur method."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from dolfinx_mcc.backends.options import without_users_options
from dolfinx_mcc.model import Floats, Sparse


class _Inverse:
    """A preconditioner for PETSc, from any factors."""

    def __init__(self, solve: Callable[[Floats], Floats]) -> None:
        self._solve = solve

    def apply(self, _: object, load: Any, solution: Any) -> None:  # noqa: ANN401
        values = load.array_r
        solution.array = self._solve(values.real)
        if values.imag.any():
            solution.array += 1j * self._solve(values.imag)


def largest_modes(
    matrix: Sparse,
    definite: Sparse,
    solve: Callable[[Floats], Floats],
    start: Floats,
    count: int,
    tolerance: float,
) -> Floats:
    """As rows, those `x` of so many largest `μ` with `matrix·x = μ·definite·x` that converge.

    Args:
        matrix: A symmetric one.
        definite: A positive definite one.
        solve: Applies the inverse of that.
        start: The first vector of the Krylov space.
        count: How many are wanted.
        tolerance: For each residual, beside its eigenvalue.
    """
    from petsc4py import PETSc
    from slepc4py import SLEPc

    with ExitStack() as held:

        def own(made: Any) -> Any:  # noqa: ANN401
            held.callback(made.destroy)
            return made

        def converted(given: Sparse) -> PETSc.Mat:
            indices = (each.astype(PETSc.IntType) for each in (given.indptr, given.indices))
            csr = *indices, given.data.astype(PETSc.ScalarType)
            return own(PETSc.Mat().createAIJ(given.shape, csr=csr, comm=PETSc.COMM_SELF))

        with without_users_options():
            operators = converted(matrix), converted(definite)
        solver, vector = (
            own(SLEPc.EPS().create(PETSc.COMM_SELF)),
            own(operators[0].createVecRight()),
        )
        solver.setOperators(*operators)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(count, 2 * count + 8)
        solver.setTolerances(tolerance, 30)
        inner = solver.getST().getKSP()
        inner.setType("preonly")
        inner.getPC().setType("python")
        inner.getPC().setPythonContext(_Inverse(solve))
        vector.array = start
        solver.setInitialSpace(vector)
        solver.solve()
        found = np.zeros((min(solver.getConverged(), count), len(start)))
        for number, row in enumerate(found):
            solver.getEigenvector(number, vector)
            # A complex PETSc leaves the phase open.
            row[:] = (vector.array / vector.array[np.abs(vector.array).argmax()]).real
        return found
