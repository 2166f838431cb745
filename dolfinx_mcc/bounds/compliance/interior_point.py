"""A primal-dual interior-point method for the variable-thickness sheet.

No bound rests on its accuracy. The Hessian of the compliance is `2SᵀK⁻¹S`, where `S` holds each
control's forces. Newton's step comes from conjugate gradients, so that only `K` is factorised
however many load cases there are. The preconditioner is the curvature that optimality criteria
assume, which is diagonal and lies above the Hessian. A response is the constraint of its tangent at
each step, and adds its Hessian with its multiplier.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.lu import factorise
from dolfinx_mcc.backends.program import Solution
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.relaxed import ScaledRelaxation
from dolfinx_mcc.model import Box, Floats
from dolfinx_mcc.model.arrays import TINY, largest, scale_rows
from dolfinx_mcc.runtime import Clock

_MOST_STEPS, _MOST_INNER_STEPS = 80, 150
# Rounding, or constraints that admit nothing, have won if so many steps do not halve the error.
_PATIENCE = 8
# A constraint with more entries would fill the factors, and is applied to the solution instead.
_DENSE = 8
_ON_MAXIMA = 1e-2

# The changes of the point, the slacks and the multipliers.
type Step = tuple[Floats, Floats, Floats]


class InteriorPoint:
    """The variables `v` are those of the relaxed controls' program, with constraints `Gv ≤ h`.

    Args:
        structure: The problem.
        box: The bounds of the problem's model without a state.

    Attributes:
        control: The present `w`.
        field: The state of that control.
        size: The order of magnitude of the objective.
        typical_weights: Those that give each working response that size.
        scaled: The program of the first tangent's responses.
    """

    def __init__(self, structure: Compliance, box: Box) -> None:
        self._structure, self.control = structure, box.control_centre
        self.field, self._factors = structure.solve(self.control)
        model, first = structure.rest, structure.tangent(self.field).responses
        works = np.abs(structure.shares @ (structure.load_of(self.control) * self.field))
        point = np.append(1.0, box.control_magnitude)
        rest = model.objective.size(point) + first.cost(np.abs(first(np.append(1.0, self.control))))
        self.size = float(works[0] + rest) or 1.0
        self.scaled = scaled = ScaledRelaxation(replace(model, responses=first), box, self.size)
        self._program, self._scale = scaled.program, scaled.objective_scale
        controls = scaled.mccormick.controls
        self._to_control, self._shift = scaled.matrix[controls], scaled.shift[controls]
        self._to_thickness = scale_rows(self._to_control, structure.signs)
        # The only equations fix the idle state, or are constraints. Each counts as two sides.
        rows, limits, count, to_rows = scaled.program.one_sided()
        self._rows = sp.vstack([-rows[:count], rows], format="csr")
        self._limits = np.append(-limits[:count], limits)
        self._to_rows = sp.hstack([-to_rows[:, :count], to_rows], format="csr")
        self._is_dense = np.diff(self._rows.indptr) > _DENSE

        lower, upper = self._program.lower, self._program.upper
        self._point = np.where(np.isfinite(lower), np.nan_to_num(lower / 2 + upper / 2), 1.0)
        slacks = self._limits - self._rows @ self._point
        is_bound = (np.diff(self._rows.indptr) == 1) & (slacks > 0)
        self._slacks = np.where(is_bound, slacks, np.maximum(slacks, 1.0))
        self._multipliers = self._scale * self.size / len(slacks) / self._slacks

        of_responses = scaled.mccormick.response_rows
        self._to_responses = scale_rows(
            self._to_rows[of_responses], scaled.row_scales[of_responses]
        )
        self._from_working = sp.csr_array(self._to_responses[structure.working].T)
        self._first = self._rows, self._limits, self._cuts()
        # Each working response begins with a good part of the objective's size.
        own = self._to_responses[structure.working]
        # In a periodic cell, the loads of an even control cancel and do no work.
        others = model.responses.rows.term_sizes(point)[structure.working]
        self.typical_weights = self.size / np.maximum(works[1:], others + TINY)
        weights = self.typical_weights / max(len(works) - 1, 1)
        centre = self._multipliers[own.indices] * self._slacks[own.indices]
        self._multipliers[own.indices] = np.minimum(self._scale * weights / own.data, 1e6)
        self._slacks[own.indices] = 30 * centre / self._multipliers[own.indices]

    @property
    def weights(self) -> Floats:
        """The present weights of the responses."""
        return self._to_responses @ self._multipliers / self._scale

    @property
    def solution(self) -> Solution:
        """The point and the multipliers, as a solver of the program would return them."""
        return Solution("stopped", self._point, self._to_rows @ self._multipliers)

    def run(self, accuracy: float, clock: Clock) -> None:
        """Iterate until the gap is below a fraction of the objective's size."""
        distances: list[float] = []
        for _ in range(_MOST_STEPS):
            slacks, multipliers, slope = self._slacks, self._multipliers, self._slope()
            gap, error = float(slacks @ multipliers), float(np.abs(slope).sum())
            distances.append((gap + error) / (self._scale * self.size))
            is_stuck = len(distances) > _PATIENCE and distances[-1] > distances[-_PATIENCE] / 2
            if clock.expired or is_stuck or not distances[-1] > accuracy:
                return
            newton = self._linearise(slope, clock)
            _, by_slacks, by_multipliers = guess = newton(0 * slacks, 0.3)
            length = self._longest(guess)
            left = (slacks + length * by_slacks) @ (multipliers + length * by_multipliers)
            # The barrier must not vanish while the point is still far from its minimum.
            centring = np.clip(max((left / gap) ** 2, 0.1 * error / gap), 0.1, 0.9)
            step = newton(centring * gap / len(slacks) - length * by_slacks * by_multipliers, 0.02)
            length = 0.95 * self._longest(step)
            if not (length > 1e-6 and all(np.all(np.isfinite(part)) for part in step)):
                return
            self._point = self._point + length * step[0]
            self._slacks, self._multipliers = (
                slacks + length * step[1],
                multipliers + length * step[2],
            )
            self.control = self._to_control @ self._point + self._shift
            self.field, self._factors = self._structure.solve(self.control, self._factors)
            if len(self._structure.working):
                rows, limits, first = self._first
                change = self._from_working @ sp.csr_array(self._cuts() - first)
                self._rows = sp.csr_array(rows + change[:, 1:] @ self._to_control)
                self._limits = limits - change @ np.append(1.0, self._shift)

    def _cuts(self) -> Floats:
        """The constant and the slopes of each working response's tangent."""
        structure, anchor = self._structure, self._structure.rest.objective.anchor[1:]
        cuts = (structure.cut(self.field, shares) for shares in structure.shares[1:])
        return np.array([np.append(value - slope @ anchor, slope) for value, slope in cuts])

    def _slope(self) -> Floats:
        """The gradient of the Lagrangian."""
        program, shares = self._program, self._structure.shares[0]
        energies = self._structure.energies(self.field, shares)
        slope = program.hessian @ self._point + program.linear + self._multipliers @ self._rows
        of_loads = 2 * ((shares * self.field) @ self._structure.loads) @ self._to_control
        return slope + self._scale * (of_loads - energies @ self._to_thickness)

    def _longest(self, step: Step) -> float:
        rates = np.array([step[1] / self._slacks, step[2] / self._multipliers])
        return 1 / max(largest(np.minimum(rates, 0)), 0.95)

    def _linearise(self, slope: Floats, clock: Clock) -> Callable[[Floats, float], Step]:
        """Newton's step, from the wanted products of slacks and multipliers, and a tolerance."""
        structure, rows, dense = self._structure, self._rows, self._is_dense
        slacks, multipliers, weight = self._slacks, self._multipliers, 2 * self._scale
        forces = (
            structure.forces(self.field) @ self._to_thickness - structure.loads @ self._to_control
        )
        shares = structure.total_shares(self.weights)
        transposed = scale_rows(forces, shares).T.tocsr()
        each = structure.energies(self.field, shares) / structure.effective_thickness(self.control)
        each += structure.local_works(self.control)
        assumed = weight * (each @ self._to_thickness**2)
        # A worst case's variable may have only dense constraints.
        assumed[len(assumed) - len(structure.rest.responses.prices) :] = _ON_MAXIMA
        excess, slack_ratios = rows @ self._point + slacks - self._limits, slacks / multipliers

        sparse, borders = rows[~dense], rows[dense].toarray().T
        curvature = self._program.hessian + sparse.T @ scale_rows(sparse, 1 / slack_ratios[~dense])
        factors = factorise(sp.csr_array(curvature + sp.diags_array(assumed)), is_3d=False)
        responses = factors.solve(borders, transposed=False)
        schur = borders.T @ responses + np.diag(slack_ratios[dense])
        sizes = np.sqrt(np.outer(schur.diagonal(), schur.diagonal()))
        inverse = np.linalg.pinv(schur / sizes) / sizes

        def precondition(rhs: Floats, target: Floats | float = 0.0) -> tuple[Floats, Floats]:
            solution = factors.solve(rhs, transposed=False)
            of_dense = inverse @ (solution @ borders - target)
            return solution - responses @ of_dense, of_dense

        def surplus(step: Floats) -> Floats:
            """The preconditioner less the true matrix."""
            response = self._factors.solve(forces @ step, transposed=False)
            return assumed * step - weight * (transposed @ response)

        def newton(products: Floats, tolerance: float) -> Step:
            # Each constraint's row reads `G·dv − slack_ratios·dλ = target`.
            target = slacks - products / multipliers - excess
            rhs = (target / slack_ratios)[~dense] @ sparse - slope
            first = precondition(rhs, target[dense])[0]
            rhs += _conjugate_gradients(
                first, lambda r: precondition(r)[0], surplus, tolerance, clock
            )
            by_point, of_dense = precondition(rhs, target[dense])
            by_multipliers = (rows @ by_point - target) / slack_ratios
            by_multipliers[dense] = of_dense
            return by_point, -excess - rows @ by_point, by_multipliers

        return newton


def _conjugate_gradients(
    first: Floats,
    precondition: Callable[[Floats], Floats],
    surplus: Callable[[Floats], Floats],
    tolerance: float,
    clock: Clock,
) -> Floats:
    """`R·v` for the solution of `(P − R)·v = P·first`. It never multiplies by the stiff `P`."""
    total = residual = surplus(first)
    direction, image, size, enough = 0 * first, 0 * first, np.inf, None
    for _ in range(_MOST_INNER_STEPS):
        descent = precondition(residual)
        size, before = float(residual @ descent), size
        enough = enough or tolerance**2 * size
        if not size > enough or clock.expired:
            break
        direction, image = descent + size / before * direction, residual + size / before * image
        lost = surplus(direction)
        length = size / float(direction @ (image - lost))
        if not length > 0:
            break
        total, residual = total + length * lost, residual - length * (image - lost)
    return total
