"""Pictures of results and relaxations, and files for ParaView.

Every function is collective. Each returns a Matplotlib figure or axes, or a PyVista plotter, with
the whole mesh on every rank, and writes `filename`, if given, from rank 0 and off screen.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx import io

from dolfinx_mcc.api.relaxation import Relaxation
from dolfinx_mcc.api.result import Result, behind
from dolfinx_mcc.api.smoothing import Part, shape_of
from dolfinx_mcc.files.storage import PathLike
from dolfinx_mcc.plot import lines, overview, paraview, parts, scenes
from dolfinx_mcc.plot.fields import Fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pyvista import Plotter

__all__ = ["control", "envelope", "history", "part", "summary", "to_paraview"]


def summary(result: Result, filename: PathLike | None = None) -> "Figure":
    """Draw the design, the state and the bracket over time in one Matplotlib figure.

    In 2D and 3D it shows one field of each: the control's first component, and the last state's
    modulus, or a mixed space's first component. `control` and `envelope` show them all.
    With an `Eigenvalue`, the first mode takes the state's place.
    """
    behind(result)
    fields = Fields(result)
    with fields.team.guard():
        figure = overview.draw(result, fields)
        if filename is not None and fields.team.rank == 0:
            figure.savefig(filename, dpi=130)
        return figure


def envelope(
    source: Result | Relaxation, filename: PathLike | None = None, *, ax: "Axes | None" = None
) -> "Axes | Plotter":
    """Draw the state between its bounds.

    In 1D this shows a relaxation's bounds before and after tightening, on `ax` if given. In 2D it
    shows three surfaces and a map of the width, and in 3D slices of all four. Without
    proved bounds it shows the state alone. A vector or mixed state has a line or a panel for each
    component. Of a list of states, at most four are shown, the first and the last among them.
    """
    return _draw(Fields(source), lines.envelope, scenes.envelope, filename, ax)


def control(
    source: Result | Relaxation, filename: PathLike | None = None, *, ax: "Axes | None" = None
) -> "Axes | Plotter":
    """Draw the control: as steps in 1D, on `ax` if given; as a map in 2D; and as cells in 3D.

    Each component has a line or a panel. A control in the Real space is drawn as bars.
    """
    fields = Fields(source)
    if fields.has_real_control:
        return _draw(fields, lines.numbers, None, filename, ax)
    return _draw(fields, lines.control, scenes.control, filename, ax)


def part(smooth: Part, filename: PathLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a smooth part within its domain: as a map in 2D, and as a rendering in 3D."""
    simplices, surface = shape_of(smooth)
    with (team := simplices.cells.team).guard():
        return lines.save(parts.draw(simplices, surface, ax), filename if team.rank == 0 else None)


def history(
    result: Result, filename: PathLike | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the lower and upper bound over time, and their gap."""
    team = behind(result)[0].team
    with team.guard():
        return lines.save(lines.history(result, ax), filename if team.rank == 0 else None)


def to_paraview(source: Result | Relaxation, filename: PathLike) -> None:
    """Write the control, the state and its bounds to a `.pvd` file, with DOLFINx's `VTKFile`.

    A control on a submesh gets a file of its own, with `_control` added to the name.
    """
    fields = Fields(source)
    with fields.team.guard():
        if Path(filename).suffix != ".pvd":
            raise ValueError(f"filename must end in .pvd, not {Path(filename).name!r}.")
        files = {(path := Path(filename)): paraview.functions(fields)}
        if fields.of_control is not fields:
            files[path.with_stem(f"{path.stem}_control")] = [files[path].pop()]
        for path, functions in files.items():
            fields.team.check()
            with io.VTKFile(fields.mesh.comm, path, "w") as file:
                file.write_function(functions)


def _draw(
    fields: Fields,
    in_1d: Callable[..., "Axes"],
    otherwise: Callable[..., "Plotter"] | None,
    filename: PathLike | None,
    ax: "Axes | None",
) -> "Axes | Plotter":
    with fields.team.guard():
        target = filename if fields.team.rank == 0 else None
        if fields.dim == 1 or otherwise is None:
            return lines.save(in_1d(fields, ax), target)
        return scenes.save(otherwise(fields, off_screen=filename is not None), target)
