"""The ways in which the search looks for designs."""

from dolfinx_mcc.search.heuristics.annealing import Annealing
from dolfinx_mcc.search.heuristics.base import Heuristic
from dolfinx_mcc.search.heuristics.coarse import CoarseToFine
from dolfinx_mcc.search.heuristics.constants import Constants
from dolfinx_mcc.search.heuristics.density import Density
from dolfinx_mcc.search.heuristics.descent import LocalDescent
from dolfinx_mcc.search.heuristics.rounding import Rounding

# They run in this order.
HEURISTICS: list[type[Heuristic]] = [
    Constants,
    Rounding,
    CoarseToFine,
    Density,
    Annealing,
    LocalDescent,
]
