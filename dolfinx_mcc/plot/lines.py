"""Line plots with Matplotlib."""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_mcc._environment import library
from dolfinx_mcc.api.result import Result
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.files.storage import PathLike
from dolfinx_mcc.model import Floats
from dolfinx_mcc.plot.fields import (
    LOWER_COLOUR,
    NO_ENVELOPE,
    STATE_COLOUR,
    UPPER_COLOUR,
    Fields,
)
from dolfinx_mcc.search.target import relative_gap

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def envelope(fields: Fields, ax: "Axes | None") -> "Axes":
    """The state and its bounds over an interval."""
    if not fields.is_scalar:
        return _components(fields, ax)
    x, state, *bounds = _curves(fields, fields.state(), *fields.bounds())
    first = fields.first_bounds()
    before = _curves(fields, *first)[1:] if first else []
    ax = ax or _new_axes()
    if not bounds:
        ax.plot(x, state, color=STATE_COLOUR)
        ax.set(xlabel="x", ylabel="u", title=NO_ENVELOPE)
        return ax
    lower, upper = bounds
    for side, bound in enumerate(before):
        ax.plot(x, bound, "--", color="0.45", label=None if side else "bounds before tightening")
    ax.fill_between(x, lower, upper, color=LOWER_COLOUR, alpha=0.12, linewidth=0)
    ax.plot(x, upper, color=UPPER_COLOUR, label="upper bound")
    ax.plot(x, state, color=STATE_COLOUR, label="state")
    ax.plot(x, lower, color=LOWER_COLOUR, label="lower bound")
    ax.set(xlabel="x", ylabel="u", title="State envelope")
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.2 * (top - bottom))  # Room for the legend.
    ax.legend(loc="upper center", ncols=2 if first else 3, fontsize="small", columnspacing=1)
    return ax


def control(fields: Fields, ax: "Axes | None") -> "Axes":
    """The control over an interval."""
    fields = fields.of_control
    parts, ax = fields.scalars(fields.control(), "w"), ax or _new_axes()
    for label, values in parts.items():
        colour = STATE_COLOUR if len(parts) == 1 else None
        ax.plot(*_in_order(fields, values), color=colour, label=label)
    ax.set(xlabel="x", ylabel="w", title="Control")
    if len(parts) > 1:
        ax.legend()
    return ax


def numbers(fields: Fields, ax: "Axes | None") -> "Axes":
    """A control in the Real space, as bars."""
    values, ax = fields.numbers(), ax or _new_axes()
    ax.bar(np.arange(len(values)), values, color=LOWER_COLOUR)
    ax.set(xlabel="component", ylabel="w", title="Control")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax


def history(result: Result, ax: "Axes | None") -> "Axes":
    """Both bounds on the left axis, and their gap on the right."""
    time, _, lower, upper = np.array(result.history).T
    gap = np.array([relative_gap(*bounds) for bounds in zip(lower, upper, strict=True)])
    ax = ax or _new_axes()
    # The first designs and bounds can be so poor that they would hide the rest.
    shown = np.isfinite(lower) if np.isfinite(lower).any() else np.ones(len(time), dtype=bool)
    style = {"where": "post", "marker": "o", "markevery": [-1]}
    curves = ax.step(time[shown], upper[shown], color=UPPER_COLOUR, label="upper bound", **style)  # type: ignore[arg-type]
    curves += ax.step(time[shown], lower[shown], color=LOWER_COLOUR, label="lower bound", **style)  # type: ignore[arg-type]
    ax.set(xlabel="time (s)", ylabel="objective", title=f"Bounds over time ({result.status})")
    if np.isfinite(upper[-1]) and np.isfinite(lower[-1]):
        (bottom, top), reach = ax.get_ylim(), max(3 * (upper[-1] - lower[-1]), 0.3 * abs(upper[-1]))
        if reach and top - bottom > 3 * reach:
            least, most = max(bottom, lower[-1] - reach), min(top, upper[-1] + reach)
            ax.set_ylim(max(least, lower[shown].min() - reach / 10), most)
    ax.ticklabel_format(axis="y", useOffset=False)
    if np.any(positive := shown & (gap > 0) & np.isfinite(gap)):
        right = ax.twinx()
        curves += right.step(
            time[positive], gap[positive], ":", where="post", color="0.35", label="gap"
        )
        right.set(yscale="log", ylabel="relative gap")
    ax.legend(handles=curves, loc="center right", fontsize="small")
    return ax


def save(ax: "Axes", filename: PathLike | None) -> "Axes":
    """Write the figure, if a file is named."""
    if filename is not None:
        ax.figure.savefig(filename, dpi=150)  # type: ignore[union-attr]
    return ax


def _components(fields: Fields, ax: "Axes | None") -> "Axes":
    """A line for each component of each state, in a band between its bounds."""
    states, *bounds = (fields.scalars(f, "u") for f in (fields.state(), *fields.bounds()))
    ax = ax or _new_axes()
    for label, values in states.items():
        (line,) = ax.plot(*_in_order(fields, values), label=label)
        if bounds:
            x, lower, upper = _in_order(fields, *(bound[label] for bound in bounds))
            ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="x", ylabel="u", title="State envelope" if bounds else NO_ENVELOPE)
    ax.legend()
    return ax


def _new_axes() -> "Axes":
    return library("matplotlib.pyplot").subplots(figsize=(7, 4.2), layout="constrained")[1]


def _curves(fields: Fields, *functions: State) -> list[Floats]:
    return _in_order(fields, *map(fields.values, functions))


def _in_order(fields: Fields, *values: Floats) -> list[Floats]:
    """The coordinate and some values at the points, from left to right through every cell."""
    x = fields.points[:, :, 0]
    order = np.argsort(x, axis=1)
    return [np.take_along_axis(array, order, axis=1).ravel() for array in (x, *values)]
