"""Whether a bilinear form is semidefinite for every control, from the matrices of its cells.

A cell's matrix is affine in its control, so both bounds decide. As in the algebraic model, one
that is symmetric and semidefinite to within `ROUNDING` of its diagonal is taken to be exactly so.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.classes import GeometricQuantity

from dolfinx_mcc.bounds.compliance.structure import ROUNDING
from dolfinx_mcc.fem import compat
from dolfinx_mcc.fem.assembling.integrals import restricted, with_entities
from dolfinx_mcc.fem.numbering.numbering import unrolled
from dolfinx_mcc.fem.outline import Outline
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.arrays import TINY

_ENTRIES_AT_ONCE = 2_000_000
# Cells are alike if their shapes agree to so many bits.
_BITS = 44


def diagonals_if_definite(outline: Outline, form: ufl.Form) -> Floats | None:
    """The largest diagonal entry of each local cell, or None if any is not definite. Collective."""
    layout, space = outline.layout, form.arguments()[0].ufl_function_space()
    if any(each.integral_type() == "interior_facet" for each in form.integrals()):
        return None
    admissible, labels = outline.admissible, outline.parts.labels
    ends = [layout.sites.local(end[labels]) for end in (admissible.lower, admissible.upper)]
    _, some, kind = np.unique(_keys(outline, form, ends), return_index=True, return_inverse=True)
    entries = len(some) * (space.dofmap.list.shape[1] * space.dofmap.bs) ** 2
    count, sizes = 1 + max(layout.team.gather(entries)) // _ENTRIES_AT_ONCE, []
    for cells in np.array_split(some, count):
        matrices = _matrices(outline, form, cells, ends)
        if layout.team.any(not _are_definite(matrices)):
            return None
        sizes.append(np.einsum("bcii->bci", matrices).max(axis=(0, 2)))
    return np.concatenate(sizes)[kind]


def _keys(outline: Outline, form: ufl.Form, ends: list[Floats]) -> Ints:
    """A hash of all that goes into each local cell's matrix. On a grid, few cells differ."""
    mesh, control = outline.layout.cells.mesh, outline.layout.statement.control
    nodes, generator = mesh.geometry.x[mesh.geometry.dofmaps[0]], np.random.default_rng(0)

    def hashed(values: np.ndarray) -> Ints:
        bits = np.ascontiguousarray(values, float).view(np.uint64)
        # Round numbers differ only in their first bits, which a product alone would mostly lose.
        bits = bits ^ (bits >> np.uint64(32))
        return bits @ (2 * generator.integers(2**63, size=bits.shape[1], dtype=np.uint64) + 1)

    places = nodes.reshape(len(nodes), 3 * nodes.shape[1])
    keys = hashed(places if extract_type(form, GeometricQuantity) else places[:, :0])
    nodes -= nodes[:, :1].copy()
    exponents = np.frexp(np.abs(places).max(axis=1, keepdims=True) / 3)[1]
    keys += hashed(np.round(np.ldexp(places, _BITS - exponents)) + 0.0) + hashed(exponents)
    for function in form.coefficients():
        dofmap = function.function_space.dofmap
        for values in ends if function is control else [function.x.array]:
            keys += hashed(values[unrolled(dofmap.list, dofmap.bs)])
    for _, entities in with_entities(form, mesh):
        np.add.at(keys, entities[:, 0], hashed(np.insert(1 + entities[:, 1:], 0, 1, axis=1)))
    return keys


def _matrices(outline: Outline, form: ufl.Form, cells: Ints, ends: list[Floats]) -> Floats:
    """Those of some local cells with their facets and vertices, at each bound."""
    space, compiler = form.arguments()[0].ufl_function_space(), outline.plain.parts
    dofs, width = np.zeros_like(space.dofmap.list), space.dofmap.bs
    dofs[cells] = np.arange(dofs[cells].size).reshape(-1, dofs.shape[1])
    outline.layout.team.check()
    own, size = compat.with_dofs(space, dofs, dofs[cells].size, width), dofs.shape[1] * width
    form = ufl.replace(form, {each: ufl.Argument(own, each.number()) for each in form.arguments()})
    compiled = compiler.shared(restricted(form, space.mesh, lambda _, e: np.isin(e[:, 0], cells)))
    matrices = np.zeros((len(ends), len(cells), size, size))
    for found, values in zip(matrices, ends, strict=True):
        compiler.stand_ins[outline.layout.statement.control].x.array[:] = values
        entries = fem.assemble_matrix(compiled).to_scipy().tocoo()
        found[*np.divmod(entries.row, size), entries.col % size] = entries.data
    return matrices


def _are_definite(matrices: Floats) -> bool:
    diagonals = np.einsum("...ii->...i", matrices)
    if not np.all(diagonals >= 0):
        return False
    roots = np.sqrt(diagonals + TINY)
    scaled = matrices / roots[..., None] / roots[..., None, :]
    try:
        np.linalg.cholesky(scaled + ROUNDING * np.eye(scaled.shape[-1]))
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(np.abs(scaled - scaled.mT) <= ROUNDING / 16))
