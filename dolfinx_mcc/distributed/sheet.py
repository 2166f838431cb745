"""The bound of the variable-thickness sheet, from rough solves.

Any fields give each energy an affine function below it. Any multipliers of the limits turn those
into one, whose least value within the control's bounds is a bound. Good fields are the states of
the best sheet, which the optimality criteria approach in a few steps. Jumps and features are left
out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from dolfinx_mcc.bounds.compliance.structure import ROUNDING
from dolfinx_mcc.density.control_terms import long_rows
from dolfinx_mcc.distributed.evaluator import ACCURACY, FormEvaluator, Server
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY

# The least thickness, as a part of the most. A void could never fill again.
_THINNEST = 1e-4
# The largest multiplier of a limit, for functions of one size.
_MOST_MULTIPLIER = 1e4


@dataclass(frozen=True, eq=False)
class _Cuts:
    """The objective and then the limits, as `rest + 2s·load − s²·energy` for fields times `s`.

    Each row has a value at the present control, and then the slopes.
    """

    rest: Floats
    load: Floats
    energy: Floats

    def at(self, multipliers: Floats) -> Floats:
        """The three parts of the Lagrangian."""
        weights = np.append(1.0, multipliers)
        return np.array([weights @ part for part in (self.rest, self.load, self.energy)])


class Sheet:
    """For the leading rank.

    Attributes:
        applies: Whether the objective is an energy, or some limit is one that it presses on.
        control: The present mixture.
        bound: The best that is proved.
        hope: About how far further steps could raise that.
    """

    def __init__(self, evaluator: FormEvaluator, start: Floats) -> None:
        self._evaluator, admissible, factors = evaluator, evaluator.admissible, evaluator.energies
        self.control, self.bound, self.hope = start, -np.inf, np.inf
        self._bounds = (-np.inf,) * 3
        self._soft = np.where(evaluator.stiffening > 0, admissible.lower, admissible.upper)
        # Only what is bounded from below can serve. A limit that is left out weakens the bound.
        self._factors, is_unknown = np.nan_to_num(factors), np.isnan(factors).any(axis=1)
        is_kept = np.all(evaluator.limits.sides @ self._factors >= 0, axis=1)
        is_kept &= np.abs(evaluator.limits.sides) @ is_unknown == 0
        self._sides, self._limits = evaluator.limits.sides[is_kept], evaluator.limits.ends[is_kept]
        in_objective = ~evaluator.limits.sides.any(axis=0)
        self.applies = bool(np.all(factors[in_objective] >= 0))
        rows = long_rows(admissible)
        ends = np.append(admissible.row_upper[rows], -admissible.row_lower[rows])
        ends += np.tile(admissible.row_slack[rows], 2)
        dense = admissible.rows[rows].toarray()
        self._rows = np.column_stack([-ends, np.vstack([dense, -dense])])[np.isfinite(ends)]
        self._multipliers = np.ones(len(self._limits) + len(self._rows))

    def step(self) -> None:
        """Solve at the present control, prove what its fields allow, and move it."""
        cuts, admissible = self._cuts(), self._evaluator.admissible
        room = np.array([admissible.lower, admissible.upper]) - self.control
        values = cuts.rest[:, 0] + 2 * cuts.load[:, 0] - cuts.energy[:, 0]
        control, multipliers = self._moved(cuts, values)
        bound = self._best_bound(cuts, multipliers, room)
        of_mixture = values[0] + multipliers @ values[1:]
        # All further steps gain about as much as the last two.
        self._bounds = *self._bounds[1:], bound
        self.hope = min(abs(of_mixture - bound), float(np.ptp(self._bounds)))
        self.control, self.bound = control, max(self.bound, bound)

    def _cuts(self) -> _Cuts:
        evaluator, control, rows = self._evaluator, self.control, self._rows.copy()
        (loads, energies), rests = (
            evaluator.ask(Server.works, control),
            evaluator.ask(Server.rests, control),
        )
        values = rests[:, 0] + self._factors @ (2 * loads[:, 0] - energies[:, 0])
        weights = evaluator.weights(values)
        mix, reach = np.vstack([weights, self._sides]), np.abs(control) + evaluator.admissible.span
        rest, factors = mix @ rests, mix @ self._factors
        sizes = np.abs(mix) @ (np.abs(values) + np.abs(rests[:, 0]) + np.abs(rests[:, 1:]) @ reach)
        # The bound covers the designs that use a limit's tolerance.
        rest[1:, 0] -= self._limits + ACCURACY * (sizes[1:] + np.abs(self._limits))
        rest[:, 0] -= 4 * ROUNDING * sizes
        rows[:, 0] += np.sum(rows[:, 1:] * control, axis=1) - ROUNDING * np.abs(rows[:, 1:]) @ reach
        factors = np.pad(factors, ((0, len(rows)), (0, 0)))
        return _Cuts(np.vstack([rest, rows]), factors @ loads, factors @ energies)

    def _moved(self, cuts: _Cuts, values: Floats) -> tuple[Floats, Floats]:
        """The next control and multipliers, if a cell's energy went as one over its thickness."""
        signs, span = self._evaluator.stiffening, self._evaluator.admissible.span
        now = np.maximum(signs * (self.control - self._soft), _THINNEST * span + TINY)
        prices = signs * (cuts.rest + 2 * cuts.load)[:, 1:] * now
        energies = np.maximum(signs * cuts.energy[:, 1:], 0) * now
        units = np.sum(np.abs(prices) + energies, axis=1) + TINY
        ends = _THINNEST * span / now, span / now

        def growth(weights: Floats) -> Floats:
            price, energy = weights @ prices, weights @ energies
            best = np.sqrt(np.divide(energy, price, out=np.full(len(now), np.inf), where=price > 0))
            return np.where(span > 0, np.clip(best, *ends), 1.0)

        def dual(scaled: Floats) -> tuple[float, Floats]:
            factors = growth(weights := np.append(1.0, scaled) / units)
            found = values + prices @ (factors - 1) + energies @ (1 / factors - 1)
            return float(weights[0] * values[0] - weights @ found), -found[1:] / units[1:]

        if count := len(self._multipliers):
            limits, options = [(0, _MOST_MULTIPLIER)] * count, {"ftol": 1e-10, "maxfun": 60}
            self._multipliers = minimize(
                dual, self._multipliers, jac=True, bounds=limits, options=options
            ).x
        weights = np.append(1.0, self._multipliers) / units
        thickness = np.minimum(now * growth(weights), span)
        return self._soft + signs * thickness, weights[1:] / weights[0]

    @staticmethod
    def _best_bound(cuts: _Cuts, multipliers: Floats, room: Floats) -> float:
        """Over the size of the fields and multipliers near some, for steps between two ends."""

        def lagrangian(logarithms: Floats, parts: _Cuts) -> Floats:
            size, *factors = np.exp(np.clip(logarithms, -20, 20))
            return np.array([1, 2 * size, -(size**2)])[:, None] * parts.at(multipliers * factors)

        def least(function: Floats) -> float:
            return float(function[0] + np.sum(np.minimum(*(room * function[1:]))))

        start = np.zeros(1 + len(multipliers))
        options: dict[str, object] = {
            "initial_simplex": np.vstack([start, -0.2 * np.eye(len(start))])
        }
        options |= {"maxfev": 25 * len(start), "xatol": 3e-3, "fatol": np.inf}
        best = minimize(
            lambda x: -least(lagrangian(x, cuts).sum(axis=0)),
            start,
            method="Nelder-Mead",
            options=options,
        ).x
        sizes = np.abs(
            lagrangian(best, _Cuts(*map(np.abs, (cuts.rest, cuts.load, cuts.energy))))
        ).sum(axis=0)
        margin = ROUNDING * (sizes[0] + sizes[1:] @ np.abs(room).max(axis=0))
        return least(lagrangian(best, cuts).sum(axis=0)) - float(margin)
