"""The bound that a design's own adjoint proves. It costs one solve and no QP.

With that adjoint for the state equation, and the design for the slope of each product, the
certificate is left with a linear cost of the control and its total variation. That small problem
gives the other multipliers. The bound is sharp where no state in the box would turn the sign of
the gradient.
"""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.bounds.certificate import certify, multipliers_of
from dolfinx_mcc.bounds.relaxed import Relaxed
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.model.arrays import TINY, row_of
from dolfinx_mcc.runtime import Clock, work

_MOST_CHECKS, _STEPS_PER_CHECK = 20, 15


def bound_by_adjoint(box: Box, design: Evaluation, tolerance: float, clock: Clock) -> Relaxed:
    """A bound on any box of states. The tolerance is in the objective's units."""
    model = design.model
    multipliers = replace(multipliers_of(design), flow=0 * model.variation.weight)
    cost = certify(model, box, multipliers, design.point).control_cost
    prices = _prices(model, box, cost)
    control, flow = _flow(model, box, cost + model.admissible.columns @ prices, tolerance, clock)
    multipliers = replace(multipliers, flow=flow, rows=prices)
    certificate = certify(model, box, multipliers, design.point)
    products = model.products(design.state, control)
    return Relaxed(certificate, multipliers, design.state, control, products, False, None)


def _prices(model: Model, box: Box, cost: Floats) -> Floats:
    """For one constraint after another, the price at which the cheapest control meets it."""
    admissible, prices = model.admissible, np.zeros(model.admissible.rows.shape[0])
    costs, widths = cost.copy(), box.control_width
    for index in range(len(prices)):
        own, row = row_of(admissible.rows, index)
        cost = costs[own]
        value = row @ np.where(cost > 0, box.control_lower[own], box.control_upper[own])
        excess = value - np.clip(value, admissible.row_lower[index], admissible.row_upper[index])
        # As the price grows, each of these cells in turn goes to its other bound.
        cells = np.flatnonzero(excess * row * np.where(cost > 0, 1, -1) < 0)
        cells = cells[np.argsort(np.abs(cost[cells] / row[cells]))]
        if len(cells):
            relief = np.cumsum(np.abs(row[cells]) * widths[own[cells]])
            last = cells[min(int(np.searchsorted(relief, abs(excess))), len(cells) - 1)]
            prices[index] = -cost[last] / row[last]
            costs[own] += prices[index] * row
    return prices


def _flow(
    model: Model, box: Box, cost: Floats, tolerance: float, clock: Clock
) -> tuple[Floats, Floats]:
    """Minimise `cost·w + α·TV(w)` by Chambolle and Pock's method. Return `w` and the flow."""
    lower, upper, width = box.control_lower, box.control_upper, box.control_width
    capacity, jumps = model.alpha * model.variation.weight, model.variation.matrix(len(cost))
    divergence, scale = jumps.T.tocsr(), width.max() + TINY
    down, up = scale / (abs(divergence) @ capacity + TINY), capacity / (2 * scale)
    control, flow = np.where(cost > 0, lower, upper), 0 * capacity
    for _ in range(_MOST_CHECKS):
        net = cost + divergence @ flow
        least = np.sum(np.minimum(net * lower, net * upper))
        if clock.expired or cost @ control + capacity @ np.abs(jumps @ control) < least + tolerance:
            break
        for _ in range(_STEPS_PER_CHECK):
            moved = np.clip(control - down * (cost + divergence @ flow), lower, upper)
            flow = np.clip(flow + up * (jumps @ (2 * moved - control)), -capacity, capacity)
            control = moved
        work.count("flow iterations", _STEPS_PER_CHECK * len(flow))
    return control, flow
