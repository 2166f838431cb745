"""The part as it is made: a design with a smooth outline, analysed again."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.result import Result
from dolfinx_mcc.fem import arguments, surfaces
from dolfinx_mcc.fem.arguments import Control
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.judge import Breach
from dolfinx_mcc.fem.outline import Outline
from dolfinx_mcc.fem.stating.statement import constraint_limits
from dolfinx_mcc.files import storage
from dolfinx_mcc.model import Floats, Mask
from dolfinx_mcc.smoothing import drawings
from dolfinx_mcc.smoothing.analysis import analyses
from dolfinx_mcc.smoothing.level_set import level_set
from dolfinx_mcc.smoothing.simplices import Simplices
from dolfinx_mcc.smoothing.staircase import staircase_of
from dolfinx_mcc.smoothing.surface import Surface, plate_of, surface_of

# A limit holds to within this part of it.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """A design with a smooth outline. Without an analysis, only `volume` is a number.

    Attributes:
        volume: That of the solid, or in 2D its area.
        objective: With states of a higher degree, and with `alpha` on the smooth perimeter.
        error: An estimate of that of `objective`, from what the last degree has changed.
        constraint_values: Each constraint's value. Of a pointwise one, that nearest to its limit.
        broken: A sentence for each limit that the part breaks.
    """

    volume: float
    objective: float | None
    error: float | None
    constraint_values: list[float] | None
    broken: list[str]
    _simplices: Simplices = field(kw_only=True)
    _levels: Floats = field(kw_only=True)
    _surface: Surface = field(kw_only=True)

    def write(
        self,
        filename: storage.PathLike,
        *,
        thickness: float | None = None,
        origin: Sequence[float] | None = None,
        scale: float = 1.0,
    ) -> None:
        """Write a watertight `.stl` file, or in 2D an `.svg`, `.dxf` or `.gds` one. Collective.

        Args:
            filename: Its suffix gives the format. Rank 0 writes.
            thickness: That of the plate that an STL file makes of a part in 2D. By default, the
                size of a cell.
            origin: The point of the mesh that becomes the file's origin.
            scale: Multiplies all lengths, as 1000 does to turn metres into millimetres.
        """
        simplices, path = self._simplices, Path(filename)
        team, dim, suffix = simplices.cells.team, simplices.dim, path.suffix.lower()
        with team.guard():
            suffixes = [".stl", *drawings.OUTLINES][: 1 if dim == 3 else None]
            if suffix not in suffixes:
                raise ValueError(
                    f"In {dim}D, filename must end in {' or '.join(suffixes)}, not {path.name!r}."
                )
            is_plate = dim == 2 and suffix == ".stl"
            if thickness is not None and not is_plate:
                raise ValueError("thickness is for the STL file of a part in 2D.")
            storage.check_writable(team, path)
            surface, shift = self._surface, np.zeros(3)
            shift[:dim] = 0 if origin is None else arguments.array("origin", origin, dim)
            if is_plate:
                height = np.median(simplices.widths) if thickness is None else thickness
                surface = plate_of(
                    simplices, self._levels, arguments.number("thickness", height, least=1e-300)
                )
            points = surface.points - shift[: surface.points.shape[1]]
            surface = surface._replace(
                points=points * arguments.number("scale", scale, least=1e-300)
            )
            if suffix == ".stl":
                surfaces.check_precision(simplices.points[simplices.of_cell] - shift[:dim])
                team.on_first(lambda: drawings.stl(surface, path))
            else:
                team.on_first(lambda: drawings.OUTLINES[suffix](surface.loops(), path))

    def __repr__(self) -> str:
        found = (
            "" if self.objective is None else f", objective {self.objective:.6g} ± {self.error:.2g}"
        )
        return (
            f"<Part: volume {self.volume:.6g}{found}{''.join(f', {each}' for each in self.broken)}>"
        )


def smooth(problem: ControlProblem, design: Control | Result, *, analyse: bool = True) -> Part:
    """Give a design with two values a smooth outline, and analyse that part again. Collective.

    It keeps the volume and the limits on it, the fixed cells, the domain's own edges and holes,
    the symmetries and the topology. If it breaks any other limit, there is a warning.

    Args:
        problem: What the design is for. Its control is on the cells of a mesh in 2D or 3D.
        design: A control, or a result. Its greater value is the solid.
        analyse: Whether to solve the forms again, with states of a higher degree. In 3D that
            takes some twenty times the memory of a design's matrix.
    """
    source = discretisation_of(problem)
    with source.runtime().running_to_the_end():
        outline = source.distributed()
        is_solid, values = _two_values(
            source, design.control if isinstance(design, Result) else design
        )
        simplices = Simplices(source.cells)
        staircase = staircase_of(source, simplices, is_solid, values)
        levels, is_alike = source.team.on_first(lambda: level_set(simplices, staircase))
        if not is_alike:
            warnings.warn(
                "The smooth part has not kept all members and holes of the design, which has "
                "hinges or very thin ones. Design it with min_feature.",
                stacklevel=2,
            )
        volume = float(source.cells.volumes @ simplices.filled(levels))
        surface = surface_of(simplices, levels)
        part = Part(
            volume, None, None, None, [], _simplices=simplices, _levels=levels, _surface=surface
        )
        if analyse:
            part = _analysed(source, outline, part, values)
        for sentence in part.broken:
            warnings.warn(f"The smooth part breaks a limit: {sentence}.", stacklevel=2)
        return part


def shape_of(part: object) -> tuple[Simplices, Surface]:
    """What a part is drawn from."""
    given = arguments.instance("part", part, Part)
    return given._simplices, given._surface  # noqa: SLF001


def _two_values(source: Discretisation, design: object) -> tuple[Mask, Floats]:
    mesh, dim = source.cells.mesh, source.mesh.topology.dim
    if source.sites.is_real or mesh is not source.mesh or not 1 < dim == mesh.geometry.dim:
        raise ValueError(
            "smooth needs a control on the cells of the state's own mesh, which is flat in 2D, or "
            "in 3D."
        )
    if design is None:
        raise ValueError("There is nothing to smooth: the result has no control.")
    rows = source.sites.own.read("design", design).reshape(source.cells.size, -1)
    if len(values := np.unique(rows, axis=0)) != 2:
        raise ValueError(
            f"smooth needs a design with two values, and this has {len(values)}, from "
            f"{rows.min():g} to {rows.max():g}. If it is grey, certify(round=True) rounds it."
        )
    return np.all(rows == values[1], axis=1), values


def _analysed(source: Discretisation, outline: Outline | None, part: Part, values: Floats) -> Part:
    simplices, surface = shape_of(part)
    *others, last = analyses(source, outline, simplices, part._levels, values)  # noqa: SLF001
    variation, broken = np.abs(values[1] - values[0]).sum() * surface.inner_measure, []
    limits = constraint_limits(source.statement.limits)
    for modal in source.statement.modals:
        if modal.number is not None:
            limit = arguments.number("The limit of an Eigenvalue", modal.limit)
            limits[:, modal.number] = (limit, np.inf) if modal.factor > 0 else (-np.inf, limit)
    sums = _sums(source, simplices.filled(part._levels), values)  # noqa: SLF001
    found = [sums.get(number, value) for number, value in enumerate(last.constraints)]
    for number, (value, lower, upper) in enumerate(zip(found, *limits, strict=True)):
        nearest = float(np.clip(value, lower, upper))
        # Where a sum is known twice, their difference is its scale of error.
        if abs(value - nearest) > max(
            _TOLERANCE * abs(nearest), 1e-3 * abs(value - last.constraints[number])
        ):
            broken.append(str(Breach(number, value, nearest)))
    if variation > source.admissible.budget:
        broken.append(f"its total variation is {variation:.6g}, above the budget")
    objective = last.objective + arguments.number("alpha", source.statement.alpha) * variation
    # Across a kink, the error falls no faster than one over the degree.
    error = last.degree * abs(last.objective - others[0].objective) if others else np.inf
    return replace(part, objective=objective, error=error, constraint_values=found, broken=broken)


def _sums(source: Discretisation, filled: Floats, values: Floats) -> dict[int, float]:
    """The constraints that are one sum of the control, from the part's exact volumes."""
    admissible, limits = source.admissible, constraint_limits(source.statement.limits)
    assert admissible.row_names is not None
    control = source.completed(
        source.parts.cell_means((values[0] + np.outer(filled, values[1] - values[0])).ravel())
    )
    numbers, rows, counts = np.unique(admissible.row_names, return_index=True, return_counts=True)
    found, sums = {}, admissible.rows @ control
    for number, row in zip(numbers[counts == 1].tolist(), rows[counts == 1], strict=True):
        side = int(np.isfinite(admissible.row_upper[row]))
        if number >= 0 and all(each.number != number for each in source.statement.modals):
            offset = limits[side, number] - (admissible.row_lower, admissible.row_upper)[side][row]
            found[number] = float(sums[row] + offset)
    return found
