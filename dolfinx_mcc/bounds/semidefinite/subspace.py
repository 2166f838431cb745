"""A proof's matrix on the few directions in which it is nearest to being indefinite.

Shifts that fail on a subspace fail on the whole space. So the best shifts on the subspace, which a
small dense program gives, are an optimistic guess of the best ones. This is Davidson's method.
"""

import numpy as np
from scipy.linalg import block_diag

from dolfinx_mcc.bounds.semidefinite.proof import Proof
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.runtime import work

# Each factorisation adds a Krylov space of so many vectors, and so many solves for each.
_WIDTH, _DEPTH = 4, 3
# No shift grows beyond this multiple of the largest: the subspace may not see what that harms.
_MOST_GROWTH = 10.0


class Subspace:
    """Grows with each factorisation of a proof."""

    def __init__(self, proof: Proof) -> None:
        self._proof, self._generator = proof, np.random.default_rng(0)
        self._basis = np.zeros((proof.forms[0].shape[0], 0))
        self._restricted = np.zeros((len(proof.forms), 0, 0))
        self._softest = self._generator.normal(size=(len(self._basis), _WIDTH))
        # For each of those vectors, a change of the forms' parts. At first each has one form,
        # and a little of the others, since one may be empty.
        self._changes = np.eye(len(proof.forms), _WIDTH) + 1e-6

    def enlarge(self) -> None:
        """Add the directions of the last factorisation that the last change weakens most."""
        forms, block, new = self._proof.forms, self._softest, []
        for depth in range(_DEPTH):
            changes = self._changes[:, : block.shape[1]]
            loads = np.einsum("fv,frv->rv", changes, [form @ block for form in forms])
            # The first solve also gives the least point of the form.
            solutions = self._proof.solve(np.hstack([loads, np.eye(len(loads), int(depth == 0))]))
            new.append(np.linalg.qr(solutions)[0])
            block = new[-1][:, : block.shape[1]]
        count, self._basis = self._basis.shape[1], np.hstack([self._basis, *new])
        border = np.array([self._basis.T @ (form @ self._basis[:, count:]) for form in forms])
        self._restricted = np.block([[self._restricted, border[:, :count]], [border.mT]])
        work.count("proof set-up", sum(form.nnz for form in forms) / 8)

    def best(self, shifts: Floats, value: float, gap: float) -> tuple[Floats, float]:
        """The best shifts and their gain, from some with a value that loses about so much.

        The value is concave in each form's *part* of the objective's weight (Charnes and Cooper).
        """
        weights, constant = self._proof.weights, np.outer(self._basis[0], self._basis[0])
        parts = np.append(1, shifts) / self._proof.weight(shifts)
        now = np.tensordot(parts, self._restricted, 1) - (value - gap) * constant
        sizes, vectors = np.linalg.eigh(now)
        root = (vectors / np.sqrt(np.abs(sizes)))[:, sizes > 1e-12 * sizes[-1]]
        # The variables are the changes of the shifts' parts, which have limits, and of the value.
        moves = np.column_stack([-weights[1:], np.eye(3)])
        slopes = root.T @ np.array([*np.tensordot(moves, self._restricted, 1), -gap * constant])
        slopes, most = slopes @ root, np.full(3, _MOST_GROWTH * shifts.max())
        limits = np.block([[np.zeros(3), most], [np.eye(3), -np.eye(3)]])
        limits = np.vstack([moves @ limits / (parts @ limits), np.zeros(6)])
        step = _highest(np.array([*map(block_diag, slopes, map(np.diag, limits))]))
        lowest = np.linalg.eigh(np.tensordot(step[:3], slopes[:3], 1))[1][:, :_WIDTH]
        self._softest, parts = self._basis @ (root @ lowest), parts + step[:3] @ moves
        self._changes = np.outer(step[:3] @ moves, np.ones(lowest.shape[1]))
        return parts[1:] / parts[0], gap * (step[3] - 1)


def _highest(slopes: Floats) -> Floats:
    """The `z` with the largest last entry for which `I + z·slopes` is definite, by a barrier."""
    point, barrier = np.zeros(len(slopes)), 0.25
    for _ in range(40):
        rows, gradient = slopes.reshape(len(point), -1), np.trace(slopes, axis1=1, axis2=2)
        gradient[-1] += 1 / barrier
        norms = np.linalg.norm(rows, axis=1) + TINY
        step = np.linalg.lstsq(rows @ rows.T / norms / norms[:, None], gradient / norms)[0] / norms
        changes, vectors = np.linalg.eigh(np.tensordot(step, slopes, 1))
        length = 1 / max(-1.25 * changes[0], 1)
        # In the new basis, the matrix at the new point is the identity again.
        root = vectors / np.sqrt(1 + length * changes)
        point, slopes = point + length * step, root.T @ slopes @ root
        if gradient @ step < 4 and (barrier := barrier / 5) < 1e-3:
            break
    return point
