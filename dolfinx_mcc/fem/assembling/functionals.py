"""The parts of `J`, or of any functional like it."""

import numpy as np
import scipy.sparse as sp
import ufl

from dolfinx_mcc.fem.assembling.assembly import Compiled, blocked, placed, vector
from dolfinx_mcc.fem.assembling.compiler import Compiler
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.misfits import Misfits
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.assembling.products import Products
from dolfinx_mcc.fem.stating.forms import derivatives
from dolfinx_mcc.model import Floats, Ints, Polynomials, Sparse
from dolfinx_mcc.model.arrays import entries_of

# Compiled bilinear forms, by the places of their two unknowns. The control comes last.
type Blocks = dict[tuple[int, int], Compiled]


def compiled_blocks(rows: dict[int, ufl.Form], compiler: Compiler, *, upper: bool) -> Blocks:
    """The derivatives of some linear forms by each unknown, or by those from their own on."""
    parts, unknowns = {}, list(compiler.stand_ins)
    for row, form in rows.items():
        first = row * upper
        for column, part in derivatives(form, unknowns[first:]).items():
            parts[row, first + column] = compiler.form(part)
    return parts


class Functional:
    """A real form and some readings, at the present values of the stand-ins. Collective."""

    def __init__(
        self, form: ufl.Form, misfits: Misfits, plain: PlainForms, layout: Layout, *, is_cubic: bool
    ) -> None:
        self._misfits, self._plain, self._dofs = misfits, plain, layout.dofs
        self._numberings = [*layout.dofs.spaces, layout.sites]
        gradient = derivatives(form, layout.unknowns)
        self._gradient = {index: plain.parts.form(part) for index, part in gradient.items()}
        self._hessian = compiled_blocks(gradient, plain.parts, upper=True)
        by_state = [gradient.get(index, ufl.Form([])) for index in range(len(layout.dofs.spaces))]
        self._cubic = Products(by_state, plain.parts, layout) if is_cubic else None

    def gradient(self) -> Floats:
        """In all degrees of freedom, and then in all sites."""
        parts = enumerate(self._numberings)
        slopes = np.concatenate(
            [vector(self._gradient.get(index, []), space) for index, space in parts]
        )
        if self._misfits.data.size:
            slopes[: self._dofs.size] += self._misfits.gradient(self._plain.state)
        return slopes

    def hessian(self) -> Sparse:
        """In the same order."""
        # Only the upper blocks are compiled, so those off the diagonal count twice.
        ties = {places: form for places, form in self._hessian.items() if places[0] != places[1]}
        own = {places: form for places, form in self._hessian.items() if places not in ties}
        hessian = blocked(own, self._numberings) + 2 * blocked(ties, self._numberings)
        hessian += placed({(0, 0): self._misfits.hessian()}, hessian.shape)
        return sp.csr_array((hessian + hessian.T) / 2)

    def cubic(self) -> tuple[Sparse, Ints, Ints] | None:
        """For any term `½uᵀ·matrix·z`: that matrix, and its slots' dofs and sites."""
        cubic = self._cubic
        return (cubic.assemble(), cubic.slot_dofs, cubic.slot_sites) if cubic else None

    def terms(self) -> Polynomials:
        """The functional less its present value, as one polynomial."""
        slopes, num_sites = self.gradient(), self._numberings[-1].size
        variables = (np.arange(len(slopes)) + num_sites) % len(slopes) + 1
        groups: list[tuple] = [(0, variables, slopes)]
        if self._hessian or self._misfits.data.size:
            first, second, entries = entries_of(self.hessian())
            groups.append((0, variables[first], variables[second], entries / 2))
        if cubic := self.cubic():
            (first, slot, entries), dofs, sites = entries_of(cubic[0]), *cubic[1:]
            groups.append(
                (0, 1 + sites[slot], variables[first], variables[dofs[slot]], entries / 2)
            )
        return Polynomials.of(1, num_sites, *groups)
