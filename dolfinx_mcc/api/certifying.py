"""How good a given design is."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_mcc.api.on_modes import design_of, spectral_evaluator
from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.result import Result, make_result, with_design
from dolfinx_mcc.api.searching import Call, Callback
from dolfinx_mcc.density.evaluator import Evaluator, Trial
from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.fem.arguments import Control, Field
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.judge import Breach
from dolfinx_mcc.files import storage
from dolfinx_mcc.files.results import Record
from dolfinx_mcc.model import AdmissibleSet, Floats
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.model.rounding import TYPICAL
from dolfinx_mcc.search.heuristics import Constants, Rounding
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.local.load_paths import admissible_near
from dolfinx_mcc.search.local.restoration import restored
from dolfinx_mcc.settings import changed, settings
from dolfinx_mcc.spectral.course import designed
from dolfinx_mcc.verification.checks import plain_problem
from dolfinx_mcc.verification.modes import breach_of

# Another program's value may miss a level or a bound by this fraction of its own scale.
_NOISE = 1e-9
# Rounding that costs more than this fraction of the objective gets a warning.
_DEAR = 0.1
_CURE = "With round=True, the nearest admissible design is certified instead."


def certify(
    problem: ControlProblem,
    design: Control,
    *,
    rel_gap: float = 1e-4,
    abs_gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    round: bool = False,
    state_bounds: Sequence[Field | Sequence[Field]] | None = None,
    certificate: storage.PathLike | None = None,
    callback: Callback | None = None,
    verbose: bool = False,
    seed: int = 0,
) -> Result:
    """Prove how far a given design can be from the global optimum. Collective.

    The result's `control` is the design, and its `upper_bound` the design's objective. The time
    goes to the lower bound. A better design that is met on the way is in `result.better`.

    Args:
        problem: What the design is for.
        design: A control. `read_design` makes one from an array or a picture.
        rel_gap: Stop when the design's gap is at most this. If that cannot be, stop with the status
            `"suboptimal"` when a better design's is.
        abs_gap: Also stop when `upper − lower` is at most this.
        time_limit: In seconds.
        node_limit: The most nodes of branch and bound.
        round: Whether to replace a design that is grey, or breaks a limit, by an admissible one
            near it. The result's `control` is then that one, and its `unrounded_objective` says
            what the design had before. A loss of more than a tenth gets a warning.
        state_bounds: As for `solve`.
        certificate: As for `solve`.
        callback: As for `solve`. It is called when the bound or `better` improves.
        verbose: As for `solve`.
        seed: For all random choices.

    Raises:
        ValueError: If the design is not admissible. The message has the limit and the amount.
            Values far outside the control's range are refused even with `round`.
    """
    source = discretisation_of(problem)
    call = Call(source, rel_gap, abs_gap, time_limit, node_limit, seed, verbose, callback)
    with call.running(needs_model=not (certificate is None and state_bounds is None)):
        control = _control(source, design, rounds=round)
        given = _design(source, call, control, rounds=round)
        before = _unrounded(source, control, given) if round else None
        if before is not None and given.value > before + _DEAR * abs(before):
            warnings.warn(
                f"Rounding has raised the design's objective from {before:.6g} to "
                f"{given.value:.6g}, and the result is for the rounded one. solve(start=design) "
                "looks for a better one.",
                stacklevel=2,
            )

        def result_of(record: Record, best: Design | None) -> Result:
            is_better = best is not None and best.value < given.value - given.resolution
            better = with_design(source, record, best) if is_better else None
            own = with_design(source, record.for_given(given, is_beaten=is_better), given)
            if before is not None:
                own = replace(own, arrays=own.arrays | {"unrounded": np.array(before)})
            return make_result(source, replace(own, better=better))

        with changed(heuristics=settings().heuristics or (Constants, Rounding)):
            record, best = call.search(
                result_of, given=given, state_bounds=state_bounds, certificate=certificate
            )
        call.warn_of_hinges(given)
        return result_of(record, best)


def _control(source: Discretisation, design: object, *, rounds: bool) -> Floats:
    """In the user's values. Unless it is to be rounded, it is on its levels, within its bounds."""
    if (
        isinstance(design, np.ndarray)
        and design.shape != source.sites.own.space.value_shape
        and design.ndim
    ):
        raise TypeError(
            "design must be a Function. If this is the array of one, pass that Function. "
            "read_design makes one from a picture, or from values at points."
        )
    admissible, on_sites = source.admissible, source.sites.read("design", design)
    control, labels = source.parts.cell_means(on_sites), source.parts.labels
    _check_scale(source, on_sites)
    if rounds:
        return source.completed(control)
    within = np.clip(control, admissible.lower, admissible.upper)
    nearest = admissible.clip(within)
    noise = _noise(admissible, nearest, source.sites.width)
    if rule := source.rules.broken(on_sites, noise[labels]):
        raise ValueError(f"The design breaks {rule!r}. {_CURE}")
    for precedence in admissible.precedences:
        if reason := precedence.violation(admissible.levels.nearest(control)):
            raise ValueError(f"The design is not admissible: {reason}. {_CURE}")
    checks = {
        "is not constant on the parts of the partition": (
            on_sites - control[labels],
            noise[labels],
        ),
        "lies outside its bounds": (control - within, noise),
        "is grey, between the levels": (within - nearest, noise),
    }
    for fault, (errors, allowed) in checks.items():
        if len(off := errors[np.abs(errors) > allowed]):
            amount = f"{len(off)} of its values are off, by up to {largest(off):.6g}"
            raise ValueError(f"The design {fault}: {amount}. {_CURE}")
    return source.completed(nearest)


