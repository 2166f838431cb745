"""The compiled step of the interior-point method."""

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints


@kernel(fastmath=True)
def add_schur(
    conditions: tuple[Ints, Ints, Ints, Floats], primal: Floats, inverse: Floats, out: Floats
) -> None:
    """Add `tr(Aₖ·X·Aₗ·S⁻¹)` to the lower triangle.

    The conditions are given by where the terms of each start, their two rows and their factors.
    """
    starts, first, second, factors = conditions
    for k in range(len(starts) - 1):
        for own in range(starts[k], starts[k + 1]):
            x_a, x_b = primal[first[own]], primal[second[own]]
            s_a, s_b = inverse[first[own]], inverse[second[own]]
            for other in range(k + 1):
                total = 0.0
                for term in range(starts[other], starts[other + 1]):
                    c, d = first[term], second[term]
                    both = x_a[c] * s_b[d] + x_a[d] * s_b[c] + x_b[c] * s_a[d] + x_b[d] * s_a[c]
                    total += factors[term] * both
                out[k, other] += factors[own] * total / 4
