from functools import partial
from itertools import combinations

import numpy as np
import pytest

from tests.general_cases import general_case
from tests.generator import (
    check_as_if_large,
    check_case,
    check_condensed,
    check_energy,
    check_featured,
    check_mixed,
    check_ruled,
    semidefinite_bound,
)
from tests.limited_cases import limited_case
from tests.mixed_cases import CHANCES, RIVALS, features_of
from tests.modal_cases import check_modal
from tests.scalar_cases import random_case

WIDE_WITH_A_PRODUCT = 18

# One displacement is so large in a void that the operator looks singular in its units.
DRIFTING_FIELD = pytest.param(267, marks=pytest.mark.extended)


def seeds(number, quick):
    """CI runs the quick ones."""
    return [
        pytest.param(seed, marks=pytest.mark.slow if seed in quick else pytest.mark.extended)
        for seed in range(number)
    ]


@pytest.mark.parametrize("seed", seeds(44, quick=(2, 24)))
def test_a_generated_problem_agrees_with_enumeration(seed):
    if seed == WIDE_WITH_A_PRODUCT:
        assert check_case(seed) in {"optimal", "node_limit", "time_limit"}
    else:
        assert check_case(seed, work_limit=np.inf) in {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", seeds(12, quick=(2, 3)))
def test_each_kind_of_physics_and_control_agrees_with_enumeration(seed):
    assert check_case(seed, general_case, work_limit=np.inf) in {"optimal", "infeasible"}


@pytest.mark.parametrize(
    "seed", [*seeds(4, quick=(3,)), pytest.param(20, marks=pytest.mark.extended)]
)
def test_objectives_that_are_not_convex_agree_with_enumeration(seed):
    assert check_case(seed, partial(general_case, indefinite=True)) in {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", seeds(8, quick=(0, 5)))
def test_the_methods_for_large_problems_agree_with_enumeration(seed):
    assert check_as_if_large(seed) in {"optimal", "infeasible"}


@pytest.mark.parametrize(
    "seed", [*seeds(5, quick=(3,)), pytest.param(32, marks=pytest.mark.extended)]
)
def test_condensed_problems_and_self_weights_agree_with_enumeration(seed):
    assert check_condensed(seed) in {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", [*seeds(11, quick=(2,)), DRIFTING_FIELD])
def test_limits_on_the_state_and_worst_cases_agree_with_enumeration(seed):
    assert check_case(seed, limited_case) in {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", seeds(9, quick=(0,)))
def test_a_smallest_feature_agrees_with_enumeration(seed):
    assert check_featured(seed) in {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", seeds(20, quick=(2, 13)))
def test_mixed_rules_of_manufacture_agree_with_enumeration(seed):
    assert check_ruled(seed) in {"optimal", "infeasible", "precision_limit"}


@pytest.mark.parametrize("seed", seeds(21, quick=(0, 3, 5)))
def test_eigenvalues_agree_with_enumeration(seed):
    assert check_modal(seed) in {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", seeds(6, quick=(1,)))
def test_mixed_features_agree_with_enumeration(seed):
    assert check_mixed(seed) in {"optimal", "infeasible"}


@pytest.mark.filterwarnings("ignore:Only a crude")
@pytest.mark.parametrize("seed", seeds(42, quick=(9, 14, 19, 22)))
def test_energies_and_squares_have_a_finite_bound_and_agree_with_enumeration(seed):
    assert check_energy(seed) in {"optimal", "infeasible", "precision_limit"}


def test_three_hundred_mixed_seeds_have_every_pair_of_features_that_can_meet():
    met = {pair for seed in range(300) for pair in combinations(sorted(features_of(seed)), 2)}
    assert set(combinations(sorted(CHANCES), 2)) - met == set(RIVALS)


@pytest.mark.extended
def test_a_leaf_gets_a_sharp_bound_in_any_units():
    assert check_condensed(2033) == "optimal"


@pytest.mark.extended
def test_an_ill_conditioned_optimum_has_dolfinxs_value():
    assert check_case(29, partial(general_case, indefinite=True)) in {"optimal", "precision_limit"}


@pytest.mark.extended
def test_the_semidefinite_bound_alone_comes_near_most_discrete_optima():
    cases = [random_case(seed) for seed in range(15)] + [general_case(seed) for seed in range(12)]
    cases = [case for case in cases if case.is_complete and case.optimum < np.inf]
    gaps = [(c.optimum - semidefinite_bound(c).lower_bound) / abs(c.optimum) for c in cases]
    assert np.all(np.isfinite(gaps)) and np.median(gaps) < 0.02
