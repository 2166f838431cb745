"""The bound of the variable-thickness sheet, from rough solves.

Any fields give each energy an affine function below it. Any multipliers of the limits turn those
into one, whose least value within the control's bounds is a bound. Good fields are the states of
the best sheet, which the optimality criteria approach in a few steps. It keeps a casting, and
leaves out jumps, features, overhangs and all but the longest constraints.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from dolfinx_mcc.bounds.compliance.structure import ROUNDING
from dolfinx_mcc.density.control_terms import long_limits
from dolfinx_mcc.distributed.evaluator import ACCURACY, FormEvaluator, Server
from dolfinx_mcc.distributed.forest import Forest
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY, sum_by

# The least thickness, as a part of the most. A void could never fill again.
_THINNEST = 1e-4
# The largest multiplier of a limit, for functions of one size.
_MOST_MULTIPLIER = 1e4


class _Cuts(NamedTuple):
    """Functions `rest + 2s·load − s²·energy`, for fields that are multiplied by `s`.

    Each row has a value at the present control, and then the slopes. The first is `J` without its
    maxima. Their cases follow, and then the limits.
    """

    rest: Floats
    load: Floats
    energy: Floats

    def lagrangian(self, weights: Floats, size: float) -> Floats:
        """The weighted sum of the rows."""
        return (
            weights @ self.rest
            + 2 * size * (weights @ self.load)
            - size**2 * (weights @ self.energy)
        )


class Sheet:
    """For the leading rank.

    Attributes:
        applies: Whether the objective is made of energies that are bounded from below.
        control: The present mixture.
        bound: The best that is proved.
        hope: About how far further steps could raise that.
    """

    def __init__(self, evaluator: FormEvaluator, start: Floats) -> None:
        self._evaluator, admissible, limits = evaluator, evaluator.admissible, evaluator.limits
        self.control, self.bound, self.hope, self._bounds = start, -np.inf, np.inf, (-np.inf,) * 3
        self._soft = np.where(evaluator.stiffening > 0, admissible.lower, admissible.upper)
        self._span, self._forest = admissible.upper - admissible.lower, Forest(admissible)
        own = np.eye(len(evaluator.energies))[[0, *evaluator.cases]]
        picks = np.vstack([own, limits.sides])
        factors = picks @ np.nan_to_num(evaluator.energies)
        is_kept = np.all(factors >= 0, axis=1) & (
            picks @ np.isnan(evaluator.energies).any(axis=1) == 0
        )
        # A limit that is left out only weakens the bound.
        self.applies, self._count = bool(is_kept[: len(own)].all()), len(own)
        self._picks, self._factors = picks[is_kept], factors[is_kept]
        self._ends = limits.ends[is_kept[len(own) :]]
        self._rows = np.vstack([long_limits(admissible), evaluator.fines, -evaluator.fines])
        self._multipliers = np.ones(count := len(self._picks) + len(self._rows) - 1)
        # A fine `s²` is at least `λ·s − λ²/4`, so it is two limits whose multipliers have a cost.
        self._costs = (np.arange(1 + count) > count - 2 * len(evaluator.fines)) / 4

    def step(self) -> None:
        """Solve at the present control, prove what its fields allow, and move it."""
        cuts = self._cuts()
        values = cuts.rest[:, 0] + 2 * cuts.load[:, 0] - cuts.energy[:, 0]
        control, weights = self._moved(cuts, values)
        bound = self._best_bound(cuts, weights)
        # All further steps gain about as much as the last two.
        self._bounds = *self._bounds[1:], bound
        self.hope = min(abs(float(weights @ values) - bound), float(np.ptp(self._bounds)))
        self.control, self.bound = control, max(self.bound, bound)

    def _cuts(self) -> _Cuts:
        ask, control, rows, count = (
            self._evaluator.ask,
            self.control,
            self._rows.copy(),
            self._count,
        )
        loads, energies = (self._factors @ part for part in ask(Server.works, control))
        rest, reach = (
            self._picks @ ask(Server.rests, control),
            np.abs(control) + self._evaluator.admissible.span,
        )
        sizes = (
            np.abs(loads[:, 0]) + energies[:, 0] + np.abs(rest[:, 0]) + np.abs(rest[:, 1:]) @ reach
        )
        rest[:, 0] -= 4 * ROUNDING * sizes
        # The bound covers the designs that use a limit's tolerance.
        rest[count:, 0] -= self._ends + ACCURACY * (sizes[count:] + np.abs(self._ends))
        rows[:, 0] += np.sum(rows[:, 1:] * control, axis=1) - ROUNDING * np.abs(rows[:, 1:]) @ reach
        return _Cuts(
            np.vstack([rest, rows]), *(np.vstack([part, 0 * rows]) for part in (loads, energies))
        )

    def _sums(self, values: Floats) -> Floats:
        """For each case, the sum of some values over its maximum."""
        maximum = self._evaluator.maximum
        return sum_by(maximum, values[1 : self._count], 0)[maximum]

    def _valid(self, weights: Floats) -> Floats:
        """With one for `J`, and one in all for the cases of each maximum."""
        return np.concatenate(
            [[1], weights[1 : self._count] / self._sums(weights), weights[self._count :]]
        )

    def _moved(self, cuts: _Cuts, values: Floats) -> tuple[Floats, Floats]:
        """The next control and the weights, if a cell's energy went as one over its thickness."""
        signs, span, count = self._evaluator.stiffening, self._span, self._count
        now = np.maximum(signs * (self.control - self._soft), _THINNEST * span + TINY)
        prices = signs * (cuts.rest + 2 * cuts.load)[:, 1:] * now
        energies = np.maximum(signs * cuts.energy[:, 1:], 0) * now
        units = np.sum(np.abs(prices) + energies, axis=1) + TINY
        units[:count], ends = units[:count].max(), (_THINNEST * span / now, span / now)
        last = self._valid(np.append(1.0, self._multipliers)) / units
        full = np.where(span > 0, ends[1], 1.0)
        pools = self._forest.pools(last @ prices * full, last @ energies / full, signs)

        def growth(weights: Floats) -> Floats:
            price = np.bincount(pools, weights @ prices * full)
            energy = np.bincount(pools, weights @ energies / full)
            best = np.sqrt(np.divide(energy, price, out=np.ones(len(price)), where=price > 0))
            return np.where(span > 0, np.clip(best[pools] * full, *ends), 1.0)

        def dual(multipliers: Floats) -> tuple[float, Floats]:
            weights = self._valid(given := np.append(1.0, multipliers))
            factors = growth(weights / units)
            found = (values + prices @ (factors - 1) + energies @ (1 / factors - 1)) / units
            costs = self._costs * weights * units[0] / units**2
            value, slopes = weights @ (found - costs) - values[0] / units[0], found - 2 * costs
            slopes[1:count] = (found[1:count] - self._sums(weights * found)) / self._sums(given)
            return -float(value), -slopes[1:]

        if len(self._multipliers):
            limits = [(1 / _MOST_MULTIPLIER, 1.0)] * (count - 1)
            limits += [(0.0, _MOST_MULTIPLIER)] * (len(units) - count)
            options = {"ftol": 1e-10, "maxfun": 60}
            self._multipliers = minimize(
                dual, self._multipliers, jac=True, bounds=limits, options=options
            ).x
        weights = self._valid(np.append(1.0, self._multipliers)) * units[0] / units
        return self._soft + signs * np.minimum(now * growth(weights), span), weights

    def _best_bound(self, cuts: _Cuts, weights: Floats) -> float:
        """Over weights near some, and the size of the fields, which takes the first's place."""
        admissible = self._evaluator.admissible
        room = np.array([admissible.lower, admissible.upper]) - self.control

        def chosen(logarithms: Floats) -> tuple[Floats, float]:
            factors = np.exp(np.clip(logarithms, -20, 20))
            return self._valid(weights * factors), factors[0]

        def loss(logarithms: Floats) -> float:
            own, size = chosen(logarithms)
            function, cost = cuts.lagrangian(own, size), (1 + 8 * ROUNDING) * self._costs @ own**2
            least = function[1:] @ room[0] + self._forest.least(function[1:] * self._span)
            return float(cost - function[0] - least)

        start = np.zeros(len(weights))
        options: dict[str, object] = {"maxfev": 25 * len(start), "xatol": 3e-3, "fatol": np.inf}
        options["initial_simplex"] = np.vstack([start, -0.2 * np.eye(len(start))])
        best = minimize(loss, start, method="Nelder-Mead", options=options).x
        sizes = _Cuts(np.abs(cuts.rest), np.abs(cuts.load), -np.abs(cuts.energy)).lagrangian(
            *chosen(best)
        )
        return -loss(best) - ROUNDING * float(sizes[0] + sizes[1:] @ np.abs(room).max(axis=0))
