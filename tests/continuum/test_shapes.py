import numpy as np
import pytest

from dolfinx_mcc.continuum.proof import MOST_DEGREE
from dolfinx_mcc.continuum.quadratics import least
from dolfinx_mcc.continuum.shapes import SIMPLICES, Shape, conversion, subdivision

SHAPES = [Shape(cell) for cell in SIMPLICES if SIMPLICES[cell]]


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.cell.name)
@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_parts_of_a_cell_share_out_a_polynomial(shape, degree):
    points, weights = shape.rule(3 * degree)
    basis = shape.bernstein(degree, points)
    assert basis.min() >= 0 and np.allclose(basis.sum(axis=0), 1)
    assert np.allclose(basis @ weights, 1 / len(basis))
    whole = np.random.default_rng(0).normal(size=len(basis))
    parts = (whole @ subdivision(shape, degree)).reshape(2**shape.dim, -1)
    for power in (1, 2, 3):
        assert np.mean((parts @ basis) ** power @ weights) == pytest.approx(
            (whole @ basis) ** power @ weights
        )


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.cell.name)
def test_an_error_at_the_nodes_grows_by_less_than_their_number(shape):
    for degree in (1, 2, 3, 6, MOST_DEGREE[shape.dim]):
        cardinal = conversion(shape, degree)[0] @ shape.bernstein(degree, shape.rule(25)[0])
        assert 1 - 1e-6 < np.abs(cardinal).sum(axis=0).max() < 0.6 * len(cardinal)


def test_the_least_value_of_a_quadratic_with_a_floor_and_without():
    rng, grid = np.random.default_rng(0), np.linspace(-6, 6, 601)
    z = np.array(np.broadcast_arrays(1.0, *np.meshgrid(grid, grid))).reshape(3, -1)
    for root in rng.normal(size=(8, 3, 3)):
        matrix = root @ root.T + np.diag([-1.0, 1, 1])
        values = np.einsum("in,ij,jn->n", z, matrix, z)
        for floor in (-np.inf, 0.0):
            assert least(matrix[..., None], floor) == pytest.approx(
                values[z[2] >= floor].min(), abs=2e-3
            )
    with np.errstate(invalid="ignore"):
        assert least(np.diag([1.0, -1e-9, 1])[..., None]) == -np.inf
