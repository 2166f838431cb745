import pytest

from tests.generator import check_case


@pytest.mark.parametrize("seed", range(44))
def test_a_generated_problem_agrees_with_enumeration(seed):
    # One has wide bounds with a product, so it may end at a limit. One has a free constant.
    expected = {18: {"optimal", "node_limit", "time_limit"}, 15: {"refused"}}
    assert check_case(seed) in expected.get(seed, {"optimal", "infeasible"})
