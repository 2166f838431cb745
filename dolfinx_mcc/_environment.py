"""Check that DOLFINx is there, and is a build that the package can use."""

import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import numpy as np

_TESTED = (0, 11)
_NEED = "dolfinx_mcc needs DOLFINx 0.11 with petsc4py and mpi4py"
_ADVICE = (
    "Install it with conda (fenics-dolfinx=0.11 from conda-forge), use the dolfinx/dolfinx Docker "
    "image, or on Linux x86-64 install this package with its 'wheel' extra."
)


def check_installation() -> None:
    """Raise an ImportError that says what to install. This does not load DOLFINx itself."""
    if find_spec("dolfinx") is None:
        raise ImportError(f"{_NEED}. {_ADVICE}")
    try:
        # The binary wheel finds its MPI library only if mpi4py has loaded it first.
        from mpi4py import MPI  # noqa: F401

        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"{_NEED} ({error}). {_ADVICE}") from error
    if (scalar := np.dtype(PETSc.ScalarType)) not in (np.float64, np.complex128):
        raise ImportError(
            f"dolfinx_mcc needs a double-precision PETSc, but this one uses {scalar}. {_ADVICE}"
        )


@cache
def check_version() -> None:
    """Load DOLFINx. Raise an ImportError if it is too old, and warn if it is newer than tested."""
    import dolfinx

    version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
    if version < _TESTED:
        raise ImportError(f"{_NEED}, not {dolfinx.__version__}. {_ADVICE}")
    if version > _TESTED:
        warnings.warn(
            f"dolfinx_mcc is tested with DOLFINx 0.11, not with {dolfinx.__version__}. Each model "
            "is still compared with DOLFINx's own assembly, but a call may fail.",
            stacklevel=3,
        )


def library(name: str, extra: str = "plot") -> ModuleType:
    """Import the library of an extra, or say how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.split('.')[0]}. Install the package's {extra!r} extra."
        ) from error
