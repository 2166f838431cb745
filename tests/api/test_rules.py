from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_mcc as mcc
from benchmarks.standard import beam, plates
from benchmarks.structures import cantilever, cantilever_3d
from dolfinx_mcc.api.problem import discretisation_of
from tests import manufacture
from tests.meshes import ring
from tests.simple import Simple, assert_solved

CENTRE = (0.5, 0.5)


def square(cell="quadrilateral", cells=(4, 3), **changes):
    s = Simple(cell, cells, coefficient=100, source=20, wave=30)
    s.target.interpolate(lambda x: np.sin(7 * x[0] * x[1]))
    return s, s.problem(**{"partition": None, "bounds": (0, 1), "alpha": 0} | changes)


@pytest.mark.parametrize(
    "rules",
    [
        [mcc.Mirror((1, 0), CENTRE)],
        [mcc.Rotation(2, CENTRE)],
        [mcc.Extrusion((0, 1))],
        [mcc.Casting((0, -1))],
        [mcc.Overhang((1, 0)), mcc.Mirror((0, 1), CENTRE)],
    ],
    ids=repr,
)
def test_the_optimum_is_the_best_design_that_keeps_the_rules(rules):
    s, problem = square(rules=rules)
    every = (np.arange(2**12)[:, None] >> np.arange(12)) % 2
    optimum = min(map(s.plain(0).objective, every[manufacture.keep(s.mesh, rules, every)]))
    assert_solved(result := mcc.solve(problem, rel_gap=1e-7), optimum)
    assert mcc.verify(problem, result, samples=5)
    assert mcc.solve(square()[1]).upper_bound < optimum


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", [mcc.Casting, mcc.Overhang])
def test_designs_on_an_unstructured_mesh_keep_a_direction(kind, dim):
    s, rules = Simple(domain=ring(MPI.COMM_SELF, dim).mesh), [kind((1.0, 0.3, 0.2)[:dim])]
    s.target.interpolate(lambda x: x[0] + x[1])
    problem = s.problem(partition=None, bounds=(0, 1), alpha=0, rules=rules)
    design = mcc.solve(problem, node_limit=1).control.x.array
    assert 0.05 < design.mean() < 0.95 and manufacture.keep(s.mesh, rules, design)


@pytest.mark.parametrize("kind", [mcc.Casting, mcc.Overhang])
def test_a_link_has_its_adjoint(kind):
    rules = [kind((0.2, 1)), mcc.Rotation(2, CENTRE)]
    (rule,) = discretisation_of(square("triangle", (5, 6), rules=rules)[1]).admissible.precedences
    densities, step, *rows = np.random.default_rng(0).uniform(size=(4, rule.parts.max() + 1))
    change = (rule.link(densities + 1e-6 * step)[0] - rule.link(densities - 1e-6 * step)[0]) / 2e-6
    assert np.allclose(rule.link(densities)[1](np.array(rows)) @ step, np.array(rows) @ change)


@pytest.mark.slow
def test_a_casting_gets_a_whole_design_and_a_higher_bound(change):
    change(work_limit=3)
    free, cast = (cantilever_3d(8, rules=rules) for rules in ([], [mcc.Casting((0, 0, 1))]))
    free, cast = (mcc.solve(problem, node_limit=1) for problem in (free, cast))
    assert cast.lower_bound > max(free.upper_bound, 1.15 * free.lower_bound) and cast.gap < 0.2
    # The best taper has about 177. A design that loses its load has over 1e4.
    assert mcc.solve(cantilever(0, rows=24, rules=[mcc.Casting((1, 0))])).upper_bound < 185


def test_what_is_fixed_is_borne_or_else_impossible():
    s, _ = square()
    low, high = s.w.copy(), s.w.copy()
    low.interpolate(lambda x: (x[1] > 0.7) & (x[0] < 0.25))
    high.interpolate(lambda x: (x[1] > 0.3) | (x[0] > 0.25))
    given = {"partition": None, "rules": [mcc.Casting((0, 1))]}
    problem = s.problem(bounds=(low, 1), **given)
    assert mcc.solve(problem).control.x.array[manufacture.middles(s.mesh)[:, 0] < 0.25].all()
    with pytest.raises(ValueError, match=r"breaks Casting.*\(0.125, 0.833333\)"):
        mcc.certify(problem, low)
    assert mcc.certify(problem, low, round=True, node_limit=0).control.x.array.sum() == 3
    assert mcc.solve(s.problem(bounds=(low, high), **given)).status == "infeasible"
    given["rules"] = [mcc.Overhang((0, 1))]
    assert mcc.solve(s.problem(bounds=(low, high), **given)).status == "optimal"


