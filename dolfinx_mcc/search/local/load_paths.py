"""Rounding to a smallest feature that keeps the paths of the loads.

The nearest design would sooner cut a thin member than widen it. So the cores of the members weigh
more than their surfaces, and so do the cells of any break that an analysis then finds.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from dolfinx_mcc.density.evaluator import Evaluator, Trial
from dolfinx_mcc.model import Floats, Mask, Sparse, Variation
from dolfinx_mcc.model.arrays import row_maxima, with_entries
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local.brush import BrushAnnealer
from dolfinx_mcc.search.local.subproblem import Subproblem

# What a cell of a core and one of a break weigh more than any other.
_CORE, _BREAK = 12.0, 30.0


def admissible_near[T: Trial](evaluator: Evaluator[T], control: Floats, clock: Clock) -> T | None:
    """An admissible design near any control, if one is found and its equation can be solved."""
    admissible = evaluator.admissible
    if admissible.features and admissible.violation(admissible.clip(control)):
        return rounded(evaluator, np.clip(control, admissible.lower, admissible.upper), clock)
    nearest = Subproblem(admissible, evaluator.volumes, 0.0).nearest_admissible(control, clock)
    return None if nearest is None else evaluator.evaluate(nearest)


def rounded[T: Trial](
    evaluator: Evaluator[T], target: Floats, clock: Clock, tries: int = 6
) -> T | None:
    """The best of some admissible designs near any control. The first is simply the nearest."""
    admissible, features = evaluator.admissible, evaluator.admissible.features
    best: T | None = None
    assert features is not None
    brush, weights = BrushAnnealer(admissible, evaluator.volumes, 0.0), np.ones(len(target))
    stiff = np.where(evaluator.stiffening > 0, admissible.upper, admissible.lower)
    softness = np.abs(stiff - target) / np.where(admissible.span > 0, admissible.span, 1)
    has_paths = evaluator.is_stiffness and admissible.has_two_values and features.width == 1
    for number in range(tries if has_paths else 1):
        control = brush.nearest(target, clock, weights)
        if control is None or (design := evaluator.evaluate(control)) is None:
            break
        best = design if best is None or design.rank < best.rank else best
        if clock.expired or not has_paths:
            break
        if number == 0:
            core = _core(admissible.variation, (softness < 0.5) & (admissible.span > 0))
            weights, is_kept = weights + _CORE * core, core == 1
        else:
            gains = np.maximum(design.gradient * (control - stiff), 0) * (softness < 0.7)
            # Where the volume is too small for all members, each mended break opens another.
            is_hopeless = number > 2 and design.value > 10 * abs(best.value)
            if is_hopeless or gains.sum() <= 2 * abs(design.value):
                break
            is_kept = gains > 0.1 * gains.max()
            weights = weights + _BREAK * is_kept
        target = np.where(_widened(features.discs_for(stiff), is_kept, softness), stiff, target)
    return best


def _widened(discs: Sparse, is_kept: Mask, softness: Floats) -> Mask:
    """Some cells, each with the stiffest of its discs. The brush would sooner wipe a thin line."""
    own = sp.csr_array(discs[:, np.flatnonzero(is_kept)].T)
    stiffness = 2 - discs @ softness / discs.sum(axis=1)
    return discs[with_entries(own, stiffness[own.indices]).argmax(axis=1)].sum(axis=0) > 0


def _core(edges: Variation, is_solid: Mask) -> Floats:
    """One along the middle of each member, a little inside a thick one, and zero on its surface."""
    graph = edges.adjacency(len(is_solid))
    if is_solid.all():
        return np.zeros(len(is_solid))
    depths = dijkstra(graph, indices=np.flatnonzero(~is_solid), unweighted=True, min_only=True)
    deepest_neighbour = row_maxima(with_entries(graph, depths[graph.indices]))
    return np.where(is_solid & (deepest_neighbour <= depths), 1, np.clip((depths - 1) / 20, 0, 0.2))
