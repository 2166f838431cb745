"""Descent and annealing on coarse partitions of the control, and then on finer and finer ones."""

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Ints, Model
from dolfinx_mcc.model.arrays import sum_by
from dolfinx_mcc.model.coarsening import coarsened, paired
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.heuristics.base import Heuristic
from dolfinx_mcc.search.local.descent import trust_region
from dolfinx_mcc.search.local.flips import Annealer
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings

# A level is left after so many windows of annealing in a row, for each cell, have gained nothing.
_PATIENCE = 0.02


class CoarseToFine(Heuristic):
    """On a fine mesh, small moves shift an edge by one cell, and open no new region."""

    name = "coarse to fine"
    is_random = True
    _has_run = False

    def supports(self) -> bool:
        """Many discrete controls. On derivatives, SIMP does better."""
        model = self.model
        is_fine = model.admissible.integer and model.num_free > 8 * settings().coarsest_cells
        return is_fine and not (model.multiplies_derivatives or model.admissible.features)

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> None:
        """Once, from the best design after the first relaxation."""
        model, best = self.model, self.incumbent.best
        is_due = thorough and not self._has_run and self.context.relative_gap > settings().wide_gap
        if is_due and best:
            self._has_run = True
            clock = clock.part(settings().time_for_preparation).at_most(
                clock.solves(settings().coarse_solves).work
            )
            if design := self._improved(model, best.control, clock):
                self.incumbent.accept(design, self.name)

    def _improved(self, model: Model, control: Floats, clock: Clock) -> Evaluation | None:
        """The coarser levels get a part of the work, and leave the rest to this one."""
        if model.num_free > settings().coarsest_cells and clock.allows(clock.solves(5)):
            coarse, labels = _quartered(model)
            start = coarse.admissible.clip(
                sum_by(labels, model.volumes * control, 0) / coarse.volumes
            )
            if coarse.num_free < model.num_free / 2 and not coarse.admissible.violation(start):
                found = self._improved(coarse, start, clock.part(0.7))
                control = found.control[labels] if found else control
        if not (clock.allows(clock.solves(1)) and (current := evaluate(model, control))):
            return None
        if model.num_products or model.has_huge_mesh:
            current = trust_region(current, clock.part(0.5), tolerance=1e-4).best
        annealer, failures = Annealer(model, self.seed), 0
        while annealer.applies and not model.has_huge_mesh and clock.allows(clock.solves(10)):
            before, current = current, annealer.step(current)
            failures = 0 if current.value < before.value else failures + 1
            if failures > _PATIENCE * model.num_free:
                break
        return current


def _quartered(model: Model) -> tuple[Model, Ints]:
    halved = coarsened(model, first := paired(model))
    return coarsened(halved, second := paired(halved)), second[first]
