import numpy as np
import pytest
from scipy.optimize import linprog

import dolfinx_mcc as mcc
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.distributed.forest import Forest
from dolfinx_mcc.settings import Settings, changed
from tests.energy_cases import Structure
from tests.simple import Simple


@pytest.mark.parametrize("second", [[], [mcc.Casting((1, 0))], [mcc.Casting((-0.3, -1))]])
def test_the_least_cost_is_that_of_a_linear_program_or_below_it(second):
    rules = [mcc.Casting((0.3, 1)), *second]
    problem = Simple("triangle", 6).problem(partition=None, bounds=(0, 1), rules=rules)
    admissible = discretisation_of(problem).admissible
    for costs in np.random.default_rng(0).normal(size=(5, 72)):
        exact = linprog(costs, admissible.rows, admissible.row_upper, bounds=(0, 1)).fun
        assert costs[costs < 0].sum() < (least := Forest(admissible).least(costs)) < exact + 1e-9
        assert second or least == pytest.approx(exact)


@pytest.mark.parametrize("kind", ["compliance", "motion", "least volume"])
def test_both_sheets_see_a_casting(kind):
    s = Structure(kind, shape=(24, 12), void=1e-3)
    free, cast = (
        mcc.solve(s.problem(rules=rules), node_limit=1) for rules in ([], [mcc.Casting((0, 1))])
    )
    with changed(**vars(Settings()) | {"switched_off": ("semidefinite",), "work_limit": 1}):
        sheet = mcc.solve(s.problem(rules=[mcc.Casting((0, 1))]), node_limit=1).lower_bound
    assert (free.lower_bound + sheet) / 2 < cast.lower_bound < sheet + 1e-3 * abs(sheet)


def test_a_casting_may_leave_no_cell_free():
    s = Structure("least volume", shape=(12, 6), void=1e-3)
    (top := s.w.copy()).interpolate(lambda x: x[1] > x[1].max() - 1e-9)
    problem = s.problem(bounds=(top, 1), rules=[mcc.Casting((0, 1))])
    assert (result := mcc.solve(problem)).status == "optimal" and result.control.x.array.all()
