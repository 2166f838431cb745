"""The usual local solver for a smallest feature: a density filter, a projection, and NLopt's MMA.

Its design is then repaired to the rule, by the package's own rounding.
"""

import nlopt
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import dolfinx_mcc as mcc
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Model
from dolfinx_mcc.model.arrays import scale_rows
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local.subproblem import Subproblem

_SHARPNESS, _STEPS = (1, 2, 4, 8, 16, 32), 40
# Of the objective and of the volume, so that NLopt's first steps are not tiny.
_SIZE = 30.0


def baseline(problem: mcc.ControlProblem, radii: tuple[float, ...]) -> float:
    """The best objective of a binary problem, over filter radii in units of its feature."""
    source = discretisation_of(problem)
    model, tree, best = source.refresh(), KDTree(source.cells.points), np.inf
    for radius in problem.min_feature * np.array(radii):
        pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
        near = sp.csr_array((radius - pairs["v"], (pairs["i"], pairs["j"])))
        density = _optimised(model, scale_rows(near, 1 / near.sum(axis=1)))
        design = Subproblem(model.admissible, model.volumes, 0).nearest_admissible(density, Clock())
        best = min(best, Evaluation(model, design).value)
    return best


def _optimised(model: Model, smoothing: sp.csr_array) -> np.ndarray:
    admissible, exponent = model.admissible, 3 if model.multiplies_derivatives else 1
    is_free = admissible.lower < admissible.upper

    def projected(variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density, and its slope in the filtered variables."""
        turned, height = (
            np.tanh(sharpness * (smoothing @ variables - 0.5)),
            2 * np.tanh(sharpness / 2),
        )
        density = np.where(is_free, np.clip(0.5 + turned / height, 0, 1), admissible.lower)
        return density, is_free * sharpness * (1 - turned**2) / height

    def objective(variables: np.ndarray, out: np.ndarray) -> float:
        density, slope = projected(variables)
        found = Evaluation(model, density**exponent)
        out[:] = (found.gradient * exponent * density ** (exponent - 1) * slope) @ smoothing / size
        return found.value / size

    def volume(variables: np.ndarray, out: np.ndarray) -> float:
        (density, slope), row = (
            projected(variables),
            admissible.rows.toarray()[0] / admissible.row_upper[0],
        )
        out[:] = _SIZE * (row * slope) @ smoothing
        return _SIZE * (row @ density - 1)

    solver = nlopt.opt(nlopt.LD_MMA, model.num_controls)
    solver.set_lower_bounds(admissible.lower)
    solver.set_upper_bounds(admissible.upper)
    solver.set_maxeval(_STEPS)
    solver.set_min_objective(objective)
    if admissible.rows.nnz:
        solver.add_inequality_constraint(volume)
    grey = min([0.5, *(admissible.row_upper / admissible.rows.sum(axis=1))])
    variables = np.clip(grey, admissible.lower, admissible.upper)
    for sharpness in _SHARPNESS:  # noqa: B007
        size = abs(Evaluation(model, projected(variables)[0] ** exponent).value) / _SIZE
        variables = solver.optimize(variables)
    return projected(variables)[0]
