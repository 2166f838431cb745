"""Surfaces, maps and slices with PyVista."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_mcc.api.storage import PathLike
from dolfinx_mcc.model import Floats
from dolfinx_mcc.plot.fields import LOWER_COLOUR, UPPER_COLOUR, Fields, library

if TYPE_CHECKING:
    from pyvista import DataSet, Plotter

_PANEL = 700  # Pixels.


def envelope(fields: Fields, *, off_screen: bool) -> "Plotter":
    """The state and its bounds: surfaces in 2D, slices in 3D."""
    lower, upper, state = map(fields.values, (*fields.bounds(), fields.state()))
    values = {"lower bound": lower, "state": state, "upper bound": upper, "width": upper - lower}
    grid, limits = (
        _grid(fields, values),
        (min(lower.min(), state.min()), max(upper.max(), state.max())),
    )
    if fields.dim == 3:
        plotter, slices = _plotter((2, 2), off_screen), _slices(grid)
        for index, name in enumerate(values):
            plotter.subplot(*divmod(index, 2))
            colours = {"cmap": "magma"} if name == "width" else {"cmap": "viridis", "clim": limits}
            plotter.add_mesh(
                slices.copy(), scalars=name, lighting=False, scalar_bar_args=_bar(name), **colours
            )
            _finish_3d(
                plotter, grid, "Width of the envelope" if name == "width" else name.capitalize()
            )
        return plotter

    plotter = _plotter((1, 2), off_screen)
    _surfaces(plotter, grid, limits)
    plotter.subplot(0, 1)
    _map(plotter, grid, "width", "Width of the envelope", cmap="magma")
    return plotter


def control(fields: Fields, *, off_screen: bool) -> "Plotter":
    """The control: a map in 2D. In 3D, the cells where it is high, and slices."""
    values = fields.values(fields.control())
    grid, low, high = _grid(fields, {"w": values}), values.min(), values.max()
    colours: dict[str, Any] = {
        "cmap": "cividis",
        "clim": (low, high) if high > low else (low - 0.5, high + 0.5),
    }
    if fields.dim == 2:
        plotter = _plotter((1, 1), off_screen)
        _map(plotter, grid, "w", "Control", **colours)
        return plotter
    plotter, middle = _plotter((1, 2), off_screen), (low + high) / 2
    plotter.add_mesh(
        grid.threshold(middle, scalars="w"),
        scalars="w",
        show_scalar_bar=False,
        ambient=0.3,
        **colours,
    )
    _finish_3d(plotter, grid, f"Cells with w >= {middle:.3g}")
    plotter.subplot(0, 1)
    plotter.add_mesh(
        _slices(grid), scalars="w", lighting=False, scalar_bar_args=_bar("w"), **colours
    )
    _finish_3d(plotter, grid, "Control")
    return plotter


def save(plotter: "Plotter", filename: PathLike | None) -> "Plotter":
    """Write a screenshot, if a file is named."""
    if filename is not None:
        plotter.screenshot(filename)
    return plotter


def _plotter(shape: tuple[int, int], off_screen: bool) -> "Plotter":
    size = [_PANEL * shape[1], _PANEL * shape[0]]
    plotter = library("pyvista").Plotter(
        shape=shape, window_size=size, border=False, off_screen=off_screen or None
    )
    plotter.set_background("white")
    return plotter


def _grid(fields: Fields, values: dict[str, Floats]) -> "DataSet":
    num_cells, nodes, _ = fields.points.shape
    cells = np.column_stack(
        [np.full(num_cells, nodes), np.arange(num_cells * nodes).reshape(-1, nodes)]
    )
    types = np.full(num_cells, fields.cell_type)
    grid = library("pyvista").UnstructuredGrid(cells.ravel(), types, fields.points.reshape(-1, 3))
    grid.point_data.update({name: array.ravel() for name, array in values.items()})
    return grid


def _slices(grid: "DataSet") -> "DataSet":
    # A plane through the middle could lie on cell faces, where a control has two values.
    x, y, z = np.array(grid.center) + 1e-4 * grid.length
    return grid.slice_orthogonal(x=x, y=y, z=z).combine()


def _bar(title: str) -> dict[str, Any]:
    position = {"position_x": 0.2, "position_y": 0.02, "width": 0.6, "height": 0.08}
    return {
        "title": title,
        "color": "black",
        "fmt": "%.3g",
        "title_font_size": 18,
        "label_font_size": 16,
        **position,
    }


def _axes(plotter: "Plotter", **options: object) -> None:
    labels = {
        "n_xlabels": 3,
        "n_ylabels": 3,
        "n_zlabels": 3,
        "xtitle": "x",
        "ytitle": "y",
        "ztitle": "z",
    }
    plotter.show_bounds(
        color="black", font_size=14, fmt="%.3g", location="outer", **(labels | options)
    )


def _title(plotter: "Plotter", text: str) -> None:
    plotter.add_text(text, position="upper_edge", font_size=12, color="black")


def _look_from(plotter: "Plotter", direction: tuple[float, float, float], zoom: float) -> None:
    plotter.view_vector(direction, viewup=(0, 0, 1))
    plotter.camera.zoom(zoom)


def _finish_3d(plotter: "Plotter", grid: "DataSet", title: str) -> None:
    plotter.add_mesh(grid.outline(), color="grey")
    _axes(plotter, bounds=grid.bounds)
    _title(plotter, title)
    _look_from(plotter, (1.0, -1.5, 0.9), 0.85)


def _map(plotter: "Plotter", grid: "DataSet", name: str, title: str, **colours: object) -> None:
    plotter.add_mesh(
        grid.copy(), scalars=name, lighting=False, scalar_bar_args=_bar(name), **colours
    )
    _axes(plotter, show_zaxis=False, use_2d=False)
    _title(plotter, title)
    plotter.view_xy()
    plotter.enable_parallel_projection()
    plotter.reset_camera()
    plotter.camera.zoom(0.95)


def _surfaces(plotter: "Plotter", grid: "DataSet", limits: tuple[float, float]) -> None:
    """The bounds as nets over the state, all scaled to a height that suits the domain."""
    height = 0.55 * grid.length
    styles: dict[str, dict[str, Any]] = {
        "lower bound": {"color": LOWER_COLOUR},
        "state": {"color": "#b8b8b8", "opacity": 0.8},
        "upper bound": {"color": UPPER_COLOUR, "opacity": 0.3},
    }
    for name, style in styles.items():
        surface = grid.copy()
        surface.points[:, 2] = height * (grid[name] - limits[0]) / (limits[1] - limits[0] or 1)
        surface = surface.extract_surface(algorithm="dataset_surface").clean(
            tolerance=1e-7, absolute=False
        )
        plotter.add_mesh(surface, smooth_shading=True, ambient=0.25, **style)
        colour = "black" if name == "state" else style["color"]
        plotter.add_mesh(
            surface.extract_feature_edges(feature_edges=False, manifold_edges=False),
            color=colour,
            line_width=2,
        )
    box = grid.bounds[:4]
    _axes(plotter, bounds=(*box, 0, height), axes_ranges=(*box, *limits), ztitle="u")
    entries = [
        (name, "#777777" if name == "state" else style["color"])
        for name, style in reversed(styles.items())
    ]
    plotter.add_legend(
        entries, bcolor="white", face="rectangle", size=(0.26, 0.12), loc="lower right"
    )
    _title(plotter, "State between its bounds")
    _look_from(plotter, (0.8, -1.5, 0.6), 0.95)
