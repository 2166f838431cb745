import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_mcc as mcc
from tests.plain import labels_of
from tests.simple import Simple, assert_solved


def left_of(simple, end):
    return mesh.locate_entities(simple.mesh, 1, lambda x: x[0] < end + 1e-9)


@pytest.mark.parametrize(
    ("changes", "levels", "fixed"),
    [
        ({}, (-1, 0, 1), 0),
        ({"outside": 1}, (-1, 0, 1), 1),
        ({"bounds": (0, 1), "outside": -2}, (0, 1), -2),
        ({"bounds": None, "levels": [-0.5, 0.75]}, (-0.5, 0.75), -0.5),
    ],
)
def test_the_optimum_in_a_region_is_that_of_enumeration(changes, levels, fixed):
    simple = Simple()
    problem = simple.problem(region=left_of(simple, 0.625), **changes)
    assert problem.partition.volumes == pytest.approx([0.25, 0.25, 0.125, 0.375])
    choices = [levels] * 3 + [[fixed]]
    found = simple.plain().enumerate(labels_of(problem.partition), choices, lambda: True)
    result = mcc.solve(problem, rel_gap=1e-6)
    assert_solved(result, min(value for value, _ in found))
    assert problem.partition.means(result.control)[-1] == pytest.approx(fixed)


def test_without_a_partition_each_cell_of_the_region_is_a_part():
    simple = Simple()
    assert simple.problem(region=[3, 4, 9], partition=None).partition.num_parts == 4
    whole = simple.problem(region=np.arange(24), partition=None).matrices()
    assert np.all(whole.control_upper - whole.control_lower == 2) and len(whole.control_lower) == 24


def test_each_component_has_its_own_value_outside():
    simple = Simple()
    w = fem.Function(fem.functionspace(simple.mesh, ("DG", 0, (2,))))
    F = ufl.replace(simple.F, {simple.w: w[0] + 2 * w[1]})
    found = simple.problem(F=F, w=w, region=left_of(simple, 0.25), outside=(1, 0)).matrices()
    assert found.control_lower.tolist() == [-1, -1, 1, 0]
    assert found.control_upper.tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"region": []}, "region has no cells"),
        ({"region": [24]}, "none of this rank's 24 cells"),
        ({"region": [-1]}, "none of this rank's 24 cells"),
        ({"region": 2}, "array of cell indices"),
        ({"region": np.ones(24, dtype=bool)}, "array of cell indices"),
        ({"outside": 1}, "give region too"),
        ({"region": [1], "outside": 0.5}, "not a level"),
        ({"region": [1], "outside": np.nan}, "outside must be finite"),
    ],
)
def test_a_bad_region_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Simple().problem(**changes)


@pytest.mark.parametrize("outside", [0, None])
def test_a_cell_that_bounds_fix_is_never_overridden_and_sets_no_other(outside):
    s = Simple(cells=6, parts=6)
    x = s.function(lambda x: x[0]).x.array
    given = {"partition": None, "bounds": (s.function(lambda x: 1.0 * (x[0] < 1 / 6)), 1)}
    with pytest.raises(ValueError, match="Add the cells that bounds fix to the region"):
        s.problem(**given, region=np.flatnonzero(x > 0.5), outside=outside)
    problem = s.problem(**given, region=np.flatnonzero((x > 0.5) | (x < 1 / 6)), outside=outside)
    assert mcc.read_at(mcc.solve(problem).control, [[0.1], [0.25], [0.4]]).tolist() == [1, 0, 0]
