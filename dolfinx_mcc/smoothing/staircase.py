"""What a problem asks its smooth part to keep of a design."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_mcc.density.control_terms import long_rows
from dolfinx_mcc.fem.assembling.integrals import with_entities
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.compat import compiled
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.numbering.discs import stars_of
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.model import Floats, Mask
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.smoothing.level_set import Staircase, Sum
from dolfinx_mcc.smoothing.simplices import Simplices

# A load is local if it is on at most this part of the cells, and a support on so many nodes.
_LOCAL, _FEW_NODES = 0.1, 9


def staircase_of(
    source: Discretisation, simplices: Simplices, is_solid: Mask, values: Floats
) -> Staircase:
    """For the control of the void in one row, and that of the solid in another. Collective."""
    admissible, cells, labels = source.admissible, source.cells, source.parts.labels
    is_fixed = (admissible.span == 0)[labels].reshape(cells.size, -1).all(axis=1)
    stars = stars_of(Parts.single_cells(cells), is_solid)
    places = stars.places[np.unique(stars.star[stars.hinged(is_solid) & is_solid[stars.part]])]
    hinges = np.zeros(len(simplices.points), bool)
    if len(places):
        hinges[KDTree(simplices.points).query(places)[1]] = True
    widths = source.statement.smallest_feature(is_discrete=True) or 0.0
    feature = min(widths.values(), default=0.0) if isinstance(widths, dict) else widths
    is_kept = is_fixed | (is_solid & _bearing(source, values[0]))
    return Staircase(is_solid, is_kept, hinges, feature, _sums(source, is_solid, values))


def _sums(source: Discretisation, is_solid: Mask, values: Floats) -> list[Sum]:
    """The volume, and each side of the long constraints. One that the design breaks may stay so."""
    admissible, volumes = source.admissible, source.cells.volumes
    found, void = [Sum(volumes, volumes @ is_solid)], np.tile(values[0], len(volumes))
    for number in long_rows(admissible):
        # A part's entry is shared among its cells.
        row = (
            admissible.rows[[number]]
            @ source.parts.averaging()
            * volumes.repeat(source.sites.width)
        )
        weights = row.toarray().reshape(len(volumes), -1)[:, : values.shape[1]] @ (
            values[1] - values[0]
        )
        ends = np.array([admissible.row_upper[number], admissible.row_lower[number]])
        for sign, end in zip(
            (1, -1),
            ends - row @ source.completed(source.parts.cell_means(void))[source.parts.labels],
            strict=True,
        ):
            if np.isfinite(end) and weights.any():
                found.append(
                    Sum(
                        sign * weights,
                        max(sign * end, sign * weights @ is_solid)
                        + 1e-9 * np.abs(weights).sum() * (ends[0] == ends[1]),
                    )
                )
    return found


def _bearing(source: Discretisation, void: Floats) -> Mask:
    """The cells under a local load or on a point support, which the blur must not wear away."""
    layout, statement, cells = source.layout, source.statement, source.cells
    plain, found = PlainForms(layout, statement.forms), np.zeros(len(cells.of_cell), bool)
    plain.move_to(
        np.zeros(layout.dofs.size),
        source.completed(np.tile(void, source.partition.size))[source.parts.labels],
    )
    for space, load in zip(
        layout.dofs.spaces, layout.dofs.split(np.abs(plain.residual())), strict=True
    ):
        if not space.space.ufl_element().is_real:
            is_loaded = np.any(load[space.of_cell] > 1e-9 * largest(load), axis=1)
            found |= is_loaded & (cells.gather_by_cell(is_loaded).mean() <= _LOCAL)
    modal_forms = (form for each in statement.modals for form in (each.stiffness, each.mass))
    for form in (*statement.forms, *modal_forms):
        for integral, entities in with_entities(form, cells.mesh):
            found[entities[:, 0]] |= integral.integral_type() == "vertex"
    for bc in (*statement.bcs, *(bc for each in statement.modals for bc in each.bcs)):
        dofs, owned = bc.dof_indices()
        dofmap = compiled(bc.function_space).dofmap
        if sum(source.team.gather(owned)) <= _FEW_NODES * dofmap.bs:
            found |= np.isin(dofmap.map(), dofs // dofmap.bs).any(axis=1)
    return cells.gather_by_cell(found)
