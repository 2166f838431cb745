"""A basis on each control's cell in which its coupling to the state is balanced."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.backends.factor import is_positive_definite
from dolfinx_mcc.backends.lu import superlu
from dolfinx_mcc.bounds.semidefinite.power import tested_coupling
from dolfinx_mcc.model import Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries, scale_rows, selection
from dolfinx_mcc.model.blocks import dense_blocks, on_own_rows
from dolfinx_mcc.settings import settings

# Wider blocks keep their nodal basis, or on derivatives get a sparse root if they have one.
_WIDEST, _WIDEST_ON_DERIVATIVES = 12, 100
# Of a block's largest weight: the least of any other, and that of a direction which it ignores.
_LEAST, _IGNORED = 1e-2, 1e-8


class CellBases:
    """`G` for all products of a model, as a block-diagonal matrix. Any invertible one is valid.

    For a mass matrix it is the root, so that `|y|²` is the mean square of `ξ` on the cell. For a
    stiffness matrix, `|y|²` is in proportion to the cell's energy. A control has a block for each
    group of its products that share equations, such as those of one state among several.

    Attributes:
        forward: `G`.
        backward: About `G⁻¹`, or zero on a block with a sparse root.
        coupling: About `B·G⁻¹`. Only the solver uses it.
        counts: How many products each control has.
        groups: The block of each product.
        twins: For each product, a later one or −1. Twins are the same mode of two blocks that one
            control has in coupled equations, such as a wave's real and imaginary part.
    """

    def __init__(self, model: Model) -> None:
        self.counts = np.bincount(model.product_control, minlength=model.num_controls)
        forward: list[Any] = [(self.counts[:0], self.counts[:0], 0.0)]
        backward, direct = forward.copy(), forward.copy()
        columns, is_energy = on_own_rows(model)[0], model.multiplies_derivatives
        gram = sp.csr_array(columns.T @ columns)
        sizes = np.sqrt(gram.diagonal())
        typical = np.median(sizes) if len(sizes) else 1.0
        self.groups, self.twins = connected_components(gram)[1], np.full(model.num_products, -1)
        self._systems = systems = model.systems[model.product_state]
        self._is_used = np.ones(model.num_products, dtype=bool)
        widest = _WIDEST_ON_DERIVATIVES if is_energy else _WIDEST
        for index, entries in dense_blocks(gram, self.groups, widest):
            first, second = _pairs(model.product_control[index[:, 0]], systems[index[:, 0]])
            self.twins[index[first]] = index[second]
            if entries is not None:
                roots, vectors = _eigenbases(entries, (first, second), typical, is_energy)
                self._is_used[index] = roots**2 > 10 * _IGNORED * roots.max(axis=1)[:, None] ** 2
                places = [a.ravel() for a in np.broadcast_arrays(index[:, :, None], index[:, None])]
                forward.append((*places, (roots[:, :, None] * vectors.transpose(0, 2, 1)).ravel()))
                backward.append((*places, (vectors / roots[:, None, :]).ravel()))
                continue
            for products, weights in zip(index, _nodal_weights(sizes[index]), strict=True):
                if not (is_energy and (root := _sparse_root(model, products))):
                    forward.append((products, products, np.sqrt(weights)))
                    backward.append((products, products, 1 / np.sqrt(weights)))
                    continue
                modes, nodes, values, sign = root
                factor = np.sqrt(2 / typical / len(products))
                forward.append((modes, nodes, factor * values))
                direct.append((model.product_state[nodes], modes, sign / factor * values))
        shape = (model.num_products,) * 2
        self.forward = from_entries(shape, *forward)
        self._model, self.backward = model, from_entries(shape, *backward)
        self.coupling = model.coupling @ self.backward
        self.coupling += from_entries(model.coupling.shape, *direct)

    @cached_property
    def needs_perturbation(self) -> bool:
        """Whether only the conditions keep the relaxation's states bounded.

        A convex misfit does that if it sees all states, or if the equation damps them. For a
        continuous control, narrow boxes do it, and a perturbation would limit their precision.
        """
        model = self._model
        if model.is_coercive or not (model.is_convex and model.state_hessian.nnz):
            return not model.is_coercive
        if model.multiplies_derivatives or not model.admissible.integer:
            return model.admissible.integer
        middle = model.linearised(model.admissible.centre[model.product_control])
        middle = scale_rows(middle, model.orientation)
        return not is_positive_definite(sp.csr_array(middle + middle.T), is_3d=model.is_3d)

    @cached_property
    def power(self) -> Sparse:
        """The matrix of `power`, on the products."""
        if not self._model.coupling.nnz:
            return self.forward * 0.0
        return tested_coupling(self._model, self.backward, _WIDEST_ON_DERIVATIVES)

    def pairs(self, products: Ints, owner: Ints) -> tuple[Ints, Ints]:
        """The places `a ≤ b` in a list of products that have one owner and one system.

        Modes that the coupling ignores have no pairs, and nor have groups that would have too many.
        """
        used = np.flatnonzero(self._is_used[products])
        keys = np.array([owner[used], self._systems[products[used]]])
        _, group, counts = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
        is_narrow = counts[group] <= settings().most_paired_products
        member, used = selection(group[is_narrow], len(counts)), used[is_narrow]
        first, second = sp.triu(member @ member.T).tocoo().coords
        return used[first], used[second]


def _eigenbases(
    grams: Floats, twins: tuple[Ints, Ints], typical: float, is_energy: bool
) -> tuple[Floats, Floats]:
    """For each block, the roots of its modes' weights, and the modes as columns."""
    # Equal blocks need the same modes, which rounding would turn within an eigenspace.
    first, second = twins
    distance = np.abs(grams[first] - grams[second]).max(axis=(1, 2), initial=0)
    is_same = distance < 1e-10 * grams[first].max(axis=(1, 2), initial=0)
    grams[second[is_same]] = grams[first[is_same]]
    squares, vectors = np.linalg.eigh(grams)
    return np.sqrt(_weights(np.sqrt(np.abs(squares)), typical, is_energy)), vectors


