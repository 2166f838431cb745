"""The site. `make docs` builds it, and runs the demos for its gallery."""

import re
import sys
from importlib import metadata
from pathlib import Path

from sphinx.application import Sphinx

_DOCS = Path(__file__).parent
_FROM_ROOT = {"index": "README.md", "contributing": "CONTRIBUTING.md", "changelog": "CHANGELOG.md"}
sys.path[:0] = str(_DOCS), str(_DOCS.parent)

project, copyright = "dolfinx_mcc", "The dolfinx_mcc developers"
release = metadata.version("dolfinx-mcc")

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["gallery/*.ipynb"]
html_theme, html_title = "furo", f"{project} {release}"
html_static_path, html_css_files = ["style"], ["site.css"]
html_show_sourcelink = False

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3

# Docstrings mark code as Markdown does.
default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints, autodoc_preserve_defaults = "none", True
napoleon_use_ivar = True

sphinx_gallery_conf = {
    "examples_dirs": "../demos",
    "gallery_dirs": "gallery",
    "filename_pattern": "demo_",
    "within_subsection_order": "demo_runs.place",
    "reset_argv": "demo_runs.arguments",
    "image_scrapers": ("demo_runs.pictures",),
    "thumbnail_size": (720, 400),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "abort_on_example_error": True,
    "capture_repr": (),
    "parallel": 2,
}


def setup(app: Sphinx) -> None:
    """Let some pages begin with a file from the root, whose links must then start from here."""

    def moved(link: re.Match) -> str:
        target = link[1].replace("CONTRIBUTING", "docs/contributing")
        return (
            f"]({target.removeprefix('docs/') if target.startswith('docs/') else '../' + target})"
        )

    def prepend(_: Sphinx, page: str, source: list[str]) -> None:
        if page in _FROM_ROOT:
            path = _DOCS.parent / _FROM_ROOT[page]
            app.env.note_dependency(path)
            text = re.sub(r"\]\((?!http)([^)]+)\)", moved, path.read_text(encoding="utf-8"))
            source[0] = f"{text}\n{source[0]}"

    app.connect("source-read", prepend)
