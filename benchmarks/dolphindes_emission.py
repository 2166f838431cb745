"""dolphindes's bound on *emission*, with the conservation of power on each cell, as a line of JSON.

Splitting the conditions is its quickest way there: general constraint descent stalls short of it.
It needs CHOLMOD, so it runs in an environment of its own, without this package.
"""

import json
import time

import numpy as np
import scipy.sparse as sp
from dolphindes.geometry import CartesianFDFDGeometry
from dolphindes.photonics import Photonics_TM_FDFD

CELLS, LAYER, STEP, OMEGA = (104, 100), 20, 1 / 40, 2 * np.pi

start = time.perf_counter()
current, slab = np.zeros(CELLS, complex), np.zeros(CELLS, bool)
current[40, 50], slab[44:64, 40:60] = STEP**-2, True
grid = CartesianFDFDGeometry(*CELLS, LAYER, LAYER, STEP, STEP)
problem = Photonics_TM_FDFD(OMEGA, grid, 4 + 1e-4j, slab, current, chi_background=0 * current)
field = problem.get_ei(current, update=True)
# The power is that in vacuum, plus a term that is linear in the slab's polarisation.
in_vacuum = -(STEP**2) * np.vdot(current, field).real / 2
no_square = sp.csc_array((slab.sum(),) * 2, dtype=complex)
linear = OMEGA * field[slab].conj() / 4j
problem.set_objective(no_square, linear, in_vacuum, denseToSparse=True)
problem.setup_QCQP()
problem.QCQP.solve_current_dual_problem("newton")
for _ in problem.QCQP.iterative_splitting_step(method="newton"):
    pass
print(json.dumps({"lower": -problem.QCQP.current_dual, "time": time.perf_counter() - start}))
