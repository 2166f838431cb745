import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_mcc as mcc
from dolfinx_mcc.fem.numbering.sensors import Sensors
from tests.plain import CELL_TYPES, Plain, evaluated, labels_of, unit_mesh
from tests.simple import Simple, assert_solved


@pytest.mark.parametrize("cell", CELL_TYPES)
def test_a_polynomial_is_read_exactly_also_on_corners_and_walls(cell):
    domain, dim = unit_mesh(cell, 3), CELL_TYPES[cell]
    parts = [basix.ufl.element("P", cell, 3, shape=(2,)), basix.ufl.element("P", cell, 1)]
    u = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    u.sub(0).interpolate(lambda x: [x[0] ** 3, x[0] * x[dim - 1]])
    u.sub(1).interpolate(lambda x: 1 + x[0])
    points = np.random.default_rng(0).choice([0, 1 / 3, 1, 0.1, 0.77], (30, dim))
    x, y = points[:, 0], points[:, -1]
    assert mcc.read_at(u, points) == pytest.approx(np.column_stack([x**3, x * y, 1 + x]))
    flow, pressure = ufl.split(u)
    assert mcc.read_at(2 * flow[1] - pressure, points) == pytest.approx(2 * x * y - 1 - x)


@pytest.mark.slow
def test_readings_add_to_integrals_and_follow_their_arrays():
    s, rng = Simple("quadrilateral", 4, degree=2, coefficient=30), np.random.default_rng(0)
    # There are more of them than cells.
    points, values, weights = rng.random((40, 2)), rng.uniform(0, 0.4, 40), rng.random(40)
    first, second = (
        mcc.Readings(s.u, points, values, weights=weights),
        mcc.Readings(s.u, [[0.3, 1]], 1),
    )
    cost = 0.01 * s.w**2 * dx
    problem = s.problem(J=cost + sum([np.float64(3) * first, second / 2]), bounds=(0, 2))

    def misfit():
        errors = evaluated(s.u, points)[:, 0] - first.values
        return 1.5 * weights @ errors**2 + 0.25

    plain, optima = Plain(s.F, cost, s.u, s.w, s.bcs, 1e-3, misfit), set()
    for _ in range(2):
        found = plain.enumerate(labels_of(s.partition), [(0, 1, 2)] * 4)
        result = mcc.solve(problem, rel_gap=1e-7)
        assert_solved(result, min(value for value, _ in found))
        assert mcc.verify(problem, result, samples=5)
        first.values, weights[:] = values / 3, weights[::-1].copy()
        optima.add(result.upper_bound)
    assert len(optima) == 2


def test_a_wrong_matrix_of_readings_is_caught(monkeypatch):
    matrix, simple = Sensors.matrix, Simple()
    monkeypatch.setattr(Sensors, "matrix", lambda *arguments: matrix(*arguments) * (1 + 1e-7))
    with pytest.raises(ValueError, match="does not reproduce J"):
        simple.problem(J=mcc.Readings(simple.u, [0.31, 0.5], [1, 2]))


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (lambda s: mcc.Readings(s.u, [0.5, 1.01], 0), r"1 of the points lie outside.*number 1"),
        (lambda s: mcc.Readings(s.u, [[0.5, 0.5]], 0), "a row of 1 coordinates"),
        (lambda s: mcc.Readings(s.u, [np.nan], 0), "points must be finite"),
        (lambda s: mcc.Readings(s.u, [0.5], [1, 2]), r"values of Readings.*shape \(1,\)"),
        (lambda s: mcc.Readings(s.u, [0.5], [1j]), "must be a real number"),
        (lambda s: mcc.Readings(s.u, [0.5], [np.nan]), "values of Readings must be finite"),
        (lambda s: mcc.Readings(s.target, [0.5], 1), "of the state u alone"),
        (lambda s: mcc.Readings(s.u.dx(0), [0.5], 1), "A derivative needs an integral"),
        (lambda s: mcc.Readings(s.u + 1, [0.5], 1), "components of Functions"),
        (lambda s: mcc.Readings(s.u**2, [0.5], 1), "components of Functions"),
        (lambda s: mcc.Readings(s.x[0] * s.u, [0.5], 1), "components of Functions"),
    ],
)
def test_bad_readings_are_refused(readings, message):
    simple = Simple()
    with pytest.raises(ValueError, match=message):
        simple.problem(J=readings(simple))
