"""What `solve` and `certify` share: their limits, their log, and the search on all ranks."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_mcc.api.certificate_file import CertificateFile
from dolfinx_mcc.api.on_forms import FormSearch, Found, Known
from dolfinx_mcc.api.on_modes import ModalSearch, spectral_evaluator
from dolfinx_mcc.api.progress import ProgressLine
from dolfinx_mcc.api.result import Result, load_on_forms
from dolfinx_mcc.bounds.relaxed import plan_solvers, solvers_for
from dolfinx_mcc.density.evaluator import Evaluator
from dolfinx_mcc.distributed.evaluator import FormEvaluator, evaluating
from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import warn_of_hinges
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.functions import assumed_box
from dolfinx_mcc.files import storage
from dolfinx_mcc.files.checkpoint import Checkpoints, restore, write_search
from dolfinx_mcc.files.form_signature import FormSubject
from dolfinx_mcc.files.results import Record, pack_tree
from dolfinx_mcc.files.signature import Arrays, Subject
from dolfinx_mcc.runtime import Runtime, crew, memory, work
from dolfinx_mcc.search.driver import Search
from dolfinx_mcc.search.incumbent import Design, Incumbent
from dolfinx_mcc.search.presolve import narrowed
from dolfinx_mcc.search.stopping import Status
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.search.tree import Tree
from dolfinx_mcc.spectral.rest import OnMesh, OnModel
from dolfinx_mcc.verification.modes import cuts_as_arrays

_LOGGER = logging.getLogger("dolfinx_mcc")

type Callback = Callable[[Result], object]
# A search's status, whether it assumes state bounds, its candidates, its best value and its arrays.
type _Found = tuple[Status, bool, list[Design], float, Arrays]


class Call:
    """One call, with the user's arguments of those names. Its clock starts now. Collective.

    Attributes:
        evaluator: If the call begins on the distributed mesh.
    """

    def __init__(
        self,
        source: Discretisation,
        rel_gap: object,
        abs_gap: object,
        time_limit: object,
        node_limit: object,
        seed: object,
        verbose: bool,
        callback: Callback | None,
    ) -> None:
        self._source, self._verbose, self._callback = source, verbose, callback
        self.evaluator: FormEvaluator | None = None
        self._earlier: Record | None = None
        self._resume: storage.PathLike | None = None
        self._on_mesh = ExitStack()
        with source.team.guard():
            if not (callback is None or callable(callback)):
                raise TypeError(f"callback must be a function of a result, not {callback!r}.")
            self.runtime = source.runtime(arguments.limit("time_limit", time_limit))
            absolute = None if abs_gap is None else arguments.number("abs_gap", abs_gap, least=0)
            self._target = Target(arguments.number("rel_gap", rel_gap, least=0), absolute)
            self._nodes = (
                float("inf") if node_limit is None else arguments.count("node_limit", node_limit)
            )
            self._seed = arguments.count("seed", seed)

    @contextmanager
    def running(
        self, *, needs_model: bool, resume: storage.PathLike | None = None
    ) -> Iterator[None]:
        """All else happens within this, on an evaluator or a model that is up to date."""
        source = self._source
        with self.runtime.running(), _printing_log(self._verbose), self._on_mesh:
            if resume is not None and storage.is_signed_by_forms(source.team, resume):
                self._earlier = load_on_forms(source, resume, "checkpoint")
            elif resume is not None and source.modals:
                self._earlier = Record.load(source.team, resume, self._subject(), "checkpoint")
            elif resume is not None:
                self._resume, needs_model = resume, True
            if outline := None if needs_model else source.distributed():
                self.evaluator = self._on_mesh.enter_context(
                    evaluating(outline, self.runtime.clock)
                )
            else:
                source.model_within(self.runtime.clock)
            yield

    def search(
        self,
        result_of: Callable[[Record, Design | None], Result],
        *,
        start: object = None,
        given: Design | None = None,
        state_bounds: object = None,
        solver: str | None = None,
        checkpoint: tuple[storage.PathLike, float] | None = None,
        certificate: storage.PathLike | None = None,
    ) -> Found:
        """The record without its design, and the best design. A given one sets the gap to meet.

        The callback gets what `result_of` makes of those two.
        """
        source, earlier, callback = self._source, self._earlier, self._callback
        starts = {} if start is None else {"start": source.control_values("start", start)}
        if earlier and "control" in earlier.arrays:
            starts["checkpoint"] = earlier.arrays["control"]
        known = Known(earlier.history if earlier else [], starts, given)

        def tell(found: Found) -> bool:
            with work.uncounted():
                return source.team.any(bool(callback and callback(result_of(*found))))

        if source.modals:
            if state_bounds is not None:
                raise ValueError("With an Eigenvalue, state_bounds cannot be given.")
            return self._with_modes(
                known, tell if callback else None, solver, checkpoint, certificate
            )
        on_model = partial(self._on_model, tell, state_bounds, solver, checkpoint, certificate)
        if not self.evaluator:
            return on_model(known)
        limits = self.runtime, self._target, self._nodes, self._seed
        search = FormSearch(self.evaluator, *limits, tell if callback else None, checkpoint)
        (record, best), goes_on = search.run(known, self._progress())
        if not goes_on:
            return record, best
        self._on_mesh.close()
        try:
            source.model_within(self.runtime.clock)
            later = on_model(
                Known(record.history, {"density": best.control} if best else {}, given)
            )
        except memory.OverBudgetError:  # Only now is the size of the factors known.
            return replace(record, status="memory_limit"), best
        # At a limit, the model may reject a design by its rounding.
        return later if later[1] or not best else (replace(record, status="precision_limit"), best)

    def warn_of_hinges(self, design: Design) -> None:
        """Warn if stiff cells hang on a vertex or an edge."""
        source = self._source
        evaluator: Evaluator[Any] = self.evaluator or ModelEvaluator(source.model)
        if source.modals:
            evaluator = spectral_evaluator(source, self.evaluator)
        warn_of_hinges(self._source, evaluator, design.control, stacklevel=4)

    def _progress(self) -> ProgressLine:
        # The log says all that the line would, and the two would garble each other.
        return ProgressLine(self._source.team, is_wanted=not _LOGGER.isEnabledFor(logging.INFO))

    def _subject(self) -> Subject:
        source, model = self._source, self._source.refresh()
        return Subject(
            source.discrete, model, former=source.former_features, pencils=source.pencils
        )

    def _with_modes(
        self,
        known: Known,
        tell: Callable[[Found], bool] | None,
        solver: str | None,
        checkpoint: tuple[storage.PathLike, float] | None,
        path: storage.PathLike | None,
    ) -> Found:
        source, runtime, evaluator = self._source, self.runtime, self.evaluator
        if path is not None and any(pencil.factor for pencil in source.pencils):
            raise ValueError(
                "A certificate cannot hold an Eigenvalue in J, but it can hold a limit on one. To "
                "prove that a frequency is out of reach, ask for the least mass that has it."
            )
        subject: storage.AnySubject
        rest: OnMesh | OnModel
        if evaluator:
            rest, subject = OnMesh(evaluator), FormSubject(evaluator.outline, source.pencils)
        else:
            solvers = solvers_for(source.model, solver, source.model.factor_entries)
            rest, subject = (
                OnModel(source.model, solvers, self._seed, path is not None),
                self._subject(),
            )
        file = self._certificate_file(path, checkpoint)
        target = replace(self._target, given=known.given.value if known.given else None)
        limits = runtime, target, self._nodes, self._seed, tell, checkpoint
        record, design = ModalSearch(source, evaluator, rest, subject, *limits).run(
            known, self._progress()
        )
        record = replace(record, target=self._target)
        if file is None or not isinstance(rest, OnModel):
            return record, design
        file.evidence, model, cuts = rest.proof or (file.evidence, source.model, ())
        return file.written(record, model, design, rest.solvers, cuts_as_arrays(cuts)), design

    def _on_model(
        self,
        tell: Callable[[Found], bool],
        state_bounds: object,
        solver: str | None,
        checkpoint: tuple[storage.PathLike, float] | None,
        certificate: storage.PathLike | None,
        known: Known,
    ) -> Found:
        source, runtime, model = self._source, self.runtime, self._source.model
        resume, given = self._resume, known.given
        if given and given.is_stated:
            control = model.frame.own_control(given.control)
            given = runtime.lead(lambda: Design.of(Evaluation(model, control), "given"))
        subject = self._subject()
        target = replace(self._target, given=given.value if given else None)
        if model.has_large_mesh:  # It can do without any QP.
            entries = model.factor_entries / (source.team.size if model.has_huge_mesh else 1)
            memory.require(
                memory.for_search(entries), runtime.memory_budget, "Solving this problem"
            )
            solvers = solvers_for(model, solver, model.factor_entries)
        else:
            solvers = plan_solvers(model, solver, runtime)
        file = self._certificate_file(certificate, checkpoint)
        model = narrowed(model, runtime)
        assumed = None if state_bounds is None else assumed_box(source, model, state_bounds)

        def judged(found: _Found) -> Found:
            status, assumes, candidates, upper, arrays = found
            record = Record(subject, status, assumes, self._target, arrays)
            design = next((each for each in candidates if not source.breach(each)), None)
            if (value := design.value if design else np.inf) != upper:
                record = record.overruled(value, target.allowed(design))
            return record, design

        def tell_judged(found: _Found) -> bool:
            return tell(judged(found))

        def search(runtime: Runtime) -> _Found:
            incumbent, team = Incumbent(model, assumed), runtime.team
            tree = (
                Tree.after(known.history)
                if resume is None
                else restore(team, resume, subject, incumbent)
            )
            for design in filter(None, (given, source.reference if model.has_large_mesh else None)):
                incumbent.adopt(design)
            for method, control in known.starts.items():
                if not incumbent.offer(first := model.frame.own_control(control), method):
                    incumbent.offer_repaired(first, runtime.clock, method)
            write = partial(write_search, team, subject, incumbent, tree)
            saver = checkpoint and Checkpoints(team, *checkpoint, write)
            told = [-np.inf, incumbent.value if given else np.inf]

            def found(status: Status) -> _Found:
                best = incumbent.candidates(team), incumbent.value
                return status, incumbent.assumed is not None, *best, pack_tree(tree, model)

            def on_sync() -> None:
                if saver:
                    saver.save_if_due()
                if self._callback and team.agree(told != [tree.lower, incumbent.value]):
                    told[:] = tree.lower, incumbent.value
                    runtime.clock.interrupted |= tell_all(found("interrupted"))

            def bracket() -> tuple[float, float, int]:
                return tree.lower, incumbent.value, tree.nodes

            with self._progress() as progress, progress.following(bracket, runtime.clock):
                status = Search(
                    incumbent,
                    tree,
                    target,
                    solvers,
                    runtime,
                    self._nodes,
                    on_sync,
                    self._seed,
                    file.evidence if file else None,
                ).run()
            if saver:
                saver.save()
            return found(status)

        # Where one factorisation is work for all ranks, they take every step together.
        with crew.on_all(tell_judged) as tell_all:
            record, design = judged(
                runtime.lead(lambda: search(runtime.alone()))
                if model.has_huge_mesh
                else search(runtime)
            )
        return file.written(record, source.model, design, solvers, {}) if file else record, design

    def _certificate_file(
        self, path: storage.PathLike | None, checkpoint: tuple[storage.PathLike, float] | None
    ) -> CertificateFile | None:
        if path is None:
            return None
        others = [each for each in (checkpoint and checkpoint[0], self._resume) if each]
        return CertificateFile(path, self._source.model.admissible, self.runtime, others)


@contextmanager
def _printing_log(enabled: bool) -> Iterator[None]:
    logger, handler = _LOGGER, logging.StreamHandler(sys.stdout)
    level, propagate = logger.level, logger.propagate
    if enabled:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
