"""Global optimisation of bilinear control problems in DOLFINx, with proved lower bounds.

The names in `__all__` are public, and all else is internal. Each is loaded on first use, because
importing DOLFINx takes most of a second and brings Numba with it.
"""

from contextlib import suppress as _suppress
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from dolfinx_mcc import _environment

if TYPE_CHECKING:
    from dolfinx_mcc import checker, plot, reference
    from dolfinx_mcc.api.apriori import AprioriEstimates
    from dolfinx_mcc.api.certifying import certify
    from dolfinx_mcc.api.continuum import ContinuumRelaxation
    from dolfinx_mcc.api.derivatives import ReducedFunctional, taylor_test
    from dolfinx_mcc.api.designs import read_design, solid_mesh, write_stl
    from dolfinx_mcc.api.eigenvalue import Eigenvalue
    from dolfinx_mcc.api.local import solve_local, solve_slip_subproblem
    from dolfinx_mcc.api.objective import Maximum, Squared
    from dolfinx_mcc.api.partition import Partition
    from dolfinx_mcc.api.problem import Constraint, ControlProblem
    from dolfinx_mcc.api.readings import Readings, read_at
    from dolfinx_mcc.api.relaxation import Relaxation
    from dolfinx_mcc.api.result import Result, load_result
    from dolfinx_mcc.api.semidefinite import SemidefiniteRelaxation
    from dolfinx_mcc.api.smoothing import Part, smooth
    from dolfinx_mcc.api.solving import solve
    from dolfinx_mcc.api.verifying import verify
    from dolfinx_mcc.fem.rules.casting import Casting
    from dolfinx_mcc.fem.rules.extrusion import Extrusion
    from dolfinx_mcc.fem.rules.mirror import Mirror
    from dolfinx_mcc.fem.rules.overhang import Overhang
    from dolfinx_mcc.fem.rules.rotation import Rotation

# The checker needs no DOLFINx. Every other name says what is missing when it is used.
with _suppress(ImportError):
    _environment.check_installation()
    _import_module(f"{__name__}._gradients").watch()

__version__ = "0.4.0"

__all__ = [
    "AprioriEstimates",
    "Casting",
    "Constraint",
    "ContinuumRelaxation",
    "ControlProblem",
    "Eigenvalue",
    "Extrusion",
    "Maximum",
    "Mirror",
    "Overhang",
    "Part",
    "Partition",
    "Readings",
    "ReducedFunctional",
    "Relaxation",
    "Result",
    "Rotation",
    "SemidefiniteRelaxation",
    "Squared",
    "certify",
    "checker",
    "load_result",
    "plot",
    "read_at",
    "read_design",
    "reference",
    "smooth",
    "solid_mesh",
    "solve",
    "solve_local",
    "solve_slip_subproblem",
    "taylor_test",
    "verify",
    "write_stl",
]

_MODULES = {
    "AprioriEstimates": "api.apriori",
    "Constraint": "api.problem",
    "Casting": "fem.rules.casting",
    "Eigenvalue": "api.eigenvalue",
    "Extrusion": "fem.rules.extrusion",
    "Mirror": "fem.rules.mirror",
    "Overhang": "fem.rules.overhang",
    "Rotation": "fem.rules.rotation",
    "ContinuumRelaxation": "api.continuum",
    "ControlProblem": "api.problem",
    "Maximum": "api.objective",
    "Squared": "api.objective",
    "Part": "api.smoothing",
    "smooth": "api.smoothing",
    "Partition": "api.partition",
    "Readings": "api.readings",
    "ReducedFunctional": "api.derivatives",
    "Relaxation": "api.relaxation",
    "Result": "api.result",
    "SemidefiniteRelaxation": "api.semidefinite",
    "certify": "api.certifying",
    "load_result": "api.result",
    "read_at": "api.readings",
    "read_design": "api.designs",
    "solid_mesh": "api.designs",
    "solve": "api.solving",
    "solve_local": "api.local",
    "solve_slip_subproblem": "api.local",
    "taylor_test": "api.derivatives",
    "verify": "api.verifying",
    "write_stl": "api.designs",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name != "checker":  # It must not load DOLFINx.
        _environment.check_installation()
        _environment.check_version()
    if name in _MODULES:
        return getattr(_import_module(f"{__name__}.{_MODULES[name]}"), name)
    return _import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
