"""Ways to state a problem on which its parts could differ from the whole."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import common, cpp, fem, mesh
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from tests.plain import unit_mesh
from tests.simple import Simple, assert_solved


def bump(simple, height):
    return height * ufl.sin(np.pi * simple.x[0]) * ufl.sin(np.pi * simple.x[1])


def at_quadrature_points(simple, expression, degree):
    element = basix.ufl.quadrature_element(simple.mesh.basix_cell(), degree=degree)
    data = fem.Function(fem.functionspace(simple.mesh, element))
    data.interpolate(fem.Expression(expression, data.function_space.element.interpolation_points))
    return data


def tagged(simple, kind, dim, split):
    """A measure whose entities have the tag 1 left of the split, and 2 right of it."""
    topology = simple.mesh.topology
    topology.create_connectivity(dim, topology.dim)
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    right = mesh.compute_midpoints(simple.mesh, dim, entities)[:, 0] > split
    tags = mesh.meshtags(simple.mesh, dim, entities, (1 + right).astype(np.int32))
    return ufl.Measure(kind, simple.mesh, subdomain_data=tags)


def target_at_quadrature_points():
    s = Simple("triangle", 6, coefficient=10, source=50)
    s.J = 0.5 * (s.u - at_quadrature_points(s, bump(s, 2.5) * (1 + 0.3 * s.x[0]), 1)) ** 2 * dx
    return s


def source_at_quadrature_points():
    s = Simple("triangle", 4, coefficient=10, source=0)
    s.F -= at_quadrature_points(s, bump(s, 20), 1) * s.v * dx
    return s


def tensor_product_element():
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    element = basix.create_tp_element(family, basix.CellType.quadrilateral, 2, variant)
    element = basix.ufl.wrap_element(element)
    s = Simple("quadrilateral", 4, degree=element, coefficient=40, source=50)
    s.J = 0.5 * (s.u - bump(s, 1.5) * (1 + s.x[0])) ** 2 * dx
    return s


def borrowed_cell_tags():
    s = Simple(cells=12, coefficient=0, source=20)
    s.F += 20 * s.u * s.w * s.v * dx(2) - 30 * s.v * tagged(s, "dx", 1, 0.5)(1)
    s.J = 0.5 * (s.u - 2 * ufl.sin(np.pi * s.x[0])) ** 2 * dx
    return s


def borrowed_facet_tags():
    s = Simple("triangle", 4)
    s.bcs = []
    s.F += 5 * s.u * s.v * ufl.ds
    s.J += s.w * tagged(s, "ds", 1, 0.5)(1) + (s.u - 0.3) ** 2 * ufl.ds(2)
    return s


def tags_on_a_term_that_vanishes():
    s = Simple(cells=12)
    s.F += 0 * s.v * tagged(s, "dx", 1, 0.5)(1) + 20 * s.u * s.w * s.v * dx(2)
    return s


def overlapping_subdomains_with_different_rules():
    s = Simple(cells=12)
    halves, wave = tagged(s, "dx", 1, 0.5), ufl.sin(9 * s.x[0])
    s.F += wave * s.w * s.v * halves((1, 2)) + ufl.exp(s.x[0]) ** 2 * s.u * s.v * halves(2)
    s.F += s.u * s.w * s.v * halves(1, scheme="vertex", degree=1)
    return s


def listed_entities():
    s = Simple(cells=12)
    some = ufl.Measure("dx", s.mesh, subdomain_data=[(7, np.arange(5, dtype=np.int32))])
    s.F += 9 * s.u * s.w * s.v * some(7)
    return s


def a_rule_of_the_users_own():
    s = Simple(cells=12)
    rule = {"quadrature_points": np.array([[0.9]]), "quadrature_weights": np.array([1.0])}
    s.F += 9 * (s.u * s.w - 1) * s.v * dx(metadata=rule | {"quadrature_rule": "custom"})
    return s


def values_at_vertices():
    s = Simple(cells=12)
    ends = tagged(s, "dP", 0, 0.7)
    s.F -= 0.1 * s.v * ends(2)
    s.J += 0.1 * (s.u - 1) ** 2 * ends(1)
    return s


def permuted_dofs_of_an_equispaced_element():
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", "triangle", 3, lagrange_variant=variant)
    return Simple("triangle", 2, degree=element, coefficient=30)


def data_in_real_vector_and_mixed_spaces():
    s = Simple("triangle", 4)
    cell = s.mesh.basix_cell()
    pair = [basix.ufl.element("P", cell, 2), basix.ufl.element("RT", cell, 1)]
    number = fem.Function(fem.functionspace(s.mesh, basix.ufl.real_element(cell, ())))
    both = fem.Function(fem.functionspace(s.mesh, basix.ufl.mixed_element(pair)))
    number.x.array[:], both.x.array[:] = 4, 0.2 * np.sin(np.arange(both.x.array.size))
    field, flow = ufl.split(both)
    s.F += ((number + field) * s.u * s.w + inner(flow, grad(s.u))) * s.v * dx
    return s


def a_surface_in_space():
    flat = unit_mesh("triangle", 4)
    points = flat.geometry.x + np.outer(flat.geometry.x[:, 0] ** 2, [0, 0, 1])
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return Simple(domain=mesh.create_mesh(flat.comm, flat.geometry.dofmaps[0], geometry, points))


@pytest.mark.slow
@pytest.mark.parametrize(
    "state",
    [
        target_at_quadrature_points,
        source_at_quadrature_points,
        tensor_product_element,
        borrowed_cell_tags,
        borrowed_facet_tags,
        tags_on_a_term_that_vanishes,
        overlapping_subdomains_with_different_rules,
        listed_entities,
        a_rule_of_the_users_own,
        values_at_vertices,
        permuted_dofs_of_an_equispaced_element,
        data_in_real_vector_and_mixed_spaces,
        a_surface_in_space,
    ],
)
def test_solve_finds_the_optimum_of_the_users_own_forms(state):
    simple = state()
    problem = simple.problem(bounds=(0, 1), alpha=1e-4)
    result = mcc.solve(problem, rel_gap=1e-7)
    assert_solved(result, simple.optimum((0, 1), alpha=1e-4))
    assert mcc.verify(problem, result, samples=3)


def test_a_form_may_hold_several_sets_of_tags():
    simple, same = Simple(cells=12), Simple(cells=12)
    simple.F += 9 * simple.u * simple.w * simple.v * tagged(simple, "dx", 1, 0.25)(2)
    simple.F -= 5 * simple.v * tagged(simple, "dx", 1, 0.75)(2)
    product, source = (same.function(lambda x, a=a: 1.0 * (x[0] > a)) for a in (0.25, 0.75))
    same.F += (9 * product * same.u * same.w - 5 * source) * same.v * dx
    result = mcc.solve(simple.problem(), rel_gap=1e-7)
    assert_solved(result, same.optimum())
    assert mcc.verify(simple.problem(), result, samples=3)
    with pytest.raises(ValueError, match="subdomain 1 has no subdomain_data"):
        simple.problem(F=simple.F + simple.v * dx(1))


def test_the_index_map_of_later_dolfinx_versions_gives_the_same_model(monkeypatch):
    before, calls = Simple().problem().matrices().coupling, []

    def index_map(comm, size, ghosts, *, tag):
        calls.append(size)
        return SimpleNamespace(_cpp_object=cpp.common.IndexMap(comm, size, *ghosts, tag=tag))

    monkeypatch.setattr(common, "index_map", index_map, raising=False)
    assert not (Simple().problem().matrices().coupling != before).nnz and calls
