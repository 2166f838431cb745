"""Designs from other programs, and for them."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, create_submesh
from numpy.typing import ArrayLike

from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.fem import arguments, surfaces
from dolfinx_mcc.fem.numbering import sampling
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.files import storage
from dolfinx_mcc.model import Mask
from dolfinx_mcc.runtime import Team


def read_design(
    problem: ControlProblem,
    values: ArrayLike,
    *,
    points: ArrayLike | None = None,
    box: ArrayLike | None = None,
) -> fem.Function:
    """A control from another program's numbers. Collective, with all of them on every rank.

    Args:
        problem: What the control is for.
        values: A picture, as it looks when printed: its first row is at the top. In 3D, a stack
            of such pictures from the bottom up. Each cell takes the pixel at its midpoint. Or a
            list, with a value for each of `points`. Any components of the control come last.
        points: A row of coordinates for each value, such as the midpoints of another program's
            cells. Each cell takes the value of the point that is nearest to its own midpoint.
        box: The lowest and the highest corner of a picture. By default, those of the mesh. Cells
            outside it get the admissible value that is nearest to zero.

    Raises:
        ValueError: For a list without points, a picture that would be stretched, and points or a
            box that do not fit the mesh.
    """
    source = discretisation_of(problem)
    with source.team.guard():
        cells, sites, dim = source.cells, source.sites, source.mesh.geometry.dim
        if sites.is_real:
            raise ValueError(
                "A control in the Real space has no cells. Pass its numbers as they are."
            )
        if points is not None and box is not None:
            raise ValueError("box is for a picture, and points for a list. Give only one.")
        array, shape = (
            arguments.numbers("values", 1.0 * np.asarray(values)),
            sites.own.space.value_shape,
        )
        grid = array.shape[: max(array.ndim - len(shape), 0)]
        # In 1D, one number for each cell may be a list as well as a picture.
        is_list = grid == (cells.size,) and box is None
        if points is None and (is_list or len(grid) == 1 < dim):
            raise ValueError(
                "A plain list has no reliable order, since DOLFINx renumbers the cells. Give "
                "points, with the coordinates of each value, or a picture with its box. To use the "
                "array of a Function, pass that Function itself."
            )
        if (
            array.shape != grid + shape
            or len(grid) != (dim if points is None else 1)
            or not array.size
        ):
            each = f"values of the shape {shape}" if shape else "numbers"
            raise ValueError(
                f"values has the shape {array.shape}. Give {each} for the pixels of a picture "
                f"with {dim} axes, or in a list with points."
            )
        source.distributed()
        admissible, labels = source.admissible, source.parts.labels
        on_cells = sites.shown(admissible.first_guess[labels]).reshape(cells.size, -1)
        rows = array.reshape(-1, on_cells.shape[1])
        if points is None:
            index = sampling.pixels(cells, source.domain, grid, box)
        else:
            is_free = (admissible.span > 0)[labels].reshape(cells.size, -1).any(axis=1)
            index = sampling.nearest(cells, source.domain, points, rows, is_free)
        on_cells[index >= 0] = rows[index[index >= 0]]
        return sites.own.function(on_cells.ravel(), "w")


def solid_mesh(control: fem.Function, *, level: float | Sequence[float] | None = None) -> Mesh:
    """The solid of a design, as a submesh on the same ranks. Collective.

    Args:
        control: A design, such as `result.control`.
        level: The value of the solid. By default the greater one, if the design has two.
    """
    mesh = arguments.instance("control", control, fem.Function).function_space.mesh
    with Team(mesh.comm).guard():
        cells, is_solid = _solid(control, level)
        local = np.flatnonzero(is_solid[cells.of_cell[:, 0]]).astype(np.int32)
        cells.team.check()
        return create_submesh(mesh, mesh.topology.dim, local)[0]


def write_stl(
    control: fem.Function,
    filename: storage.PathLike,
    *,
    level: float | Sequence[float] | None = None,
    thickness: float | None = None,
    origin: Sequence[float] | None = None,
) -> None:
    """Write the surface of a design's solid, with its normals outward. Collective.

    The surface is watertight, unless the solid has hinges: then there is a warning. Rank 0 writes.

    Args:
        control: A design, such as `result.control`.
        filename: It must end in `.stl`.
        level: The value of the solid. By default the greater one, if the design has two.
        thickness: The thickness of the plate that a design in 2D becomes. By default the size of a
            cell.
        origin: The point of the mesh that becomes the file's origin. STL has single precision, so
            a mesh far from its own origin is refused without one.
    """
    mesh = arguments.instance("control", control, fem.Function).function_space.mesh
    with (team := Team(mesh.comm)).guard():
        if (dim := mesh.topology.dim) == 1 or dim != mesh.geometry.dim:
            raise ValueError("An STL file needs a flat mesh in 2D, or one in 3D. Use solid_mesh.")
        if dim == 3 and thickness is not None:
            raise ValueError("thickness is for a design in 2D.")
        if Path(filename).suffix.lower() != ".stl":
            raise ValueError(f"filename must end in .stl, not {Path(filename).name!r}.")
        storage.check_writable(team, filename)
        cells, is_solid = _solid(control, level)
        corners, vertices = cells.corners()[is_solid], cells.vertices()[is_solid]
        if origin is not None:
            corners[..., :dim] -= arguments.array("origin", origin, dim)
        surfaces.check_precision(corners[..., :dim])
        if dim == 2:
            height = np.median(cells.volumes) ** 0.5 if thickness is None else thickness
            corners, vertices = surfaces.extruded(
                corners, vertices, arguments.number("thickness", height, least=1e-300)
            )
        if pinched := team.on_first(lambda: surfaces.write(corners, vertices, Path(filename))):
            warnings.warn(
                f"The solid has hinges, so its surface touches itself along {pinched} edges and is "
                "not watertight. Design it with min_feature.",
                stacklevel=2,
            )


def _solid(control: fem.Function, level: object) -> tuple[Cells, Mask]:
    space = control.function_space
    element = space.ufl_element()
    if arguments.is_real(space) or element.embedded_superdegree != 0:
        raise ValueError("control must be constant on each cell, in DG0.")
    cells = Cells(space.mesh)
    sites = Sites(cells, control)
    rows = sites.read("control", control).reshape(cells.size, -1)
    values = np.unique(rows, axis=0)
    if level is None and len(values) != 2:
        raise ValueError(
            f"The design has {len(values)} different values, from {rows.min():g} to "
            f"{rows.max():g}. Name the solid's with level. If it is grey, round it first."
        )
    wanted = values[-1] if level is None else sites.read("level", level)[: sites.width]
    if not (is_solid := np.all(rows == wanted, axis=1)).any():
        raise ValueError(f"No cell has the level {level}.")
    return cells, is_solid
