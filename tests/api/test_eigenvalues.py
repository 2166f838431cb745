from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks.standard import vibrations
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.equation import pencil
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.spectral.cuts import Cut, highest
from tests.modal_cases import Vibration
from tests.plain import QUICK_JIT, unit_mesh, unknowns, zero_boundary


def raised(s, fraction=0.6, **changes):
    return s.problem(-s.eigenvalue, mcc.Constraint(s.w * dx, upper=fraction), **changes)


def limited(s, limit, **changes):
    constraints = mcc.Constraint(s.eigenvalue, lower=limit), mcc.Constraint(s.w * dx, upper=0.6)
    return s.problem(s.work, *constraints, has_state=True, **changes)


def string(cells, **changes):
    """A string of unit tension, whose density lies between one and two."""
    u, w, v = unknowns(unit_mesh("interval", cells))
    p, bcs = (
        ufl.TrialFunction(u.function_space),
        changes.pop("bcs", zero_boundary(u.function_space)),
    )
    eigenvalue = mcc.Eigenvalue(inner(grad(p), grad(v)) * dx, w * p * v * dx, bcs=bcs)
    limits = [mcc.Constraint(w * dx, lower=1.5)]
    return mcc.ControlProblem(
        [], -eigenvalue, [], w, bounds=(1, 2), constraints=limits, jit_options=QUICK_JIT, **changes
    )


@pytest.mark.parametrize("integer", [False, True])
def test_the_highest_string_is_heavy_at_its_ends_as_krein_proved(integer):
    # The root of √2·cot(√(2λ)/4) = tan(√λ/4).
    result = mcc.solve(string(200, integer=integer), rel_gap=1e-4)
    root = np.sqrt(-result.upper_bound)
    assert result.status == "optimal" and result.state == []
    assert 2**0.5 / np.tan(2**0.5 * root / 4) == pytest.approx(np.tan(root / 4), rel=1e-3)


def test_a_periodic_string_has_the_eigenvalue_zero_and_then_a_double_one():
    result = mcc.certify(string(200, bcs=[], periodic=[1.0]), 2.0, node_limit=0)
    assert np.allclose(result.eigenvalues[:2], [0, 2 * np.pi**2], 1e-3, 1e-7)


def test_the_result_has_the_modes_and_the_value_of_a_limit():
    s = Vibration(shape=(12, 8))
    limit = fem.Constant(s.mesh, 0.5 * s.spectrum(1.0)[0])
    result = mcc.certify(
        problem := s.problem(s.w * dx, mcc.Constraint(2 * s.eigenvalue, lower=limit)),
        1.0,
        node_limit=0,
    )
    assert np.allclose(result.eigenvalues, s.spectrum(1.0)[:4]) and len(result.modes) == 4
    assert result.constraint_values == [2 * result.eigenvalues[0]]
    mode = result.modes[0].x.array[s.free]
    assert mode @ s.assembled(s.m, 1.0) @ mode == pytest.approx(1)
    assert mode @ s.assembled(s.a, 1.0) @ mode == pytest.approx(result.eigenvalues[0])
    limit.value *= 4.1
    with pytest.raises(ValueError, match=r"constraint 0 has the value .* below its lower limit"):
        mcc.certify(problem, 1.0)
    assert "violates constraint 0" in str(mcc.verify(problem, result, samples=0))
    s.unit.value *= 2
    assert mcc.certify(problem, 1.0, node_limit=0).control


@pytest.mark.parametrize("void", [1e-4, 1e-9])
def test_a_loose_island_is_not_missed(void):
    s, picture = Vibration(shape=(14, 10), void=void), np.zeros((10, 14))
    s.lump.value = 1e-3 * void
    picture[:, :8] = picture[4, 12] = 1
    design = mcc.read_design(problem := raised(s, 1), picture)
    stiffness, mass = (s.assembled(form, design.x.array) for form in (s.a, s.m))
    least = 1 / scipy.linalg.eigh(mass, stiffness, eigvals_only=True)[-1]
    assert mcc.certify(problem, design, node_limit=0).upper_bound == pytest.approx(-least, rel=1e-5)
    assert least < 1e3 * void * s.spectrum(1.0)[0]


