from dataclasses import replace

import numpy as np
import pytest
from ufl import dx

import dolfinx_mcc as mcc
from tests.simple import Simple


@pytest.fixture(scope="module")
def solved():
    simple = Simple("triangle", 6, 6, wave=9)
    problem = simple.problem(constraints=[mcc.Constraint(simple.w * dx, lower=-0.5)])
    return simple, problem, mcc.solve(problem)


def test_a_true_result_passes(solved):
    _, problem, result = solved
    check = mcc.verify(problem, result)
    assert check and check.failures == () and check.num_samples > 10
    assert check.upper_bound == pytest.approx(result.upper_bound, rel=1e-10)
    assert check.best_sample >= result.lower_bound


@pytest.mark.parametrize(
    ("forge", "message"),
    [
        (lambda s, r: {"upper_bound": 0.999 * r.upper_bound}, "objective is"),
        (lambda s, r: {"state": s.target}, "does not solve"),
        (lambda s, r: {"control": s.partition.function(np.full(6, 0.5))}, "not integer"),
        (lambda s, r: {"control": s.partition.function(np.full(6, -1))}, "violates constraint 0"),
        (lambda s, r: {"control": s.function(lambda x: x[0])}, "not constant on the parts"),
        (lambda s, r: {"control": None, "lower_bound": np.inf}, "below the lower bound"),
    ],
)
def test_a_forged_result_is_refuted(solved, forge, message):
    simple, problem, result = solved
    check = mcc.verify(problem, replace(result, **forge(simple, result)))
    assert not check and message in " ".join(check.failures)


def test_a_poor_design_that_claims_to_be_optimal_is_refuted_by_a_sample(solved):
    _, problem, _ = solved
    poor = mcc.solve(problem, time_limit=0, start=1)
    (failure,) = mcc.verify(problem, replace(poor, lower_bound=poor.upper_bound)).failures
    assert "below the lower bound" in failure


def test_a_status_that_the_gap_does_not_bear_out_is_refuted(solved, tmp_path):
    _, problem, result = solved
    result.save(tmp_path / "result")
    for honest in (result, mcc.load_result(tmp_path / "result", problem)):
        wider = replace(honest, lower_bound=honest.upper_bound * (1 - 2e-4))
        (failure,) = mcc.verify(problem, wider, samples=0).failures
        assert failure == "The status is 'optimal', but the gap is 0.0002, where 0.0001 was asked."
        assert mcc.verify(problem, replace(wider, status="time_limit"), samples=0)
    assert not mcc.verify(problem, replace(result, status="infeasible"), samples=0)
    assert not mcc.verify(problem, replace(result, control=None), samples=0)
    loose = mcc.solve(problem, abs_gap=1.0)
    assert loose.gap > 1e-4 and mcc.verify(problem, loose, samples=0)
