"""Bring an admissible control back within the limits of its responses."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import AdmissibleSet, Floats
from dolfinx_mcc.model.arrays import TINY, largest, selection
from dolfinx_mcc.runtime import Clock, work
from dolfinx_mcc.search.local.flips import Annealer
from dolfinx_mcc.settings import settings

_MOST_STEPS, _PATIENCE = 12, 8
_TIE_BREAK = 1e-3


def restored(start: Evaluation, clock: Clock) -> Evaluation:
    """A control nearby that meets them, or else the one that came nearest."""
    if start.is_feasible:
        return start
    return (_by_annealing if start.model.admissible.integer else _by_projection)(start, clock)


def linearisation(at: Evaluation) -> tuple[AdmissibleSet, Floats]:
    """The admissible set with the tangents of the nearest limits, and the slope to descend by."""
    admissible, gradient = at.model.admissible, at.gradient
    if not at.model.responses.has_limits:
        return admissible, gradient
    slopes, values = _tangents(at)
    if admissible.integer:
        # A mass is the same whichever cell goes, so prefer those that strain the limits least.
        strain = slopes.sum(axis=0)
        gradient = gradient + _TIE_BREAK * largest(gradient) * (strain / (largest(strain) or 1.0))
    within_tangents = replace(
        admissible,
        rows=sp.vstack([admissible.rows, sp.csr_array(slopes)], format="csr"),
        row_lower=np.append(admissible.row_lower, np.full(len(values), -np.inf)),
        row_upper=np.append(admissible.row_upper, slopes @ at.control - np.minimum(values, 0)),
        row_rounding=np.append(admissible.row_rounding + 0 * admissible.row_slack, 0 * values),
        row_names=None,
    )
    return within_tangents, gradient


def _tangents(at: Evaluation) -> tuple[Floats, Floats]:
    """The gradients in the control and the values of those limits."""
    responses, values = at.model.responses, at.responses + at.doubts
    limits = np.arange(len(values))[responses.limits]
    nearest = limits[np.argsort(-values[limits], kind="stable")[: settings().linearised_limits]]
    weights = selection(nearest, len(values))
    if count := responses.num_magnitudes:
        signed = 2 * np.arange(count) + (values[: 2 * count : 2] < 0)
        weights = weights + responses.sums[nearest][:, :count] @ selection(signed, len(values))
    return at.reduced_rows(sp.csr_array(weights @ responses.rows.jacobian(at.point))), values[
        nearest
    ]


def _by_annealing(start: Evaluation, clock: Clock) -> Evaluation:
    found = [start]
    annealer, current, failures = Annealer(start.model, report=found.append), start, 0
    patience = _PATIENCE + start.model.num_free // 16
    while annealer.applies and failures < patience and not (found[0].is_feasible or clock.expired):
        before, current = found[0], annealer.step(current)
        found[:] = [min(*found, current, key=lambda each: each.rank)]
        failures = failures + 1 if found[0] is before else 0
    return found[0]


def _by_projection(start: Evaluation, clock: Clock) -> Evaluation:
    """Gauss and Newton's method: each step is the shortest that meets all tangents."""
    admissible, best, current = start.model.admissible, start, start
    for _ in range(_MOST_STEPS):
        control, (slopes, values) = current.control, _tangents(current)
        now, edges = admissible.rows @ control, admissible.variation
        slack = np.concatenate([now - admissible.row_upper, admissible.row_lower - now])
        near = np.argsort(-slack, kind="stable")[: settings().linearised_limits]
        rows = sp.vstack([admissible.rows, -admissible.rows], format="csr")[near].toarray()
        of_budget = edges.divergence(edges.weight * np.sign(edges.jumps(control)), len(control))
        slopes = np.vstack([slopes, rows, of_budget])
        values = np.concatenate([values, slack[near], [edges(control) - admissible.budget]])
        is_given = values > -np.inf
        moved = _shortest_step(admissible, control, slopes[is_given], values[is_given])
        if clock.expired or moved is None or (trial := current.at(moved)) is None:
            break
        current = trial
        if current.rank < best.rank and not admissible.violation(moved):
            best = current
        if best.is_feasible:
            break
    return best


def _shortest_step(
    admissible: AdmissibleSet, control: Floats, slopes: Floats, values: Floats
) -> Floats | None:
    """Lawson and Hanson's least distance. A control that would pass a bound stays at it."""
    from scipy.optimize import nnls

    scales, moved = admissible.span.copy(), control
    for _ in range(_MOST_STEPS):
        scaled, left = slopes * scales, values + slopes @ np.where(scales > 0, 0, moved - control)
        norms = np.linalg.norm(scaled, axis=1) + TINY
        if (length := np.max(left / norms)) <= 0:
            return np.where(scales > 0, control, moved)
        matrix = np.vstack([-scaled.T / norms, np.maximum(left / norms / length, -1e12)])
        target = np.append(0 * control, 1.0)
        work.count("dense product", 10 * matrix.size * len(values))
        try:
            residual = matrix @ nnls(matrix, target)[0] - target
        except RuntimeError:
            return None
        if not residual[-1] < -1e-14 or length > 1e3:
            return None
        wanted = np.where(
            scales > 0, control - length * scales * residual[:-1] / residual[-1], moved
        )
        if np.array_equal(moved := admissible.clip(wanted), wanted):
            break
        scales[moved != wanted] = 0
    return moved
