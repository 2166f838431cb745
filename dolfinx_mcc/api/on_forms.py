"""A search on the distributed mesh, with the files and the callback of a call."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_mcc.api.progress import ProgressLine
from dolfinx_mcc.distributed.course import Course
from dolfinx_mcc.distributed.evaluator import FormEvaluator
from dolfinx_mcc.files import storage
from dolfinx_mcc.files.checkpoint import Checkpoints, pack_history
from dolfinx_mcc.files.form_signature import FormSubject
from dolfinx_mcc.files.results import Record
from dolfinx_mcc.files.signature import Arrays
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Runtime, crew, memory
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.log import Progress
from dolfinx_mcc.search.stopping import Status
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.settings import settings

type Found = tuple[Record, Design | None]


@dataclass(frozen=True, eq=False)
class Known:
    """What a search begins with, in the user's values.

    Attributes:
        history: That of an earlier search, with its bound.
        starts: Controls to try, each with its source for the log.
        given: The design whose gap is asked for.
    """

    history: list[Progress]
    starts: dict[str, Floats]
    given: Design | None


@dataclass(frozen=True, eq=False)
class FormSearch:
    """The limits of one call.

    Attributes:
        tell: Shows the user what is found, and returns whether to stop. Collective.
    """

    evaluator: FormEvaluator
    runtime: Runtime
    target: Target
    node_limit: float
    seed: int
    tell: Callable[[Found], bool] | None
    checkpoint: tuple[storage.PathLike, float] | None

    def run(self, known: Known, progress: ProgressLine) -> tuple[Found, bool]:
        """What is found, and whether a search on the model should go on from there. Collective."""
        subject = FormSubject(self.evaluator.outline)

        def found(status: Status | None, arrays: Arrays, best: Design | None) -> Found:
            return Record(subject, status or "interrupted", False, self.target, arrays), best

        def tell(news: tuple[Arrays, Design | None]) -> bool:
            return bool(self.tell and self.tell(found(None, *news)))

        with crew.on_all(tell) as tell_all:
            status, arrays, best = self.runtime.lead(
                lambda: self._led(subject, known, progress, tell_all)
            )
        return found(status, arrays, best), status is None

    def _led(
        self,
        subject: FormSubject,
        known: Known,
        progress: ProgressLine,
        tell_all: Callable[[tuple[Arrays, Design | None]], object],
    ) -> tuple[Status | None, Arrays, Design | None]:
        alone, outline = self.runtime.alone(), subject.problem
        told = [-np.inf, known.given.value if known.given else np.inf]

        def arrays() -> Arrays:
            return {"history": pack_history(course.history)}

        def write(path: storage.PathLike) -> None:
            design = (
                {"control": course.best.control, "state": course.best.state} if course.best else {}
            )
            storage.save(alone.team, path, "checkpoint", subject, {}, arrays() | design)

        @cache
        def warn(obstacle: str) -> None:
            course.log.warn(f"No lower bound can be proved: {obstacle}.")

        def on_change() -> None:
            if (
                course.best
                and course.lower == -np.inf
                and not course.has_sheet
                and self._obstacle(course)
            ):
                warn(course.obstacle)
            if saver:
                saver.save_if_due()
            if self.tell and told != [course.lower, course.value]:
                told[:] = course.lower, course.value
                alone.clock.interrupted |= bool(tell_all((arrays(), course.best)))

        saver = self.checkpoint and Checkpoints(alone.team, *self.checkpoint, write)
        course = Course(self.evaluator, self.target, alone, known.history.copy(), on_change)
        course.log.begin(
            len(outline.free), outline.admissible, "on the distributed mesh", self.runtime.team.size
        )
        course.best = known.given
        with progress, progress.following(lambda: (course.lower, course.value, 0), alone.clock):
            seed = None if known.given else self.seed
            course.run(known.starts, seed, lambda: self._obstacle(course) in (None, "node_limit"))
        status = course.status or self._obstacle(course)
        if status and course.lower == -np.inf and not alone.clock.interrupted:
            warn(course.obstacle)
        if status:
            course.log.end(status, 1)
        if saver:
            saver.save()
        return status, arrays(), course.best

    def _obstacle(self, course: Course) -> Status | None:
        """Why the model's relaxations cannot go on from here, if they cannot.

        Its sheet is worth a short time if it may see more. Only a long time pays for its lifting.
        """
        outline, policy, is_3d = self.evaluator.outline, settings(), self.evaluator.dimension == 3
        rows, steps = outline.layout.dofs.size, policy.solves_for_semidefinite[is_3d]
        if not course.lacks_the_model:
            per_cell = 1 + sum(space.cell_dofs.shape[1] for space in outline.layout.dofs.spaces)
            rows, steps = rows + outline.layout.cells.size * per_cell, policy.steps_for_model
        if self.node_limit <= 1:
            return "node_limit"
        needed = memory.for_assembly(*outline.sizes) + memory.for_lifting(rows, is_3d)
        if not self.runtime.clock.allows(steps * self.evaluator.step):
            return "time_limit"
        return "memory_limit" if needed > outline.memory_budget else None
