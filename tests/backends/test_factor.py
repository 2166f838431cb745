import numpy as np
import pytest
import scipy.sparse as sp

from dolfinx_mcc.backends import lu
from dolfinx_mcc.backends.chain import Chain
from dolfinx_mcc.backends.factor import Factor, is_positive_definite, least_singular_value
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.backends.mumps import Factors
from dolfinx_mcc.backends.product_kernel import add_product
from tests.sizes import as_if_large


@pytest.fixture(params=[lu.BlockedSuperLU, lu.Mumps])
def each_lu(request, monkeypatch):
    monkeypatch.setattr(
        "dolfinx_mcc.backends.chain.factorise",
        lambda matrix, _, scales: request.param(matrix, scales),
    )


def test_mumps_is_chosen_by_size_and_sooner_in_3d():
    large, small = (sp.eye_array(size, format="csr") for size in (5000, 50))
    assert isinstance(lu.factorise(large, is_3d=True), lu.Mumps)
    assert isinstance(lu.factorise(large, is_3d=False), lu.BlockedSuperLU)
    assert isinstance(lu.factorise(sp.eye_array(200_000, format="csr"), is_3d=False), lu.Mumps)
    assert isinstance(lu.factorise(small, is_3d=True), lu.BlockedSuperLU)


@pytest.mark.parametrize("size", [8, 300])
@pytest.mark.parametrize("width", [7, 16])
def test_block_solves_match_dense_ones_with_pivoting(size, width, each_lu):
    rng = np.random.default_rng(0)
    matrix = sp.random_array((size, size), density=0.05, rng=rng).toarray()
    matrix += 3 * np.eye(size)[rng.permutation(size)]
    matrix *= 10.0 ** rng.integers(-9, 9, (size, 1)) * rng.choice([-1, 1], (size, 1))
    factor, expected = Factor(sp.csr_array(matrix)), rng.normal(size=(size, width))
    assert np.allclose(factor.solve(matrix @ expected), expected)
    weighted = expected * factor.row_scales[:, None]
    assert np.allclose(factor.solve_transposed(matrix.T @ weighted), weighted, rtol=1e-7, atol=0)


@pytest.mark.parametrize("corner", [4.0, 4 + 1e-15])
def test_a_singular_matrix_is_refused(corner, each_lu):
    with pytest.raises(SingularMatrixError):
        Factor(sp.csr_array([[1.0, 2.0], [2.0, corner]]))


@pytest.mark.parametrize("seed", range(20))
def test_definiteness_agrees_with_the_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(9, 9)))[0]
    least = (-1) ** seed * 10 ** rng.uniform(-9, -1)
    matrix = basis @ np.diag([least, *rng.uniform(1, 2, 8)]) @ basis.T
    assert is_positive_definite(sp.csr_array(matrix)) == (least > 0)
    with as_if_large(huge=True):
        assert is_positive_definite(sp.csr_array(matrix)) == (least > 0)


def test_the_inertia_of_one_saddle_point_matrix_after_another():
    rng = np.random.default_rng(0)
    factor = Factors(12, "inertia", is_3d=False)
    for shift in np.linspace(-6, 6, 9):
        matrix = rng.normal(size=(12, 12))
        matrix += matrix.T + shift * np.eye(12)
        matrix[8:, 8:] = 1e-300
        count = factor.count_positive(sp.csr_array(matrix))
        assert count == np.sum(np.linalg.eigvalsh(matrix) > 0)
        assert np.allclose(matrix @ factor.solve(np.eye(12)), np.eye(12))
    assert factor.count_positive(sp.csr_array(np.ones((12, 12)))) is None
    assert factor.count_positive(sp.csr_array(np.full((12, 12), np.nan))) is None


