"""The conditions on the control alone, as the model's admissible set."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.quantities import LinearRows
from dolfinx_mcc.fem.modelling.values import Values
from dolfinx_mcc.fem.numbering.discs import features_of
from dolfinx_mcc.fem.numbering.pairs import linking_rows, num_compared
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.fem.rules.base import Directed, Rule
from dolfinx_mcc.fem.rules.overhang import Overhang
from dolfinx_mcc.fem.stating.statement import check_without_variation, constraint_limits
from dolfinx_mcc.model import AdmissibleSet, Floats, Levels
from dolfinx_mcc.model.precedence import Precedence
from dolfinx_mcc.model.rounding import rounding_factor

_MOST_WIDTHS = 16


@dataclass(frozen=True, eq=False)
class Conditions:
    """The present values of all that a user may change between calls, but for the forms' data.

    Attributes:
        limits: The constraints' lower limits in one row, and their upper ones in another.
        digest: Changes with any of these, and with this rank's data.
    """

    lower: Floats
    upper: Floats
    levels: Levels | None
    alpha: float
    budget: float
    limits: Floats
    switches: float
    feature: float | dict[float, float] | None
    precedences: tuple[Precedence, ...]
    digest: bytes

    @classmethod
    def read(cls, layout: Layout, values: Values, precedences: Sequence[Precedence]) -> Self:
        """From the statement, and the control's bounds and levels. Collective."""
        statement, (lower, upper, levels) = layout.statement, values
        alpha = arguments.number("alpha", statement.alpha, least=0)
        budget = arguments.limit("tv_budget", statement.tv_budget)
        limits = constraint_limits(statement.limits)
        switches = statement.most_switches(is_discrete=levels is not None)
        feature = statement.smallest_feature(is_discrete=levels is not None)
        if isinstance(feature, dict):
            feature = _for_all_levels(feature, values)
        if layout.sites.is_real and switches == np.inf:
            check_without_variation(alpha, budget)
        digest = hashlib.blake2b(repr((alpha, budget, switches, feature, bool(levels))).encode())
        listed = [levels.listed] if levels and levels.listed is not None else []
        for data in (*listed, lower, upper, limits, *layout.refresh_readings(), *statement.data()):
            digest.update(np.ascontiguousarray(data).data)
        _check_levels(statement.rules, values)
        own = tuple(replace(rule, void=float(lower.min())) for rule in precedences)
        return cls(*values, alpha, budget, limits, switches, feature, own, digest.digest())

    def admissible(
        self, layout: Layout, parts: Parts, partition: Parts, linear: LinearRows, memory: float
    ) -> AdmissibleSet:
        """For the parts of the sites, which lie on those of the cells. Collective."""
        lower, upper, budget, (rows, offsets, entries) = self.lower, self.upper, self.budget, linear
        numbers = np.array([quantity.number for quantity in layout.statement.forms.quantities], int)
        names, (links, most) = numbers[entries[0]], linking_rows(layout.sites, lower, upper)
        variation = parts.variation() if self.switches == np.inf else layout.sites.series()
        if self.switches < np.inf:
            ends = variation.head, variation.tail
            jumps = np.maximum(*(upper[a] - lower[b] for a, b in (ends, ends[::-1])))
            budget = min(budget, float(np.sort(jumps)[::-1][: int(self.switches)].sum()))
        rounding = 4 * rounding_factor(np.array(layout.cells.size)) * np.abs(offsets)
        admissible = AdmissibleSet(
            lower,
            upper,
            self.levels is not None,
            variation,
            sp.vstack([rows @ parts.indicator(), links], format="csr"),
            np.append(self.limits[0, names] - offsets, np.full(len(most), -np.inf)),
            np.append(self.limits[1, names] - offsets, most),
            budget,
            levels=self.levels or Levels(),
            row_rounding=np.append(rounding, 0 * most),
            row_names=np.append(names, np.full(len(most), -1)),
            most_switches=self.switches,
            precedences=self.precedences,
        )
        admissible = admissible.borne() if self.precedences else admissible
        if self.feature is None:
            return admissible
        given = self.feature, lower < upper, num_compared(layout.sites, admissible)
        return replace(admissible, features=features_of(partition, *given, memory))


def _for_all_levels(widths: dict[float, float], values: Values) -> float | dict[float, float]:
    """Levels that are left out have no width. Equal widths become one."""
    lower, upper, levels = values
    assert levels is not None
    first, last = levels.position(np.array([lower.min(), upper.max()]))
    if last - first >= _MOST_WIDTHS:
        raise ValueError(
            f"min_feature takes a width for each level only up to {_MOST_WIDTHS} levels."
        )
    every = levels.at(np.arange(first, last + 1)).tolist()
    for level in widths:
        if levels.nearest(np.array(level)) != level:
            raise ValueError(f"min_feature has a width for {level:g}, which is none of {every}.")
    found = {level: widths.get(level, 0.0) for level in every}
    return found if len(set(found.values())) > 1 else found[every[0]]


def _check_levels(rules: Sequence[Rule], values: Values) -> None:
    lower, upper, levels = values
    for rule in rules:
        if isinstance(rule, Directed) and not (levels and np.isfinite([lower, upper]).all()):
            raise ValueError(f"{rule!r} needs levels, or integer=True with finite bounds.")
        ends = np.array([lower.min(), upper.max()])
        if isinstance(rule, Overhang) and levels and np.ptp(levels.position(ends)) > 1:
            raise ValueError(f"{rule!r} needs a control with two levels: void and solid.")
