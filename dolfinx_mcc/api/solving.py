"""The global solver."""

from collections.abc import Sequence

from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.result import Result, make_result, with_design
from dolfinx_mcc.api.searching import Call, Callback
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.arguments import Control, Field
from dolfinx_mcc.files import storage
from dolfinx_mcc.files.results import Record
from dolfinx_mcc.search.incumbent import Design


def solve(
    problem: ControlProblem,
    *,
    rel_gap: float = 1e-4,
    abs_gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    start: Control | None = None,
    state_bounds: Sequence[Field | Sequence[Field]] | None = None,
    solver: str | None = None,
    checkpoint: storage.PathLike | None = None,
    checkpoint_interval: float = 60.0,
    resume: storage.PathLike | None = None,
    certificate: storage.PathLike | None = None,
    callback: Callback | None = None,
    verbose: bool = False,
    seed: int = 0,
) -> Result:
    """Find a control, and prove how far it can be from the global optimum. Collective.

    SIGINT (Ctrl-C) and SIGTERM end the search like a time limit: the result holds the best
    bounds so far.

    Args:
        problem: What to solve.
        rel_gap: Stop when `(upper − lower)/|upper|` is at most this.
        abs_gap: Also stop when `upper − lower` is at most this. Without it, an optimum that is
            zero to within rounding counts as found when both bounds are.
        time_limit: In seconds. It holds to 10% or 2 s, apart from compiling and assembly.
        node_limit: The most nodes of branch and bound.
        start: A control to start from. It is moved into the admissible set if need be.
        state_bounds: Numbers or Functions that are assumed to enclose all states. They may
            help where the package cannot prove its own.
        solver: The QP solver to try first: `"piqp"`, `"clarabel"`, or any that CVXPY knows.
            If it might overrun the time limit, the package's own stands in, and the log says so.
        checkpoint: A file to keep the search in, at intervals and at its end. `load_result` reads
            the best so far from it.
        checkpoint_interval: In seconds.
        resume: A checkpoint to continue from. It may be the same file as `checkpoint`. Its
            `state_bounds` still apply, unless others are given.
        certificate: A file for the model and the multipliers behind a bound, which
            `dolfinx_mcc.checker` can check by itself. It takes up to a tenth of the time, or
            a few seconds if that is more.
        callback: Is called on every rank with the result so far, whenever the design or the bound
            improves. If it returns true on any, the search ends as `"interrupted"`.
        verbose: Print the log, which otherwise goes to the logger `dolfinx_mcc` at level INFO.
            Without a log, a terminal shows the bracket in one line.
        seed: For all random choices. Without a time limit, the same call on the same number of
            ranks gives the same result.
    """
    source = discretisation_of(problem)
    call = Call(source, rel_gap, abs_gap, time_limit, node_limit, seed, verbose, callback)
    with source.team.guard():
        interval = arguments.limit("checkpoint_interval", checkpoint_interval)

    def result_of(record: Record, design: Design | None) -> Result:
        return make_result(source, with_design(source, record, design))

    needs_model = not (certificate is None and state_bounds is None and solver is None)
    with call.running(needs_model=needs_model, resume=resume):
        record, design = call.search(
            result_of,
            start=start,
            state_bounds=state_bounds,
            solver=solver,
            checkpoint=None if checkpoint is None else (checkpoint, interval),
            certificate=certificate,
        )
        if design:
            call.warn_of_hinges(design)
        return result_of(record, design)
