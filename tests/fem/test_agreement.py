"""The comparison with plain assembly must catch a wrong split by itself, and pass a right one."""

from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_mcc as mcc
from dolfinx_mcc.fem.assembling import integrals, products
from dolfinx_mcc.fem.assembling.assembler import Assembler
from dolfinx_mcc.fem.assembling.functionals import Functional
from tests.fem import test_splitting as splitting
from tests.simple import Simple


@pytest.mark.parametrize(
    ("state", "form"),
    [(splitting.target_at_quadrature_points, "J"), (splitting.source_at_quadrature_points, "F")],
)
def test_parts_that_lose_the_rule_of_quadrature_data_are_caught(state, form, monkeypatch):
    monkeypatch.setattr(integrals, "extract_elements", lambda _: ())
    with pytest.raises(ValueError, match=f"does not reproduce {form}"):
        state().problem()


def test_a_broken_space_with_another_order_of_dofs_is_caught(monkeypatch):
    monkeypatch.setattr(products, "broken", lambda space: fem.functionspace(space.mesh, ("DG", 2)))
    with pytest.raises(ValueError, match="does not reproduce F: its product term"):
        splitting.tensor_product_element().problem()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("state", "form"), [(splitting.borrowed_cell_tags, "F"), (splitting.borrowed_facet_tags, "J")]
)
def test_parts_that_lose_their_tags_are_caught(state, form, monkeypatch):
    monkeypatch.setattr(integrals, "with_own_tags", lambda form: form)
    with pytest.raises(ValueError, match=f"does not reproduce {form}"):
        state().problem()


def test_products_given_to_the_wrong_number_are_caught(monkeypatch):
    simple = Simple()
    element = basix.ufl.real_element(simple.mesh.basix_cell(), (2,))
    w = fem.Function(fem.functionspace(simple.mesh, element))
    F = ufl.replace(simple.F, {simple.w: w[0] + simple.x[0] * w[1]})
    simple.problem(F=F, w=w, partition=None, alpha=0)
    assemble = Assembler.assemble

    def faulty(*arguments):
        forms = assemble(*arguments)
        return replace(forms, slot_sites=1 - forms.slot_sites)

    monkeypatch.setattr(Assembler, "assemble", faulty)
    with pytest.raises(ValueError, match="does not reproduce F: its product term"):
        simple.problem(F=F, w=w, partition=None, alpha=0)


def with_every_block(small):
    """Every block is present, and `small` makes those with w far smaller than the others."""
    s = Simple(coefficient=small, offset=1)
    weight = fem.Constant(s.mesh, small)
    s.F += weight * s.w * s.v * dx
    s.J += (weight * (s.w - s.u) ** 2 + s.u + weight * s.w * s.x[0]) * dx
    return s, [mcc.Constraint(s.w * dx, upper=1), mcc.Constraint(weight * s.w * dx, upper=1)]


def nudged(matrix, row, column):
    """The matrix with one entry, and its mirror image if it is square, off by a millionth."""
    changed = matrix.tolil()
    for index in {(row, column), (column, row)} if len(set(matrix.shape)) == 1 else {(row, column)}:
        assert changed[index] != 0
        changed[index] *= 1 + 1e-6
    return changed.tocsr()


@pytest.mark.slow
@pytest.mark.parametrize("small", [1.0, 1e-12])
@pytest.mark.parametrize(
    ("field", "entry", "message"),
    [
        ("operator", (5, 6), "F: its part linear in u"),
        ("control_coupling", (5, 5), "F: its part linear in w"),
        ("cell_coupling", (5, 10), "F: its product term"),
        ("hessian", (5, 6), "J: its part quadratic in u"),
        ("hessian", (30, 30), "J: its part quadratic in w"),
        ("hessian", (5, 30), "J: its product term"),
        ("constraint_rows", (1, 5), "constraint 1"),
    ],
)
def test_one_wrong_entry_is_caught_on_the_scale_of_its_block(
    small, field, entry, message, monkeypatch
):
    simple, constraints = with_every_block(small)
    simple.problem(constraints=constraints)
    assemble = Assembler.assemble

    def faulty(*arguments):
        forms = assemble(*arguments)
        matrix = nudged(getattr(forms, field), *entry)
        # This term is at most 1e-6 of J, so a millionth of one entry would be rounding.
        if message == "J: its product term" and small < 1:
            matrix = getattr(forms, field) + 1e4 * (matrix - getattr(forms, field))
        return replace(forms, **{field: matrix})

    monkeypatch.setattr(Assembler, "assemble", faulty)
    with pytest.raises(ValueError, match=f"does not reproduce {message}"):
        simple.problem(constraints=constraints)


@pytest.mark.parametrize(("entry", "name"), [(5, "u"), (30, "w")])
def test_a_wrong_gradient_is_caught(entry, name, monkeypatch):
    gradient = Functional.gradient
    wrong = 1e-7 * (np.arange(49) == entry)
    monkeypatch.setattr(Functional, "gradient", lambda *arguments: gradient(*arguments) + wrong)
    with pytest.raises(ValueError, match=f"J: its part linear in {name}"):
        with_every_block(1.0)[0].problem()


def test_the_check_runs_again_when_the_data_changes(monkeypatch):
    monkeypatch.setattr(integrals, "with_own_tags", lambda form: form)
    simple = Simple(cells=12)
    strength = fem.Constant(simple.mesh, 0.0)
    halves = splitting.tagged(simple, "dx", 1, 0.5)
    problem = simple.problem(
        F=simple.F + strength * simple.w * simple.v * dx(2) + simple.v * halves(1)
    )
    strength.value = 1
    with pytest.raises(ValueError, match="F: its part linear in w"):
        mcc.solve(problem)


def test_terms_that_cancel_within_a_form_are_no_mismatch():
    simple = Simple()
    a, b, c = (fem.Constant(simple.mesh, value) for value in (1e8 / 3, 1e8 / 7, 1e9 / 21))
    u, w, v = simple.u, simple.w, simple.v
    simple.F += (a * u * w + b * w * u - c * w * u + a * w + b * w - c * w) * v * dx
    simple.J += ((u + a) ** 2 - a**2 - 2 * a * u) / a * dx
    result = mcc.solve(simple.problem())
    assert result.upper_bound == pytest.approx(Simple().optimum(), rel=1e-4)
