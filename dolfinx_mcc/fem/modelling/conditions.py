"""The conditions on the control alone, as the model's admissible set."""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.fem.assembling.assembler import Assembled
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.numbering.pairs import linking_rows
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.model import AdmissibleSet, Floats, Levels
from dolfinx_mcc.model.rounding import rounding_factor


def admissible_set(
    layout: Layout,
    parts: Parts,
    forms: Assembled,
    values: tuple[Floats, Floats, Levels | None],
    limits: Floats,
    budget: float,
    switches: float,
) -> AdmissibleSet:
    """From the control's bounds and levels, and the limits of constraints, variation and jumps."""
    (lower, upper, levels), offsets = values, forms.constraint_offsets
    numbers = np.array([quantity.number for quantity in layout.statement.forms.quantities], int)
    names, (links, most) = (
        numbers[forms.constraint_entries[0]],
        linking_rows(layout.sites, lower, upper),
    )
    variation = parts.variation() if switches == np.inf else layout.sites.series()
    if switches < np.inf:
        ends = variation.head, variation.tail
        jumps = np.maximum(*(upper[a] - lower[b] for a, b in (ends, ends[::-1])))
        budget = min(budget, float(np.sort(jumps)[::-1][: int(switches)].sum()))
    rounding = 4 * rounding_factor(np.array(layout.cells.size)) * np.abs(offsets)
    return AdmissibleSet(
        lower,
        upper,
        levels is not None,
        variation,
        sp.vstack([forms.constraint_rows @ parts.indicator(), links], format="csr"),
        np.append(limits[0, names] - offsets, np.full(len(most), -np.inf)),
        np.append(limits[1, names] - offsets, most),
        budget,
        levels=levels or Levels(),
        row_rounding=np.append(rounding, 0 * most),
        row_names=np.append(names, np.full(len(most), -1)),
        most_switches=switches,
    )
