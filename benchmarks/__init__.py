"""Measurements for `docs/performance.md`. Run them with `make bench`."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it imported first)
