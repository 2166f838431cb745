"""What `solve` returns, and how it is stored."""

from dataclasses import asdict, dataclass, field
from typing import Any

from dolfinx import fem

from dolfinx_mcc.api.problem import ControlProblem
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.files import storage
from dolfinx_mcc.files.checkpoint import pack_history, unpack_history
from dolfinx_mcc.model import Box, Model
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.log import Progress
from dolfinx_mcc.search.target import Target, relative_gap


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A design, and a proved lower bound on the objective of every admissible control.

    Attributes:
        lower_bound: Valid whatever the status. Infinite if no control is admissible.
        upper_bound: The objective of `control`, total variation included.
        status: `"optimal"` if the gap asked for is met, `"infeasible"` if no control is
            admissible, and otherwise why the search stopped: `"time_limit"`, `"node_limit"`,
            `"memory_limit"`, `"precision_limit"` or `"interrupted"`.
        control: The best control found, or None.
        state: Its state, or None.
        state_bounds: Functions that enclose the state of every control at least as good, or None
            if the search stopped before it had any.
        assumes_state_bounds: Whether `lower_bound` rests on state bounds that the user gave.
        history: Records of `time`, `nodes`, `lower_bound` and `upper_bound`.
    """

    lower_bound: float
    upper_bound: float
    status: str
    control: fem.Function | None
    state: fem.Function | None
    state_bounds: tuple[fem.Function, fem.Function] | None
    assumes_state_bounds: bool
    history: list[Progress]
    _target: Target | None = field(kw_only=True)
    _problem: ControlProblem = field(kw_only=True)
    _stored: tuple[storage.Subject, storage.Arrays] = field(kw_only=True)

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

    def save(self, path: storage.PathLike) -> None:
        """Write a file for `load_result`. Collective."""
        team, (subject, arrays) = self._problem._team, self._stored
        header: dict[str, Any] = {
            "status": self.status,
            "assumes_state_bounds": self.assumes_state_bounds,
        }
        header["target"] = self._target and asdict(self._target)
        with team.guard():
            storage.save(team, path, "result", subject, header, arrays)

    def __repr__(self) -> str:
        assumption = ", assuming the given state bounds" if self.assumes_state_bounds else ""
        return (
            f"<Result {self.status}: lower bound {self.lower_bound:.8g}, "
            f"upper bound {self.upper_bound:.8g}, gap {self.gap:.2g}{assumption}>"
        )


def pack_result(
    model: Model, history: list[Progress], design: Design | None, envelope: Box | None
) -> storage.Arrays:
    """The end of a search as arrays, in the user's values."""
    arrays = {"history": pack_history(history)} | storage.pack_box(
        "envelope", envelope, model.origin
    )
    if design:
        arrays |= {"control": design.control, "state": design.state + model.origin}
    return arrays


def make_result(
    problem: ControlProblem,
    subject: storage.Subject,
    header: dict[str, Any],
    arrays: storage.Arrays,
) -> Result:
    """Turn the contents of a result file into Functions."""
    discrete, history = subject.problem, unpack_history(arrays["history"])
    control = state = bounds = None
    if "control" in arrays:
        control = problem.partition.function(arrays["control"])
        state = problem._dofs.function(discrete.all_dofs(arrays["state"]), "u")
    if envelope := storage.unpack_box("envelope", arrays, 0.0):
        bounds = problem._bound_functions(discrete, envelope)
    _, _, lower, upper = history[-1]
    return Result(
        lower,
        upper,
        header["status"],
        control,
        state,
        bounds,
        header["assumes_state_bounds"],
        history,
        _target=Target(**header["target"]) if header.get("target") else None,
        _problem=problem,
        _stored=(subject, arrays),
    )


def load_result(path: storage.PathLike, problem: ControlProblem) -> Result:
    """Read a result that was saved for this problem, on any number of ranks. Collective.

    Raises:
        ValueError: If the file is damaged, of a newer format, or for another problem.
    """
    team = arguments.instance("problem", problem, ControlProblem)._team
    with team.guard():
        subject = storage.Subject(*problem._current())
        return make_result(problem, subject, *storage.load(team, path, "result", subject))
