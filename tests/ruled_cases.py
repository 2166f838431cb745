"""Seeded random problems with several rules of manufacture, and often a width for each level."""

import itertools

import numpy as np

import dolfinx_mcc as mcc
from tests import featured_cases as featured
from tests import general_cases as general
from tests import limited_cases as limited
from tests import manufacture
from tests.rule import keep_the_rule

MOST_DESIGNS = 300


class Rules(featured.Rule):
    """Rules are added until few enough designs keep them."""

    def __init__(self, seed):
        self.rng, self.control = np.random.default_rng([seed, 7]), ("DG", 1, seed % 3 == 0)
        self.rules, self.size = [], None

    def designs(self, d, parts, choices):
        self.mesh, self._values = d.mesh, d.values
        self._is_free = np.array([len(each) > 1 for each in choices])[parts]
        every = kept = np.array(list(itertools.product(*choices)))
        while not self.rules or len(kept) > MOST_DESIGNS or self.rng.random() < 0.25:
            if self.size is None and self.rng.random() < 0.25:
                widths = self.rng.uniform(0, 0.9, len(d.values)) * (self.rng.random() < 0.8)
                self.size = dict(zip(d.values.tolist(), widths.tolist(), strict=True))
            else:
                self.rules.append(self._drawn(d))
            kept = kept[self.are_kept(kept[:, parts, None])] if len(kept) else kept
        some = self.rng.permutation(every)[:20, parts]
        self.breaches = some[~self.are_kept(some[:, :, None])][:2]
        return kept

    @property
    def arguments(self):
        return {"rules": self.rules, "min_feature": self.size}

    def are_kept(self, designs):
        designs = designs[:, :, 0]
        kept = manufacture.keep(self.mesh, self.rules, designs, self._values[0])
        return kept & (not self.size or keep_the_rule(self.mesh, self.size, designs, self._is_free))

    def _drawn(self, d):
        rng, axes, centre = self.rng, np.eye(d.dim), (0.5,) * d.dim
        axis, is_box = rng.choice(axes), self.mesh.geometry.dofmaps[0].shape[1] == 2**d.dim
        direction = axis * rng.choice([-1, 1]) if rng.random() < 0.7 else rng.normal(size=d.dim)
        kind = rng.integers(6)
        if kind < 3:
            can_print = len(d.values) == 2 and kind > 0
            return (mcc.Overhang if can_print else mcc.Casting)(direction)
        if kind == 3 and is_box and d.dim > 1:
            return mcc.Extrusion(axis)
        found = [
            mcc.Mirror(normal, centre) for normal in (axis, axes[0] - axes[-1]) if normal.any()
        ]
        about = axis if d.dim == 3 else (0, 0, 1)
        found += [mcc.Rotation(count, centre, axis=about) for count in (2, 4) if d.dim > 1]
        found = [rule for rule in found if manufacture.ties(self.mesh, rule).any(axis=1).all()]
        return found[rng.integers(len(found))] if found else self._drawn(d)


def ruled_case(seed):
    rules = Rules(seed)
    if seed % 5 < 4:
        return general.general_case(seed, seed % 7 == 0, featured.PHYSICS, rule=rules), rules
    extras = limited.Extras([limited.work, limited.stress, limited.peak][seed % 3], rules.control)
    return limited.with_limits(seed, extras, featured.PHYSICS, rules), rules
