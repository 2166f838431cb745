"""The augmented Lagrangian of the responses, compiled so that annealing can use it too."""

from typing import NamedTuple

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.backends.simplex_kernel import onto_simplex
from dolfinx_mcc.model import Floats, Ints


class Penalties(NamedTuple):
    """Some responses, without their rows.

    Attributes:
        starts: The first response of each maximum, and then the first limit.
        prices: The price of each maximum.
        sum_starts: With `sum_rows` and `sum_factors`, the responses to which each maximum is added.
        tolerance: The tolerance of each response.
        multipliers: One for each response. Those of a maximum add up to one.
        penalties: One for each response. Those of a maximum are equal.
    """

    starts: Ints
    prices: Floats
    sum_starts: Ints
    sum_rows: Ints
    sum_factors: Floats
    tolerance: Floats
    multipliers: Floats
    penalties: Floats


@kernel(fastmath=True, error_model="numpy")
def augmented(given: Penalties, values: Floats) -> tuple[float, float, float]:
    """What the responses add to the merit and to the objective, and the excess over their limits.

    Args:
        given: The responses.
        values: Three rows, of which the first has the polynomials' values. The magnitudes are
            added to it. The second gets the same with smoothed ones, and the third the next
            multipliers.
    """
    exact, smooth, updated = values[0], values[1], values[2]
    merit, cost, excess = 0.0, 0.0, -1e300
    for row in range(len(exact)):
        smooth[row] = exact[row]
    for index in range(len(given.prices)):
        first, last = given.starts[index], given.starts[index + 1]
        penalty, most = given.penalties[first], exact[first]
        for row in range(first, last):
            most = max(most, exact[row])
        for row in range(first, last):
            updated[row] = given.multipliers[row] + penalty * (smooth[row] - most)
        onto_simplex(updated[first:last], -1e300)
        envelope = most
        for row in range(first, last):
            envelope += updated[row] * (smooth[row] - most)
            envelope -= (updated[row] - given.multipliers[row]) ** 2 / (2 * penalty)
        merit, cost = merit + given.prices[index] * envelope, cost + given.prices[index] * most
        for entry in range(given.sum_starts[index], given.sum_starts[index + 1]):
            exact[given.sum_rows[entry]] += given.sum_factors[entry] * most
            smooth[given.sum_rows[entry]] += given.sum_factors[entry] * envelope
    for row in range(given.starts[-1], len(exact)):
        multiplier, penalty = given.multipliers[row], given.penalties[row]
        updated[row] = max(multiplier + penalty * smooth[row], 0.0)
        merit += (updated[row] - multiplier) * (updated[row] + multiplier) / (2 * penalty)
        excess = max(excess, exact[row] - given.tolerance[row])
    return merit, cost, excess