def _sparse_root(model: Model, products: Ints) -> tuple[Ints, Ints, Floats, float] | None:
    """The entries of Cholesky's factor of a wide block, and the block's sign, if it has both."""
    columns = model.coupling[:, products]
    block = sp.csr_array(columns[model.product_state[products]])
    sign = float(np.sign(block.trace()))
    if block.nnz < columns.nnz or abs(block - block.T).max() > 1e-12 * abs(block).max():
        return None
    block = sign * sp.csr_array(block + 1e-12 * sp.diags_array(block.diagonal()))
    if not is_positive_definite(block):
        return None
    factors = superlu(block, pivot_threshold=0.0)
    upper = sp.csr_array(factors.U)
    modes, places, values = entries_of(scale_rows(upper, np.abs(upper.diagonal()) ** -0.5))
    return products[modes], products[np.argsort(factors.perm_c)][places], values, sign


def _pairs(controls: Ints, systems: Ints) -> tuple[Ints, Ints]:
    """The places of the first and the second, the third and the fourth, … with equal keys."""
    order = np.lexsort((systems, controls))
    is_like_next = (np.diff(controls[order]) == 0) & (np.diff(systems[order]) == 0)
    places = np.arange(len(order))
    run_starts = np.maximum.accumulate(places * np.append(True, ~is_like_next))
    first = np.flatnonzero(is_like_next & ((places - run_starts)[:-1] % 2 == 0))
    return order[first], order[first + 1]


def _nodal_weights(sizes: Floats) -> Floats:
    return _weights(sizes, 1.0, is_energy=False) * 2 / sizes.shape[1]


def _weights(values: Floats, typical: float, is_energy: bool) -> Floats:
    """The weight of each direction in `|y|²`, from a row of singular values for each block."""
    top = values.max(axis=1, keepdims=True)
    fraction = values / np.where(top > 0, top, 1)
    if not is_energy:
        return np.maximum(fraction, _LEAST) * 2 / values.shape[1]
    # Only in the true energy of all cells is the state's response to `s` a contraction.
    fraction = np.where(fraction < 1e-6, _IGNORED, fraction)
    return fraction * np.clip(top / typical, 1e-3, 1e3) * 2 / values.shape[1]
