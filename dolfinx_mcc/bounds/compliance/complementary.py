"""Affine functions of the control that lie above a compliance, by complementary energy.

Let the load be `f₀ + Σ t_c·B_c·g_c` for the thicknesses `t`, as that of a prescribed motion or of a
mean strain is. Each part can then bear its own share, so the compliance is at most
`f₀ᵀK₀⁻¹f₀ + Σ t_c·g_cᵀB_c·g_c`. In other words, no design has less energy than the softest one.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import Factor, is_positive_definite
from dolfinx_mcc.backends.lu import factorise
from dolfinx_mcc.bounds.compliance.structure import ROUNDING, Compliance
from dolfinx_mcc.model import Floats, Model, Polynomials
from dolfinx_mcc.model.arrays import entries_of, sum_by

# A cell's load is taken to be balanced if its rigid motions add less than this part of its energy.
_BALANCED = 1e-6


def upper_bounds(model: Model, sizes: list[int]) -> Polynomials | None:
    """A row for each run of so many states, if the objective is the sum of their compliances."""
    if (structure := Compliance.of(model)) is None:
        return None
    if (of_base := _of_base(structure)) is None or (of_cells := _of_cells(structure)) is None:
        return None
    which = np.repeat(np.arange(len(sizes)), sizes)
    row, control = which[model.product_state], model.product_control
    slopes = of_cells * structure.signs[control]
    constants = -slopes * structure.soft[control]
    constants += ROUNDING * np.abs(of_cells) * model.unbounded_box().control_magnitude[control]
    terms = (which, of_base), (row, constants), (row, 1 + control, slopes)
    return Polynomials.of(len(sizes), model.num_controls, *terms)


def _of_base(structure: Compliance) -> Floats | None:
    """For each state, its term of a bound on `f₀ᵀK₀⁻¹f₀`."""
    model, load = structure.model, structure.load_of(structure.soft)
    cancelled = np.abs(structure.blocks.diagonal() * structure.soft[model.product_control])
    # The structure's matrices are stiffer than the true ones, but by less than this.
    margin = 4 * ROUNDING * (structure.base.diagonal() + 2 * model.per_state(cancelled))
    softer = sp.csr_array(structure.base - sp.diags_array(margin))
    if not is_positive_definite(sp.csr_array(softer - sp.diags_array(margin)), is_3d=model.is_3d):
        return None
    field = Factor(softer, model.is_3d).solve(load)
    residual = load - softer @ field
    doubt = np.abs(residual) + margin * np.abs(field) + ROUNDING / 100 * np.abs(load)
    return field * (load + residual) + doubt**2 / margin


def _of_cells(structure: Compliance) -> Floats | None:
    """For each product, its term of `g_cᵀB_c·g_c`, rounded up."""
    model, blocks = structure.model, structure.blocks
    state, control, entries = entries_of(structure.loads)
    keys = model.product_control.astype(np.int64) * model.num_states + model.product_state
    places = np.searchsorted(keys, wanted := control.astype(np.int64) * model.num_states + state)
    if np.any((np.append(keys, -1)[places] != wanted) & (entries != 0)):
        return None
    loads = sum_by(places, entries, len(keys) + 1)[:-1]
    if np.any(blocks.diagonal() <= 0):
        return None
    fields = factorise(blocks, is_3d=False).solve(loads, transposed=False)
    energies, margins = loads * fields, 16 * ROUNDING * blocks.diagonal() * fields**2
    is_balanced = model.per_control(margins) <= _BALANCED * model.per_control(energies)
    return energies + margins if is_balanced.all() else None
