"""The relaxations that the search can use."""

from dolfinx_mcc.search.relaxators.base import Relaxator
from dolfinx_mcc.search.relaxators.mccormick import McCormickRelaxator

# The cheapest comes first. A later one is tried when branching on the earlier ones is too slow.
RELAXATORS: list[type[Relaxator]] = [
    McCormickRelaxator,
]
