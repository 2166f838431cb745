"""Surfaces, maps and slices with PyVista."""

import os
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_mcc._environment import library
from dolfinx_mcc.files.storage import PathLike
from dolfinx_mcc.model import Floats
from dolfinx_mcc.plot.fields import LOWER_COLOUR, NO_ENVELOPE, UPPER_COLOUR, Fields
from dolfinx_mcc.plot.palette import Palette

if TYPE_CHECKING:
    from pyvista import DataSet, Plotter, PolyData

_PANEL = 700  # Pixels.
# Around a map, for its labels, its colour bar and its title: left, right, bottom and top.
_MARGINS = 70, 130, 50, 60
_DIRECTION = 1.0, -1.5, 0.9


def envelope(fields: Fields, *, off_screen: bool) -> "Plotter":
    """The state and its bounds: surfaces in 2D, slices in 3D."""
    if not fields.is_scalar:
        return _components(fields, off_screen)
    state, *bounds = map(fields.values, (fields.state(), *fields.bounds()))
    if not bounds:
        return _panels(fields, {NO_ENVELOPE: Palette.of_state(state)}, 1, off_screen)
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
    _map(
        plotter, grid, "width", "Width of the envelope", Palette.of_state(values["width"], "magma")
    )
    return plotter


def control(fields: Fields, *, off_screen: bool) -> "Plotter":
    """The control: a map in 2D. In 3D, the cells where it is high, and slices."""
    fields = fields.of_control
    parts = fields.scalars(fields.control(), "w")
    panels = {label: Palette.of_control(fields, values) for label, values in parts.items()}
    if len(panels) > 1:
        return _panels(fields, panels, _columns(len(panels)), off_screen)
    (palette,) = panels.values()
    if fields.dim < 3:
        return _panels(fields, {"Control": palette}, 1, off_screen)
    plotter, grid = _plotter((1, 2), off_screen), _grid(fields, {"w": palette.values})
    _add_upper_cells(plotter, grid, palette)
    _finish_3d(plotter, grid, "Cells in the upper half of the range")
    plotter.subplot(0, 1)
    plotter.add_mesh(_slices(grid), scalars="w", lighting=False, **_style(plotter, palette))
    _finish_3d(plotter, grid, "Control")
    return plotter


def rendering(fields: Fields, palette: Palette, *, as_cells: bool) -> np.ndarray:
    """The pixels of a 3D field, without any text: its cells with high values, or slices."""
    plotter, grid = _plotter((1, 1), True), _grid(fields, {"w": palette.values})
    if as_cells:
        _add_upper_cells(plotter, grid, palette)
    else:
        style = {"cmap": palette.colours, "clim": palette.limits, "show_scalar_bar": False}
        plotter.add_mesh(_slices(grid), scalars="w", lighting=False, **style)
    plotter.add_mesh(grid.outline(), color="grey")
    _look_from(plotter, _DIRECTION, 1.0)
    pixels = plotter.screenshot()
    plotter.close()
    return pixels


def lit(surface: "PolyData", points: Floats, colour: str) -> np.ndarray:
    """The pixels of a smooth surface, in the box around some points."""
    plotter = _plotter((1, 1), True)
    plotter.add_mesh(
        surface, color=colour, smooth_shading=True, split_sharp_edges=True, feature_angle=50
    )
    plotter.add_mesh(library("pyvista").PolyData(points).outline(), color="grey")
    _look_from(plotter, _DIRECTION, 1.0)
    pixels = plotter.screenshot()
    plotter.close()
    return pixels


def triangles(fields: Fields, values: Floats) -> tuple[np.ndarray, ...]:
    """A 2D field as Matplotlib takes it: `x`, `y`, the corners of triangles, and the values."""
    surface = _grid(fields, {"u": values}).extract_surface(algorithm="dataset_surface")
    surface = surface.triangulate()
    return *surface.points.T[:2], surface.regular_faces, surface["u"]


def save(plotter: "Plotter", filename: PathLike | None) -> "Plotter":
    """Write a screenshot, if a file is named."""
    if filename is not None:
        plotter.screenshot(filename)
    return plotter


def _components(fields: Fields, off_screen: bool) -> "Plotter":
    """A panel for each component of each state, and for the width of its envelope."""
    states, *bounds = (fields.scalars(f, "u") for f in (fields.state(), *fields.bounds()))
    panels = {label: Palette.of_state(values) for label, values in states.items()}
    if bounds:
        lower, upper = bounds
        panels |= {
            f"Envelope width, {name}": Palette.of_state(upper[name] - lower[name], "magma")
            for name in states
        }
    return _panels(fields, panels, _columns(len(states)), off_screen)


def _columns(count: int) -> int:
    return 3 if count % 3 == 0 else min(count, 2 if count <= 4 else 4)


