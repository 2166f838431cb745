import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_mcc as mcc
from dolfinx_mcc.backends import mumps
from dolfinx_mcc.backends.inertia import Feral
from dolfinx_mcc.backends.mumps import Factors
from tests.simple import Simple


@pytest.fixture
def users_options():
    given = {"pc_precision": "single", "mat_mumps_icntl_24": "0", "mat_type": "sbaij"}
    options = PETSc.Options()
    for name, value in given.items():
        options[name] = value
    yield
    assert given.items() <= options.getAll().items()
    for name in given:
        del options[name]


def semidefinite_bound():
    return mcc.SemidefiniteRelaxation(Simple(velocity=2).problem()).solve().lower_bound


def test_the_users_options_change_no_bound(request):
    before = semidefinite_bound()
    request.getfixturevalue("users_options")
    assert semidefinite_bound() == before > 0


def test_the_users_options_hide_no_negative_eigenvalue(users_options):
    matrix = sp.csr_array([[1 + 5.9e-8, 1 + 6e-8], [1 + 6e-8, 1 + 6e-8]])
    nearly = sp.csr_array([[1.0, 1 + 5e-8], [1 + 5e-8, 1 + 7e-8]])
    for indefinite in (matrix, nearly):
        assert np.linalg.eigvalsh(indefinite.toarray())[0] < 0
        assert Factors(2, "definite", is_3d=False).count_positive(indefinite) == 1


@pytest.mark.parametrize("method", ["lu", "symmetric", "quasi-definite"])
def test_a_sound_matrix_is_factorised_after_a_singular_one(method):
    factors, sound = Factors(2, method, is_3d=False), np.array([[2.0, 1.0], [1.0, 3.0]])
    assert not factors.factorise(sp.csr_array(np.ones((2, 2))))
    assert factors.factorise(sp.csr_array(sound))
    assert sound @ factors.solve(np.array([1.0, 2.0])) == pytest.approx([1, 2])


def test_a_factorisation_that_runs_out_of_room_gets_more(monkeypatch):
    """The pivots are ordered for a dominant diagonal, and then most must be put off."""
    rng, line = np.random.default_rng(0), sp.diags_array([1.0], offsets=[1], shape=(60, 60))
    ties = sp.csr_array(sp.kronsum(line, line))
    ties.data = rng.normal(size=ties.nnz)
    ties, unit = ties + ties.T, sp.eye_array(3600)
    monkeypatch.setitem(mumps._CONTROLS, "symmetric", ({14: 0}, {1: 0.5}))
    factors = Factors(3600, "symmetric", is_3d=False)
    assert factors.factorise(sp.csr_array(ties + 20 * unit))
    with monkeypatch.context() as patch:
        patch.setattr(mumps, "_ENLARGEMENTS", 0)
        cramped = Factors(3600, "symmetric", is_3d=False)
        assert not cramped.factorise(matrix := sp.csr_array(ties + 1e-3 * unit))
    assert factors.factorise(matrix)
    assert matrix @ factors.solve(np.ones(3600)) == pytest.approx(1)


@pytest.mark.parametrize("make", [lambda size: Factors(size, "inertia", False), Feral])
def test_a_count_of_inertia_stays_sparse_where_most_pivots_would_wait(make):
    """Each cell has six variables with a tiny diagonal, and one equation that ties it to others."""
    rng, side = np.random.default_rng(0), 60
    line = sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(side, side))
    equations = sp.csr_array(sp.kron(sp.kronsum(line, line), np.ones((1, 6))))
    equations.data = rng.normal(size=equations.nnz)
    count, entries = equations.shape[1], []
    for size in (1.0, 1e-5):
        diagonal = sp.diags_array(size * rng.uniform(1, 2, count))
        matrix = sp.block_array(
            [[diagonal, equations.T], [equations, -1e-12 * sp.eye_array(side**2)]]
        )
        factors = make(matrix.shape[0])
        assert factors.count_positive(sp.csr_array(matrix)) == count
        entries.append(factors.num_entries)
    assert entries[1] < 8 * entries[0]
