"""`Squared` beside plain assembly, and beside the Real state that users wrote without it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dS, ds, dx, grad, inner

import dolfinx_mcc as mcc
from tests.plain import Plain, unit_mesh, unknowns, zero_boundary


class Rod:
    """Its designs are enumerated, with the values of some integrals."""

    def __init__(self, dtype=float):
        self.mesh = unit_mesh("interval", 6)
        *given, v = unknowns(self.mesh)
        self.u, self.w = u, _ = [fem.Function(f.function_space, dtype=dtype) for f in given]
        self.F = ((0.2 + self.w) * inner(grad(u), grad(v)) + inner(3 * u - 10, v)) * dx
        self.F += (0.5 + 2j if dtype is complex else 0.5) * inner(u, v) * ds
        self.x = ufl.SpatialCoordinate(self.mesh)[0]

    def problem(self, J, **options):
        return mcc.ControlProblem(self.F, J, self.u, self.w, levels=[0, 1], **options)

    def table(self, *forms):
        plain = Plain(self.F, self.w * dx, self.u, self.w)
        compiled = [fem.form(form, dtype=self.u.dtype) for form in forms]
        rows = []
        for design in np.ndindex((2,) * 6):
            plain.objective(np.array(design, float))
            rows.append([fem.assemble_scalar(form) for form in compiled])
        return np.array(rows).T


def test_squares_of_either_sign_in_an_objective_a_limit_and_a_maximum(tmp_path):
    r = Rod()
    forms = (r.x * r.u - 1) * dx, r.u * r.x * ds + r.u("+") * dS, (r.w * r.u - 0.8) * dx
    (a, b, c), (A, B, C) = r.table(*forms) ** 2, map(mcc.Squared, forms)
    limit = np.median(a)
    problem = r.problem(
        mcc.Maximum([3 * C, A]) - B / 100, constraints=[mcc.Constraint(A, lower=limit)]
    )
    result = mcc.solve(problem, rel_gap=1e-7)
    optimum = np.min((np.maximum(3 * c, a) - b / 100)[a >= limit])
    assert result.lower_bound <= optimum == pytest.approx(result.upper_bound)
    assert isinstance(result.state, fem.Function) and mcc.verify(problem, result, samples=3)
    result.save(tmp_path / "result")
    assert mcc.load_result(tmp_path / "result", problem).upper_bound == result.upper_bound


def test_a_constant_factor_may_change_and_state_bounds_need_no_entry_for_the_integral():
    r = Rod()
    form, factor = (r.u - 2.2) * dx, fem.Constant(r.mesh, 1.0)
    miss, volume = r.table(form, r.w * r.x * dx)
    problem = r.problem(factor * mcc.Squared(form) + r.w * r.x * dx)
    for factor.value in (1.0, 300.0):
        result = mcc.solve(problem, rel_gap=1e-7, state_bounds=(0, 4))
        assert result.upper_bound == pytest.approx(np.min(factor.value * miss**2 + volume))
        assert result.status == "optimal"


@pytest.mark.slow
def test_the_square_of_a_complex_integral_is_that_of_its_magnitude():
    r = Rod(complex)
    (values,) = r.table(form := r.u * ufl.exp(2j * r.x) * dx)
    result = mcc.solve(r.problem(-mcc.Squared(form)), rel_gap=1e-7)
    assert result.upper_bound == pytest.approx(-np.max(np.abs(values) ** 2))


def test_what_cannot_be_squared_is_refused():
    r = Rod()
    for given in (r.u, r.F, 2.0):
        with pytest.raises(TypeError, match="Squared takes a functional"):
            mcc.Squared(given)
    with pytest.raises(ValueError, match="Squared must be affine in u"):
        r.problem(mcc.Squared(r.u**2 * dx), bcs=zero_boundary(r.u.function_space))