def test_a_mode_that_the_eigensolver_skips_is_noticed(monkeypatch):
    s, honest = Vibration(shape=(12, 8)), pencil.largest_modes
    problem = raised(s, 1)
    monkeypatch.setattr(pencil, "largest_modes", lambda *given: honest(*given)[1:])
    with pytest.raises(ValueError, match="singular"):
        mcc.certify(problem, 1.0)


@pytest.mark.slow
def test_the_density_method_reaches_a_double_eigenvalue(change):
    """A mass in the middle of a clamped plate can swing in any direction."""
    change(work_limit=3)
    s = Vibration(shape=(24, 24), void=1e-6)
    V, x = s.u.function_space, ufl.SpatialCoordinate(s.mesh)
    rim = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499)
    lump = ufl.conditional(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 1 / 12, 30.0, 1e-9)
    mass = (lump + s.w) * inner(*s.a.arguments()[::-1]) * dx(degree=2)
    s.eigenvalue = mcc.Eigenvalue(s.a, mass, bcs=[fem.dirichletbc(np.zeros(2), rim, V)])
    result = mcc.solve(raised(s, 0.3))
    assert result.eigenvalues[1] < 1.02 * result.eigenvalues[0] and result.gap < 0.2


def test_any_vectors_give_a_valid_bound():
    s, rng = Vibration(), np.random.default_rng(0)
    source = discretisation_of(raised(s))
    designs = (np.arange(256)[:, None] >> np.arange(8)) % 2
    best = max(s.spectrum(w)[0] for w in designs[designs.mean(axis=1) <= 0.6])
    for count in (1, 5, 20):
        vectors = rng.normal(size=(count, len(s.free)))
        cuts = [Cut.of(source.pencils[0], 0, each, source.admissible, 0.0) for each in vectors]
        assert (
            best
            < highest(source.admissible, cuts, best * 10 ** rng.uniform(-2, 2), Clock())
            < np.inf
        )


@pytest.mark.slow
def test_both_evaluators_give_about_the_same_bracket(change):
    change(work_limit=2, switched_off=("semidefinite",))
    results = [mcc.solve(vibrations.tuned(1.2e-4, 10), node_limit=1)]
    change(distributed_from=(0, 0), few_controls=0)
    results.append(mcc.solve(problem := vibrations.tuned(1.2e-4, 10), node_limit=1))
    assert not hasattr(discretisation_of(problem), "model") and mcc.verify(
        problem, results[1], samples=2
    )
    free = mcc.solve(vibrations.tuned(0.0, 10), node_limit=1)
    assert free.eigenvalues[0] < 1.2e-4 <= min(each.eigenvalues[0] for each in results)
    assert results[1].lower_bound == pytest.approx(results[0].lower_bound, rel=0.02)
    assert results[1].upper_bound == pytest.approx(results[0].upper_bound, rel=0.1)


