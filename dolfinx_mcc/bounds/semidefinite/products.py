"""The lifting for any problem: each product of a switch and the state is a row of its own.

Let `ξ = (x − x̄)/unit` for any reference state `x̄`. On the cell of each switch, let `y = Gξ` be the
values that its control multiplies, in the cell's own basis, and let `s = σ·y`. The state equation
is then linear, with the operator of the middle control. A proof has the nodal `σ·ξ` for `s`.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.semidefinite.bases import CellBases
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.switches import Switches
from dolfinx_mcc.model import Box, Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import scale_rows, selection
from dolfinx_mcc.model.rounding import of_operations


class ProductLifting(Lifting):
    """The rows in this module's docstring.

    Attributes:
        product: For each `s`, the model's product.
        factor: For each `s`, the row of its `y`.
        block: For each `s`, a name that it shares with the others of its switch and its block.
        pairs: Places `a ≤ b` among `s`, whose products with each other get conditions. These are
            all on one cell, or without a margin only the twins.
    """

    def __init__(
        self, model: Model, box: Box, bases: CellBases, reference: Floats, unit: float
    ) -> None:
        self.reference, self.unit, switches = reference, unit, Switches.of(model, box)
        self.product, owner = switches.members(bases.counts)
        used, of_s = np.unique(self.product, return_inverse=True)
        super().__init__(model, switches, owner, self.product, len(used))
        self.factor = self.y[of_s]
        self.block = bases.groups[self.product] * switches.steps_per_control + switches.step[owner]
        self.has_margin = bases.needs_margin
        self.pairs: tuple[Ints, Ints]
        if not self.has_margin:
            first = np.flatnonzero((twins := bases.twins[self.product]) >= 0)
            self.pairs = first, first + (twins - self.product)[first]
        else:
            self.pairs = bases.pairs(self.product, owner)
        states = selection(model.product_state, len(self.xi) + len(self.zeta))
        self.to_y = sp.csr_array(bases.forward[used] @ states)
        self._to_s, self._coupling = self._by_switch(bases.forward), bases.coupling
        self._bases = bases

    def power(self, first: Ints, second: Ints) -> Floats:
        """Entries of the matrix of `power`, for pairs of places among `s`."""
        if not len(first):
            return np.zeros(0)
        return self._bases.power[self.product[first], self.product[second]]

    @cached_property
    def equation(self) -> Sparse:
        """The equation in the cells' own bases."""
        nodal, radius = self.nodal_equation[0], self.switches.radius[self.switch - 1]
        inputs = self._coupling[:, self.product] @ sp.diags_array(self.unit * radius)
        inputs.resize(nodal.shape[0], len(self.s))
        blocks = [nodal[:, : 1 + len(self.sigma)], scale_rows(inputs, self._row_scales)]
        return sp.hstack([*blocks, nodal[:, self.xi[0] :]], format="csr")

    @cached_property
    def from_nodal(self) -> Sparse:
        """The change to those bases."""
        states = sp.vstack([sp.eye_array(self.to_y.shape[1]), self.to_y])
        return sp.block_diag([sp.eye_array(1 + len(self.sigma)), self._to_s, states], format="csr")

    @property
    def never_positive(self) -> Floats:
        """The sum of all nodal `(σ·ξ)² − ξ²`."""
        diagonal = np.zeros(self.num_variables)
        diagonal[self.s] = 1
        diagonal[self.xi] = -np.bincount(
            self.model.product_state[self.product], minlength=len(self.xi)
        )
        return diagonal

    def objective(self) -> tuple[Sparse, Sparse]:
        """The model's own."""
        to_states = self.unit * selection(self.xi, self.size)
        return self._on_rows(self.model.objective, self.reference, to_states)

    def _state_equation(self) -> tuple[Sparse, Sparse]:
        model, switches, unit = self.model, self.switches, self.unit
        slopes, by_control = switches.middle[model.product_control], switches.matrix
        of_control = selection(model.product_control, model.num_controls)
        radius = sp.diags_array(switches.radius[self.switch - 1])

        def assembled(f: Floats, x: Floats, w: Floats, a: Floats, *matrices: Sparse) -> Sparse:
            operator, coupling, linear = matrices
            operator = operator + model.sloped(coupling, a)
            residual = (operator @ x + linear @ w + f)[:, None]
            linear = (
                linear + coupling @ scale_rows(of_control, x[model.product_state])
            ) @ by_control
            blocks = [residual, linear, unit * coupling[:, self.product] @ radius, unit * operator]
            return sp.hstack([sp.csr_array(block) for block in blocks], format="csr")

        given: list[Any] = [-model.source, self.reference, switches.middle, slopes]
        given += [model.operator, model.coupling, model.control_coupling]
        terms = 2 * np.diff(model.equation.indptr).max() + 12
        return assembled(*given), of_operations(terms) * assembled(*map(abs, given))

    def _by_switch(self, blocks: Sparse) -> Sparse:
        """A block-diagonal matrix on the products, with a copy of its block for each switch."""
        picked = blocks[self.product].tocoo()
        columns = picked.row + picked.col - self.product[picked.row]
        return sp.csr_array((picked.data, (picked.row, columns)), shape=(len(self.product),) * 2)