def test_an_overhang_leans_across_a_periodic_boundary():
    s, _ = square()
    given = {"partition": None, "bounds": (0, 1), "bcs": [], "rules": [mcc.Overhang((0, 1))]}
    given["F"] = s.F + s.u * s.v * ufl.dx
    picture = np.array([[0, 0, 0, 0], [0, 0, 0, 1], [1, 0, 0, 0]])
    problem = s.problem(periodic=[(1, 0)], **given)
    design = mcc.read_design(problem, picture)
    assert mcc.certify(problem, design, node_limit=0).control
    with pytest.raises(ValueError, match="breaks Overhang"):
        mcc.certify(s.problem(**given), design)
    with pytest.raises(ValueError, match="does not repeat"):
        s.problem(periodic=[(0, 1)], **given)


def test_rules_apply_to_a_region_as_if_the_mesh_ended_there():
    s, _ = square()
    region = mesh.locate_entities(s.mesh, 2, lambda x: (x[0] > 0.2) & (x[1] > 0.3))
    rules = [mcc.Casting((0, 1)), mcc.Mirror((1, 0), (0.625, 0))]
    problem = s.problem(partition=None, bounds=(0, 1), region=region, rules=rules)
    design = mcc.read_design(problem, np.array([[0, 0, 1, 0], [0, 1, 1, 1], [0, 0, 0, 0]]))
    assert mcc.certify(problem, design, node_limit=0).control.x.array.sum() == 4


@pytest.mark.parametrize("rule", [mcc.Mirror((1, 0), CENTRE), mcc.Casting((1, 0))], ids=repr)
def test_verify_files_and_certificates_know_a_rule(rule, tmp_path):
    (_, free), (_, ruled) = square(), square(rules=[rule])
    result = mcc.solve(ruled, certificate=tmp_path / "proof.npz")
    assert mcc.verify(ruled, result, samples=0).checked_bound > 0.5 * result.lower_bound
    result.save(tmp_path / "result")
    assert mcc.load_result(tmp_path / "result", ruled).lower_bound == result.lower_bound
    with pytest.raises(ValueError, match="another problem"):
        mcc.load_result(tmp_path / "result", free)
    other = mcc.solve(free)
    assert "another problem" in str(mcc.verify(free, other, certificate=tmp_path / "proof.npz"))
    design = result.control
    design.x.array[:] = other.control.x.array
    assert f"breaks {rule!r}" in mcc.verify(ruled, result, samples=0).failures[0]


@pytest.mark.parametrize(
    ("cell", "rule", "changes", "message"),
    [
        ("triangle", mcc.Mirror((1, 0), CENTRE), {}, "lacks the symmetry.*A symmetric mesh"),
        ("quadrilateral", mcc.Mirror((1, 0), (0.25, 0)), {}, "6 of its cells have no image"),
        ("quadrilateral", mcc.Rotation(4, CENTRE), {}, "lacks the symmetry Rotation"),
        ("quadrilateral", mcc.Rotation(2, CENTRE, axis=(1, 0, 0)), {}, "needs a mesh in 3D"),
        ("quadrilateral", mcc.Extrusion((1, 1)), {}, "do not stand in columns"),
        ("quadrilateral", mcc.Casting((0, 0)), {}, "must not be zero"),
        ("quadrilateral", mcc.Casting((0, 0, 1)), {}, "must be 2 finite numbers"),
        ("quadrilateral", mcc.Casting((0, 1)), {"integer": False}, "needs levels"),
        ("quadrilateral", mcc.Overhang((0, 1)), {"bounds": (0, 2)}, "two levels"),
    ],
)
def test_bad_input_is_named(cell, rule, changes, message):
    with pytest.raises(ValueError, match=message):
        square(cell, rules=[rule], **changes)


@pytest.mark.slow
def test_a_fixed_ring_in_a_soft_void_does_not_cost_the_semidefinite_bound(change):
    change(work_limit=4)
    problem = plates.lug(4e-3, rules=[mcc.Mirror((0, 1), (0, 0))])
    bound = mcc.SemidefiniteRelaxation(problem).solve().lower_bound
    change(switched_off=("semidefinite",))
    sheet = mcc.solve(problem, node_limit=1)
    assert 1.02 * sheet.lower_bound < bound < sheet.upper_bound


@pytest.mark.extended
def test_a_printed_beam_whose_holes_cannot_have_roofs_is_still_whole(change):
    change(work_limit=12)
    # A casting has 583, and a beam in pieces has thousands.
    assert mcc.solve(beam(rules=[mcc.Overhang((0, 1))], min_feature=3)).upper_bound < 650