def _noise(admissible: AdmissibleSet, control: Floats, width: int) -> Floats:
    """By how much another program may miss each value of an admissible control."""
    spans = np.resize(admissible.span.reshape(-1, width).max(axis=0), len(control))
    scales = np.minimum(spans, np.where(control == 0, np.inf, np.abs(control)))
    if admissible.integer:
        steps = np.abs([admissible.levels.moved(control, way) - control for way in (-1, 1)])
        scales = np.minimum(spans, np.where(steps > 0, steps, np.inf).min(axis=0))
    return _NOISE * scales + TYPICAL * np.abs(control)


def _check_scale(source: Discretisation, on_sites: Floats) -> None:
    """Refuse values on another scale, such as an image's, of which clipping would leave nothing."""
    admissible, width = source.admissible, source.sites.width
    lower, upper = (ends.reshape(-1, width) for ends in (admissible.lower, admissible.upper))
    ranges = zip(lower.min(axis=0), upper.max(axis=0), strict=True)
    for values, (least, most) in zip(on_sites.reshape(-1, width).T, ranges, strict=True):
        within = np.clip(values, least, most)
        is_flattened = np.ptp(within) == 0 < np.ptp(values)
        if largest(values - within) > (most - least) / (1 + is_flattened) > 0:
            raise ValueError(
                f"The design has values from {values.min():g} to {values.max():g}, far outside the "
                f"control's {least:g} to {most:g}. Scale it first: divide an image of 8 bits by "
                "255 before you subtract it from anything."
            )


def _unrounded(source: Discretisation, control: Floats, given: Design) -> float | None:
    """The objective of a design within its bounds, or None if rounding has not changed that."""
    admissible = source.admissible
    within = np.clip(control, admissible.lower, admissible.upper)
    own = within if given.is_stated else source.model.frame.own_control(within)
    noise = _noise(admissible, admissible.clip(within), source.sites.width)
    if np.all(np.abs(own - given.control) <= noise):
        return None
    with plain_problem(source, is_on_mesh=given.is_stated) as plain:
        return plain.objective(within)


def _design(source: Discretisation, call: Call, stated: Floats, *, rounds: bool) -> Design:
    clock = call.runtime.clock

    def solved[T: Trial](evaluator: Evaluator[T], control: Floats) -> T:
        admissible = evaluator.admissible
        found = (
            admissible_near(evaluator, control, clock) if rounds else evaluator.evaluate(control)
        )
        if found is None and (failure := call.evaluator and call.evaluator.failure):
            failure.add_note(f"The design may be in pieces{' once it is rounded' * rounds}.")
            raise failure
        if found is None and not (rounds and admissible.violation(admissible.clip(control))):
            raise ValueError("The state equation is singular for this design.")
        if found is None:
            raise ValueError(
                f"No admissible design was found near this one{' in time' * clock.expired}. "
                "solve() tells if any exists."
            )
        return found

    def on_model() -> Design:
        found = solved(ModelEvaluator(source.model), source.model.frame.own_control(stated))
        return Design.of(restored(found, clock) if rounds else found, "given")

    def with_modes() -> tuple[Design, Breach | None]:
        own = spectral_evaluator(source, evaluator)
        found = solved(own, stated - own.origin)
        breach = breach_of(source, found.modes) or (found.rest.breach if evaluator else None)
        return designed(found, design_of, "given"), breach

    evaluator = call.evaluator
    if source.modals:
        design, breach = source.runtime().lead(with_modes)
        breach = breach or (None if evaluator else source.breach(design))
    elif evaluator:
        found = source.runtime().lead(lambda: solved(evaluator, stated))
        design, breach = found.design("given"), found.breach
    else:
        breach = source.breach(design := source.runtime().lead(on_model))
    admissible = source.admissible if evaluator else source.model.admissible
    if reason := breach or admissible.violation(design.control):
        raise ValueError(
            f"The design is not admissible: {reason}. {'' if rounds else _CURE}".strip()
        )
    return design
