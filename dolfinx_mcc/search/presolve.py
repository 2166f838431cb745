"""What is done to a problem before the search."""

import numpy as np

from dolfinx_mcc.enclosures.controls import Bounds, narrow_controls
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.settings import settings


def narrowed(model: Model, runtime: Runtime) -> Model:
    """The model without the part of very wide control bounds that is worse than a simple design.

    That design is admissible in the result, so both have the same optimum. Collective.
    """
    admissible = model.admissible
    if admissible.usual is None:
        return model
    # No search can start from infinite bounds, so no time limit may leave them.
    alone = runtime.alone() if admissible.is_finite else runtime.alone().without_time_limit()

    bounds = runtime.lead(lambda: implied_bounds(model, alone))
    if model.responses and not np.all(np.isfinite(bounds)):
        raise ValueError(
            "The bounds must be finite here: only a design that meets the limits could narrow "
            "them, and not under a Maximum. Give finite ones, however wide."
        )
    check_bounded(*bounds)
    return model.with_control_bounds(*bounds)


def implied_bounds(model: Model, runtime: Runtime, design: Evaluation | None = None) -> Bounds:
    """Bounds on the controls that are as good as the best simple one, or else as a given one."""
    admissible, incumbent = model.admissible, Incumbent(model)
    middle = admissible.nearest_zero
    if not incumbent.offer(middle):
        incumbent.offer_repaired(middle, runtime.clock.at_most(settings().first_repair_work))
    for end in admissible.scale_bounds:
        for fraction in 4.0 ** -np.arange(6) if model.num_products else [1 / 256]:
            if np.any(end != middle) and not runtime.clock.expired:
                incumbent.offer(middle + fraction * (end - middle))
    design = Evaluation(model, incumbent.best.control) if incumbent.best else design
    return narrow_controls(model, design, runtime)


def check_bounded(lower: Floats, upper: Floats) -> None:
    """Raise if a bound is still infinite after all that the objective and the constraints imply."""
    for name, values in (("lower", lower), ("upper", upper)):
        if not np.all(np.isfinite(values)):
            raise ValueError(
                f"The {name} bound in bounds must be finite, unless J or the constraints provably "
                "bound the control. Give a finite one, or add a cost such as beta*w**2*dx to J."
            )
