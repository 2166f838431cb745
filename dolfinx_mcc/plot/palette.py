"""Colours for a field: a continuous scale, or one colour for each level of a design."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from dolfinx_mcc._environment import library
from dolfinx_mcc.model import Floats
from dolfinx_mcc.plot.fields import Fields

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

# From empty to solid.
_DESIGN = "#e9eef2", "#5b9bc8", "#12304f"


@dataclass(frozen=True, eq=False)
class Palette:
    """How to colour some values.

    Attributes:
        values: The values themselves, or the number of each one's level.
        limits: The values at the two ends of the colour map.
        labels: The text for each level, if there are any.
    """

    values: Floats
    colours: "Colormap"
    limits: tuple[float, float]
    labels: tuple[str, ...] = ()

    @classmethod
    def of_state(cls, values: Floats, name: str = "viridis") -> Self:
        """A continuous scale."""
        return cls(values, library("matplotlib").colormaps[name], _range(values))

    @classmethod
    def of_control(cls, fields: Fields, values: Floats) -> Self:
        """Light for the least value and dark for the greatest."""
        levels, scale = fields.levels(), library("matplotlib.colors").LinearSegmentedColormap
        if levels is None:
            return cls(values, scale.from_list("design", _DESIGN), _range(values))
        numbers = np.interp(values, levels, np.arange(len(levels))).round()
        colours, labels = (
            scale.from_list("design", _DESIGN, len(levels)),
            map("{:g}".format, levels),
        )
        return cls(numbers, colours, (-0.5, len(levels) - 0.5), tuple(labels))


def _range(values: Floats) -> tuple[float, float]:
    low, high = values.min(), values.max()
    return (low, high) if high > low else (low - 0.5, high + 0.5)
