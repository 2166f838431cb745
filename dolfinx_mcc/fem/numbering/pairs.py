"""Hidden components of a control with two values, for the products of pairs of its components.

A hidden one has the two values of its pair's first, and takes the upper one if both of the pair do.
Three linear constraints say so (Fortet's linearisation). The forms are then affine in the control.
"""

from collections.abc import Sequence
from itertools import product

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Sparse, Variation
from dolfinx_mcc.model.arrays import from_entries

# Two components, by their places in a flattened value.
type Pair = tuple[int, int]


def widened(control: fem.Function, count: int) -> tuple[fem.Function, Expr]:
    """A control with so many more components, and its first ones in the given's shape."""
    space, shape = control.function_space, (int(np.prod(control.ufl_shape)) + count,)
    element = ("DG", 0, shape)
    if space.ufl_element().is_real:
        element = basix.ufl.real_element(space.mesh.basix_cell(), shape)
    wide = fem.Function(
        fem.functionspace(space.mesh, element), name=control.name, dtype=control.dtype
    )
    parts = np.empty(shape[0] - count, dtype=object)
    parts[:] = [wide[k] for k in range(len(parts))]
    return wide, ufl.as_tensor(parts.reshape(control.ufl_shape).tolist())


class SitesWithPairs(Sites):
    """The sites of such a control. The user gives and gets only the shown components."""

    def __init__(
        self, cells: Cells, wide: fem.Function, shown: Sites, pairs: Sequence[Pair]
    ) -> None:
        super().__init__(cells, wide)
        self._shown, self.pairs = shown, np.array(pairs).T

    @property
    def neighbours(self) -> Ints:
        """Hidden components have no variation."""
        cell, component = np.divmod(self._shown.neighbours, self._shown.width)
        return cell * self.width + component

    @property
    def facet_measures(self) -> Floats:
        """The measures of the facets between the shown sites."""
        return self._shown.facet_measures

    @property
    def own(self) -> Sites:
        """The sites of the user's own components."""
        return self._shown

    def shown(self, values: Floats) -> Floats:
        """Without the hidden components."""
        return values.reshape(-1, self.width)[:, : self._shown.width].ravel()

    def series(self) -> Variation:
        """The variation of the shown components, as a series in time."""
        return self._shown.series()

    def function(self, values: Floats, name: str) -> fem.Function:
        """A Function like the user's control."""
        return self._shown.function(self.shown(values), name)

    def values(self, function: fem.Function) -> Floats:
        """The values of a Function like the user's control."""
        return self._shown.values(function)

    def read(self, name: str, field: object, *, finite: bool = True) -> Floats:
        """Each hidden component repeats the first of its pair, as its bounds do."""
        values = self._shown.read(name, field, finite=finite).reshape(-1, self._shown.width)
        return np.hstack([values, values[:, self.pairs[0]]]).ravel()

    def triples(self, num_controls: int) -> Ints:
        """The two controls of each pair on each part, and its hidden one."""
        components = np.vstack([self.pairs, np.arange(self._shown.width, self.width)])
        return (np.arange(0, num_controls, self.width)[:, None] + components[:, None]).reshape(
            3, -1
        )


def completed(sites: object, control: Floats, admissible: AdmissibleSet) -> Floats:
    """A control with any hidden components set from the others."""
    if not isinstance(sites, SitesWithPairs):
        return control
    (first, second, hidden), lower = sites.triples(len(control)), admissible.lower
    fraction = ((control - lower) * _inverse_widths(lower, admissible.upper))[second]
    between = lower[first] + fraction * (control - lower)[first]
    control = control.copy()
    is_upper = (control[second] == admissible.upper[second]) & (fraction > 0)
    control[hidden] = np.where(is_upper, control[first], between)
    return control


def num_compared(sites: Sites, admissible: AdmissibleSet) -> int:
    """How many components must agree where two parts have the same shown values.

    A hidden one takes its values from its own part's bounds, so it may differ there.
    """
    if not isinstance(sites, SitesWithPairs):
        return sites.width
    lower, upper = admissible.lower, admissible.upper
    for triple in sites.triples(len(lower)).reshape(3, -1, sites.pairs.shape[1]).transpose(2, 0, 1):
        corners = []
        for ends in product((lower, upper), repeat=2):
            control = lower.copy()
            control[triple[0]], control[triple[1]] = ends[0][triple[0]], ends[1][triple[1]]
            corners.append(completed(sites, control, admissible)[triple])
        distinct = np.unique(np.hstack(corners), axis=1)
        if np.unique(distinct[:2], axis=1).shape[1] < distinct.shape[1]:
            return sites.own.width
    return sites.width


def linking_rows(sites: Sites, lower: Floats, upper: Floats) -> tuple[Sparse, Floats]:
    """Rows and their upper limits that tie any hidden components to the others."""
    if not isinstance(sites, SitesWithPairs):
        return from_entries((0, len(lower)), (np.zeros(0, int), 0, 0.0)), np.zeros(0)
    triples, inverse = sites.triples(len(lower)), _inverse_widths(lower, upper)
    signs = np.array([[-1, 0, 1], [0, -1, 1], [1, 1, -1]])
    each = np.arange(triples.size).reshape(3, -1)
    groups = [
        (each[row], triples[k], sign * inverse[triples[k]])
        for (row, k), sign in np.ndenumerate(signs)
    ]
    rows = from_entries((triples.size, len(lower)), *groups)
    rows.eliminate_zeros()
    return rows, rows @ lower + np.repeat([0.0, 0.0, 1.0], triples.shape[1])


def _inverse_widths(lower: Floats, upper: Floats) -> Floats:
    return np.divide(1, upper - lower, out=np.zeros(len(lower)), where=upper > lower)
