"""The values that each control may take, from its bounds, its levels and any region."""

from typing import cast

import numpy as np

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.fem.stating.statement import (
    Statement,
    control_bounds,
)
from dolfinx_mcc.model import Floats, Levels
from dolfinx_mcc.model.features import point

type Values = tuple[Floats, Floats, Levels | None]


def bounds_and_levels(statement: Statement, parts: Parts, with_outside: Parts | None) -> Values:
    """The bounds of each control, and its levels if it is discrete. Collective.

    Args:
        statement: What the user gave.
        parts: The sites of each control.
        with_outside: The cells' partition, if its last part lies outside a region.
    """
    sites, maxima = cast(Sites, parts.cells), parts.maxima
    levels, given = statement.discrete_values(), statement.bounds
    if given is None and statement.levels is None:
        raise TypeError("The control needs bounds=(lower, upper), or levels=[...].")
    given = arguments.pair("bounds", (-np.inf, np.inf) if given is None else given)
    lower = sites.read("The lower bound in bounds", given[0], finite=False)
    upper = sites.read("The upper bound in bounds", given[1], finite=False)
    of_parts = maxima(lower), -maxima(-upper)
    if with_outside:
        for bounds in of_parts:
            bounds[-sites.width :] = _outside(statement, sites, with_outside, lower, upper, levels)
    if np.all(lower <= upper) and len(crossed := np.flatnonzero(of_parts[0] > of_parts[1])):
        cell = np.argmax(parts.labels == crossed[0]) // sites.width
        raise ValueError(
            "The control bounds are crossed on a part: they fix cells at different values that a "
            "partition or a symmetry ties together, such as the one at "
            f"{point(sites.cells.points[cell, : sites.cells.mesh.geometry.dim])}."
        )
    return *control_bounds(*of_parts, levels), levels


def _outside(
    statement: Statement,
    sites: Sites,
    partition: Parts,
    lower: Floats,
    upper: Floats,
    levels: Levels | None,
) -> Floats:
    """The control beyond the region, from the user's bounds on all sites."""
    given, width = statement.outside, sites.width
    is_beyond = partition.labels == partition.size - 1
    lower, upper = (bounds.reshape(-1, width) for bounds in (lower, upper))
    if given is None:
        wanted = np.clip(
            0.0, *control_bounds(lower[is_beyond].ravel(), upper[is_beyond].ravel(), levels)
        )
        wanted = (levels.nearest(wanted) if levels else wanted).reshape(-1, width)
        values = wanted[0]
    else:
        values = sites.read("outside", given)[:width]
        if levels and np.any(levels.nearest(values) != values):
            raise ValueError(f"outside={given} is not a level of the control.")
        is_uniform = np.all((lower == lower[0]) & (upper == upper[0]), axis=0)
        least, most = (levels.ceil(lower), levels.floor(upper)) if levels else (lower, upper)
        wanted = np.where((least == most) & ~is_uniform, least, values)[is_beyond]
    if len(others := np.flatnonzero(np.any(wanted != values, axis=1))):
        place = sites.cells.points[is_beyond][others[0], : sites.cells.mesh.geometry.dim]
        raise ValueError(
            f"All cells outside the region get one value, but bounds give the cell at "
            f"{point(place)} another. Add the cells that bounds fix to the region."
        )
    return values
