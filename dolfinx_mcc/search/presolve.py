"""What is done to a problem before the search."""

import numpy as np

from dolfinx_mcc.enclosures.controls import Bounds, narrow_controls
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Model
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.incumbent import Incumbent


def narrowed(model: Model, runtime: Runtime) -> Model:
    """The model without the part of very wide control bounds that is worse than a simple design.

    That design is admissible in the result, so both have the same optimum. Collective.
    """
    admissible = model.admissible
    if admissible.usual is None:
        return model
    # No search can start from infinite bounds, so no time limit may leave them.
    alone = runtime.alone() if admissible.is_finite else runtime.alone().without_time_limit()

    return model.with_control_bounds(*runtime.team.on_first(lambda: implied_bounds(model, alone)))


def implied_bounds(model: Model, runtime: Runtime, design: Evaluation | None = None) -> Bounds:
    """Bounds on the controls that are as good as the best simple one, or else as a given one."""
    admissible, incumbent = model.admissible, Incumbent(model)
    middle = admissible.nearest_zero
    if not incumbent.offer(middle):
        incumbent.offer_repaired(middle, runtime.clock.at_most(10))
    for end in admissible.scale_bounds:
        for fraction in 4.0 ** -np.arange(6) if model.num_products else [1 / 256]:
            if np.any(end != middle) and not runtime.clock.expired:
                incumbent.offer(middle + fraction * (end - middle))
    design = Evaluation(model, incumbent.best.control) if incumbent.best else design
    return narrow_controls(model, design, runtime)
