"""Without products, the objective is a dense quadratic in the controls. This bounds it from below.

The condensed model has that quadratic for computed states `x̃(w)`. The true ones differ by at most
their residual over the operator's least singular value, which is charged to the constant.

On a box, adding `d·(w − lower)(upper − w)` changes no value of a control with two levels, and for
`d ≤ 0` it raises none of any control. The largest `d` that leaves the sum convex makes the
continuous relaxation tightest (Billionnet and Elloumi's convexification).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import least_singular_value
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.model import Box, Floats, Model, Quadratic
from dolfinx_mcc.model.arrays import TINY, largest, power_of_two, row_maxima, scale_rows
from dolfinx_mcc.model.rounding import EPSILON, of_operations, rounding_matrix


@dataclass(frozen=True, eq=False)
class Reduction:
    """What is proved of a model whose state is condensed away.

    Attributes:
        model: The model without a state.
        error: The most by which its objective exceeds the whole's.
        box: It holds the state of every control.
    """

    model: Model
    error: float
    box: Box


def reduction(condensation: Condensation) -> Reduction | None:
    """The model without a state, or None if some states are kept or the operator is singular."""
    if len(condensation.kept):
        return None
    whole, origin, response = condensation.whole, condensation.origin, condensation.response
    count, objective, admissible = whole.num_states, whole.objective, whole.admissible
    scales = 1 / power_of_two(row_maxima(whole.operator))
    if not (least := least_singular_value(scale_rows(whole.operator, scales), whole.is_3d)):
        return None
    centre, inputs = origin[count:], condensation.inputs - count
    radius = np.maximum(admissible.upper - centre, centre - admissible.lower) * (1 + 2 * EPSILON)
    reach = np.append(np.abs(response) @ radius[inputs], radius)
    linear = sp.hstack([whole.operator, whole.control_coupling], format="csr")
    by_input = whole.operator @ response + whole.control_coupling[:, inputs].toarray()
    residual = np.abs(linear @ origin - whole.source) + np.abs(by_input) @ radius[inputs]
    residual += rounding_matrix(linear) @ (np.abs(origin) + reach) + EPSILON * np.abs(whole.source)
    distance = 2 * float(np.linalg.norm(scales * residual)) / least
    steps = np.abs(origin - objective.anchor) + reach
    slopes = (np.abs(objective.linear) + objective.magnitudes @ steps)[:count]
    curvature = largest(objective.magnitudes[:count].sum(axis=1))
    of_states = distance * (float(np.linalg.norm(slopes)) + distance * curvature)
    # Each entry of the dense quadratic is a sum over the states, of sums over a row of the Hessian.
    error = of_states + of_operations(2 * len(origin) + 16) * objective.term_size(origin, reach)
    width = reach + of_operations(len(inputs) + 4) * (np.abs(origin) + reach) + distance
    box = whole.box((origin - width)[:count], (origin + width)[:count])
    return Reduction(condensation.model, error, box) if np.isfinite(error) else None


def convexified(model: Model, box: Box, error: float) -> Model:
    """A convex model without a state whose objective lies, in a box, that far below the given's."""
    objective, free = model.objective, np.flatnonzero(box.control_width)
    point = np.append(1.0, box.control_centre)
    moved, radius = objective.about(point), box.control_width[free] / 2
    hessian = objective.hessian[1 + free][:, 1 + free].toarray()
    levels = model.admissible.levels
    is_binary = model.admissible.integer & (
        levels.distance(box.control_lower, box.control_upper)[free] == 1
    )
    shifts, slack = _shifts(hessian, radius, is_binary)
    constant = moved.constant + float(shifts @ radius**2) / 2
    # Only the free controls have any curvature left, so the whole is convex.
    rows, columns = np.meshgrid(1 + free, 1 + free, indexing="ij")
    entries = (hessian - np.diag(shifts)).ravel(), (rows.ravel(), columns.ravel())
    size = objective.term_size(point, np.append(0.0, box.control_width))
    size += float(np.abs(shifts) @ (radius * (radius + box.control_magnitude[free])))
    indefiniteness = np.zeros(len(point))
    indefiniteness[1 + free] = slack
    lowered = constant - error - of_operations(len(point) + 64) * size
    matrix = sp.csr_array(entries, shape=objective.hessian.shape)
    matrix.eliminate_zeros()
    return replace(model, objective=Quadratic(matrix, moved.linear, lowered, point, indefiniteness))


def _shifts(hessian: Floats, radius: Floats, is_binary: Floats) -> tuple[Floats, Floats]:
    """A diagonal to subtract, and one that makes up for rounding in what is then semidefinite."""
    weights = np.abs(hessian) @ radius / radius
    seen = np.flatnonzero(weights > TINY)
    shifts, slack = np.zeros(len(radius)), 2 * weights * (weights <= TINY)
    if not len(seen):
        return shifts, slack
    diagonal = np.maximum(hessian.diagonal(), 1e-3 * weights)[seen]
    unit = hessian[np.ix_(seen, seen)] / np.sqrt(np.outer(diagonal, diagonal))
    values = np.linalg.eigvalsh((unit + unit.T) / 2)
    shifts[seen] = np.where(is_binary[seen], values[0], min(values[0], 0)) * diagonal
    # An eigenvalue is exact for a matrix within a small multiple of the rounding of its norm.
    slack[seen] = of_operations(16 * len(seen) + 64) * largest(values) * diagonal
    return shifts, slack
