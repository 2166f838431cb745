"""Seeded random problems with a smallest feature.

Their meshes have a dozen or two of cells, most of which are parts of their own. Only the designs
that keep the rule are evaluated. A quarter of the problems also have limits on the state.
"""

import itertools

import numpy as np

from tests import general_cases as general
from tests import limited_cases as limited
from tests.rule import keep_the_rule

PHYSICS = [
    (general.heat_sink, "quadrilateral"),
    (general.elasticity, "quadrilateral"),
    (general.conduction, "triangle"),
    (general.helmholtz, "quadrilateral"),
    (general.heat_sink, "hexahedron"),
    (general.loads_alone, "triangle"),
    (general.conduction, "tetrahedron"),
    (general.helmholtz, "interval"),
    (general.load_cases, "triangle"),
]
CONTROLS = [("DG", 1, False), ("DG", 1, True), ("DG", 2, False), ("DG", 1, False)]
SHAPES = {
    "interval": [(8,), (11,), (14,)],
    "triangle": [(2, 2), (2, 3), (4, 2), (3, 3)],
    "quadrilateral": [(3, 3), (4, 3), (2, 7), (4, 4), (5, 3)],
    "tetrahedron": [(1, 1, 2), (2, 1, 1), (2, 2, 1)],
    "hexahedron": [(2, 2, 2), (3, 2, 2), (2, 2, 4)],
}
MOST_PATTERNS, MOST_DESIGNS = 2**14, 200


class Rule:
    """What a smallest feature changes in a general case."""

    def __init__(self, seed):
        self.rng, self.control = np.random.default_rng([seed, 6]), CONTROLS[seed % len(CONTROLS)]

    def shape(self, cell):
        return self.rng.choice(SHAPES[cell])

    def num_parts(self, d):
        most = int(np.log(MOST_PATTERNS + 1) / np.log(len(d.values))) // d.width
        most = min(most, d.mesh.topology.index_map(d.dim).size_local)
        return most if self.rng.random() < 0.75 else int(self.rng.integers(3, most + 1))

    def fixed(self, d):
        """The value of each part that is fixed, and NaN for the others."""
        is_fixed = self.rng.random(d.num_parts) < self.rng.choice([0, 0, 0.1, 0.3])
        is_fixed[0] = False
        return np.where(is_fixed, self.rng.choice(d.values, d.num_parts), np.nan)

    def designs(self, d, parts, choices):
        """Those that keep the rule, for a size that leaves few enough. Often its rim has cells."""
        self.mesh, self._values = d.mesh, d.values
        self._is_free = np.array([len(each) > 1 for each in choices[:: d.width]])[parts]
        patterns = np.array(list(itertools.product(*choices)))
        places = d.w.function_space.tabulate_dof_coordinates()
        distances = np.sort(np.linalg.norm(places - self.rng.choice(places), axis=1))
        self.size = 2 * distances[self.rng.integers(6)] * self.rng.choice([1, 1, 0.9, 1.2])
        while True:
            kept = patterns[self.are_kept(patterns.reshape(len(patterns), -1, d.width)[:, parts])]
            if len(kept) <= MOST_DESIGNS:
                return kept
            patterns, self.size = (
                kept if self.size == 0 else patterns,
                max(1.25 * self.size, distances[1]),
            )

    @property
    def arguments(self):
        return {"min_feature": self.size}

    def are_kept(self, designs):
        """For an array by design, cell and component."""
        places = np.searchsorted(self._values, designs)
        codes = places @ len(self._values) ** np.arange(designs.shape[2])
        return keep_the_rule(self.mesh, self.size, codes.astype(np.int8), self._is_free)


def featured_case(seed):
    rule = Rule(seed)
    if seed % len(CONTROLS) < 3:
        case = general.general_case(seed, seed % 5 == 0, PHYSICS, rule=rule)
    else:
        kinds = [limited.work, limited.stress, limited.peak]
        case = limited.with_limits(
            seed, limited.Extras(kinds[seed % 3], rule.control), PHYSICS, rule
        )
    return case, rule