def test_a_certificate_holds_the_cuts_of_a_limit(tmp_path):
    s, path = Vibration(), tmp_path / "proof.npz"
    limit = fem.Constant(s.mesh, 0.8 * s.spectrum(1.0)[0])
    problem = s.problem(s.w * dx, mcc.Constraint(s.eigenvalue, lower=limit))
    result = mcc.solve(problem, certificate=path)
    assert (
        0.3 * result.lower_bound < mcc.verify(problem, result).checked_bound <= result.upper_bound
    )
    limit.value *= 0.99
    assert "another problem" in str(mcc.verify(problem, result))
    with pytest.raises(ValueError, match="cannot hold an Eigenvalue in J"):
        mcc.solve(raised(s), certificate=path)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_search_is_watched_stored_and_resumed(is_large, tmp_path, change):
    if is_large:
        change(distributed_from=(0, 0), few_controls=0, opening_runs=1, idle_restarts=0)
    s, path = Vibration("heat", (2, 2), void=0.1), tmp_path / "search"
    problem = limited(s, 0.3 * s.spectrum(1.0)[0])
    first = mcc.solve(
        problem, checkpoint=path, callback=lambda found: found.modes and found.gap < np.inf
    )
    stored = mcc.load_result(path, problem)
    assert first.status == "interrupted" and stored.eigenvalues == pytest.approx(first.eigenvalues)
    assert stored.gap == pytest.approx(first.gap) and mcc.verify(problem, stored, samples=2)
    assert mcc.solve(problem, resume=path).gap <= first.gap
    first.save(path)
    for other in (limited(s, 0.0), s.problem(s.work, has_state=True)):
        with pytest.raises(ValueError, match="another problem"):
            mcc.load_result(path, other)
    s.unit.value *= 1.0001
    with pytest.raises(ValueError, match="stiffness of eigenvalue 0"):
        mcc.load_result(path, problem)


def test_verify_refutes_a_higher_mode():
    result = mcc.solve(problem := raised(Vibration()))
    assert mcc.verify(problem, result)
    assert "first mode" in str(mcc.verify(problem, replace(result, modes=result.modes[1:])))
    assert "objective is" in str(
        mcc.verify(problem, replace(result, upper_bound=-result.eigenvalues[1]))
    )


@pytest.mark.slow
@pytest.mark.parametrize("physics", ["elastic", "rod"])
def test_the_summary_draws_the_first_mode(physics, tmp_path):
    result = mcc.solve(raised(Vibration(physics)), node_limit=1)
    assert any("mode" in ax.get_title() for ax in mcc.plot.summary(result).axes)
    mcc.plot.to_paraview(result, tmp_path / "result.pvd")
    assert "mode" in (tmp_path / "result.pvd").with_name("result000000.pvtu").read_text()


def test_bad_input_is_named():
    s = Vibration("heat")
    (v, p), E, half = s.a.arguments(), s.eigenvalue, mcc.Constraint(s.w * dx, upper=0.5)

    def of(a=s.a, m=s.m):
        return s.problem(-mcc.Eigenvalue(a, m, bcs=s.bcs), has_state=True)

    for state, message in [
        (lambda: of(a=s.a + p.dx(0) * v * dx), "form a of an Eigenvalue is not symmetric"),
        (lambda: of(m=s.w**3 * p * v * dx), "form m of an Eigenvalue must be affine in w"),
        (lambda: of(m=s.u * p.dx(0) * v.dx(0) * dx), "Buckling"),
        (lambda: of(m=(p.dx(0) * v.dx(0) - p.dx(1) * v.dx(1)) * dx), "no mass.*Buckling"),
        (lambda: of(m=s.w * p * v * dx), "Give the void a little mass"),
        (lambda: of(a=p * v * dx, m=p * v * dx), "Neither form"),
        (lambda: s.problem(E, half), "write -Eigenvalue"),
        (lambda: s.problem(s.w * dx, mcc.Constraint(E, upper=1)), "only have a lower limit"),
        (lambda: s.problem(s.w * dx, mcc.Constraint(E + s.w * dx, lower=1)), "no other term"),
        (lambda: mcc.Maximum([-E, s.work]), "cannot be a case"),
        (lambda: s.problem(-E, levels=None, bounds=(0, np.inf)), "finite"),
        *(
            (lambda call=call: call(raised(s)), "takes no Eigenvalue")
            for call in (
                mcc.solve_local,
                mcc.Relaxation,
                mcc.SemidefiniteRelaxation,
                mcc.ContinuumRelaxation,
                mcc.ReducedFunctional,
                mcc.ControlProblem.matrices,
            )
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            state()
    with pytest.raises(TypeError, match="must be bilinear"):
        mcc.Eigenvalue(s.F, s.m)
