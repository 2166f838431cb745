"""Steps that stay on the linear equation of a lifted problem."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.backends.rows import WIDTH, aligned_rows
from dolfinx_mcc.bounds.semidefinite import kernels
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.model.arrays import scale_rows
from dolfinx_mcc.settings import settings

# The solver is bound by memory, and no bound rests on its precision.
REAL = np.float32


def suits_marching(lifting: Lifting) -> bool:
    """Whether there are products, and so many systems that they are best solved one by one."""
    return len(lifting.y) > 0 and lifting.model.num_systems >= settings().marching_from


def projection(terms: Terms, weights: Floats) -> "Projection":
    """The kind that suits the problem."""
    if suits_marching(terms.lifting):
        with suppress(SingularMatrixError):
            return Marching(terms, weights)
    return Coupled(terms, weights)


class Projection:
    """Turns a gradient into a step on the equation, in a metric near the Hessian.

    The metric is the objective's Hessian plus a weight for each row. All arguments of the methods
    are blocks of a point.
    """

    _adjoint: Floats

    def __init__(self, terms: Terms) -> None:
        lifting = terms.lifting
        self._inputs = slice(1, lifting.xi[0])
        self._states = slice(lifting.xi[0], lifting.num_variables)
        self._factors = slice(lifting.num_variables, None)
        self._equation, self._transposed = lifting.equation, sp.csr_array(lifting.equation.T)
        self._to_y = _arrays(lifting.to_y)
        self._pick = pick = sp.eye_array(lifting.size, format="csr")
        # Gives the gradient in the states, of which `y` is a function.
        self._fold = pick[self._states] + lifting.to_y.T @ pick[self._factors]

    def apply(self, gradient: Floats, out: Floats, residual: Floats | None = None) -> None:
        """Write the step for a gradient. With a residual of the equation, the step has it too."""
        raise NotImplementedError

    def restore(self, block: Floats) -> None:
        """Move a block onto the equation."""
        nothing, step = np.zeros((2, *block.shape), REAL)
        self.apply(nothing, step, self._equation @ block[: self._states.stop].astype(float))
        block -= step
        kernels.multiply(self._to_y, block[self._states], block[self._factors])

    def absorb(self, gradient: Floats, adjoint: Floats, offset: Floats) -> None:
        """Add to the equation's multipliers, so that their offset takes most of a gradient away.

        In single precision, a large part that the projection must remove would drown the rest.
        """
        self.apply(gradient, np.empty_like(gradient))
        adjoint += self._adjoint
        offset[: self._states.stop] = -(self._transposed @ adjoint)


class Coupled(Projection):
    """The metric is diagonal in the inputs `(σ, s)`, which leaves the states and their adjoints."""

    def __init__(self, terms: Terms, weights: Floats) -> None:
        super().__init__(terms)
        lifting, hessian = terms.lifting, 2 * terms.symmetric(terms.curvature)
        if not lifting.is_convex:
            # The metric must be definite.
            hessian = sp.diags_array(abs(hessian[:, 1:]).sum(axis=1), format="csr")
        inverse = 1 / (weights + np.maximum(hessian.diagonal(), 0))[self._inputs]
        metric = hessian[self._states, self._states] + sp.diags_array(weights[self._states])
        metric += lifting.to_y.T @ scale_rows(lifting.to_y, weights[self._factors])

        inputs, operator = self._equation[:, self._inputs], self._equation[:, self._states]
        back = scale_rows(inputs.T, inverse)
        spread = inputs @ back
        # With both blocks of one size, the operator's diagonal gives the pivots.
        self._balance = balance = np.sqrt(abs(metric).max() / (abs(spread).max() or 1.0))
        blocks = [[operator, -balance * spread], [metric / balance, operator.T]]
        self._factor = Factor(sp.block_array(blocks, format="csr"), lifting.model.is_3d)

        count = operator.shape[0]
        self._to_rhs = _arrays(
            sp.vstack([-back.T @ self._pick[self._inputs], self._fold / balance])
        )
        self._rhs = np.zeros((2 * count, WIDTH))
        # The gradient's inputs, followed by the system's solution.
        self._work = aligned_rows((len(inverse) + 2 * count,), REAL)
        unused = sp.csr_array((len(inverse), count))
        self._to_inputs = _arrays(sp.hstack([sp.diags_array(inverse), unused, -balance * back]))

    @property
    def _adjoint(self) -> Floats:  # type: ignore[override]
        return self._balance * self._work[-(len(self._rhs) // 2) :].astype(float)

    def apply(self, gradient: Floats, out: Floats, residual: Floats | None = None) -> None:
        """One solve with twice the size of the equation."""
        count, work = len(self._rhs) // 2, self._work
        kernels.multiply(self._to_rhs, gradient, self._rhs)
        if residual is not None:
            self._rhs[:count] += residual
        work[: -2 * count] = gradient[self._inputs]
        work[-2 * count :] = self._factor.solve(self._rhs)
        kernels.multiply(self._to_inputs, work, out[self._inputs])
        out[self._states] = work[-2 * count : -count]
        kernels.multiply(self._to_y, out[self._states], out[self._factors])


class Marching(Projection):
    """The states are eliminated, and only a sampled diagonal is kept of the metric on the inputs.

    Steps are worse, but their cost grows only linearly with the number of states.
    """

    def __init__(self, terms: Terms, weights: Floats) -> None:
        super().__init__(terms)
        inputs, operator = self._equation[:, self._inputs], self._equation[:, self._states]
        self._factor = Factor(operator, terms.lifting.model.is_3d)
        diagonal = weights + np.maximum(2 * terms.symmetric(terms.curvature).diagonal(), 0)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(diagonal), WIDTH))
        samples = self._factor.solve_transposed(self._fold @ (np.sqrt(diagonal)[:, None] * signs))
        diagonal = diagonal[self._inputs] + np.mean((inputs.T @ samples) ** 2, axis=1)
        self._inverse = (1 / diagonal).astype(REAL)[:, None]
        self._to_rhs, self._from_inputs, self._to_inputs = map(
            _arrays, (self._fold, -inputs, -inputs.T)
        )
        self._rhs = np.zeros((operator.shape[0], WIDTH))

    def apply(self, gradient: Floats, out: Floats, residual: Floats | None = None) -> None:
        """One adjoint solve, and one solve."""
        kernels.multiply(self._to_rhs, gradient, self._rhs)
        self._adjoint, step = self._factor.solve_transposed(self._rhs), out[self._inputs]
        kernels.multiply(self._to_inputs, self._adjoint.astype(REAL), step)
        step += gradient[self._inputs]
        step *= self._inverse
        kernels.multiply(self._from_inputs, step, self._rhs)
        out[self._states] = self._factor.solve(
            self._rhs if residual is None else self._rhs + residual
        )
        kernels.multiply(self._to_y, out[self._states], out[self._factors])


def _arrays(matrix: Sparse) -> kernels.Matrix:
    # Unsigned indices spare the kernels the test for negative ones.
    matrix = sp.csr_array(matrix)
    return (
        matrix.indptr.astype(np.uint32),
        matrix.indices.astype(np.uint32),
        matrix.data.astype(REAL),
    )
