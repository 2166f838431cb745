"""What `solve` returns, and how it is stored."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.functions import bound_functions
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.fem.outline import NeedsModelError, Outline
from dolfinx_mcc.files.checkpoint import pack_history
from dolfinx_mcc.files.form_signature import FormSubject
from dolfinx_mcc.files.results import Record
from dolfinx_mcc.files.signature import Subject
from dolfinx_mcc.files.storage import PathLike, is_signed_by_forms
from dolfinx_mcc.model import Floats
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.log import Progress
from dolfinx_mcc.search.target import relative_gap, rounded_down
from dolfinx_mcc.verification.modes import modes_of, term_of


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A design, and a proved lower bound on the objective of every admissible control.

    Attributes:
        lower_bound: Valid whatever the status. Infinite if no control is admissible.
        upper_bound: The objective of `control`, total variation included.
        status: `"optimal"` if the gap asked for is met, `"infeasible"` if no control is
            admissible, and otherwise why the search stopped: `"time_limit"`, `"node_limit"`,
            `"memory_limit"`, `"precision_limit"`, `"interrupted"`, or `"no_bound"` if no
            relaxation gives one. From `certify` also `"suboptimal"`: the gap cannot be met, and
            the search has ended on a better design.
        control: The best control found, or None. The lower bound holds without one too.
        state: Its state, or None. A list, if the problem has a list of states.
        constraint_values: Each constraint's value at that design, or None. Of a pointwise one, the
            value that is nearest to its limit.
        state_bounds: Functions that enclose the state of every control at least as good, or None
            if none were proved: at a resonance that `J` does not see everywhere, or in no time.
        assumes_state_bounds: Whether `lower_bound` rests on state bounds that the user gave.
        history: Records of `time`, `nodes`, `lower_bound` and `upper_bound`.
        better: From `certify`, the result for a better design that it has met, or None.
        unrounded_objective: From `certify`, that of the design before it was rounded, or None.
        eigenvalues: With an `Eigenvalue`, the lowest few of the design, and as `modes` their
            Functions with a mass of one. Of several, they are for that in `J`, or else the first.
        former: From a file for the smallest feature of version 0.3.0, the result as it was stored.
            This one then has only its design, and the status `"former_rule"`.
    """

    lower_bound: float
    upper_bound: float
    status: str
    control: fem.Function | None
    state: State | None
    state_bounds: tuple[State, State] | None
    assumes_state_bounds: bool
    history: list[Progress]
    constraint_values: list[float] | None = field(default=None, kw_only=True)
    better: "Result | None" = field(default=None, kw_only=True)
    unrounded_objective: float | None = field(default=None, kw_only=True)
    eigenvalues: list[float] | None = field(default=None, kw_only=True)
    modes: list[fem.Function] | None = field(default=None, kw_only=True)
    former: "Result | None" = field(default=None, kw_only=True)
    _source: Discretisation = field(kw_only=True)
    _record: Record = field(kw_only=True)

    @property
    def gap(self) -> float:
        """`(upper_bound − lower_bound) / |upper_bound|`."""
        return relative_gap(self.lower_bound, self.upper_bound)

    @property
    def nodes(self) -> int:
        """The number of nodes that branch and bound processed."""
        return self.history[-1].nodes

    @property
    def time(self) -> float:
        """The seconds that the search took."""
        return self.history[-1].time

    def save(self, path: PathLike) -> None:
        """Write a file for `load_result`. Collective."""
        with self._source.team.guard():
            self._record.save(self._source.team, path)

    def __repr__(self) -> str:
        notes = ", assuming the given state bounds" if self.assumes_state_bounds else ""
        notes += f", beaten by {self.better.upper_bound:.8g}" if self.better else ""
        notes += ", for the rule of version 0.3.0" if self._record.is_former else ""
        if self.unrounded_objective is not None:
            notes += f", rounded from {self.unrounded_objective:.8g}"
        return (
            f"<Result {self.status}: lower bound {rounded_down(self.lower_bound)}, "
            f"upper bound {self.upper_bound:.8g}, gap {self.gap:.2g}{notes}>"
        )


