"""How the gallery runs the demos, and which of their pictures it shows."""

import os
import shutil
from pathlib import Path

from sphinx_gallery.scrapers import figure_rst

_OUTPUT = Path(__file__).parents[1] / "build" / "demos"
_FIRST = (
    "cantilever",
    "complex_lens",
    "material_cell",
    "lens",
    "sources",
    "gmsh",
    "3d",
    "inclusion",
    "quickstart",
)
# `make paper` runs this one in full, which takes many minutes.
_ALWAYS_SMALL = "paper_2d"


def place(script: str) -> tuple[int, str]:
    """The key that sorts the demos."""
    name = _name(script)
    return _FIRST.index(name) if name in _FIRST else len(_FIRST), name


def arguments(_: dict, script: dict) -> list[str]:
    """The command line of a demo, whose output folder is emptied."""
    name = _name(script["src_file"])
    shutil.rmtree(_OUTPUT / name, ignore_errors=True)
    is_small = bool(os.environ.get("SMALL")) or name == _ALWAYS_SMALL
    return ["--output", str(_OUTPUT / name), *["--small"] * is_small]


def pictures(_: object, script: dict, gallery: dict) -> str:
    """The directives for a demo's pictures. A summary comes first, and has the design in it."""
    name = _name(script["src_file"])
    found = sorted((_OUTPUT / name).glob("*.png"), key=lambda path: (path.stem != name, path.stem))
    shown = [path for path in found if path.stem not in (f"{name}_control", f"{name}_history")]
    copies = [shutil.copyfile(path, next(script["image_path_iterator"])) for path in shown]
    return "".join(figure_rst([copy], gallery["src_dir"]) for copy in copies)


def _name(script: str) -> str:
    return Path(script).stem.removeprefix("demo_")
