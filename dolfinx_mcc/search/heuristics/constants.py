"""The controls that need no relaxation."""

import numpy as np

from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.heuristics.base import Heuristic
from dolfinx_mcc.settings import settings


class Constants(Heuristic):
    """The bounds and their middle. If none of them will do, the nearest that does."""

    name = "constants"

    def begin(self, clock: Clock) -> None:
        """Find some design, even when the time is up."""
        admissible, incumbent = self.model.admissible, self.incumbent
        for control in (admissible.centre, admissible.lower, admissible.upper):
            if not (incumbent.best and clock.expired):
                self.offer(control)
        if incumbent.start is None:
            brief = clock.at_most(settings().first_repair_work)
            incumbent.offer_repaired(admissible.centre, brief, self.name)
        # Controls at random get past any resonance that these have hit.
        for fraction in np.random.default_rng(0).uniform(size=(8, self.model.num_controls)):
            if incumbent.start is None and not clock.expired:
                self.offer((1 - fraction) * admissible.lower + fraction * admissible.upper)
