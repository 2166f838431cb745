import errno
import os
import shutil
from fractions import Fraction
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from ufl import dx

import dolfinx_mcc as mcc
from benchmarks import designs, standard, structures
from benchmarks.standard import control, mechanics
from benchmarks.standard.control import capped_state
from dolfinx_mcc import checker
from dolfinx_mcc.search.target import rounded_down
from dolfinx_mcc.settings import changed
from tests.launch import ROOT, run, started
from tests.simple import Simple

STORED = ROOT / "tests" / "data" / "certificate-1.npz"
# That of a beam of 12×4 cells with a smallest feature.
STORED_BOUND = 972.512752


def with_feature(problem, size):
    problem.min_feature = size
    return problem


def continuous(problem):
    problem.levels, problem.bounds = None, (0, 1)
    return problem


PROBLEMS = {
    "jumps": lambda: designs.blobs(1e-3, designs.squares(10, MPI.COMM_SELF)),
    "stresses": lambda: with_feature(standard.beam(6), 3),
    "sheet": lambda: continuous(structures.heat_sink(10)),
    "wave": standard.scatterer,
    "dense": standard.mirror,
    "worst case": lambda: mechanics.bridge(6, worst=True),
    "mechanism": lambda: standard.inverter(10),
    "several experiments": lambda: control.tomography(8),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "sheet")) for n in PROBLEMS]
)
def test_the_checked_bound_is_within_a_quarter_of_the_gap(name, tmp_path):
    problem = PROBLEMS[name]()
    with changed(work_limit=2):
        result = mcc.solve(problem, rel_gap=0.02, certificate=tmp_path / "proof.npz")
    report = mcc.verify(problem, result, samples=3)
    assert report and report.lower_bound == result.lower_bound
    assert report.checked_bound == checker.check(tmp_path / "proof.npz") <= result.upper_bound
    assert str(report).startswith("Verification passed.")
    printed = float(str(report).partition("proves that none is below ")[2].removesuffix("."))
    assert report.checked_bound - 1e-7 * abs(printed) <= printed <= report.checked_bound
    allowed = max(result.upper_bound - result.lower_bound, 0.01 * abs(result.upper_bound)) / 4
    assert report.checked_bound >= result.lower_bound - allowed


def test_a_certificate_is_tied_to_its_own_problem_and_changes_no_result(tmp_path):
    simple, path = Simple(), tmp_path / "proof.npz"
    problem = simple.problem()
    result = mcc.solve(problem, certificate=path)
    assert result.history[-1][1:] == mcc.solve(problem).history[-1][1:]
    assert 0.9 * result.upper_bound < mcc.verify(problem, result, samples=1).checked_bound
    others = {
        "objective": simple.problem(J=1.001 * simple.J),
        "equations": Simple(coefficient=7.1).problem(),
        "prices": simple.problem(alpha=0.37),
        "values": simple.problem(bounds=(0, 2)),
    }
    for part, other in others.items():
        own = mcc.solve(other, node_limit=0)
        assert mcc.verify(other, own, samples=0).checked_bound is None
        report = mcc.verify(other, own, samples=0, certificate=path)
        assert report.checked_bound == -np.inf and part in report.failures[0], part
    path.unlink()
    assert "cannot be used" in mcc.verify(problem, result, samples=0).failures[0]


@pytest.mark.parametrize(
    "other",
    [
        lambda s: mcc.Constraint(s.w * dx, upper=0.75),
        lambda s: mcc.Constraint(s.w * dx, upper=0.25 + 1e-7),
        lambda s: mcc.Constraint(s.w * dx, lower=0.25),
        lambda s: mcc.Constraint(s.x[0] * s.w * dx, upper=0.25),
    ],
)
def test_a_certificate_under_another_linear_limit_proves_nothing(other, tmp_path):
    s, path = Simple(), tmp_path / "proof.npz"
    tight = s.problem(constraints=[mcc.Constraint(s.w * dx, upper=0.25)])
    assert mcc.verify(tight, mcc.solve(tight, certificate=path), samples=0).checked_bound > 0
    loose = s.problem(constraints=[other(s)])
    report = mcc.verify(loose, mcc.solve(loose, node_limit=0), samples=0, certificate=path)
    assert "linear limits" in report.failures[0] and "proves" not in str(report)


def test_a_refuted_bound_is_not_called_proved(tmp_path, monkeypatch):
    result = mcc.solve(problem := Simple().problem(), certificate=tmp_path / "proof.npz")
    monkeypatch.setattr(checker, "check", lambda *_, **__: 2 * result.upper_bound)
    report = mcc.verify(problem, result, samples=0)
    assert "below the checked bound" in report.failures[0]
    assert report.checked_bound == -np.inf and "proves" not in str(report)


