"""The projection on a simplex, for other compiled code."""

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats


@kernel(fastmath=True, error_model="numpy", inline="always")
def onto_simplex(values: Floats, least_level: float) -> None:
    """Subtract the level at which what stays positive adds up to one, by Michelot's method.

    With a least level of zero, the sum may also stay below one.
    """
    level, before = least_level, -1
    for _ in range(len(values) + 1):
        total, count = 0.0, 0
        for value in values:
            total, count = total + (value > level) * value, count + (value > level)
        if count == before or count == 0:
            break
        level, before = max((total - 1) / count, level), count
    for index in range(len(values)):
        values[index] = max(values[index] - level, 0.0)
