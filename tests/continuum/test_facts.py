"""The sign of the state and the determinant of the stress go in only where they are true."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.continuum import determinant
from tests.continuum_cases import Analysis, Box, Case, check_continuum
from tests.plain import QUICK_JIT

PLAIN = {"physics": "elastic", "cell": "quadrilateral", "control": "fixed", "loads": "one"}
PLAIN |= dict.fromkeys(["hole", "force", "variation", "limit", "is_smooth", "is_bent"], False)


def lagrangian_of(problem):
    return mcc.ContinuumRelaxation(problem)._lagrangian()


@pytest.mark.parametrize(
    ("changes", "has_sign"),
    [
        ({}, True),
        ({"source": -1, "wall": -1, "flux": 0}, True),
        ({"source": 0, "wall": 0}, True),
        ({"wall": None, "least": 0.1}, True),
        ({"wall": None, "robin": 1}, True),
        ({"wall": None, "robin": 0}, False),
        ({"least": -0.1}, False),
        ({"robin": -0.1}, False),
        ({"wall": -1}, False),
        ({"flux": -1}, False),
        ({"slope": -1.01}, False),
        ({"drift": 0.1}, False),
    ],
)
def test_the_maximum_principle_needs_each_of_its_conditions(changes, has_sign):
    given = {
        "source": 1,
        "slope": 0,
        "wall": 1,
        "flux": 1,
        "robin": 0,
        "least": 0,
        "drift": 0,
    } | changes
    box = Box("triangle", (1, 1), 2)
    c = {name: box.constant(value or 0) for name, value in given.items()}
    space = fem.functionspace(box.mesh, ("P", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    F = (inner(grad(u), grad(v)) + 3 * u.dx(1) * v + c["drift"] * u * v.dx(0)) * dx
    F += ((1 + c["least"] - box.w) * u - c["source"] - c["slope"] * box.x[0]) * v * dx
    F += (c["robin"] * u - c["flux"]) * v * box.ds(1)
    bcs = [] if given["wall"] is None else [box.hold(space, 0, value=given["wall"])]
    options = {"bcs": bcs, "bounds": (0, 1), "jit_options": QUICK_JIT}
    problem = mcc.ControlProblem(F, u * u * dx, u, box.w, **options)
    assert lagrangian_of(problem).uses == ["sign"] * has_sign


def case_of(**choices):
    case = Case(1, **PLAIN | choices)
    forms = case.forms(1, 1)
    options = {"bcs": forms.bcs, "levels": [0, 1], "periodic": forms.periodic or None}
    return case, mcc.ControlProblem(
        forms.F, forms.cases[0], forms.u, forms.box.w, jit_options=QUICK_JIT, **options
    )


@pytest.mark.parametrize(
    ("choices", "is_valid"),
    [
        ({"support": "rollers"}, True),
        ({"support": "periodic", "hole": "free"}, True),
        ({"support": "floating", "hole": "free"}, True),
        ({"support": "rollers", "hole": "pressed"}, True),
        ({"support": "clamped"}, False),
        ({"support": "moved"}, False),
        ({"support": "facing rollers"}, False),
        ({"support": "rollers", "force": "body"}, False),
        ({"support": "rollers", "hole": "loaded"}, False),
    ],
)
@pytest.mark.slow
def test_the_determinant_is_used_if_its_integral_is_the_same_for_all_designs(
    choices, is_valid, monkeypatch
):
    found, original = [], determinant._from_tractions
    monkeypatch.setattr(
        determinant, "_from_tractions", lambda *a: found.append(original(*a)) or found[-1]
    )
    case, problem = case_of(**choices)
    assert lagrangian_of(problem).uses == ["determinant"] * is_valid
    analysis, values = Analysis(forms := case.forms(4, 4)), []
    stress = forms.stresses[0]
    for middle in (0.2, 0.7):
        design = fem.Expression(
            ufl.exp(-6 * (forms.box.x[0] - middle) ** 2 - 2 * forms.box.x[1]),
            np.array([[0.5, 0.5]]),
        )
        forms.box.w.interpolate(design)
        analysis.solve(forms.box.w.x.array.copy())
        values.append(analysis.value(ufl.det(stress) * dx))
        if forms.periodic:
            mean = [[analysis.value(stress[i, j] * dx) for j in (0, 1)] for i in (0, 1)]
            values[-1] -= np.linalg.det(mean) / np.linalg.det(forms.periodic)
    size = analysis.value(inner(stress, stress) * dx)
    assert (np.ptp(values) < 5e-4 * size) == is_valid, (values, size)
    if is_valid:
        assert values[0] == pytest.approx(found[0][0] if found else 0.0, abs=2e-3 * size)


@pytest.mark.slow
def test_a_wrong_integral_of_the_determinant_would_be_noticed(monkeypatch):
    choices = PLAIN | {"support": "rollers"}
    assert check_continuum(1, **choices)[1] < 0.02
    monkeypatch.setattr(determinant, "_from_tractions", lambda *_: (0.0, 0.0))
    with pytest.raises(AssertionError):
        check_continuum(1, **choices)
