"""The algebraic model: frozen NumPy and SciPy data that knows no mesh."""

from dolfinx_mcc.model.admissible import AdmissibleSet, Variation
from dolfinx_mcc.model.arrays import Floats, Ints, Mask, Sparse
from dolfinx_mcc.model.box import Box, Ellipsoid
from dolfinx_mcc.model.frame import Frame
from dolfinx_mcc.model.levels import Levels
from dolfinx_mcc.model.model import Model
from dolfinx_mcc.model.polynomials import Polynomials
from dolfinx_mcc.model.quadratic import Quadratic
from dolfinx_mcc.model.responses import Responses

__all__ = [
    "AdmissibleSet",
    "Box",
    "Ellipsoid",
    "Floats",
    "Frame",
    "Ints",
    "Levels",
    "Mask",
    "Model",
    "Polynomials",
    "Quadratic",
    "Responses",
    "Sparse",
    "Variation",
]
