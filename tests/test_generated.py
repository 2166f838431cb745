import pytest

from tests.generator import check_case


@pytest.mark.parametrize("seed", range(44))
def test_a_generated_problem_agrees_with_enumeration(seed):
    # These have a resonance and a partial observation, or a free constant.
    expected = {"refused"} if seed in (7, 11, 12, 15, 23) else {"optimal", "infeasible"}
    assert check_case(seed) in expected
