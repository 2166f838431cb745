"""Check at import that DOLFINx is there, and is a build that the package can use."""

_ADVICE = (
    "Install it with conda (fenics-dolfinx=0.11 from conda-forge), use the dolfinx/dolfinx Docker "
    "image, or on Linux x86-64 install this package with its 'wheel' extra."
)


def check_dolfinx() -> None:
    """Raise an ImportError that says what to install."""
    try:
        # The binary wheel finds its MPI library only if mpi4py has loaded it first.
        from mpi4py import MPI  # noqa: F401, I001
        import dolfinx
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"dolfinx_mcc needs DOLFINx 0.11 with petsc4py and mpi4py ({error}). {_ADVICE}"
        ) from error
    import numpy as np

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(
            f"dolfinx_mcc needs a real, double-precision PETSc, but this one uses "
            f"{np.dtype(PETSc.ScalarType)}. Install the real build: 'petsc=*=real*' with conda, "
            "dolfinx-solver-real with pip, or run 'source dolfinx-real-mode' in Docker."
        )
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise ImportError(f"dolfinx_mcc needs DOLFINx 0.11, not {dolfinx.__version__}. {_ADVICE}")
