"""What any multipliers of a lifted problem prove.

For valid multipliers, `(1 + θ)·objective − multipliers·conditions − β` is a quadratic form `H` in
the variables `v`, of which the first is the constant 1. If `H` is positive definite on the
solutions of `Ev = 0`, no admissible control has an objective below `β/(1 + θ)`. That is so if
`[[H, Eᵀ], [E, 0]]` has as many positive eigenvalues as there are variables.

Lowering a matrix cannot add a positive eigenvalue. So the one that is factorised has its diagonal
lowered by more than the rounding of all its entries, and by many times the backward error of the
factorisation, which is measured. Both are in a norm in which the lifting may weigh its states less.

A solver's multipliers leave `H` a little indefinite. They are moved by shifts, in directions that
add `σ² − 1`, `s² − y²` and some of the objective, or of the `power` if the objective is perturbed.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import blocks, unit_vectors
from dolfinx_mcc.backends.inertia import counting_factors
from dolfinx_mcc.bounds.semidefinite.conditions import UNIT
from dolfinx_mcc.bounds.semidefinite.families import Multipliers
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Box, Floats, Sparse
from dolfinx_mcc.model.arrays import sum_by
from dolfinx_mcc.model.rounding import EXPRESSION, FACTORISATION, SHORT_EXPRESSION, of_operations
from dolfinx_mcc.runtime import Clock, Cost, work

# The factor between one length of a shift and the next that is tried.
RATIO = 2.5
# A bound is tested at these parts of the way from its computed value to a low one.
_LOSSES = 1e-10, 1e-7, 1e-4
# The margin must be so many times the backward error that is measured.
_SAFETY = 16


class Proof:
    """The test for one set of multipliers, moved by three *shifts*.

    Args:
        terms: The problem.
        multipliers: Any numbers.
        adjoint_size: The size of the equation's multipliers. It only sets a scale.

    Attributes:
        terms: As given, like `multipliers` and `adjoint_size`.
        forms: `H` without shifts or a bound, and then what each shift adds.
        weights: The weight of the objective in each of those.
    """

    def __init__(self, terms: Terms, multipliers: Floats, adjoint_size: float) -> None:
        self.terms, lifting = terms, terms.lifting
        adjoint_size = adjoint_size if 1 < adjoint_size < 1e12 else 1.0
        equation, equation_error = (adjoint_size * part for part in lifting.nodal_equation)
        size = sum(equation.shape)
        self.multipliers, self.adjoint_size = multipliers, adjoint_size
        parts = [(1.0, valid_multipliers(terms, multipliers)), *directions(terms)]
        forms = [nodal_form(terms, *part) for part in parts]
        self.forms, self.weights = [form for form, _ in forms], np.array([w for w, _ in parts])
        matrices = [form.tocoo() for form in self.forms]
        matrices.append(sp.block_array([[None, equation.T], [equation, None]], format="coo"))
        matrices.append(sp.eye_array(size, format="coo"))
        keys = [matrix.row.astype(np.int64) * size + matrix.col for matrix in matrices]
        # This is several times as quick as `np.unique`, which hashes.
        pattern = np.sort(np.concatenate(keys))
        pattern = pattern[np.append(True, np.diff(pattern) > 0)]
        places = [np.searchsorted(pattern, key) for key in keys]
        self._diagonal = places.pop()
        self._entries = np.array(
            [
                sum_by(place, matrix.data, len(pattern))
                for place, matrix in zip(places, matrices, strict=False)
            ]
        )
        errors = [np.append(error, np.zeros(equation.shape[0])) for _, error in forms]
        errors.append(np.append(equation_error.sum(axis=0), equation_error.sum(axis=1)))
        self._entries[:, self._diagonal] -= errors
        rows, columns = np.divmod(pattern, size)
        self._matrix = sp.csr_array(
            (self._entries[0], columns, np.searchsorted(rows, np.arange(size + 1)))
        )
        sizes = np.abs(self._entries[:, (rows > 0) & (columns > 0)]).max(axis=1, initial=0)
        self._margin = FACTORISATION * max(sizes[0], 1.0)
        # A large last shift would outweigh the equation, unless that grows with it.
        self._growth = sizes[-2] / adjoint_size
        # A constant `σ·ξ` on a cell adds nothing to a stiffness, so nothing else makes up for the
        # margin in that direction.
        self._nodal_shift = 4 * np.append(lifting.never_positive, np.zeros(equation.shape[0]))
        self._nodal_shift *= lifting.model.multiplies_derivatives
        self._norm = np.ones((size, 1))
        self._norm[lifting.xi] = lifting.weight_of_states
        self._factor, self._cost = counting_factors(size, "inertia", lifting.model.is_3d), Cost()
        work.count("proof set-up", len(pattern))

    def least(self, shifts: Floats, low: float) -> float:
        """The greatest bound that the shifts allow, unproved, if that is above a low one."""
        if not self._is_definite(shifts, low):
            return -np.inf
        room = 1 / self.solve(np.eye(1))[0, 0] / self.weight(shifts)
        return low + room if 0 < room < np.inf else -np.inf

    def solve(self, loads: Floats) -> Floats:
        """The variables where the last `H` is stationary, for loads on the first few of them."""
        padded = np.pad(loads, ((0, self._matrix.shape[0] - len(loads)), (0, 0)))
        return self._factor.solve(padded)[: self.terms.lifting.num_variables]

    def confirmed(
        self, shifts: Floats, value: float, low: float, *, is_brief: bool = False
    ) -> float:
        """A proved bound in the objective's own units, just below what `least` gave."""
        losses = _LOSSES[1:2] if is_brief else _LOSSES
        for loss in losses if value > -np.inf else ():
            bound, margin = value - loss * (value - low), self._margin
            if self.proves(shifts, bound):
                return (bound - SHORT_EXPRESSION * abs(bound)) * self.terms.scale
            if self._margin > margin and (value := self.least(shifts, low)) == -np.inf:
                break
        return -np.inf

    def fits(self, count: int, clock: Clock) -> bool:
        """Whether there is time for so many more factorisations."""
        return clock.allows(count * self._cost)

    def proves(self, shifts: Floats, bound: float) -> bool:
        """Whether the moved multipliers prove a bound on the scaled objective."""
        for _ in range(3):
            if not (np.all(shifts >= 0) and self._is_definite(shifts, bound)):
                return False
            if (error := self._backward_error()) <= self._margin / _SAFETY:
                return True
            self._margin = 4 * _SAFETY * error
        return False

    def _backward_error(self) -> float:
        # Solutions for random loads lean towards the directions in which the test is closest.
        random = np.random.default_rng(0).normal(size=(self._matrix.shape[0], 4))
        loads = np.hstack([self._norm * random, self._matrix @ (random / self._norm)])
        return float(self._errors(self._factor.solve(loads), loads).max())

    def _errors(self, solutions: Floats, loads: Floats) -> Floats:
        """The backward error of each column."""
        residuals = np.linalg.norm((self._matrix @ solutions - loads) / self._norm, axis=0)
        return residuals / np.linalg.norm(self._norm * solutions, axis=0)

    def part_below(
        self, cutoff: float, box: Box, shifts: Floats, bound: float, clock: Clock
    ) -> Box:
        """The part of the box that a proved bound leaves below a cutoff."""
        if not (-np.inf < bound < cutoff < np.inf and self.fits(6, clock)):
            return box
        ranges = self.ranges(*self._stiffened(shifts, bound, cutoff), cutoff, clock)
        return box.with_controls(*self.terms.lifting.switches.control_bounds(*ranges))

    def _stiffened(self, shifts: Floats, bound: float, cutoff: float) -> tuple[Floats, float]:
        """Larger shifts and their proved bound. The best one leaves `H` flat, and fixes little."""
        scale, found = self.terms.scale, (shifts, bound)
        low = (bound - (cutoff - bound) / 2) / scale
        for power in (2, 4, 6) if shifts.any() else ():
            if not (value := self.least(longer := shifts * RATIO**power, low)) > -np.inf:
                break
            found = longer, value - 1e-4 * (value - low)
        if found[0] is shifts or not self.proves(*found):
            return shifts, bound
        return found[0], (found[1] - SHORT_EXPRESSION * abs(found[1])) * scale

    def ranges(self, shifts: Floats, bound: float, cutoff: float, clock: Clock) -> Floats:
        """The least and the most of each switch at points below the cutoff, given a proved bound.

        As `H` is definite, `(σ − c)² ≤ H⁻¹(σ − c)·H(v)` for any `c`, and `H(v)` is below the gap.
        """
        sigma, scale, size = self.terms.lifting.sigma, self.terms.scale, self._matrix.shape[0]
        ranges = np.tile([[-1.0], [1.0]], len(sigma))
        level = (bound - 0.02 * (cutoff - bound)) / scale
        # With half the margin, a solve is exact for a matrix between the proved and the true one.
        if not self._is_definite(shifts, level, fraction=0.5):
            return ranges
        lowest = self._factor.solve(np.eye(size, 1))[:, 0]
        centres = np.clip(lowest[sigma] / lowest[0], -2, 2)
        gap = (cutoff / scale - level + EXPRESSION * abs(level)) * self.weight(shifts)
        # The switches nearest to their ends are the likeliest to be fixed.
        for block in blocks(np.argsort(-np.abs(centres), kind="stable")):
            forms = unit_vectors(sigma[block], size)
            forms[0] = -centres[block]
            solutions = self._factor.solve(forms)
            is_sure = self._errors(solutions, forms) <= self._margin / 4
            inverse = np.sum(forms * solutions, axis=0) + EXPRESSION * np.sum(
                np.abs(forms * solutions), axis=0
            )
            radius = np.sqrt(np.where(is_sure & (inverse > 0), inverse * gap, np.inf)) * (1 + 1e-9)
            ranges[:, block] = centres[block] - radius, centres[block] + radius
            if clock.expired or np.all(radius >= 1 + np.abs(centres[block])):
                break
        return ranges

    def weight(self, shifts: Floats) -> float:
        """The weight of the objective in `H`."""
        return float(np.append(1, shifts) @ self.weights)

    def _is_definite(self, shifts: Floats, bound: float, fraction: float = 1.0) -> bool:
        factors = np.array([1, *shifts, max(self._growth * shifts[-1], 1)])
        entries, level = factors @ self._entries, bound * self.weight(shifts)
        entries[self._diagonal] += self._margin * (
            self._nodal_shift - fraction * self._norm[:, 0] ** 2
        )
        entries[0] -= level + EXPRESSION * abs(level)
        self._matrix.data, timer = entries, Clock()
        count, self._cost = self._factor.count_positive(self._matrix), timer.cost
        return count == self.terms.lifting.num_variables


