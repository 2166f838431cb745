"""The density method's runs on the algebraic model, which annealing can polish."""

from collections.abc import Callable

from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Model
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local.density_runs import DensityRuns
from dolfinx_mcc.search.local.descent import Descent, trust_region
from dolfinx_mcc.search.local.flips import Annealer
from dolfinx_mcc.search.local.merit import Merit

# The penalty of the merit by which one of several roundings is chosen.
_PENALTY = 10.0
# The polish ends after so many windows that leave more than this part of a design's lack.
_PATIENCE, _PROMISING = 3, 0.9


class AnnealedRuns(DensityRuns[Evaluation]):
    """The runs on a model with a discrete control."""

    def __init__(self, model: Model, seed: int, report: Callable[[Evaluation], object]) -> None:
        super().__init__(ModelEvaluator(model), seed, report)
        self._model, self._annealer = model, Annealer(model, seed, self._note)

    def _most_promising(self, designs: list[Evaluation]) -> Evaluation:
        """Annealing soon meets a limit that is exceeded by a little."""
        merit = Merit(self._model.responses, min(abs(each.value) for each in designs), _PENALTY)
        return min(designs, key=merit.with_variation)

    def _polish(self, current: Evaluation, clock: Clock) -> Evaluation:
        """Anneal until a few windows in a row have gained too little."""
        if self._model.has_huge_mesh:  # A window would be too small a part of it.
            if self._model.admissible.features:
                self._note(current := trust_region(current, clock, tolerance=1e-5).best)
            return current
        least, failures = current.rank, 0
        while self._annealer.applies and not clock.expired:
            current = self._annealer.step(current)
            lack, before = self._lack(current.value), self._lack(least[1])
            is_gain = (current.rank[0], lack) < (least[0], min(before, _PROMISING * before))
            failures, least = 0 if is_gain else failures + 1, min(least, current.rank)
            # A limit that is exceeded by a little is soon met.
            if failures >= _PATIENCE * (8 if 0 < least[0] < 1 else 1) or (failures and lack > 1):
                break
        self._note(current)
        return current


def descend(start: Evaluation, clock: Clock, *, max_iterations: int) -> Descent:
    """The opening as a local solver: from an admissible control to one that is no worse."""
    found = [start]
    if not (start.model.num_free and start.model.admissible.is_finite):  # It has no densities.
        return Descent(start, 0, converged=True)

    def keep(design: Evaluation) -> None:
        found[0] = min(found[0], design, key=lambda each: each.rank)

    steps, is_done = AnnealedRuns(start.model, 0, keep).descend(
        start.control, clock, max_iterations
    )
    return Descent(found[0], steps, is_done)
