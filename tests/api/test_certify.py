import warnings
from pathlib import Path

import numpy as np
import pytest
from ufl import dx

import dolfinx_mcc as mcc
from tests.simple import Simple


@pytest.fixture(scope="module")
def s():
    return Simple(wave=20)


@pytest.fixture(scope="module")
def ranked(s):
    """All designs and their objectives, the best first."""
    every, plain = np.indices([3] * 4).reshape(4, -1).T - 1.0, s.plain()
    designs = [s.partition.function(values) for values in every]
    return sorted(((plain.objective(d.x.array), d) for d in designs), key=lambda pair: pair[0])


def test_the_optimum_is_certified_as_such(s, ranked):
    (value, design), problem = ranked[0], s.problem()
    result = mcc.certify(problem, design, rel_gap=1e-6)
    assert (result.status, result.better) == ("optimal", None) and mcc.verify(problem, result)
    assert result.lower_bound <= value == pytest.approx(result.upper_bound, rel=1e-12)


def test_a_poor_design_keeps_its_own_value_and_is_told_of_a_better_one(s, ranked, tmp_path):
    (value, design), problem = ranked[40], s.problem()
    mcc.certify(problem, design, rel_gap=1e-6).save(tmp_path / "result")
    result = mcc.load_result(tmp_path / "result", problem)
    assert result.status == "suboptimal" and "beaten by" in repr(result)
    assert np.array_equal(result.control.x.array, design.x.array)
    assert [record.upper_bound for record in result.history] == pytest.approx(
        [value] * len(result.history)
    )
    assert result.gap == pytest.approx(1 - ranked[0][0] / value, rel=1e-4)
    assert result.better.status == "optimal" and result.better.upper_bound == pytest.approx(
        ranked[0][0]
    )
    assert mcc.verify(problem, result) and mcc.verify(problem, result.better)


def test_the_gap_asked_for_is_that_of_the_given_design(s, ranked):
    value, design = ranked[3]
    true_gap = 1 - ranked[0][0] / value
    result = mcc.certify(s.problem(), design, rel_gap=1.05 * true_gap)
    assert result.status == "optimal" and true_gap <= result.gap <= 1.05 * true_gap
    assert mcc.certify(s.problem(), design, rel_gap=0.95 * true_gap).status == "suboptimal"


def test_the_time_goes_to_the_bound(caplog):
    problem = mcc.reference.inclusion(12, alpha=1e-2)
    with caplog.at_level("INFO", "dolfinx_mcc"):
        result = mcc.certify(problem, 1.0, node_limit=2)
    assert result.status == "node_limit" and 0 < result.lower_bound < result.better.upper_bound
    assert not any(name in caplog.text for name in ("annealing", "descent", "density"))


@pytest.mark.parametrize(
    ("values", "changes", "message"),
    [
        (
            [1, 1, 0, 0],
            lambda s: {"constraints": [mcc.Constraint(s.w * dx, upper=0.3)]},
            "constraint 0 has the value 0.5, which is 0.2 above its upper limit of 0.3",
        ),
        (
            [1, 1, 1, 1],
            lambda s: {
                "constraints": [
                    mcc.Constraint(s.w * dx, upper=2),
                    mcc.Constraint(s.u * dx, lower=0.45),
                ]
            },
            r"constraint 1 has the value 0.38\d*, which is 0.06\d* below its lower limit of 0.45",
        ),
        ([1, 0, 1, 0], lambda s: {"tv_budget": 2}, "exceeds the budget 2: it is 3"),
        ([0, 1, 0, 0], lambda s: {"min_feature": 0.6}, "breaks min_feature"),
        (
            [0, 0.7, 0, 0.1],
            lambda s: {},
            "grey, between the levels: 2 of its values are off, by up to 0.3",
        ),
        ([0, 3, 0, 0], lambda s: {}, "outside its bounds: 1 of its values are off, by up to 2"),
    ],
)
def test_a_design_that_breaks_a_limit_is_refused_or_on_request_rounded(s, values, changes, message):
    problem, design = s.problem(**changes(s)), s.partition.function(values)
    with pytest.raises(ValueError, match=f"{message}.*round=True"):
        mcc.certify(problem, design)
    result = mcc.certify(problem, design, round=True, node_limit=1)
    assert mcc.verify(problem, result, samples=0)


def test_rounding_takes_the_nearest_levels_and_noise_needs_none(s):
    problem = s.problem()
    for values, rounds in (
        ([-0.6, 0.7, 0.4, 0.1], True),
        ([-1 - 1e-12, 1 - 1e-12, 1e-13, 0], False),
    ):
        result = mcc.certify(problem, s.partition.function(values), round=rounds, node_limit=0)
        assert s.partition.means(result.control) == pytest.approx([-1, 1, 0, 0], abs=1e-14)


@pytest.mark.parametrize(
    ("changes", "value", "message"),
    [
        ({"levels": [1, 2, 1e9], "bounds": None}, 1.4, "grey"),
        ({"levels": [1e9, 1e9 + 1], "bounds": None}, 1e9 + 0.4, "grey"),
        ({"bounds": (1, 1e9), "integer": False}, 0.5, "outside its bounds"),
    ],
)
def test_a_distant_level_makes_no_grey_value_pass_for_noise(s, changes, value, message):
    with pytest.raises(ValueError, match=message):
        mcc.certify(s.problem(**changes), value, node_limit=0)


@pytest.mark.parametrize("rounds", [False, True])
@pytest.mark.parametrize("values", [[25, 229, 229, 25], 1 - np.uint8([0, 255, 255, 0]), [255] * 4])
def test_the_values_of_an_image_are_not_clipped(s, values, rounds):
    with pytest.raises(ValueError, match="far outside the control's 0 to 1") as refusal:
        mcc.certify(s.problem(bounds=(0, 1)), s.partition.function(values), round=rounds)
    assert "round=True" not in str(refusal.value)


def test_the_result_says_what_rounding_cost(s, tmp_path):
    F = ((1e-6 + s.w**3) * s.u.dx(0) * s.v.dx(0) - s.v) * dx
    problem = s.problem(F=F, J=s.u * dx, bounds=(0, 1), alpha=0)
    with pytest.warns(UserWarning, match="Rounding has raised the design's objective from 1.29"):
        result = mcc.certify(problem, 0.4, round=True, node_limit=0)
    assert result.unrounded_objective == pytest.approx(result.upper_bound * 1e-6 / 0.064001)
    result.save(tmp_path / "result")
    assert "rounded from 1.29" in repr(mcc.load_result(tmp_path / "result", problem))
    with warnings.catch_warnings(action="error"):
        assert mcc.certify(problem, 0.9, round=True, node_limit=0).unrounded_objective > 0
        assert mcc.certify(problem, 1.0, round=True, node_limit=0).unrounded_objective is None


def test_a_design_must_be_a_function_on_the_parts(s):
    with pytest.raises(ValueError, match="not constant on the parts"):
        mcc.certify(s.problem(), s.function(lambda x: 1.0 * (x[0] < 0.1)))
    with pytest.raises(TypeError, match="read_design"):
        mcc.certify(s.problem(), np.zeros(24))


def test_a_stored_certificate_of_a_beaten_design_opens():
    problem = Simple(wave=20).problem(min_feature=0.6)
    stored = mcc.load_result(Path(__file__).parents[1] / "data" / "result-3-certified.mcc", problem)
    assert stored.status == "suboptimal" and mcc.verify(problem, stored)
    assert stored.better.upper_bound == pytest.approx(mcc.solve(problem).upper_bound, rel=1e-4)
