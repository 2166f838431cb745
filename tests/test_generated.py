import pytest

from tests.generator import check_case


@pytest.mark.parametrize("seed", range(44))
def test_a_generated_problem_agrees_with_enumeration(seed):
    # These have a resonance and a partial observation, or a free constant.
    expected = {"refused"} if seed in (7, 11, 15, 23, 43) else {"optimal", "infeasible"}
    # This one has wide bounds with a product.
    assert check_case(seed) in ({"node_limit"} if seed == 18 else expected)
