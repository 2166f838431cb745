"""A check of a result by plain DOLFINx assembly, which shares no matrix with the solver."""
