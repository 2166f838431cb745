import numpy as np
import pytest
import scipy.sparse as sp

import dolfinx_mcc as mcc
from dolfinx_mcc.backends import inertia
from dolfinx_mcc.backends.inertia import Feral
from tests.simple import Simple


def saddle_point(seed, side=14):
    """An indefinite block on a grid with a dense first row, and equations without a diagonal."""
    rng, line = (
        np.random.default_rng(seed),
        sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(side,) * 2),
    )
    block, equations = (sp.csr_array(sp.kronsum(line, line)) for _ in range(2))
    block.data, equations.data = rng.normal(size=(2, block.nnz))
    block = block + sp.csr_array(np.eye(side**2, 1) * rng.normal(size=side**2))
    matrix = sp.block_array([[block + block.T, equations[::2].T], [equations[::2], None]])
    scales = sp.diags_array(10 ** (seed % 3 * rng.uniform(-1, 1, matrix.shape[0])))
    return sp.csr_array(matrix), sp.csr_array(scales @ matrix @ scales)


@pytest.mark.parametrize("seed", range(6))
def test_the_count_is_that_of_the_dense_eigenvalues_and_solves_are_stable(seed):
    plain, matrix = saddle_point(seed, 10 + seed)
    factors = Feral(matrix.shape[0])
    values = np.linalg.eigvalsh(plain.toarray())
    assert factors.count_positive(matrix) == np.count_nonzero(values > 0)
    for loads in (np.ones(len(values)), np.eye(len(values), 3)):
        solution = factors.solve(loads)
        assert (
            abs(matrix @ solution - loads).max() < 1e-11 * abs(matrix).max() * abs(solution).max()
        )


def test_an_eigenvalue_is_seen_to_cross_zero_while_the_pattern_stays():
    matrix = saddle_point(0)[0]
    factors = Feral(matrix.shape[0])
    values, unit = np.linalg.eigvalsh(matrix.toarray()), sp.eye_array(matrix.shape[0])
    counts = [factors.count_positive(matrix - (values[-50] + e) * unit) for e in (-1e-10, 1e-10)]
    assert counts == [50, 49]


@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_a_singular_or_spoiled_matrix_has_no_count(entry):
    factors = Feral(3)
    assert factors.count_positive(sp.csr_array(np.diag([1.0, entry, -1.0]))) is None
    assert factors.count_positive(sp.csr_array([[0.0, 1.0], [1.0, 0.0]])) == 1


def test_the_semidefinite_bound_is_the_same_as_with_mumps(monkeypatch):
    relaxation = mcc.SemidefiniteRelaxation(Simple(velocity=2).problem())
    before = relaxation.solve().lower_bound
    monkeypatch.setattr(inertia, "has_real_mumps", lambda: False)
    monkeypatch.setattr(inertia, "Factors", None)
    assert before > 0 and relaxation.solve().lower_bound == pytest.approx(before, rel=1e-4)
