"""An affine function of the control that lies above a compliance, by complementary energy.

Let the load be `f₀ + Σ t_c·B_c·g_c` for the thicknesses `t`, as that of a prescribed motion or of a
mean strain is. Split the base as `K₀ = R + Σ ε_c·B_c`, so that each cell has its own part of it.
Then any stresses `B_c·p_c` prove that the compliance is at most

    rᵀR⁻¹r + Σ |t_c·g_c − p_c|² / (ε_c + t_c),        r = f₀ + Σ B_c·p_c,

in the norms of the `B_c`. That is convex in `t`, so it lies below its chords. Good stresses are
those of a mixture in series, as in Reuss's bound.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from dolfinx_mcc.backends.factor import Factor, is_positive_definite
from dolfinx_mcc.backends.lu import factorise
from dolfinx_mcc.bounds.compliance.structure import ROUNDING, Compliance
from dolfinx_mcc.density.control_terms import long_limits
from dolfinx_mcc.model import Floats, Model, Polynomials, Sparse
from dolfinx_mcc.model.arrays import TINY, entries_of, sum_by

# A cell's load is taken to be balanced if its rigid motions add less than this part of its energy.
_BALANCED = 1e-6
# What the stiffening of a block and the rounding of a product with it change, over its diagonal.
_DOUBT = 8 * ROUNDING
# The cells get the first of these parts of their guessed `ε` that leaves `R` definite.
_OF_BASE = 0.999, 0.9, 0.5, 0.1, 0.0
# A mixture is at most so many times as stiff as its `ε`. Beyond that, `_DOUBT` would cost more.
_STIFFEST = 100
# Mixing ends after so many steps, or when the shares move by less than this on average.
_MOST_STEPS, _SETTLED = 20, 2e-3


def upper_bound(model: Model, prices: Floats | None) -> Polynomials | None:
    """One for an objective that is a compliance, if its load has that form.

    It is close at the least of `prices·w` less the compliance, or else at the softest design.
    """
    if (structure := Compliance.of(model)) is None or (loads := _own_loads(structure)) is None:
        return None
    cells = _Cells(structure, loads)
    if not cells.is_balanced or (found := _split(structure)) is None:
        return None
    own, remainder, margin = found
    thickness = 0 * own if prices is None else cells.best_mixture(own, prices)
    stress = cells.stress(own, thickness)
    soft, stiff = cells.ends(own, stress)
    first = structure.load_of(structure.soft)
    load = first + model.per_state(structure.blocks @ stress)
    field = Factor(remainder, model.is_3d).solve(load)
    residual = load - remainder @ field
    doubt = np.abs(residual) + margin * np.abs(field) + ROUNDING / 100 * np.abs(first)
    of_base = field * (load + residual) + doubt**2 / margin
    slopes = structure.signs * _over(stiff - soft, model.admissible.span)
    rounding = ROUNDING * (soft + np.abs(slopes) * model.unbounded_box().control_magnitude)
    constants = soft - slopes * structure.soft + rounding
    terms = (0, of_base), (0, constants), (0, 1 + np.arange(len(slopes)), slopes)
    return Polynomials.of(1, model.num_controls, *terms)


def _over(values: Floats, divisors: Floats) -> Floats:
    """Zero where the divisor is."""
    return values / np.where(divisors > 0, divisors, np.inf)


def _own_loads(structure: Compliance) -> Floats | None:
    """`B_c·g_c` on the products, unless a control loads other states than it multiplies."""
    model, (state, control, entries) = structure.model, entries_of(structure.loads)
    keys = model.product_control.astype(np.int64) * model.num_states + model.product_state
    places = np.searchsorted(keys, wanted := control.astype(np.int64) * model.num_states + state)
    is_own = (np.append(keys, -1)[places] == wanted) | (entries == 0)
    if not is_own.all() or np.any(structure.blocks.diagonal() <= 0):
        return None
    return sum_by(places, structure.signs[control] * entries, len(keys) + 1)[:-1]


def _split(structure: Compliance) -> tuple[Floats, Sparse, Floats] | None:
    """`ε`, a definite matrix below `R`, and a diagonal one below that."""
    model, guess = structure.model, structure.effective_thickness(structure.soft)
    guess = np.minimum(guess, np.median(guess)) * (model.admissible.span > 0)
    cancelled = np.abs(structure.blocks.diagonal() * structure.soft[model.product_control])
    sizes = structure.base.diagonal() + 2 * model.per_state(cancelled)
    for part in _OF_BASE:
        # The structure's matrices are stiffer than the true ones, and each stress is a little off.
        margin = 4 * ROUNDING * sizes + _DOUBT * part * structure.base.diagonal()
        remainder = sp.csr_array(structure.stiffness(-part * guess) - sp.diags_array(margin))
        if is_positive_definite(remainder - sp.diags_array(margin), is_3d=model.is_3d):
            return part * guess, remainder, margin
    return None


class _Cells:
    """Fields are on the products, and `own` is `ε`."""

    def __init__(self, structure: Compliance, loads: Floats) -> None:
        self._structure, self._model, self._loads = structure, structure.model, loads
        self._span, per_control = structure.model.admissible.span, structure.model.per_control
        self._motion = factorise(structure.blocks, is_3d=False).solve(loads, transposed=False)
        energies, margins = per_control(loads * self._motion), 2 * self._doubt(self._motion)
        self.is_balanced = bool(np.all(margins <= _BALANCED * energies))
        self._energies = energies + margins

    def stress(self, own: Floats, thickness: Floats) -> Floats:
        """The `p` that is in balance at some thicknesses."""
        control = self._model.product_control
        return -(own + thickness)[control] * self._strain(thickness) - own[control] * self._motion

    def ends(self, own: Floats, stress: Floats) -> tuple[Floats, Floats]:
        """Each cell's term at its least and at its greatest thickness, rounded up."""
        span, works, doubt = self._span, self._loads * stress, self._doubt(stress)
        square, work = self._squares(stress) + doubt, works - _BALANCED * np.abs(works)
        stiff = span**2 * self._energies - 2 * span * self._model.per_control(work) + square
        return _over(square + doubt, own), _over(stiff, own + span) + _over(doubt, own)

    def best_mixture(self, own: Floats, prices: Floats) -> Floats:
        """The thicknesses of the best one in series, by the optimality criteria."""
        structure, admissible, span = self._structure, self._model.admissible, self._span
        sides = long_limits(admissible)
        ends, rows = -sides @ np.append(1.0, structure.soft), sides[:, 1:] * structure.signs * span
        sizes = np.abs(rows).sum(axis=1) + TINY
        ends, rows, multipliers = ends / sizes, rows / sizes[:, None], np.ones(len(ends))
        # With a share θ of the stiff material, one over the stiffness is `1/ε − θ·fall`.
        fall, most = _over(span, own * (own + span)), np.minimum(own + span, _STIFFEST * own)
        prices, stiffness, shares = span * (structure.signs * prices - self._energies), own, 0 * own

        def mixed(multipliers: Floats) -> tuple[Floats, Floats]:
            gains = np.maximum(-prices - unit * multipliers @ rows, 0)
            found = np.clip(np.sqrt(_over(gains, energies * fall)), own, most)
            return found, _over(found - own, found * own * fall)

        def dual(multipliers: Floats) -> tuple[float, Floats]:
            found, shares = mixed(multipliers)
            excess = rows @ shares - ends
            return -(found @ energies + prices @ shares) / unit - multipliers @ excess, -excess

        for _ in range(_MOST_STEPS):
            energies = self._squares(self._strain(stiffness - own)) + TINY
            unit, before = stiffness @ energies + TINY, shares
            if len(ends):
                limits = [(0.0, _STIFFEST**2)] * len(ends)
                multipliers = minimize(dual, multipliers, jac=True, bounds=limits).x
            stiffness, shares = mixed(multipliers)
            if np.mean(np.abs(shares - before)) < _SETTLED:
                break
        return stiffness - own

    def _strain(self, thickness: Floats) -> Floats:
        """`x − g`."""
        structure = self._structure
        state = structure.solve(structure.soft + structure.signs * thickness)[0]
        return state[self._model.product_state] - self._motion

    def _squares(self, field: Floats) -> Floats:
        return self._model.per_control(field * (self._structure.blocks @ field))

    def _doubt(self, field: Floats) -> Floats:
        return _DOUBT * self._model.per_control(self._structure.blocks.diagonal() * field**2)
