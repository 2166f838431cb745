"""Steps that stay on the linear equation of a lifted problem."""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.backends.rows import WIDTH
from dolfinx_mcc.bounds.semidefinite import kernels
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.model.arrays import scale_rows

# The solver is bound by memory, and no bound rests on its precision.
REAL = np.float32


class Projection:
    """Turns a gradient into a step on the equation, in a metric near the Hessian.

    The metric is the objective's Hessian plus a weight for each row. It is diagonal in the inputs
    `(σ, s)`, so these are eliminated, which leaves a system in the states and their adjoints.
    All arguments are blocks of a point.
    """

    def __init__(self, terms: Terms, weights: Floats) -> None:
        lifting = terms.lifting
        self._inputs = slice(1, lifting.xi[0])
        self._states = slice(lifting.xi[0], lifting.num_variables)
        self._factors = slice(lifting.num_variables, None)
        hessian = 2 * terms.symmetric(terms.cost)
        inverse = 1 / (weights + np.maximum(hessian.diagonal(), 0))[self._inputs]
        metric = hessian[self._states, self._states] + sp.diags_array(weights[self._states])
        metric += lifting.to_y.T @ scale_rows(lifting.to_y, weights[self._factors])

        self._equation, self._transposed = lifting.equation, sp.csr_array(lifting.equation.T)
        inputs, operator = self._equation[:, self._inputs], self._equation[:, self._states]
        back = scale_rows(inputs.T, inverse)
        spread = inputs @ back
        # With both blocks of one size, the operator's diagonal gives the pivots.
        self._balance = balance = np.sqrt(abs(metric).max() / (abs(spread).max() or 1.0))
        blocks = [[operator, -balance * spread], [metric / balance, operator.T]]
        self._factor = Factor(sp.block_array(blocks, format="csr"), lifting.model.is_3d)

        count, pick = operator.shape[0], sp.eye_array(lifting.size, format="csr")
        fold = (pick[self._states] + lifting.to_y.T @ pick[self._factors]) / balance
        self._to_rhs = _arrays(sp.vstack([-back.T @ pick[self._inputs], fold]))
        self._rhs = np.zeros((2 * count, WIDTH))
        # The gradient's inputs, followed by the system's solution.
        self._work = np.zeros((len(inverse) + 2 * count, WIDTH), REAL)
        unused = sp.csr_array((len(inverse), count))
        self._to_inputs = _arrays(sp.hstack([sp.diags_array(inverse), unused, -balance * back]))
        self._to_y = _arrays(lifting.to_y)

    def apply(self, gradient: Floats, out: Floats, residual: Floats | None = None) -> None:
        """Write the step for a gradient. With a residual of the equation, the step has it too."""
        count, work = len(self._rhs) // 2, self._work
        kernels.multiply(self._to_rhs, gradient, self._rhs)
        if residual is not None:
            self._rhs[:count] += residual
        work[: -2 * count] = gradient[self._inputs]
        work[-2 * count :] = self._factor.solve(self._rhs)
        kernels.multiply(self._to_inputs, work, out[self._inputs])
        out[self._states] = work[-2 * count : -count]
        kernels.multiply(self._to_y, out[self._states], out[self._factors])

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
        adjoint += self._balance * self._work[-len(adjoint) :].astype(float)
        offset[: self._states.stop] = -(self._transposed @ adjoint)


def _arrays(matrix: Sparse) -> kernels.Matrix:
    # Unsigned indices spare the kernels the test for negative ones.
    matrix = sp.csr_array(matrix)
    return (
        matrix.indptr.astype(np.uint32),
        matrix.indices.astype(np.uint32),
        matrix.data.astype(REAL),
    )
