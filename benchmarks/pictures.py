"""A design by itself, for the README and the gallery's thumbnails."""

from pathlib import Path

import matplotlib as mpl

import dolfinx_mcc as mcc

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def save_design(result: mcc.Result, path: str | Path, height: int = 320) -> None:
    """The first panel of the summary, without its labels, and so many pixels high."""
    mpl.use("Agg")  # pyMOTO asks for a window when it is imported.
    figure = mcc.plot.summary(result)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    inches = figure.axes[0].get_window_extent().transformed(figure.dpi_scale_trans.inverted())
    figure.axes[0].tick_params(length=0)
    figure.savefig(path, bbox_inches=inches.padded(0.01), dpi=height / inches.height)


def save_part(part: mcc.Part, path: str | Path, height: int = 320) -> None:
    """A smooth part, without any labels."""
    mpl.use("Agg")
    (ax := mcc.plot.part(part)).set_axis_off()
    ax.figure.savefig(
        path, bbox_inches="tight", pad_inches=0, dpi=height / ax.figure.get_figheight()
    )
