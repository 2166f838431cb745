"""The total variation, and the conditions on a control."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import Floats, Ints, Sparse, from_entries, sum_by, with_entries
from dolfinx_mcc.model.box import Box
from dolfinx_mcc.model.features import Features
from dolfinx_mcc.model.levels import INTEGERS, Levels
from dolfinx_mcc.model.precedence import Precedence
from dolfinx_mcc.model.rounding import NESTED_SUM, rounding_factor
from dolfinx_mcc.model.rule import Rule

# A constraint may be violated by this fraction of its own size, and by its rounding.
FEASIBILITY_TOLERANCE = 1e-9
# Usual bounds are this much wider than a step that changes the objective by its own size.
WIDE = 256.0
_MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Variation:
    """Total variation on a graph: `TV(w) = Σ weight·|w[head] − w[tail]|`."""

    head: Ints
    tail: Ints
    weight: Floats

    def __call__(self, control: Floats) -> float:
        """The total variation of a control."""
        return float(self.weight @ np.abs(self.jumps(control)))

    def jumps(self, control: Floats) -> Floats:
        """The jump on each edge."""
        return control[self.head] - control[self.tail]

    def matrix(self, size: int) -> Sparse:
        """The matrix `D` that maps a control to its jumps."""
        each = np.arange(len(self.head))
        return from_entries((len(each), size), (each, self.head, 1.0), (each, self.tail, -1.0))

    def adjacency(self, size: int) -> Sparse:
        """The symmetric matrix of the edges' weights."""
        ends = self.head, self.tail
        return from_entries((size, size), (*ends, self.weight), (*ends[::-1], self.weight))

    def divergence(self, flow: Floats, size: int) -> Floats:
        """`Dᵀ flow`."""
        return sum_by(self.head, flow, size) - sum_by(self.tail, flow, size)

    def is_chain(self, size: int) -> bool:
        """Whether the edges join each control to the next one, in order, and no others."""
        first = np.arange(size - 1)
        return np.array_equal(self.tail, first) and np.array_equal(self.head, first + 1)


