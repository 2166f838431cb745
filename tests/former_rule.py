"""The problem of the files that were stored under the smallest feature of version 0.3.0."""

import numpy as np

from tests.simple import Simple


def blob(cells_across):
    s = Simple("quadrilateral", 6, coefficient=300, source=30)
    s.target.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.6, x[1] - 0.5) < 0.3))
    return s.problem(partition=None, bounds=(0, 1), min_feature=cells_across / 6)
