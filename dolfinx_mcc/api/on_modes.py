"""A search with eigenvalues, with the files and the callback of a call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_mcc.api.on_forms import Found, Known
from dolfinx_mcc.api.progress import ProgressLine
from dolfinx_mcc.distributed.evaluator import FormEvaluator
from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.files import storage
from dolfinx_mcc.files.checkpoint import Checkpoints, pack_history
from dolfinx_mcc.files.results import Record
from dolfinx_mcc.files.signature import Arrays
from dolfinx_mcc.runtime import Runtime, crew
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.stopping import Status
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.spectral.course import SpectralCourse
from dolfinx_mcc.spectral.evaluator import SpectralEvaluator
from dolfinx_mcc.spectral.rest import Rest

type _News = tuple[Status, Arrays, Design | None]


def spectral_evaluator(
    source: Discretisation, on_mesh: FormEvaluator | None
) -> SpectralEvaluator[Any]:
    """On top of the forms, or else of the model. For the leading rank."""
    has_states = source.statement.num_shown > 0
    if on_mesh:
        return SpectralEvaluator(on_mesh, source.pencils, 0.0, has_states=has_states)
    rest, origin = ModelEvaluator(source.model), source.model.frame.control_origin
    rest.dimension = source.cells.mesh.topology.dim
    return SpectralEvaluator(rest, source.pencils, origin, has_states=has_states)


def design_of(trial: Any) -> Design:  # noqa: ANN401
    """From either evaluator."""
    return trial.design("") if hasattr(trial, "design") else Design.of(trial)


@dataclass(frozen=True, eq=False)
class ModalSearch:
    """The limits of one call.

    Attributes:
        tell: Shows the user what is found, and returns whether to stop. Collective.
    """

    source: Discretisation
    on_mesh: FormEvaluator | None
    rest: Rest
    subject: storage.AnySubject
    runtime: Runtime
    target: Target
    node_limit: float
    seed: int
    tell: Callable[[Found], bool] | None
    checkpoint: tuple[storage.PathLike, float] | None

    def run(self, known: Known, progress: ProgressLine) -> Found:
        """What is found. Collective."""

        def found(news: _News) -> Found:
            status, arrays, best = news
            record = Record(self.subject, status, False, self.target, arrays)
            if best and not best.is_stated and self.source.breach(best):
                return record.overruled(np.inf, 0.0), None
            return record, best

        def tell(news: _News) -> bool:
            return bool(self.tell and self.tell(found(news)))

        with crew.on_all(tell) as tell_all:
            return found(self.runtime.lead(lambda: self._led(known, progress, tell_all)))

    def _led(
        self, known: Known, progress: ProgressLine, tell_all: Callable[[_News], object]
    ) -> _News:
        alone, evaluator = self.runtime.alone(), spectral_evaluator(self.source, self.on_mesh)
        told = [-np.inf, known.given.value if known.given else np.inf]

        def news(status: Status) -> _News:
            return status, {"history": pack_history(course.history)}, course.best

        def write(path: storage.PathLike) -> None:
            arrays, best = news("interrupted")[1], course.best
            if best and best.is_stated:
                arrays |= {"control": best.control, "state": best.state}
            elif best:
                arrays["control"] = self.source.model.frame.stated_control(best.control)
            storage.save(alone.team, path, "checkpoint", self.subject, {}, arrays)

        def on_change() -> None:
            if saver:
                saver.save_if_due()
            if self.tell and told != [course.lower, course.value]:
                told[:] = course.lower, course.value
                alone.clock.interrupted |= bool(tell_all(news("interrupted")))

        saver = self.checkpoint and Checkpoints(alone.team, *self.checkpoint, write)
        given = self.target, alone, known.history.copy(), on_change
        course = SpectralCourse(evaluator, self.rest, design_of, *given)
        size = sum(pencil.mass.base.shape[0] for pencil in evaluator.pencils)
        course.log.begin(size, evaluator.admissible, "with an eigenvalue", self.runtime.team.size)
        course.best = known.given
        starts = {method: control - evaluator.origin for method, control in known.starts.items()}
        with (
            progress,
            progress.following(lambda: (course.lower, course.value, course.nodes), alone.clock),
        ):
            status = course.run(starts, None if known.given else self.seed, self.node_limit)
        if course.lower == -np.inf and status == "no_bound":
            course.log.warn(
                "No lower bound can be proved: J has none without the Eigenvalue either."
            )
        course.log.end(status, 0)
        if saver:
            saver.save()
        return news(status)
