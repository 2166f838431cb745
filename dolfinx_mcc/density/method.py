"""One run: moving asymptotes on densities that are led to be discrete.

    variables → filter → rules → projection → interpolation → evaluator

The filter, the projection and the interpolation change from step to step, as a plan says.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_mcc.density.asymptotes import Asymptotes
from dolfinx_mcc.density.chain import Chain
from dolfinx_mcc.density.control_terms import ControlTerms
from dolfinx_mcc.density.evaluator import Evaluator
from dolfinx_mcc.density.plans import Plan
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock, Cost, work

# No step is longer than this over the projection's sharpness.
_REACH = 1.6
# The largest multiplier of a limit that is not pointwise.
_CAP = 1e4
# Grey cells pay a price that rises between these multiples of the objective for each cell.
_GREY = 0.001, 5.0


@dataclass(frozen=True, eq=False)
class Step:
    """The densities that a step has analysed, their objective, and what the step took."""

    densities: Floats
    value: float
    cost: Cost


def run(
    evaluator: Evaluator, chain: Chain, plan: Plan, start: Floats, clock: Clock
) -> Iterator[Step]:
    """The steps from some densities. A plan that does not fit the clock is gone through faster."""
    variables, admissible, progress = start, evaluator.admissible, 0.0
    evaluator.begin()
    threshold = 0.0 if plan.paints else 0.5
    if plan.paints:
        first = plan.sharpness[0]
        variables = np.arctanh(chain.on_discs(start) * np.tanh(first)) / first
    asymptotes, terms = Asymptotes(len(variables)), ControlTerms(admissible, evaluator.fines)
    while not clock.expired:
        timer, (passes, sharpness, exponent, firmness, erosion) = Clock(), plan.at(progress)
        painted, to_variables = chain.painted(variables) if plan.paints else (variables, np.asarray)
        smooth, to_painted = chain.filtered(painted, passes)
        ruled, to_smooth = chain.ruled(smooth, plan.links)
        densities, of_densities = chain.projected(ruled, sharpness, threshold)
        eroded, of_eroded = densities, of_densities
        if erosion:
            eroded, of_eroded = chain.projected(ruled, sharpness, threshold + erosion)
        material, of_material = chain.interpolated(eroded, exponent)
        amount, of_amount = chain.interpolated(densities)
        if (analysis := evaluator.analyse(material, amount)) is None:
            return
        gradient = analysis.by_material[0] + analysis.by_amount[0]
        added = terms.penalty_slope(amount, gradient)
        if evaluator.alpha:
            added += evaluator.alpha * terms.variation(amount)[1]
        excess, rows = terms.limits(amount, gradient)
        by_amount = np.vstack([analysis.by_amount[0] + added, analysis.by_amount[1:], rows])
        slopes = of_densities(of_amount(by_amount))
        by_material = of_material(analysis.by_material)
        # The slopes limit the objective's size, which may have any offset.
        size = min(abs(analysis.values[0]), np.abs(by_material[0] + of_amount(by_amount[:1])).sum())
        price = size / len(densities) * _GREY[0] ** (1 - progress) * _GREY[1] ** progress
        slopes[:1] += of_densities(price * (1 - 2 * chain.split(densities)[1])[None])
        slopes[: len(analysis.values)] += of_eroded(by_material)
        variables = asymptotes.step(
            variables,
            np.append(analysis.values, excess),
            to_variables(to_painted(to_smooth(slopes))),
            min(plan.move, _REACH / sharpness),
            np.append(np.where(analysis.is_pointwise, firmness, _CAP), np.full(len(excess), _CAP)),
            len(evaluator.fines),
        )
        work.count("density step", len(variables), len(variables) * passes)
        value = analysis.values[0] + evaluator.alpha * admissible.variation(amount)
        value += np.sum((evaluator.fines @ np.append(1.0, amount)) ** 2)
        yield (step := Step(densities, value, timer.cost))
        if progress == 1:
            return
        stride = max(1 / max(plan.steps - 1, 1), (1 - progress) / max(clock.room_for(step.cost), 1))
        progress = 1.0 if progress + stride > 1 - 1e-9 else progress + stride
