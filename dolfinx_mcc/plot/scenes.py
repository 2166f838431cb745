"""Surfaces, maps and slices with PyVista."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_mcc.files.storage import PathLike
from dolfinx_mcc.model import Floats
from dolfinx_mcc.plot.fields import LOWER_COLOUR, NO_ENVELOPE, UPPER_COLOUR, Fields, library

if TYPE_CHECKING:
    from pyvista import DataSet, Plotter

_PANEL = 700  # Pixels.


def envelope(fields: Fields, *, off_screen: bool) -> "Plotter":
    """The state and its bounds: surfaces in 2D, slices in 3D."""
    if not fields.is_scalar:
        return _components(fields, off_screen)
    state, *bounds = map(fields.values, (fields.state(), *fields.bounds()))
    if not bounds:
        return _panels(fields, {NO_ENVELOPE: (state, "viridis")}, 1, off_screen)
    lower, upper = bounds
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
                slices.copy(),
                scalars=name,
                lighting=False,
                scalar_bar_args=_bar(plotter),
                **colours,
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
    parts = fields.scalars(fields.control(), "w")
    if len(parts) > 1:
        panels = {label: (values, "cividis") for label, values in parts.items()}
        return _panels(fields, panels, _columns(len(parts)), off_screen)
    (values,) = parts.values()
    grid, low, high = _grid(fields, {"w": values}), values.min(), values.max()
    colours: dict[str, Any] = {
        "cmap": "cividis",
        "clim": (low, high) if high > low else (low - 0.5, high + 0.5),
    }
    if fields.dim == 2:
        plotter = _plotter((1, 1), off_screen, _aspect(grid))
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
        _slices(grid), scalars="w", lighting=False, scalar_bar_args=_bar(plotter), **colours
    )
    _finish_3d(plotter, grid, "Control")
    return plotter


def save(plotter: "Plotter", filename: PathLike | None) -> "Plotter":
    """Write a screenshot, if a file is named."""
    if filename is not None:
        plotter.screenshot(filename)
    return plotter


def _components(fields: Fields, off_screen: bool) -> "Plotter":
    """A panel for each component of each state, and for the width of its envelope."""
    states, *bounds = (fields.scalars(f, "u") for f in (fields.state(), *fields.bounds()))
    panels = {label: (values, "viridis") for label, values in states.items()}
    if bounds:
        lower, upper = bounds
        panels |= {
            f"Envelope width, {name}": (upper[name] - lower[name], "magma") for name in states
        }
    return _panels(fields, panels, _columns(len(states)), off_screen)


def _columns(count: int) -> int:
    return 3 if count % 3 == 0 else min(count, 2 if count <= 4 else 4)


def _panels(
    fields: Fields, panels: dict[str, tuple[Floats, str]], columns: int, off_screen: bool
) -> "Plotter":
    """Maps or slices, from each title's values and colour map."""
    grid = _grid(fields, {title: values for title, (values, _) in panels.items()})
    shape = -(-len(panels) // columns), columns
    plotter = _plotter(shape, off_screen, _aspect(grid) if fields.dim == 2 else 1.0)
    for index, (title, (_, colours)) in enumerate(panels.items()):
        plotter.subplot(*divmod(index, columns))
        if fields.dim == 2:
            _map(plotter, grid, title, title, cmap=colours)
            continue
        style = {"cmap": colours, "lighting": False, "scalar_bar_args": _bar(plotter)}
        plotter.add_mesh(_slices(grid), scalars=title, **style)
        _finish_3d(plotter, grid, title)
    return plotter


def _aspect(grid: "DataSet") -> float:
    """The width over the height of a panel that suits a flat mesh."""
    width, height, _ = np.ptp(grid.points, axis=0)
    return float(np.clip(width / (height or width), 1, 3))


def _plotter(shape: tuple[int, int], off_screen: bool, aspect: float = 1.0) -> "Plotter":
    size = [int(_PANEL * aspect**0.5) * shape[1], int(_PANEL / aspect**0.25) * shape[0]]
    plotter = library("pyvista").Plotter(
        shape=shape, window_size=size, border=False, off_screen=off_screen or None
    )
    plotter.set_background("white")
    plotter.enable_anti_aliasing("msaa")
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


def _bar(plotter: "Plotter") -> dict[str, Any]:
    # PyVista shares one bar among equal titles. The panel's title already names the quantity.
    return {
        "title": " " * (1 + len(plotter.scalar_bars)),
        "vertical": True,
        "position_x": 0.87,
        "position_y": 0.2,
        "width": 0.05,
        "height": 0.6,
        "color": "black",
        "fmt": "%.3g",
        "label_font_size": 16,
    }


def _box(grid: "DataSet") -> Floats:
    """The bounding box, without rounding errors that would be printed in place of zero."""
    box = np.array(grid.bounds)
    return np.where(np.abs(box) < 1e-9 * grid.length, 0.0, box)


def _axes(plotter: "Plotter", box: Floats, **options: object) -> None:
    labels = {f"n_{axis}labels": 3 for axis in "xyz"} | {f"{axis}title": axis for axis in "xyz"}
    style = {"color": "black", "font_size": 16, "fmt": "%.3g", "location": "outer"}
    plotter.show_bounds(bounds=box, **(style | labels | options))


def _title(plotter: "Plotter", text: str) -> None:
    plotter.add_text(text, position="upper_edge", font_size=12, color="black")


def _look_from(plotter: "Plotter", direction: tuple[float, float, float], zoom: float) -> None:
    plotter.view_vector(direction, viewup=(0, 0, 1))
    plotter.camera.zoom(zoom)


def _finish_3d(plotter: "Plotter", grid: "DataSet", title: str) -> None:
    plotter.add_mesh(grid.outline(), color="grey")
    _axes(plotter, _box(grid))
    _title(plotter, title)
    _look_from(plotter, (1.0, -1.5, 0.9), 0.85)
    plotter.camera.SetWindowCenter(0.08, 0)


def _map(plotter: "Plotter", grid: "DataSet", name: str, title: str, **colours: object) -> None:
    plotter.add_mesh(
        grid.copy(), scalars=name, lighting=False, scalar_bar_args=_bar(plotter), **colours
    )
    box = _box(grid)
    _axes(plotter, box, show_zaxis=False)
    _title(plotter, title)
    plotter.view_xy()
    plotter.enable_parallel_projection()
    (width, height, _), (across, up) = box[1::2] - box[::2], plotter.renderer.GetSize()
    plotter.camera.parallel_scale = 0.75 * max(height, width * up / across)


def _surfaces(plotter: "Plotter", grid: "DataSet", limits: tuple[float, float]) -> None:
    """Three surfaces, scaled to a height that suits the domain. The upper one is a net."""
    height = 0.55 * grid.length
    colours = {"upper bound": UPPER_COLOUR, "state": "#8c8c8c", "lower bound": LOWER_COLOUR}
    opacities = {"upper bound": 0.08, "state": 0.65, "lower bound": 1.0}
    for line, (name, colour) in enumerate(colours.items()):
        surface = grid.copy()
        surface.points[:, 2] = height * (grid[name] - limits[0]) / (limits[1] - limits[0] or 1)
        surface = surface.extract_surface(algorithm="dataset_surface")
        surface = surface.clean(tolerance=1e-7, absolute=False)
        plotter.add_mesh(
            surface, color=colour, opacity=opacities[name], smooth_shading=True, ambient=0.35
        )
        curves = [surface.extract_feature_edges(feature_edges=False, manifold_edges=False)]
        if name == "upper bound":
            curves += [surface.slice_along_axis(n=13, axis=axis).combine() for axis in "xy"]
        for curve in curves:
            plotter.add_mesh(
                curve, color="black" if name == "state" else colour, line_width=2, lighting=False
            )
        plotter.add_text(
            name, position=(0.03, 0.88 - 0.04 * line), viewport=True, color=colour, font_size=10
        )
    box = _box(grid)[:4]
    _axes(plotter, np.array([*box, 0, height]), axes_ranges=(*box, *limits), ztitle="u")
    _title(plotter, "State between its bounds")
    # A surface that slopes away from the camera would be seen edge on.
    rises = np.cov(grid.points[:, 0], grid["state"])[0, 1] > 0
    _look_from(plotter, (-0.7 if rises else 0.7, -1.5, 0.7), 0.88)
