"""How the gallery runs the demos, and which of their pictures it shows."""

import os
import shutil
from pathlib import Path

from sphinx_gallery.scrapers import figure_rst

from benchmarks.pictures import save_design

_OUTPUT = Path(__file__).parents[1] / "demos" / "output"
_FIRST = (
    *("mbb_beam", "cantilever", "block", "inverter", "diffuser", "complex_lens", "material_cell"),
    *("frequency", "lens", "sources", "gmsh", "3d", "inclusion", "1d"),
)
# `make paper` runs this one in full, which takes many minutes.
_ALWAYS_SMALL = "paper_2d"
_SHOWN = ("summary", "part", "figure", "state", "envelope")


def place(script: str) -> tuple[int, str]:
    """The key that sorts the demos."""
    name = _name(script)
    return _FIRST.index(name) if name in _FIRST else len(_FIRST), name


def arguments(_: dict, script: dict) -> list[str]:
    """The command line of a demo, whose output folder is emptied."""
    name = _name(script["src_file"])
    shutil.rmtree(_OUTPUT / name, ignore_errors=True)
    return ["--small"] * (bool(os.environ.get("SMALL")) or name == _ALWAYS_SMALL)


def pictures(_: object, script: dict, gallery: dict) -> str:
    """The directives for a demo's pictures. The design alone comes first, as the thumbnail."""
    paths, folder = script["image_path_iterator"], _OUTPUT / _name(script["src_file"])
    save_design(script["example_globals"]["result"], next(paths), height=400)
    shown = filter(Path.exists, (folder / f"{stem}.png" for stem in _SHOWN))
    copies = [shutil.copyfile(path, next(paths)) for path in shown]
    return "".join(figure_rst([copy], gallery["src_dir"]) for copy in copies)


def _name(script: str) -> str:
    return Path(script).stem.removeprefix("demo_")
