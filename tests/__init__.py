from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it imported first)
