"""One Matplotlib figure of a result: the design, the state and the bracket."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_mcc._environment import library
from dolfinx_mcc.api.result import Result
from dolfinx_mcc.model import Floats
from dolfinx_mcc.plot import lines, scenes
from dolfinx_mcc.plot.fields import Fields
from dolfinx_mcc.plot.palette import Palette

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 13.0  # Inches.


def draw(result: Result, fields: Fields) -> "Figure":
    """Three panels in a row. The maps of a wide domain lie above each other instead."""
    width, height, _ = np.ptp(fields.points, axis=(0, 1))
    is_wide = fields.dim == 2 and width > 1.5 * height
    mosaic, ratios = ("wh;uh", (1.2, 1)) if is_wide else ("wuh", (1, 1, 1))
    inches = max(0.87 * _WIDTH * height / width + 1.1, 3.8) if is_wide else 3.8
    figure, axes = library("matplotlib.pyplot").subplot_mosaic(
        mosaic, figsize=(_WIDTH, inches), width_ratios=ratios, layout="constrained"
    )
    label = "w"
    if fields.has_real_control:
        lines.numbers(fields, axes["w"])
    elif fields.dim == 1:
        lines.control(fields, axes["w"])
    else:
        label, values = next(iter(fields.of_control.scalars(fields.control(), "w").items()))
        if fields.of_control is not fields and fields.dim == 2:
            *pieces, _ = scenes.triangles(fields, fields.points[:, :, 0])
            axes["w"].tripcolor(*pieces, 0 * pieces[0], cmap="Greys", clim=(-1, 4), rasterized=True)
        _field(axes["w"], fields.of_control, values, is_control=True, whole=fields)
    axes["w"].set_title(f"Design {label}")
    if fields.dim == 1:
        lines.envelope(fields, axes["u"])
        if result.state == [] and result.eigenvalues:
            axes["u"].set_title(f"First mode, λ = {result.eigenvalues[0]:.4g}")
    else:
        label, values = fields.leading_state()
        _field(axes["u"], fields, values, is_control=False, whole=fields)
        title = (
            f"First mode, λ = {result.eigenvalues[0]:.4g}"
            if result.eigenvalues
            else f"State {label}"
        )
        axes["u"].set_title(title)
    lines.history(result, axes["h"])
    axes["h"].set_title(f"Gap {100 * result.gap:.2g}% after {result.time:.3g} s")
    return figure


def _field(ax: "Axes", fields: Fields, values: Floats, *, is_control: bool, whole: Fields) -> None:
    """A map in 2D, and in 3D a rendering. Matplotlib draws the colour bar of either."""
    palette = Palette.of_control(fields, values) if is_control else Palette.of_state(values)
    norm = library("matplotlib.colors").Normalize(*palette.limits)
    if fields.dim == 1:
        ends = fields.points[:, :2, :2]
        style = {
            "cmap": palette.colours,
            "norm": norm,
            "linewidths": 7,
            "clip_on": False,
            "zorder": 3,
        }
        curves = library("matplotlib.collections").LineCollection(ends, **style)
        ax.add_collection(curves).set_array(palette.values[:, 0])
        ax.set(aspect="equal", xmargin=0, ymargin=0)
    elif whole.dim == 2:
        shading: Any = "flat" if is_control else "gouraud"
        pieces = scenes.triangles(fields, palette.values)
        ax.tripcolor(*pieces, shading=shading, cmap=palette.colours, norm=norm, rasterized=True)
        ax.set(aspect="equal", xmargin=0, ymargin=0)
    else:
        ax.imshow(scenes.rendering(fields, palette, as_cells=is_control and fields.dim == 3))
        ax.set_axis_off()
    scale = library("matplotlib.cm").ScalarMappable(norm, palette.colours)
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    if palette.labels:
        bar.set_ticks(range(len(palette.labels)), labels=palette.labels)
