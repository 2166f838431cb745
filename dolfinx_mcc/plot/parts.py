"""Pictures of a smooth part, within the outline of its domain."""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_mcc._environment import library
from dolfinx_mcc.plot import scenes
from dolfinx_mcc.smoothing.simplices import Simplices
from dolfinx_mcc.smoothing.surface import Surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOLID, _LIT, _EDGE = "#12304f", "#5b9bc8", "#b5c0c9"


def draw(simplices: Simplices, surface: Surface, ax: "Axes | None") -> "Axes":
    """A map in 2D, and in 3D a rendering."""
    if ax is None:
        width, height = np.ptp(simplices.points, axis=0) if simplices.dim == 2 else (4, 3)
        size = 8, float(np.clip(8 * height / width, 1.5, 8)) + 0.4
        ax = library("matplotlib.pyplot").subplots(figsize=size, layout="constrained")[1]
    if simplices.dim == 3:
        shape = library("pyvista").PolyData.from_regular_faces(surface.points, surface.facets)
        ax.imshow(scenes.lit(shape, simplices.points, _LIT))
        ax.set_axis_off()
        return ax
    path = library("matplotlib.path").Path
    outline = path.make_compound_path(
        *(path([*loop, loop[0]], closed=True) for loop in surface.loops())
    )
    edges = simplices.points[simplices.boundary]
    ax.add_collection(
        library("matplotlib.collections").LineCollection(
            edges, colors=_EDGE, linewidths=0.8, zorder=0
        )
    )
    ax.add_patch(library("matplotlib.patches").PathPatch(outline, facecolor=_SOLID, linewidth=0))
    ax.autoscale()
    ax.set(aspect="equal", xmargin=0.01, ymargin=0.01)
    return ax
