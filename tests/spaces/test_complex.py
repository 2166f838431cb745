"""The tests in this folder run in the real and in the complex build of DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.fem.stating.cartesian import Complex, split
from tests.plain import QUICK_JIT, unit_mesh


class Wave:
    def __init__(self, dtype=np.complex128, shape=None):
        self.mesh, self.dtype = unit_mesh("quadrilateral", 4), dtype
        self.space = fem.functionspace(self.mesh, ("P", 1, shape))
        self.u, self.v = fem.Function(self.space, dtype=dtype), ufl.TestFunction(self.space)
        self.w = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), dtype=dtype)
        self.x, self.chi = ufl.SpatialCoordinate(self.mesh), fem.Constant(self.mesh, dtype(2))

    def problem(self, **changes):
        u, v, w = self.u, self.v, self.w
        given = {"u": u, "w": w, "levels": [0, 1], "alpha": 1e-4, "jit_options": QUICK_JIT}
        if "F" not in changes:
            given["F"] = (
                inner(grad(u), grad(v)) - inner(9 * (1 + self.chi * w) * u + self.x[0], v)
            ) * dx
        given["J"] = -inner(u, u) * ds
        return mcc.ControlProblem(partition=mcc.Partition.uniform(self.mesh, 2), **given | changes)


def in_two_real_fields(mirror):
    s = Wave(np.float64, (2,))
    i, flip = ufl.as_matrix([[0, -1], [1, 0]]), ufl.as_matrix([[1, 0], [0, -1]])
    polarisation = s.w * (2 * s.u + 0.3 * i * s.u) + mirror * flip * s.u
    F = (inner(grad(s.u), grad(s.v)) - 9 * inner(s.u + polarisation, s.v) - s.x[0] * s.v[0]) * dx
    limit = mcc.Constraint(s.u[1] * dx, upper=0.02)
    J = -s.w * inner(s.u, s.u) * dx + 0.01 * s.u[0] * ds
    return s.problem(F=F - 3 * inner(i * s.u, s.v) * ds, J=J, constraints=[limit])


def in_complex_numbers(mirror):
    s = Wave()
    u, v = s.u, s.v
    F = inner(grad(u), grad(v)) - inner(
        9 * (u + (2 + 0.3j) * s.w * u + mirror * ufl.conj(u)) + s.x[0], v
    )
    limit = mcc.Constraint(ufl.imag(u) * dx, upper=0.02)
    J = -s.w * abs(u) ** 2 * dx + 0.01 * ufl.real(u) * ds
    return s.problem(F=F * dx - inner(3j * u, v) * ds, J=J, constraints=[limit])


@pytest.mark.slow
@pytest.mark.parametrize("mirror", [0, 0.2])
def test_results_agree_with_the_statement_in_two_real_fields(mirror):
    problems = in_complex_numbers(mirror), in_two_real_fields(mirror)
    own, real = (mcc.solve(problem, rel_gap=1e-7) for problem in problems)
    assert own.status == real.status == "optimal" and mcc.verify(problems[0], own, samples=3)
    assert [own.lower_bound, own.upper_bound] == pytest.approx([real.upper_bound] * 2, rel=2e-7)
    assert own.state.x.array.view(float) == pytest.approx(real.state.x.array)
    assert own.control.x.array == pytest.approx(real.control.x.array)
    assert own.constraint_values == pytest.approx(real.constraint_values)
    gradients = (mcc.ReducedFunctional(p).gradient(0.4).x.array for p in problems)
    assert next(gradients) == pytest.approx(next(gradients))
    lifted = mcc.SemidefiniteRelaxation(problems[0]).solve(tolerance=0.05)
    assert 1.2 * real.upper_bound < lifted.lower_bound <= real.upper_bound


FUNCTIONS = {
    **{name: (getattr(ufl, name), getattr(np, name)) for name in ("sqrt", "exp", "sin", "cos")},
    **{name: (getattr(ufl, name), getattr(np, name)) for name in ("tan", "sinh", "cosh", "tanh")},
    "ln": (ufl.ln, np.log),
    "powers": [lambda z: z**3 + z**-2 + z**1.5 + z ** (0.3 - 1j) + abs(z) / (2j + z)] * 2,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_parts_of_functions_are_numpy_s(name):
    domain, (symbolic, numeric) = unit_mesh("interval", 1), FUNCTIONS[name]
    z, a, b = (fem.Constant(domain, 0.0) for _ in range(3))
    parts = split(symbolic(z) * dx, lambda _: Complex(a, b))
    for value in (0.7 + 0.2j, -1.3 + 0.9j, -2 + 0j, -0.4 - 3j):
        at = {a: value.real, b: value.imag}
        found = complex(*(part.integrals()[0].integrand()((0.0,), at) for part in parts))
        assert found == pytest.approx(numeric(value), rel=1e-13)


@pytest.mark.slow
def test_real_data_gives_the_real_model_until_it_turns_complex(tmp_path):
    real, s = Wave(np.float64).problem(), Wave()
    problem = s.problem()
    mcc.solve(real).save(tmp_path / "real")
    first = mcc.load_result(tmp_path / "real", problem)
    assert first.state.dtype == np.complex128 and mcc.verify(problem, first, samples=1)
    s.chi.value = 2 + 1j
    lossy = mcc.solve(problem)
    assert mcc.verify(problem, lossy, samples=1) and lossy.upper_bound != first.upper_bound
    state = mcc.ReducedFunctional(problem).state(1.0)
    point = mcc.read_at(state, [[0.25, 0.5]])
    assert abs(point.imag) > 1e-3 and np.isclose(state.x.array, point).any()
    assert problem.matrices().operator.shape == (50, 50)
    s.chi.value = 2
    assert mcc.load_result(tmp_path / "real", problem).upper_bound == first.upper_bound


def test_a_real_problem_needs_no_conjugates_and_no_types():
    found = []
    for s in (Wave(np.float64), Wave()):
        material = ufl.conditional(s.w > 0.5, fem.Constant(s.mesh, 3.0), 1)
        F = (material * ufl.dot(grad(s.u), grad(s.v)) - s.v) * dx
        bcs = [fem.dirichletbc(0.5, np.arange(2, dtype=np.int32), s.space)]
        found.append(mcc.solve(s.problem(F=F, J=(s.u - 0.8) ** 2 * dx, bcs=bcs)))
    assert found[0].status == "optimal" and found[0].history[-1][2:] == found[1].history[-1][2:]


def test_the_matrices_give_the_complex_state():
    s = Wave()
    s.chi.value = 1 + 1j
    problem = s.problem(bcs=[fem.dirichletbc(1j, np.arange(2, dtype=np.int32), s.space)])
    m = problem.matrices()
    state = m.state_map @ np.linalg.solve(m.operator.toarray(), m.source) + m.state_offset
    assert state == pytest.approx(mcc.ReducedFunctional(problem).state(0.0).x.array)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"J": s.u * dx}, "J is not real"),
        (lambda s: {"J": (inner(s.u, s.u) + 1e-6 * s.u**2) * dx}, "J is not real"),
        (lambda s: {"J": (inner(s.u, s.u) + s.chi) * dx}, "J is not real"),
        (lambda s: {"constraints": [mcc.Constraint(s.u, upper=1)]}, "Constraint 0 is not real"),
        (lambda s: {"constraints": [mcc.Constraint(s.chi * s.w * dx, upper=1)]}, "0 is not real"),
        (lambda s: {"J": abs(s.u) * dx}, r"abs\(u\) of J is not a polynomial"),
        (lambda s: {"F": (s.chi * s.u - s.w) * s.v * dx}, r"write inner\(f, v\)"),
        (lambda s: {"F": inner(ufl.max_value(s.chi, 1) * s.u - s.w, s.v) * dx}, "ufl.real"),
        (lambda s: {"bounds": (0, 1j)}, "must be a real number"),
    ],
)
def test_what_is_not_real_is_refused_by_name(change, message):
    s = Wave()
    s.chi.value = 1 + 1j
    with pytest.raises((ValueError, TypeError), match=message):
        s.problem(**change(s))


def test_a_real_state_in_a_complex_equation_is_refused():
    s = Wave(np.float64)
    with pytest.raises(TypeError, match="complex build"):
        s.problem(F=inner(1j * s.u - s.w, s.v) * dx)


def test_the_equation_itself_has_one_bound_in_either_build():
    mesh = unit_mesh("triangle", 2)
    u, w = (fem.Function(fem.functionspace(mesh, each)) for each in (("P", 1), ("DG", 0)))
    v, source = ufl.TestFunction(u.function_space), fem.Constant(mesh, u.dtype.type(2))
    F = (inner(grad(u), grad(v)) + inner(u.dx(0) + w * u - source, v)) * dx
    problem = mcc.ControlProblem(F, inner(u, u) * dx, u, w, bounds=(1, 4), jit_options=QUICK_JIT)
    found = mcc.ContinuumRelaxation(problem).solve()
    assert found.uses == ("sign",) and 0.249 < found.lower_bound <= 0.25