@pytest.mark.parametrize(
    ("bound", "text"),
    [(2 / 3, "0.66666666"), (-1 / 3, "-0.33333334"), (0.1, "0.1"), (-np.inf, "-inf")],
)
def test_a_bound_is_printed_rounded_down(bound, text):
    assert rounded_down(bound) == text


def test_a_certificate_that_cannot_be_written_is_refused_before_the_search(tmp_path):
    with pytest.raises(ValueError, match="Cannot write"):
        mcc.solve(Simple().problem(), certificate=tmp_path / "missing" / "proof.npz")


@pytest.mark.parametrize("name", ["checkpoint", "resume"])
def test_a_certificate_may_not_replace_a_checkpoint(name, tmp_path):
    mcc.solve(problem := Simple().problem(), checkpoint=(path := tmp_path / "run"))
    with pytest.raises(ValueError, match="would replace the checkpoint"):
        mcc.solve(problem, certificate=f"{tmp_path}/./run", **{name: path})
    assert mcc.solve(problem, resume=path).status == "optimal"


def test_a_full_disk_costs_only_the_certificate(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.warns(UserWarning, match="could not be written.*No space left"):
        result = mcc.solve(problem := Simple().problem(), certificate=tmp_path / "proof.npz")
    report = mcc.verify(problem, result, samples=0)
    assert result.status == "optimal" and report and report.checked_bound is None
    assert not list(tmp_path.iterdir())


def test_a_copy_of_the_checker_runs_on_numpy_and_scipy_alone(tmp_path):
    shutil.copy(checker.__file__, tmp_path / "referee.py")
    program = f"""
import sys
sys.modules.update(dict.fromkeys(["dolfinx_mcc", "dolfinx", "ufl", "numba", "mpi4py", "petsc4py"]))
import referee
print(referee.check({str(STORED)!r}))
"""
    assert float(run("-c", program, cwd=tmp_path)) == pytest.approx(STORED_BOUND, rel=1e-8)
    assert f"below {STORED_BOUND!r}"[:14] in run("-m", "dolfinx_mcc.checker", STORED)
    program = (
        "import sys; from dolfinx_mcc import checker; print({'dolfinx', 'numba'} & {*sys.modules})"
    )
    assert run("-c", program).strip() == "set()"


def test_the_installed_checker_runs_on_numpy_and_scipy_alone():
    program = f"""
import runpy, sys
heavy = "dolfinx ufl basix numba mpi4py petsc4py piqp highspy clarabel cvxpy threadpoolctl"
sys.modules.update(dict.fromkeys(heavy.split()))
sys.argv[1:] = [{str(STORED)!r}]
runpy.run_module("dolfinx_mcc.checker", run_name="__main__")
"""
    assert f"below {STORED_BOUND!r}"[:14] in run("-c", program)


def changed_copy(tmp_path, is_signed=False, **changes):
    arrays = {
        name: a for name, a in checker.read(STORED).items() if name[:4] != "mult" or "0_" in name
    }
    arrays |= {name: change(arrays.get(name)) for name, change in changes.items()}
    np.savez(
        path := tmp_path / "copy.npz",
        **arrays | ({"digest": checker.digest(arrays)} if is_signed else {}),
    )
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model_coefficients": lambda a: 1.01 * a}, "altered"),
        ({"format": lambda a: a + 1}, "no certificate of format 1"),
        ({"anything": lambda _: np.array([Path()], dtype=object)}, "pickle"),
        ({"multipliers0_gram_values": lambda a: np.nan * a}, "not finite"),
        ({"multipliers0_gram": lambda a: -a}, "out of range"),
        (
            {"multipliers0_monomials": lambda a: a[: len(a) // 2 * 2].reshape(-1, 4)},
            "needs a scale",
        ),
        ({"multipliers0_equations": lambda a: 0 * a}, "no equation"),
        ({"multipliers0_pinches": lambda a: np.column_stack([a[::-1, 0], a[:, 1:]])}, "pinch"),
        ({"multipliers0_zigzags": lambda a: a[:, [0, 2, 1, 3]]}, "zigzag"),
    ],
)
def test_an_altered_file_is_refused_by_name(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        checker.check(changed_copy(tmp_path, **changes))


def test_a_foreign_truncated_or_too_large_file_is_refused(tmp_path):
    (cut := tmp_path / "cut.npz").write_bytes(STORED.read_bytes()[:9999])
    for path, message in ((cut, "truncated"), (STORED.with_name("result-3.mcc"), "no certificate")):
        with pytest.raises(ValueError, match=message):
            checker.check(path)
    with pytest.raises(ValueError, match=r"the limit is 0\.001 GB"):
        checker.check(STORED, memory=1e6)
    with started("-m", "dolfinx_mcc.checker", cut) as process:
        assert "truncated" in process.communicate(timeout=60)[1] and process.returncode == 1


def test_neither_the_matrix_nor_a_negative_weight_is_believed(tmp_path):
    def raised(values):
        return np.append(values[0] + 1e3, values[1:])

    assert checker.check(changed_copy(tmp_path, multipliers0_gram_values=raised)) == pytest.approx(
        STORED_BOUND
    )
    for name in ("product_weights", "pattern_weights", "test_values"):
        assert (
            checker.check(changed_copy(tmp_path, **{f"multipliers0_{name}": np.negative}))
            < STORED_BOUND
        )


def test_weights_whose_sum_overflows_prove_nothing(tmp_path):
    s, path = Simple(), tmp_path / "proof.npz"
    worst = mcc.Maximum([-s.x[0] * s.u * dx, -(1 - s.x[0]) * s.u * dx])
    optimum = mcc.solve(s.problem(J=worst + s.u**2 * dx), certificate=path).upper_bound
    assert 1.1 * optimum < checker.check(path) <= optimum < 0
    arrays = checker.read(path)
    cases = {name: a for name, a in arrays.items() if name.endswith("_cases")}
    huge = {name: np.where(arrays["model_roles"] > 0, 1e308, a) for name, a in cases.items()}
    np.savez(path, **arrays | huge)
    assert checker.check(path) == -np.inf


@pytest.mark.parametrize(("scale", "least"), [(1e-50, -1e-250), (1e-200, -np.inf)])
def test_a_term_that_underflows_in_the_model_is_not_dropped(scale, least, tmp_path):
    """Minimise `−scale·w`, where `w` is 0 or 1e-200."""
    none = np.zeros((0, 3), dtype=int)
    model = {
        "values": [[0, 1e-200]],
        "discrete": True,
        "num_states": 0,
        "roles": [0],
        "terms": [[0, 0, 0, 1]],
        "coefficients": [-scale],
        "jumps": none,
        "magnitudes": none[:, :2],
        "prices": [],
    }
    attempt = dict.fromkeys(["product_weights", "root_values", "gram_values", "test_values"], ())
    attempt |= dict.fromkeys(["roots", "gram", "tests"], none[:, :2])
    attempt |= {"cases": [1.0], "shares": np.zeros((0, 4)), "products": none}
    attempt |= {"monomials": [[0, 0]], "equations": none[:, 0], "fronts": [0]}
    attempt |= {"exponents": [checker.BIAS + 400]}
    arrays = {f"model_{name}": np.array(a) for name, a in model.items()}
    arrays |= {f"multipliers0_{name}": np.array(a) for name, a in attempt.items()}
    np.savez(path := tmp_path / "proof.npz", format=[1], digest=checker.digest(arrays), **arrays)
    assert 3 * least <= checker.check(path) <= least


@pytest.mark.parametrize("seed", range(8))
def test_the_elimination_is_just_below_the_exact_one_in_fractions(seed):
    """The form is definite on the solutions of three equations, but only just."""
    rng, size = np.random.default_rng(seed), 12
    root, equations = rng.normal(size=(size - 4, size)), rng.normal(size=(3, size))
    form = root.T @ root + 10.0 ** -rng.integers(2, 11) * np.eye(size) - 5 * equations.T @ equations
    matrix = np.block([[(form + form.T) / 2, equations.T], [equations, np.zeros((3, 3))]])
    exact = np.vectorize(Fraction)(matrix)
    for pivot in [*range(1, size + 3)]:
        exact = exact - np.outer(exact[pivot], exact[pivot]) / exact[pivot, pivot]
    ends, fronts = np.indices(matrix.shape).reshape(2, -1), rng.integers(4, size=len(matrix))
    found = [
        checker._least(ends, matrix.ravel() / 2, 0 * matrix[0], fronts, m, 1e9) for m in (3, 2)
    ]
    assert exact[0, 0] - 1e-4 < found[0] <= exact[0, 0] and found[1] == -np.inf


@pytest.mark.slow
def test_two_ranks_write_one_that_a_single_rank_accepts(tmp_path):
    program = f"""
import dolfinx_mcc as mcc
from benchmarks.standard.control import capped_state
problem = mcc.reference.inclusion(8, alpha=1e-2)
result = mcc.solve(problem, rel_gap=0.05, certificate={str(path := tmp_path / "proof.npz")!r})
assert mcc.verify(problem, result, samples=1).checked_bound > 0.8 * result.upper_bound
"""
    run("-c", program, ranks=2)
    problem = mcc.reference.inclusion(8, alpha=1e-2)
    assert mcc.verify(problem, mcc.solve(problem, node_limit=0), certificate=path).checked_bound > 0


@pytest.mark.slow
def test_a_quick_search_leaves_its_certificate_enough_work(tmp_path):
    problem = capped_state()
    result = mcc.solve(problem, certificate=tmp_path / "proof.npz")
    assert 0.99 * result.lower_bound < mcc.verify(problem, result, samples=0).checked_bound