@pytest.mark.parametrize("shape", [(), (16,)])
def test_a_time_scheme_is_solved_step_by_step_in_any_order_of_its_states(shape):
    rng, size, steps = np.random.default_rng(0), 150, 8
    step = sp.diags_array([-1.0, 3.0, -1.5], offsets=[-1, 0, 1], shape=(size, size))
    history = sp.eye_array(steps, k=-1) + 0.3 * sp.eye_array(steps, k=-2)
    matrix = sp.csr_array(sp.kron(sp.eye_array(steps), step) - sp.kron(history, abs(step) / 20))
    order = rng.permutation(size * steps)
    matrix, rhs = matrix[order][:, order], rng.normal(size=(size * steps, *shape))
    factor = Factor(matrix)
    assert isinstance(factor._lu, Chain)
    assert matrix @ factor.solve(rhs) == pytest.approx(rhs)
    assert matrix.T @ factor.solve_transposed(rhs) == pytest.approx(rhs)


def test_equal_blocks_share_their_factors(change):
    change(chain_from=1, chain_block_from=1)
    rng = np.random.default_rng(0)
    block = sp.csr_array(rng.normal(size=(6, 6)) + 6 * np.eye(6))
    matrix = sp.block_diag([block, 2 * block, block], format="csr")
    factor, rhs = Factor(matrix), rng.normal(size=(18, 2))
    assert len({id(link[1]) for link in factor._lu._links}) == 2
    assert matrix @ factor.solve(rhs) == pytest.approx(rhs)
    assert matrix.T @ factor.solve_transposed(rhs) == pytest.approx(rhs)


@pytest.mark.parametrize("seed", range(3))
def test_the_least_singular_value_is_bounded_closely_from_below(seed):
    matrix = np.random.default_rng(seed).normal(size=(20, 20))
    least = np.linalg.svd(matrix, compute_uv=False)[-1]
    assert least / 5 < least_singular_value(sp.csr_array(matrix)) < least
    matrix[0] = matrix[1]
    assert least_singular_value(sp.csr_array(matrix)) == 0


def test_spare_factors_serve_a_matrix_of_the_same_pattern_and_one_of_another():
    rng, spare = np.random.default_rng(0), None
    for reach in (1, 1, 3, 2):
        matrix = np.triu(np.tril(rng.normal(size=(20, 20)), reach))
        matrix += matrix.T + 9 * np.eye(20)
        with as_if_large(huge=True):
            found = lu.factorise(sp.csr_array(matrix), False, spare=spare)
        assert spare is None or found.factors is spare.factors
        assert matrix @ found.solve(np.arange(20.0), transposed=False) == pytest.approx(range(20))
        spare = found


def test_a_product_is_added_to_the_entries_that_a_matrix_has():
    rng = np.random.default_rng(0)
    left, right, out = (
        sp.random_array(shape, density=0.4, format="csr", rng=rng)
        for shape in ((9, 7), (7, 8), (9, 8))
    )
    weights, before = rng.normal(size=7), out.toarray()
    add_product(left, weights, right, out)
    expected = (before + left.toarray() * weights @ right.toarray()) * (before != 0)
    assert out.toarray() == pytest.approx(expected)


def test_a_block_of_any_width_is_solved_with_a_matrix_in_several_pieces():
    rng, line = (
        np.random.default_rng(0),
        sp.diags_array([-1.0, 2.0, -0.7], offsets=[-1, 0, 1], shape=(40, 40)),
    )
    matrix = sp.csr_array(sp.block_diag([sp.kronsum(line, line), line]))
    rhs = rng.normal(size=(matrix.shape[0], 21))
    factor = Factor(matrix)
    assert matrix @ factor.solve(rhs) == pytest.approx(rhs)
    assert matrix.T @ factor.solve_transposed(rhs) == pytest.approx(rhs)


def test_mumps_solves_with_a_symmetric_matrix_whose_rows_differ_in_size():
    rng = np.random.default_rng(0)
    matrix, sizes = rng.normal(size=(30, 30)), 10.0 ** rng.integers(-4, 4, 30)
    matrix = (matrix + matrix.T) * np.outer(sizes, sizes)
    factors, expected = lu.Mumps(sp.csr_array(matrix), 1 / sizes), rng.normal(size=30) / sizes
    assert factors.factors.method == "symmetric"
    for transposed in (False, True):
        assert factors.solve(matrix @ expected, transposed=transposed) == pytest.approx(expected)
