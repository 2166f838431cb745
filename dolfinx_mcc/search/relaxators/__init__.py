"""The relaxations that the search can use."""

from dolfinx_mcc.search.relaxators.base import Relaxator
from dolfinx_mcc.search.relaxators.least_value import LeastValueRelaxator
from dolfinx_mcc.search.relaxators.mccormick import McCormickRelaxator
from dolfinx_mcc.search.relaxators.reduced import ReducedRelaxator
from dolfinx_mcc.search.relaxators.semidefinite import SemidefiniteRelaxator
from dolfinx_mcc.search.relaxators.sheet import SheetRelaxator

# The cheapest comes first. A later one is tried when branching on the earlier ones is too slow.
RELAXATORS: list[type[Relaxator]] = [
    ReducedRelaxator,
    McCormickRelaxator,
    SheetRelaxator,
    SemidefiniteRelaxator,
    LeastValueRelaxator,
]