def _panels(
    fields: Fields, panels: dict[str, Palette], columns: int, off_screen: bool
) -> "Plotter":
    """Maps or slices, from each title's coloured values."""
    grid = _grid(fields, {title: palette.values for title, palette in panels.items()})
    shape, is_flat = (
        (-(-len(panels) // columns), columns),
        fields.dim < 3 and not fields.is_facets_in_3d,
    )
    plotter = _plotter(shape, off_screen, _size_for_map(grid) if is_flat else (_PANEL, _PANEL))
    for index, (title, palette) in enumerate(panels.items()):
        plotter.subplot(*divmod(index, columns))
        if is_flat:
            _map(plotter, grid, title, title, palette)
            continue
        plotter.add_mesh(_slices(grid), scalars=title, lighting=False, **_style(plotter, palette))
        _finish_3d(plotter, grid, title)
    return plotter


def _size_for_map(grid: "DataSet") -> tuple[int, int]:
    """The width and the height of a panel that a flat mesh fills."""
    width, height, _ = np.ptp(grid.points, axis=0)
    aspect, (left, right, bottom, top) = np.clip(width / (height or width), 0.2, 10), _MARGINS
    side = 0.8 * _PANEL
    return int(side * aspect**0.5) + left + right, int(side / aspect**0.5) + bottom + top


def _plotter(
    shape: tuple[int, int], off_screen: bool, panel: tuple[int, int] = (_PANEL, _PANEL)
) -> "Plotter":
    pyvista, size = library("pyvista"), [panel[0] * shape[1], panel[1] * shape[0]]
    # Without a screen, VTK warns that it finds no X server, and then renders well without one.
    with nullcontext() if os.environ.get("DISPLAY") else pyvista.vtk_verbosity("error"):
        plotter = pyvista.Plotter(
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
    if grid.get_cell(0).dimension < 3:
        return grid.copy()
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


def _flat_axes(plotter: "Plotter", box: Floats) -> None:
    """Three numbers along two sides. VTK's own axes would grow with the width of the domain."""
    gap = 0.012 * np.hypot(box[1] - box[0], box[3] - box[2])
    xs, ys = np.linspace(box[0], box[1], 3), np.linspace(box[2], box[3], 3)
    for values, places, (across, up) in (
        (xs, [(x, box[2] - gap, box[5]) for x in xs], ("center", "top")),
        (ys, [(box[0] - gap, y, box[5]) for y in ys], ("right", "center")),
    ):
        plotter.add_point_labels(
            np.array(places),
            [f"{value:.3g}" for value in values],
            font_size=16,
            text_color="black",
            bold=False,
            show_points=False,
            shape=None,
            always_visible=True,
            justification_horizontal=across,
            justification_vertical=up,
        )


def _title(plotter: "Plotter", text: str) -> None:
    plotter.add_text(text, position="upper_edge", font_size=12, color="black")


def _look_from(plotter: "Plotter", direction: tuple[float, float, float], zoom: float) -> None:
    plotter.view_vector(direction, viewup=(0, 0, 1))
    plotter.camera.zoom(zoom)


def _finish_3d(plotter: "Plotter", grid: "DataSet", title: str) -> None:
    plotter.add_mesh(grid.outline(), color="grey")
    _axes(plotter, _box(grid))
    _title(plotter, title)
    _look_from(plotter, _DIRECTION, 0.85)
    plotter.camera.SetWindowCenter(0.08, 0)


def _style(plotter: "Plotter", palette: Palette, **changes: float) -> dict[str, Any]:
    """The arguments of `add_mesh` that colour a mesh, and give it a bar."""
    bar = _bar(plotter) | changes
    style = {"cmap": palette.colours, "clim": palette.limits, "scalar_bar_args": bar}
    if palette.labels:
        bar["n_labels"] = 0
        style |= {"n_colors": len(palette.labels), "annotations": dict(enumerate(palette.labels))}
    return style


def _add_upper_cells(plotter: "Plotter", grid: "DataSet", palette: Palette) -> None:
    cells = grid.threshold(np.mean(palette.limits), scalars="w")
    if cells.n_cells:
        # The darkest colour would hide the shading, and so the shape.
        plotter.add_mesh(cells, color="#5b9bc8", ambient=0.25)


def _map(plotter: "Plotter", grid: "DataSet", name: str, title: str, palette: Palette) -> None:
    box, (left, right, bottom, top) = _box(grid), _MARGINS
    (width, height, _), (across, up) = box[1::2] - box[::2], plotter.renderer.GetSize()
    place = {"position_x": 1 - 0.75 * right / across, "width": 40 / across}
    place |= {"position_y": bottom / up, "height": 1 - (bottom + top) / up}
    plotter.add_mesh(
        grid.copy(),
        scalars=name,
        lighting=False,
        line_width=12,
        **_style(plotter, palette, **place),
    )
    _flat_axes(plotter, box)
    _title(plotter, title)
    plotter.view_xy()
    plotter.enable_parallel_projection()
    pixel = max(height / (up - bottom - top), width / (across - left - right))
    plotter.camera.parallel_scale = pixel * up / 2
    plotter.camera.SetWindowCenter((right - left) / across, (top - bottom) / up)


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
