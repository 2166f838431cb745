"""Global optimisation of bilinear control problems in DOLFINx, with proved lower bounds.

The names in `__all__` and the modules `plot` and `reference` are public. All else is internal.
"""

from dolfinx_mcc._environment import check_dolfinx as _check_dolfinx

_check_dolfinx()

from dolfinx_mcc import plot, reference
from dolfinx_mcc.api.apriori import AprioriEstimates
from dolfinx_mcc.api.derivatives import ReducedFunctional, taylor_test
from dolfinx_mcc.api.local import solve_local, solve_slip_subproblem
from dolfinx_mcc.api.problem import Constraint, ControlProblem
from dolfinx_mcc.api.relaxation import Relaxation
from dolfinx_mcc.api.result import Result, load_result
from dolfinx_mcc.api.solving import solve
from dolfinx_mcc.api.verification import verify
from dolfinx_mcc.fem.partition import Partition

__version__ = "0.1.0"

__all__ = [
    "AprioriEstimates",
    "Constraint",
    "ControlProblem",
    "Partition",
    "ReducedFunctional",
    "Relaxation",
    "Result",
    "load_result",
    "plot",
    "reference",
    "solve",
    "solve_local",
    "solve_slip_subproblem",
    "taylor_test",
    "verify",
]
