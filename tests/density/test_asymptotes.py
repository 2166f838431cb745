import numpy as np
import pytest
from scipy.optimize import minimize

from dolfinx_mcc.density.asymptotes import Asymptotes


def iterated(functions, size, caps, steps=150):
    point, asymptotes = np.full(size, 0.5), Asymptotes(size)
    for _ in range(steps):
        point = asymptotes.step(point, *functions(point), 0.2, np.asarray(caps, float))
    return point


@pytest.mark.parametrize("seed", range(6))
def test_it_ends_where_slsqp_does_on_a_convex_problem(seed):
    generator = np.random.default_rng(seed)
    weights, rows = generator.uniform(0.1, 3, 12), generator.uniform(0, 1, (1 + seed % 3, 12))
    most, scale = 0.3 * rows.sum(axis=1), 10.0 ** generator.integers(-6, 6)

    def functions(x):
        values = np.append(scale * weights @ (1 / (x + 0.1)), rows @ x**2 - most)
        return values, np.vstack([-scale * weights / (x + 0.1) ** 2, 2 * rows * x])

    expected = minimize(
        lambda x: functions(x)[0][0] / scale,
        np.full(12, 0.3),
        method="SLSQP",
        bounds=[(0, 1)] * 12,
        constraints={"type": "ineq", "fun": lambda x: -functions(x)[0][1:]},
        tol=1e-12,
    )
    assert iterated(functions, 12, [1e4] * len(rows)) == pytest.approx(expected.x, abs=5e-3)


def test_a_limit_stays_exceeded_if_its_multiplier_is_capped():
    def functions(x):
        return np.array([x.sum(), 0.9 - x.mean()]), np.array([[1.0] * 4, [-0.25] * 4])

    assert iterated(functions, 4, [1e4]).mean() == pytest.approx(0.9, abs=1e-3)
    assert iterated(functions, 4, [0.5]).max() == 0
