"""Line plots with Matplotlib."""

from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from dolfinx_mcc.api.result import Result
from dolfinx_mcc.files.storage import PathLike
from dolfinx_mcc.model import Floats
from dolfinx_mcc.plot.fields import (
    LOWER_COLOUR,
    NO_ENVELOPE,
    STATE_COLOUR,
    UPPER_COLOUR,
    Fields,
    library,
)
from dolfinx_mcc.search.target import relative_gap

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def envelope(fields: Fields, ax: "Axes | None") -> "Axes":
    """The state and its bounds over an interval."""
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
    ax.legend(loc="upper center", ncols=2 if first else 3)
    return ax


def control(fields: Fields, ax: "Axes | None") -> "Axes":
    """The control over an interval."""
    curves = _curves(fields, fields.control())
    ax = ax or _new_axes()
    ax.plot(*curves, color=STATE_COLOUR)
    ax.set(xlabel="x", ylabel="w", title="Control")
    return ax


def history(result: Result, ax: "Axes | None") -> "Axes":
    """Both bounds on the left axis, and their gap on the right."""
    time, _, lower, upper = np.array(result.history).T
    gap = np.array([relative_gap(*bounds) for bounds in zip(lower, upper, strict=True)])
    ax = ax or _new_axes()
    # The first designs can be so poor that they would hide the rest.
    shown = np.isfinite(lower) if np.isfinite(lower).any() else np.ones(len(time), dtype=bool)
    style = {"where": "post", "marker": "o", "markevery": [-1]}
    curves = ax.step(time[shown], upper[shown], color=UPPER_COLOUR, label="upper bound", **style)  # type: ignore[arg-type]
    curves += ax.step(time[shown], lower[shown], color=LOWER_COLOUR, label="lower bound", **style)  # type: ignore[arg-type]
    ax.set(xlabel="time (s)", ylabel="objective", title=f"Bounds over time ({result.status})")
    ax.ticklabel_format(axis="y", useOffset=False)
    if np.any(positive := shown & (gap > 0) & np.isfinite(gap)):
        right = ax.twinx()
        curves += right.step(
            time[positive], gap[positive], ":", where="post", color="0.35", label="gap"
        )
        right.set(yscale="log", ylabel="relative gap")
    ax.legend(handles=curves, loc="upper right")
    return ax


def save(ax: "Axes", filename: PathLike | None) -> "Axes":
    """Write the figure, if a file is named."""
    if filename is not None:
        ax.figure.savefig(filename, dpi=150)  # type: ignore[union-attr]
    return ax


def _new_axes() -> "Axes":
    return library("matplotlib.pyplot").subplots(figsize=(7, 4.2), layout="constrained")[1]


def _curves(fields: Fields, *functions: fem.Function) -> list[Floats]:
    """The coordinate and each Function's values, from left to right through every cell."""
    x = fields.points[:, :, 0]
    order = np.argsort(x, axis=1)
    return [
        np.take_along_axis(a, order, axis=1).ravel() for a in (x, *map(fields.values, functions))
    ]