def nodal_form(terms: Terms, weight: float, multipliers: Floats) -> tuple[Sparse, Floats]:
    """The Lagrangian's matrix in the nodal variables, and the row sums of its error."""
    rows = terms.lifting.from_nodal
    values, error = terms.lagrangian(weight, multipliers, 2 * int(np.bincount(rows.indices).max()))
    matrix = rows.T @ terms.symmetric(values) @ rows
    sums = abs(rows).T @ (terms.symmetric(error) @ abs(rows).sum(axis=1))
    return sp.csr_array((matrix + matrix.T) / 2), sums


@np.errstate(all="ignore")
def valid_multipliers(terms: Terms, multipliers: Floats) -> Floats:
    """The multipliers, with all that would not be valid replaced by something that is."""
    valid = np.where(np.abs(multipliers) < 1e30, multipliers, 0.0)
    _, positive, cones, maxima, _ = np.split(valid, terms.ends)
    positive[:], maxima[:] = np.maximum(positive, 0), np.maximum(maxima, 0)
    cones, sizes = cones.reshape(-1, 3), np.diff(terms.groups)
    cones[:, ::2] = np.maximum(cones[:, ::2], 0)
    limit = np.sqrt(2 * cones[:, 0] * cones[:, 2]) * (1 - EXPRESSION)
    cones[:, 1] = np.clip(cones[:, 1], -limit, limit)
    sums = np.add.reduceat(maxima, terms.groups[:-1] - terms.groups[0])
    maxima /= np.repeat(np.maximum(sums * (1 + of_operations(sizes + 5)), 1), sizes)
    return valid


def directions(terms: Terms) -> Iterator[tuple[float, Floats]]:
    """The weight of the objective and the multipliers, for each shift. The first adds `σ² − 1`."""
    units: Multipliers = {"unit": 1 / UNIT}
    for weight, by_family in [(0.0, units), *terms.lifting.shift_directions()]:
        multipliers = weight * valid_multipliers(terms, terms.of_responses)
        for label, values in by_family.items():
            multipliers[terms.places[label]] = values
        yield weight, multipliers