def make_result(source: Discretisation, record: Record) -> Result:
    """Turn the record of a search on the problem's present model into Functions."""
    control = state = values = None
    if "control" in record.arrays:
        control = source.parts.function(record.arrays["control"])
        problem = record.subject.problem
        point = (
            problem.all_dofs(record.arrays["state"]),
            record.arrays["control"][source.parts.labels],
        )
        state = source.dofs.function(point[0], "u")
        if isinstance(problem, Outline):
            problem.plain.move_to(*point)
            values = problem.plain.nearest_values(problem.conditions.limits)
        else:
            values = source.judge.nearest_values(point)
    eigenvalues, modes = [], []
    for number, forms in enumerate(source.modals if values is not None else ()):
        eigenvalues.append(record.arrays[f"eigenvalues.{number}"].tolist())
        modes.append([*map(forms.function, record.arrays[f"modes.{number}"])])
        if values and forms.modal.number is not None:
            values[forms.modal.number] = forms.modal.factor * eigenvalues[-1][0]
    enclosure, history, unrounded = record.enclosure, record.history, record.arrays.get("unrounded")
    return Result(
        history[-1].lower_bound,
        history[-1].upper_bound,
        record.status,
        control,
        state,
        bound_functions(source, enclosure) if enclosure else None,
        record.assumes_state_bounds,
        history,
        constraint_values=values,
        better=make_result(source, record.better) if record.better else None,
        unrounded_objective=None if unrounded is None else float(unrounded),
        eigenvalues=eigenvalues[0] if modes else None,
        modes=modes[0] if modes else None,
        _source=source,
        _record=record,
    )


def with_design(source: Discretisation, record: Record, design: Design | None) -> Record:
    """A record with any design, as the user's own forms have it. Collective."""
    if not design:
        return record
    value, control, state = source.as_stated(design)
    if source.pencils:
        record, term = _with_modes(source, record, control)
        value += 0.0 if design.is_stated else term
    return record.with_design(design, value, control, state)


def _with_modes(source: Discretisation, record: Record, control: Floats) -> tuple[Record, float]:
    """The record with a design's modes, and what those add to the objective."""
    if (modes := modes_of(source, control)) is None:
        raise ValueError("The forms of an Eigenvalue are singular for this design.")
    arrays = dict(record.arrays)
    for number, own in enumerate(modes):
        arrays |= {f"eigenvalues.{number}": own.values, f"modes.{number}": own.vectors}
    return replace(record, arrays=arrays), term_of(source, modes)


def behind(result: object) -> tuple[Discretisation, Record]:
    """The problem of a result, and its record."""
    given = arguments.instance("result", result, Result)
    return given._source, given._record  # noqa: SLF001


def load_result(path: PathLike, problem: ControlProblem) -> Result:
    """Read a result that was saved for this problem, on any number of ranks. Collective.

    Of a checkpoint, it reads the best design and the bound so far, as `"interrupted"`.

    Raises:
        ValueError: If the file is damaged, of a newer format, or for another problem.
    """
    source = discretisation_of(problem)
    with source.team.guard():
        if is_signed_by_forms(source.team, path):
            record = load_on_forms(source, path)
            if source.pencils and "control" in record.arrays and "modes.0" not in record.arrays:
                record = _with_modes(source, record, record.arrays["control"])[0]
            return make_result(source, record)
        model = source.refresh()
        subject = Subject(
            source.discrete, model, former=source.former_features, pencils=source.pencils
        )
        record = Record.load(source.team, path, subject)
        if "control" in record.arrays and "state" not in record.arrays:
            record = _with_state(source, record)
        if not record.is_former:
            return make_result(source, record)
        warnings.warn(
            f"{path} is for the smallest feature of version 0.3.0, so its bound is not one of this "
            "problem, and its design may break the rule. The result's .former has all that was "
            "stored. Use certify(problem, result.control, round=True) to go on from it.",
            stacklevel=2,
        )
        return replace(make_result(source, record.unproved()), former=make_result(source, record))


def load_on_forms(source: Discretisation, path: PathLike, *kinds: str) -> Record:
    """A file that is signed by the forms. Collective."""
    try:
        return Record.load(source.team, path, FormSubject(source.outline(), source.pencils), *kinds)
    except NeedsModelError as error:
        raise ValueError(f"{path} was made for another problem, without {error}.") from None


def _with_state(source: Discretisation, record: Record) -> Record:
    """A checkpoint's record, with its design solved again and judged as at the end of a search."""
    model, arrays = source.model, dict(record.arrays)
    control = model.admissible.clip(model.frame.own_control(arrays.pop("control")))
    design = source.runtime().lead(lambda: Design.of(Evaluation(model, control)))
    if source.breach(design):
        return replace(record, arrays=arrays).overruled(np.inf, 0.0)
    if source.pencils:
        term = _with_modes(source, record, model.frame.stated_control(control))[1]
        design = replace(design, value=design.value + term)
    history = pack_history(
        [*record.history[:-1], record.history[-1]._replace(upper_bound=design.value)]
    )
    return with_design(source, replace(record, arrays=arrays | {"history": history}), design)
