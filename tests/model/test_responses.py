"""Polynomials and responses, against dense sums and differences."""

import numpy as np
import pytest

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Box, Polynomials
from dolfinx_mcc.model.coarsening import coarsened
from tests.models import dense_rows, enumerate_limited, random_model, random_rows, with_responses


@pytest.mark.parametrize("seed", range(3))
def test_values_and_derivatives_are_those_of_the_terms(seed):
    rng = np.random.default_rng(seed)
    rows, (point, step), weights = random_rows(rng, 3), rng.normal(size=(2, 10)), rng.random(3)
    ahead, behind = point + 1e-5 * step, point - 1e-5 * step
    assert rows(point) == pytest.approx(dense_rows(rows, point[:6], point[6:]))
    assert rows.jacobian(point) @ step == pytest.approx((rows(ahead) - rows(behind)) / 2e-5)
    assert rows.gradient(weights, point) == pytest.approx(weights @ rows.jacobian(point))
    change = (rows.gradient(weights, ahead) - rows.gradient(weights, behind)) / 2e-5
    assert rows.hessian_action(weights, point, step) == pytest.approx(change, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_tangents_lie_below_on_their_box_and_close_in_with_its_square(seed):
    rng, losses = np.random.default_rng(seed), []
    rows, centre = random_rows(rng, 5), rng.normal(size=10)
    for radius in (1.0, 0.1, 0.01):
        lower, upper = centre - radius, centre + radius
        box = Box(lower[:6], upper[:6], lower[6:], upper[6:])
        below = rows.below(box, centre + radius / 3, np.zeros(5, bool), 0.0)
        corners = centre + radius * rng.choice([-1, 1, 0.3], (200, 10))
        gaps = np.array([rows(point) - below(point) for point in corners])
        assert below.degrees.max() == 1 and gaps.min() >= 0
        losses.append(gaps.max())
    assert losses[2] < losses[1] / 80 < losses[0] / 6400


def test_only_rows_that_agree_to_rounding_count_as_one():
    slopes = [1.0, 1 - 1e-16, 1 + 1e-10, 1.0, 1.0]
    rows = Polynomials.of(5, 2, (np.arange(5), [1, 1, 1, 2, 1], slopes), (4, 1e-30))
    assert [part.tolist() for part in rows.distinct()] == [[0, 2, 3, 4], [0, 0, 1, 2, 3]]


@pytest.mark.parametrize("seed", range(3))
def test_an_evaluation_has_the_worst_case_and_its_derivatives(seed):
    model = with_responses(random_model(seed), seed)
    for control, _, value, is_feasible in zip(*enumerate_limited(model), strict=True):
        found = Evaluation(model, control)
        assert found.value == pytest.approx(value) and found.is_feasible == is_feasible
    control, step = np.random.default_rng(seed).uniform(-1, 1, (2, 4))
    at, ahead, behind = (Evaluation(model, control + t * step) for t in (0, 1e-6, -1e-6))
    assert at.gradient @ step == pytest.approx((ahead.smooth_value - behind.smooth_value) / 2e-6)
    change = (ahead.gradient - behind.gradient) / 2e-6
    assert at.hessian_action(step) == pytest.approx(change, rel=1e-5, abs=1e-6)
    labels = np.array([0, 0, 1, 1])
    coarse = Evaluation(coarsened(model, labels), control[:2])
    assert coarse.responses == pytest.approx(Evaluation(model, control[labels]).responses)


def test_any_numbers_become_valid_weights():
    responses = with_responses(random_model(0), 0).responses
    for given in (np.zeros(7), np.full(7, np.nan), np.array([3, -1, 1e300, 2, 6, -5, 4.0])):
        weights = responses.valid_weights(given)
        assert np.all(weights >= 0) and weights[2:5].sum() == pytest.approx(1)
        assert weights[:2].sum() == pytest.approx(0.3 + 0.5 * weights[6])
