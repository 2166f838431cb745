"""The files of a part. Each holds the mesh's own coordinates."""

from pathlib import Path
from xml.etree import ElementTree as ET

import numpy as np

from dolfinx_mcc._environment import library
from dolfinx_mcc.model import Floats
from dolfinx_mcc.smoothing.surface import Surface


def stl(surface: Surface, path: Path) -> None:
    """Binary."""
    library("pyvista").PolyData.from_regular_faces(surface.points, surface.facets).save(
        path, recompute_normals=False
    )


def svg(loops: list[Floats], path: Path) -> None:
    """One path, whose holes are even. A unit is a millimetre, and y points up."""
    points = np.vstack(loops) * (1, -1)
    box = [*points.min(axis=0).tolist(), *np.ptp(points, axis=0).tolist()]
    sizes = {
        "width": f"{box[2]!r}mm",
        "height": f"{box[3]!r}mm",
        "viewBox": " ".join(map(repr, box)),
    }
    root = ET.Element("svg", sizes, xmlns="http://www.w3.org/2000/svg")
    lines = (" L ".join(f"{x!r},{-y!r}" for x, y in loop.tolist()) for loop in loops)
    ET.SubElement(
        root, "path", {"d": " ".join(f"M {line} Z" for line in lines), "fill-rule": "evenodd"}
    )
    ET.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def dxf(loops: list[Floats], path: Path) -> None:
    """A closed polyline for each loop, without a unit."""
    document = library("ezdxf", "cad").new(units=0)
    for loop in loops:
        document.modelspace().add_lwpolyline(loop.tolist(), close=True)
    document.saveas(path)


def gds(loops: list[Floats], path: Path) -> None:
    """Polygons on layer 0, which are cut open to their holes. A unit is a micrometre."""
    gdstk = library("gdstk", "cad")
    polygons: list[object] = []
    # The format counts in integers of 32 bits.
    grid = 10.0 ** min(np.ceil(np.log10(np.abs(np.vstack(loops)).max())) - 7, 0)
    areas = [
        float(np.sum(x * np.roll(y, -1) - y * np.roll(x, -1))) for x, y in map(np.transpose, loops)
    ]
    # A loop is smaller than any around it.
    for place in np.argsort(-np.abs(areas)):
        operation = "or" if areas[place] > 0 else "not"
        polygons = gdstk.boolean(polygons, gdstk.Polygon(loops[place]), operation, precision=grid)
    drawing = gdstk.Library(unit=1e-6, precision=1e-6 * grid)
    drawing.new_cell("PART").add(*polygons)
    drawing.write_gds(path, max_points=8190)


OUTLINES = {".svg": svg, ".dxf": dxf, ".gds": gds}
