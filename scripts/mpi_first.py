"""Import mpi4py before DOLFINx or PETSc, whose binary wheel cannot find the MPI library itself.

`install_mpi_first.sh` copies this file into an environment, whose Python then always imports it.
"""

import sys
from contextlib import suppress
from importlib import import_module


class MpiFirst:
    """A finder that finds nothing, and so leaves each import to the usual ones."""

    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        """Load MPI just before a package that needs it."""
        if name in ("dolfinx", "petsc4py"):
            with suppress(ImportError):
                import_module("mpi4py.MPI")


sys.meta_path.insert(0, MpiFirst)