@dataclass(frozen=True, eq=False)
class AdmissibleSet:
    """The controls within bounds that have `row_lower ≤ rows·w ≤ row_upper` and `TV ≤ budget`.

    Attributes:
        integer: Whether the controls are discrete. Their bounds are then levels.
        levels: The values of a discrete control.
        usual: If the bounds are infinite or far too wide, those in which good controls are likely.
            They stand in for the bounds wherever a scale is needed.
        row_rounding: The error of the constant that was moved into each constraint's limits.
        row_names: The number of each row's constraint, if that is not its own.
        most_switches: How many jumps a discrete control may have. The budget must allow no more
            variation than those can have, since the relaxations know only that.
        features: The rule of a smallest feature, if there is one.
        precedences: The rules of casting and printing.
        num_rule_rows: So many of the last constraints are the linear conditions of those.
    """

    lower: Floats
    upper: Floats
    integer: bool
    variation: Variation
    rows: Sparse
    row_lower: Floats
    row_upper: Floats
    budget: float = np.inf
    usual: tuple[Floats, Floats] | None = None
    levels: Levels = INTEGERS
    row_rounding: Floats | float = 0.0
    row_names: Ints | None = None
    most_switches: float = np.inf
    features: Features | None = None
    precedences: tuple[Precedence, ...] = ()
    num_rule_rows: int = 0

    @property
    def rules(self) -> tuple[Rule, ...]:
        """All rules of manufacture."""
        return (*self.precedences, self.features) if self.features else self.precedences

    def within_rules(self, box: Box) -> Box:
        """A part of a box that has all of its controls that keep the rules. It may be empty."""
        for _ in range(_MOST_ROUNDS if self.rules else 0):
            before = box
            for rule in self.rules:
                box = rule.propagated(box, self.levels)
            if box.is_empty or np.array_equal(before.control_width, box.control_width):
                break
        return box

    def borne(self) -> "AdmissibleSet":
        """With what the precedences leave of the bounds, unless that is nothing, and their rows."""
        left = self.within_rules(Box(self.lower[:0], self.lower[:0], self.lower, self.upper))
        bounds = (
            (self.lower, self.upper) if left.is_empty else (left.control_lower, left.control_upper)
        )
        rows, limits = zip(*(rule.rows(*bounds) for rule in self.precedences), strict=True)
        most = np.concatenate(limits)
        assert self.row_names is not None
        return replace(
            self,
            lower=bounds[0],
            upper=bounds[1],
            rows=sp.vstack([self.rows, *rows], format="csr"),
            row_lower=np.append(self.row_lower, np.full(len(most), -np.inf)),
            row_upper=np.append(self.row_upper, most),
            row_rounding=np.append(self.row_rounding, 0 * most),
            row_names=np.append(self.row_names, np.full(len(most), -1)),
            num_rule_rows=len(most),
        )

    def repaired(self, control: Floats) -> Floats:
        """A control near one within the bounds, which keeps the precedences if that is easy."""
        for _ in self.precedences:
            for rule in self.precedences:
                control = rule.repaired(control, self.lower, self.upper)
        return control

    @property
    def num_limits(self) -> int:
        """How many of the first constraints come from no rule."""
        return len(self.row_lower) - self.num_rule_rows

    @property
    def is_box(self) -> bool:
        """Whether the bounds and integrality are the only conditions."""
        return not (self.has_sums or self.rules)

    @property
    def has_sums(self) -> bool:
        """Whether any sum of the controls or of their jumps is limited."""
        return self.num_limits > 0 or min(self.budget, self.most_switches) < np.inf

    @property
    def has_two_values(self) -> bool:
        """Whether no control has more."""
        return self.integer and bool(np.all(self.levels.distance(self.lower, self.upper) <= 1))

    @property
    def is_finite(self) -> bool:
        """Whether all bounds are."""
        return bool(np.all(np.isfinite(self.lower) & np.isfinite(self.upper)))

    @property
    def nearest_zero(self) -> Floats:
        """The control within the bounds that is nearest to zero."""
        return np.clip(0.0, self.lower, self.upper)

    @property
    def first_guess(self) -> Floats:
        """The control within the bounds that is nearest to zero, on a level if it must be."""
        return self.clip(self.nearest_zero)

    def mixtures(self, count: int) -> Floats:
        """Some pseudo-random controls within the bounds, which need not be on levels."""
        fractions = np.random.default_rng(0).uniform(size=(count, len(self.lower)))
        lower, upper = (np.clip(ends, -1e6, 1e6) for ends in self.scale_bounds)
        return np.clip(lower + fractions * (upper - lower), self.lower, self.upper)

    def counted_from(self, origin: float) -> "AdmissibleSet":
        """The admissible set of `w − origin`."""
        listed, moved = self.levels.listed, self.rows.sum(axis=1) * origin
        rounding = 4 * rounding_factor(np.diff(self.rows.indptr)) * self.row_magnitudes.sum(axis=1)
        return replace(
            self,
            lower=self.lower - origin,
            upper=self.upper - origin,
            usual=self.usual and (self.usual[0] - origin, self.usual[1] - origin),
            levels=self.levels if listed is None else Levels(listed - origin),
            row_lower=self.row_lower - moved,
            row_upper=self.row_upper - moved,
            row_rounding=self.row_rounding + rounding * abs(origin),
            features=self.features and self.features.counted_from(origin),
            precedences=tuple(rule.counted_from(origin) for rule in self.precedences),
        )

    @property
    def centre(self) -> Floats:
        """The midpoint of the bounds, or the point nearest to zero where one is infinite."""
        with np.errstate(invalid="ignore"):
            middle = (self.lower + self.upper) / 2
        return np.where(np.isfinite(middle), middle, self.nearest_zero)

    @property
    def scale_bounds(self) -> tuple[Floats, Floats]:
        """The finite bounds that set scales and tolerances."""
        return self.usual or (self.lower, self.upper)

    @property
    def span(self) -> Floats:
        """The width of each control's bounds, as a scale."""
        lower, upper = self.scale_bounds
        return np.minimum(upper - lower, self.upper - self.lower)

    @cached_property
    def columns(self) -> Sparse:
        """The transposed rows."""
        return self.rows.T.tocsr()

    @cached_property
    def row_magnitudes(self) -> Sparse:
        """The absolute values of the rows."""
        return abs(self.rows)

    @cached_property
    def row_size(self) -> Floats:
        """The largest sum of the sizes of the terms in each constraint."""
        return self.row_magnitudes @ np.abs(self.scale_bounds).max(axis=0)

    @cached_property
    def row_slack(self) -> Floats:
        """By how much each constraint may be violated.

        Only controls at a limit matter. Their terms of either sign add up to about as much as those
        of the other, so a distant bound or level counts only if another can make up for it.
        """
        rows, (lower, upper) = self.rows.copy(), self.scale_bounds
        rows.sum_duplicates()
        ends = rows.data * lower[rows.indices], rows.data * upper[rows.indices]
        above, below = (
            with_entries(rows, np.maximum(np.maximum(*(sign * end for end in ends)), 0)).sum(axis=1)
            for sign in (1, -1)
        )
        limits = np.nan_to_num(np.abs([self.row_lower, self.row_upper]), posinf=0)
        limit = np.minimum(limits.max(axis=0), above + below)
        terms = limit + 2 * np.minimum(above, below)
        rounding = 4 * rounding_factor(np.diff(rows.indptr)) * terms + self.row_rounding
        if not self.integer:
            likely = terms if self.usual is None else limit + (terms - limit) / WIDE
            return FEASIBILITY_TOLERANCE * likely + NESTED_SUM * (above + below) + rounding
        least_entry = np.zeros(len(limit))
        if rows.nnz:
            filled = np.diff(rows.indptr) > 0
            least_entry[filled] = np.minimum.reduceat(np.abs(rows.data), rows.indptr[:-1][filled])
        return FEASIBILITY_TOLERANCE * (limit + least_entry * self.levels.least_step) + rounding

    @property
    def has_impossible_row(self) -> bool:
        """Whether some constraint is out of reach of all controls within finite bounds."""
        middle, reach = self.rows @ self.centre, self.row_magnitudes @ (self.upper - self.lower) / 2
        excess = np.maximum(self.row_lower - middle, middle - self.row_upper) - reach
        rounding = 4 * rounding_factor(np.diff(self.rows.indptr)) * self.row_size
        return bool(np.any(excess > self.row_slack + rounding))

    @cached_property
    def budget_slack(self) -> float:
        """By how much the budget may be exceeded. Jumps between equal levels are exactly zero."""
        noise = NESTED_SUM * np.abs(self.scale_bounds).max() * self.variation.weight.sum()
        return FEASIBILITY_TOLERANCE * self.budget + (0.0 if self.integer else noise)

    def clip(self, control: Floats) -> Floats:
        """The nearest control that is within the bounds, and on a level if it must be."""
        return (
            np.clip(
                self.levels.nearest(control) if self.integer else control, self.lower, self.upper
            )
            + 0.0
        )

    def violation(self, control: Floats) -> str | None:
        """Why a control is not admissible, or None if it is."""
        if not ((self.lower <= control) & (control <= self.upper)).all():
            # Those may come from a precedence.
            reasons = (rule.violation(control) for rule in self.precedences)
            return next(filter(None, reasons), "it lies outside the bounds")
        if self.integer and (control != self.levels.nearest(control)).any():
            return "it is not integer" if self.levels.listed is None else "it is not on the levels"
        if self.is_box:
            return None
        if reason := next(filter(None, (rule.violation(control) for rule in self.rules)), None):
            return reason
        values = self.rows @ control
        excess = np.maximum(self.row_lower - values, values - self.row_upper) - self.row_slack
        if np.any(excess > 0):
            row = np.argmax(excess > 0)
            return (
                f"it violates constraint {row if self.row_names is None else self.row_names[row]}"
            )
        if self.most_switches < (count := np.count_nonzero(self.variation.jumps(control))):
            return f"it switches too often: {count} times, with max_switches={self.most_switches}"
        if (total := self.variation(control)) > self.budget + self.budget_slack:
            return f"its total variation exceeds the budget {self.budget:.10g}: it is {total:.10g}"
        return None
