from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from dolfinx_mcc.model import Box
from dolfinx_mcc.model.arrays import rounding_matrix
from tests.models import random_model


def test_rounding_matrix_covers_the_error_of_a_product():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 40)) * 10.0 ** rng.integers(-8, 8, (30, 40))
    vector = rng.normal(size=40)
    sparse = sp.csr_array(matrix)
    exact = [
        sum(Fraction(a) * Fraction(b) for a, b in zip(row, vector, strict=True)) for row in matrix
    ]
    errors = np.array(
        [float(abs(Fraction(c) - e)) for c, e in zip(sparse @ vector, exact, strict=True)]
    )
    assert errors.max() > 0
    assert np.all(errors <= rounding_matrix(sparse) @ np.abs(vector))


def test_a_box_only_shrinks_and_ignores_nan():
    box = Box(-np.ones(3), np.ones(3), np.zeros(1), np.ones(1))
    tighter = box.with_states(slice(None), np.array([-2, 0, np.nan]), np.array([np.nan, 5, 0.5]))
    assert tighter.state_lower.tolist() == [-1, 0, -1]
    assert tighter.state_upper.tolist() == [1, 1, 0.5]
    assert box.state_lower.tolist() == [-1, -1, -1]


@pytest.mark.parametrize(
    ("control", "reason"),
    [
        ([2, 0, 0, 0], "bounds"),
        ([np.nan] * 4, "bounds"),
        ([0.5, 0, 0, 0], "integer"),
        ([1] * 4, "constraint"),
        ([1, -1, 1, -1], "budget"),
    ],
)
def test_a_violation_is_named(control, reason):
    admissible = random_model(1, constrained=True).admissible
    assert reason in admissible.violation(np.array(control, dtype=float))
    assert admissible.violation(np.zeros(4)) is None
