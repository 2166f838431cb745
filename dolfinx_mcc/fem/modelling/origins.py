"""The values from which a model counts its states and its controls.

About zero, an offset of the state costs digits, and hides that a problem is a compliance. And
`w + 1e8·(1 − w)` is `1e8 − (1e8 − 1)·w`, whose terms cancel at `w = 1`.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.fem.modelling.export import Discrete
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.model.arrays import absolute, largest, maxima_by, row_maxima, scale_rows, selection
from dolfinx_mcc.model.rounding import EPSILON

# A state this much larger than what the control can add to it is mostly offset.
_OFFSET_RATIO = 1e3
# Terms may cancel by this factor before the control gets an origin.
_HARMLESS = 1e3


def control_origin(problem: Discrete, model: Model) -> float:
    """Zero, or the bound about which the terms of the problem's model cancel least."""
    admissible = problem.admissible
    is_free = admissible.lower < admissible.upper
    if not is_free.any():
        return 0.0
    extremes = admissible.lower[is_free].min(), admissible.upper[is_free].max()
    ends = [float(end) for end in extremes if np.isfinite(end)]
    sizes = {value: _sizes(problem, model, value) for value in (0.0, *ends)}

    def losses(origin: float) -> list[float]:
        """By how much the operator at this origin outweighs that at a bound, and then the rest."""
        listed = admissible.levels.listed
        if listed is not None and not np.allclose(
            np.diff(listed - origin), np.diff(listed), 1e-12, 0
        ):
            return [np.inf]
        return [
            max([_HARMLESS, *(_largest_ratio(here, sizes[end][part]) for end in ends)])
            for part, here in enumerate(sizes[origin])
        ]

    return min(sizes, key=losses)


def state_origin(problem: Discrete, reference: Evaluation) -> Floats:
    """For each field, a constant or else a computed state, in the user's values.

    Sweeps are sharpest on the product as it was written, so the constant is the `a` of `w·(u − a)`.
    The computed state serves where there are no products, or the control hardly moves the field.
    """
    model, fields = reference.model, problem.fields
    state = model.frame.stated_state(reference.state)
    if not model.num_products:
        return state

    def sizes(values: Floats) -> Floats:
        return maxima_by(fields, np.abs(values))[fields]

    ambient = _ambient_values(problem)[fields]
    ambient = np.where(sizes(state - ambient) <= 4 * sizes(state), ambient, 0.0)
    fractions = np.random.default_rng(0).uniform(0.5, 1, model.num_controls)
    width = np.minimum(model.admissible.upper - model.admissible.lower, 1e30)
    movement = sizes(model.frame.unit * reference.derivative(fractions * width))
    return np.where(sizes(state - ambient) > _OFFSET_RATIO * movement, state, ambient)


def _sizes(problem: Discrete, model: Model, value: float) -> tuple[Floats, Floats]:
    """Of the operator's rows, and of the other terms, if all free controls have a value."""
    admissible, (of_operator, of_coupling, of_loads) = problem.admissible, model.magnitudes
    control = np.where(admissible.lower < admissible.upper, value, admissible.lower)
    slopes, offsets = control[model.product_control], problem.forms.constraint_offsets
    # What has cancelled entirely is only known to lie below the rounding of its terms.
    rows = abs(model.linearised(slopes)).sum(axis=1) if slopes.any() else of_operator.sum(axis=1)
    rows += EPSILON * (of_coupling @ np.abs(slopes))
    loads = np.abs(model.source - model.control_coupling @ control)
    loads += EPSILON * (of_loads @ np.abs(control))
    values = np.abs((admissible.rows @ control)[: len(offsets)] + offsets) + EPSILON * np.abs(
        offsets
    )
    point = np.append(np.zeros(model.num_states), control)
    cost = abs(model.objective(point)) + EPSILON * model.objective.term_size(point)
    return rows, np.concatenate([maxima_by(problem.fields, loads), values, [cost]])


def _largest_ratio(numerators: Floats, denominators: Floats) -> float:
    return largest(numerators[denominators > 0] / denominators[denominators > 0])


def _ambient_values(problem: Discrete) -> Floats:
    """For each field, the `a` for which the terms in `w` are nearest to multiples of `w·(u − a)`.

    A product with a derivative does not tell, and the boundary conditions then do.
    """
    forms, free, values = problem.forms, problem.free, _boundary_levels(problem)
    if not (forms.control_coupling.nnz or values.any()):
        return values
    is_free = (problem.admissible.lower < problem.admissible.upper)[problem.parts.labels]
    control = np.random.default_rng(0).uniform(0.5, 1, len(is_free)) * is_free
    ones = selection(forms.fields[forms.slot_dofs], len(values))
    ones = scale_rows(ones, control[forms.slot_sites])
    images, sizes = ((m @ ones)[free] for m in (forms.cell_coupling, absolute(forms.cell_coupling)))
    is_seen = row_maxima(sp.csr_array(images.T)) > 1e-10 * row_maxima(sp.csr_array(sizes.T))
    weights = 1 / np.where((terms := sizes.sum(axis=1)) > 0, terms, 1.0)
    images = scale_rows(images[:, is_seen], weights)
    gram, load = (images.T @ images).toarray(), weights * (forms.control_coupling @ control)[free]
    norms = np.sqrt(gram.diagonal())
    found = np.linalg.lstsq(gram / np.outer(norms, norms), load @ images / norms, rcond=1e-12)[0]
    values[is_seen] = -found / norms
    return values


def _boundary_levels(problem: Discrete) -> Floats:
    """The middle of each field's Dirichlet values, or else the ambient value of a Robin term."""
    forms, levels = problem.forms, np.zeros(len(problem.forms.cell_dofs))
    for field in range(len(levels)):
        own = np.flatnonzero(forms.fields == field)
        held = forms.prescribed[own][~np.isnan(forms.prescribed[own])]
        if len(held):
            levels[field] = (held.min() + held.max()) / 2
        elif forms.linear[own].any() and not forms.cell_curvature[own].any():
            image = (forms.operator @ (1.0 * (forms.fields == field)))[own]
            levels[field] = _offset_of_load(forms.source[own], forms.linear[own], image)
    return levels


def _offset_of_load(source: Floats, slope: Floats, image: Floats) -> float:
    """The `a` for which `source − a·image` is a multiple of a slope, or 0 if there is none."""
    rest, across = (v - slope * (v @ slope) / (slope @ slope) for v in (source, image))
    if largest(rest) <= 1e-12 * largest(source) or largest(across) <= 1e-6 * largest(image):
        return 0.0
    offset = float(rest @ across / (across @ across))
    return offset if largest(rest - offset * across) <= 1e-6 * largest(rest) else 0.0
