"""The lifting for any problem: each product of a switch and the state is a row of its own.

Let `ξ = (x − x̄)/unit` for any reference state `x̄`. On the cell of each switch, let `y = Gξ` be the
values that its control multiplies, in the cell's own basis, and let `s = σ·y`. The state equation
is then linear, with the operator of the middle control. A proof has the nodal `σ·ξ` for `s`.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.semidefinite import product_conditions
from dolfinx_mcc.bounds.semidefinite.bases import CellBases
from dolfinx_mcc.bounds.semidefinite.families import (
    Entries,
    Family,
    Form,
    Multipliers,
    joined,
    products,
    products_of_rows,
)
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.switches import Switches
from dolfinx_mcc.model import Box, Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries, scale_rows, selection
from dolfinx_mcc.model.rounding import of_operations, rounding_matrix


class ProductLifting(Lifting):
    """The rows in this module's docstring.

    Attributes:
        product: For each `s`, the model's product.
        factor: For each `s`, the row of its `y`.
        block: For each `s`, a name that it shares with the others of its switch and its block.
        pairs: Places `a ≤ b` among `s`, whose products with each other get conditions. These are
            all on one cell, or without a perturbation only the twins.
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
        self.is_perturbed = bases.needs_perturbation
        self.pairs: tuple[Ints, Ints]
        if not self.is_perturbed:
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

    def families(self) -> list[Family]:
        """The conditions that define the products, and that order them."""
        return [*product_conditions.definitions(self), *product_conditions.order(self)]

    def shift_directions(self) -> list[tuple[float, Multipliers]]:
        """They add `s² − y²` for each product, and then the power or else the objective."""
        last = (0.0, product_conditions.power(self)) if self.is_perturbed else (1.0, {})
        return [(0.0, product_conditions.squares(self)), last]

    def perturbation(self) -> Entries:
        """Mostly `y²` where the material is stiff. Elsewhere `y` may be very large."""
        if not self.is_perturbed:
            return super().perturbation()
        only = np.zeros(len(self.s), dtype=int)
        signs = self.model.stiffening[self.model.product_control[self.product]]
        stiff: Form = [(0.5, self.factor), (signs / 2, self.s)]
        return joined(
            products(only, stiff, stiff), products(only, [(0.1, self.s)], [(1.0, self.s)])
        )

    def response_entries(self) -> Entries:
        """In a term `w·x·x'`, each `σ·ξ'` is `G⁻¹s`. What that misses is charged to the squares."""
        terms, variables = self.responses.rows.only(self.responses.rows.degrees > 2), self.variables
        term, sigma, radii = entries_of(variables[terms.factors[0]])
        row, factors, (first, second) = (
            terms.row[term],
            terms.coefficients[term] * radii,
            terms.factors[1:, term],
        )
        is_plain = sigma == 0
        pair = (variables, first[is_plain]), (variables, second[is_plain])
        found = [
            super().response_entries(),
            products_of_rows(row[is_plain], *pair, factors[is_plain]),
        ]
        if is_plain.all():
            return joined(*found)
        row, factors, first, second, sigma = (
            a[~is_plain] for a in (row, factors, first, second, sigma)
        )
        offset, each = 1 + self.model.num_controls, np.arange(len(row))
        is_swapped = self._places(sigma, second - offset) < 0
        first, second = np.where(is_swapped, [second, first], [first, second])
        switched, misses = self._switched(sigma, second - offset)
        found.append(products_of_rows(row, (variables, first), (switched, each), factors))
        # |x·ξ| is at most half the sum of the squares. Those of one response are added up.
        halves = scale_rows(misses, (0.5 + 1e-6) * np.abs(factors))
        shape = len(self.responses), variables.shape[0]
        owner, squared, sizes = entries_of(from_entries(shape, (row, first, halves.sum(axis=1))))
        found.append(products_of_rows(owner, (variables, squared), (variables, squared), -sizes))
        owner, state, sizes = entries_of(sp.csr_array(selection(row, shape[0]).T @ halves))
        return joined(*found, Entries(owner, self.xi[state], self.xi[state], -sizes * self.unit**2))

    def _places(self, sigma: Ints, states: Ints) -> Ints:
        """The places among `s` of some switches' products with some states, or −1 for none."""
        count = self.model.num_states
        own = self.switch * count + self.model.product_state[self.product]
        places = np.searchsorted(own, wanted := sigma.astype(np.int64) * count + states)
        return np.where(np.append(own, -1)[places] == wanted, places, -1)

    def _switched(self, sigma: Ints, states: Ints) -> tuple[Sparse, Sparse]:
        """Forms for some `σ·x`, and a matrix whose product with `unit·|ξ|` bounds their errors."""
        places, count = self._places(sigma, states), len(self.s)
        known, unknown = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
        pick = from_entries((len(places), count), (known, places[known], 1.0))
        backward = self._by_switch(self._bases.backward)
        misses = abs(sp.eye_array(count) - backward @ self._to_s)
        misses += 2 * rounding_matrix(backward) @ abs(self._to_s)
        misses = pick @ misses @ selection(self.model.product_state[self.product], len(self.xi))
        misses += from_entries(misses.shape, (unknown, states[unknown], 1.0))
        form, s, entries = entries_of(sp.csr_array(pick @ backward))
        of_reference = np.arange(len(places)), sigma, self.reference[states]
        forms = from_entries(
            (len(places), self.size), of_reference, (form, self.s[s], self.unit * entries)
        )
        forms.eliminate_zeros()
        return forms, sp.csr_array(misses)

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
