"""The rule of a smallest feature, and what follows from it, against brute force."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_mcc.enclosures.propagation import propagated
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.discs import features_of
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.model import AdmissibleSet, Box
from dolfinx_mcc.model.arrays import selection
from dolfinx_mcc.model.patterns import pinches, zigzags
from tests.meshes import ring
from tests.plain import unit_mesh
from tests.rule import hinges, keep_the_rule


class Ruled:
    """The package's rule on a mesh, with designs in the package's order of the parts."""

    def __init__(self, domain, size, labels=None, is_free=True):
        self.domain, self.size, cells = domain, size, Cells(domain)
        self.parts = Parts(cells, np.arange(cells.size) if labels is None else labels(cells.points))
        self.local, self.is_free = (
            self.parts.labels[cells.of_cell[:, 0]],
            np.full(self.parts.size, is_free),
        )
        self.features = features_of(
            self.parts, size, self.is_free, len(self.is_free) // self.parts.size, np.inf
        )

    def by_force(self, designs):
        return keep_the_rule(
            self.domain, self.size, designs[:, self.local], self.is_free[self.local]
        )

    def by_package(self, designs):
        return np.array([self.features.violation(1.0 * design) is None for design in designs])

    def all_designs(self, count):
        return np.array(list(itertools.product(range(count), repeat=self.parts.size)))


def half_spaces(points, count, rng):
    """Designs with up to three values, of which some keep a rule."""
    normals, origins = rng.normal(size=(count, 2, 3)), rng.choice(points, (count, 2))
    normals *= (rng.random((count, 2, 3)) < 0.5) * (rng.random((count, 2, 1)) < [[1], [0.3]])
    sides = np.einsum("dkx,dkpx->dkp", normals, points - origins[:, :, None]) > 0
    return sides.sum(axis=1) % rng.integers(2, 4, (count, 1))


@pytest.mark.parametrize(
    ("cell", "shape", "size"),
    [
        ("interval", 12, 0.34),
        ("quadrilateral", (7, 7), 3 / 7),
        ("quadrilateral", (6, 6), 4 / 6),
        ("triangle", (4, 3), 0.45),
        ("hexahedron", (4, 3, 3), 0.7),
        ("hexahedron", (2, 3, 3), 0.0),
        ("tetrahedron", (2, 2, 1), 0.6),
        ("gmsh", None, 0.5),
    ],
)
def test_the_rule_is_that_of_its_definition(cell, shape, size):
    domain, rng = (
        unit_mesh(cell, shape) if shape else ring(MPI.COMM_SELF).mesh,
        np.random.default_rng(0),
    )
    ruled = Ruled(domain, size)
    designs = half_spaces(ruled.parts.cells.points, 150, rng)
    expected = ruled.by_force(designs)
    assert 3 < expected.sum() < 147 and np.array_equal(ruled.by_package(designs), expected)


def test_discs_are_of_cells_and_not_of_parts_and_fixed_cells_need_none():
    def labels(x):
        return np.searchsorted([0.2, 0.4, 0.8], x[:, 0]) + 4 * (x[:, 1] > 0.4)

    domain, counts = unit_mesh("quadrilateral", (5, 5)), []
    for is_free in (True, np.arange(8) % 4 != 0):
        ruled = Ruled(domain, 0.6, labels, is_free)
        expected = ruled.by_force(designs := ruled.all_designs(2))
        assert np.array_equal(ruled.by_package(designs), expected)
        counts.append(expected.sum())
    assert 2 < counts[0] < counts[1] < 256


def test_cubes_that_share_only_an_edge_are_a_hinge_even_if_joined_around_both_its_ends():
    domain, design = (
        unit_mesh("hexahedron", (2, 2, 3)),
        np.array([[1] * 4 + [1, 0, 0, 1] + [1] * 4]),
    )
    ruled = Ruled(domain, 0.0)
    assert hinges(domain, design[:, ruled.local]) > 0
    assert "(0.5, 0.5, 0.5)" in " ".join(
        str(tuple(place.tolist()))
        for place in ruled.features.stars.places[
            ruled.features.stars.star[ruled.features.stars.hinged(design[0])]
        ]
    )


@pytest.mark.parametrize(
    ("cell", "shape", "size", "count"),
    [
        ("quadrilateral", (5, 3), 0.8, 2),
        ("quadrilateral", (3, 3), 0.0, 3),
        ("triangle", (3, 2), 0.6, 2),
        ("hexahedron", (3, 2, 2), 0.7, 2),
    ],
)
def test_no_design_has_a_pattern_that_is_ruled_out(cell, shape, size, count):
    ruled = Ruled(unit_mesh(cell, shape), size)
    every = ruled.all_designs(count)
    is_kept = ruled.by_force(every)
    for level in range(1, count):
        on = 1 * (every >= level)
        (x, a, b), (p, q, r, s) = (on[:, rows(ruled.features)].T for rows in (pinches, zigzags))
        is_out = ((x - a) * (x - b) != 0).any(axis=0) | ((p - q) * (s - r) < 0).any(axis=0)
        assert not is_out[is_kept].any() and is_out[~is_kept].mean() > 0.25


def test_jumps_in_a_row_stay_a_disc_apart():
    ruled = Ruled(unit_mesh("quadrilateral", (9, 9)), 3 / 9)
    middle = {tuple(row) for row in pinches(ruled.features) - 40 if row[0] == 0}
    assert middle == {(0, -k * a, k * b) for k in (1, 9) for a, b in ((1, 1), (1, 2), (2, 1))}


@pytest.mark.parametrize(
    ("cell", "shape", "size", "count"),
    [("quadrilateral", (4, 3), 0.7, 2), ("hexahedron", 2, 0.0, 3)],
)
def test_propagation_keeps_all_designs_of_a_box_and_finds_most_empty_ones(cell, shape, size, count):
    ruled, rng = Ruled(unit_mesh(cell, shape), size), np.random.default_rng(1)
    designs, none, n = ruled.all_designs(count), np.zeros(0), ruled.parts.size
    designs = designs[ruled.by_force(designs)]
    admissible = AdmissibleSet(
        np.zeros(n),
        np.full(n, count - 1.0),
        True,
        ruled.parts.variation(),
        selection(none.astype(int), n),
        none,
        none,
        features=ruled.features,
    )
    found = []
    for _ in range(60):
        values, is_fixed = rng.integers(count, size=n), rng.random(n) < 0.7
        ends = (np.where(is_fixed, values, end) for end in (admissible.lower, admissible.upper))
        inside = designs[np.all((designs == values) | ~is_fixed, axis=1)]
        box = propagated(admissible, Box(none, none, *ends))
        assert np.all((box.control_lower <= inside) & (inside <= box.control_upper))
        found += [box.is_empty] * (len(inside) == 0)
    assert len(found) > 10 and np.mean(found) > 0.8
