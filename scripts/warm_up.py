"""Compile the Numba kernels and cache them, so that no later time limit has to wait for that."""

import dolfinx_mcc as mcc

mcc.solve(mcc.reference.paper_1d(integer=True), node_limit=3)
mcc.solve(mcc.reference.inclusion(8, alpha=3e-3), node_limit=3)
mcc.solve(mcc.reference.inclusion(12, alpha=1e-2), rel_gap=0.05)
featured = mcc.reference.inclusion(8, alpha=3e-3)
featured.min_feature = 0.3
mcc.solve_local(featured)
