"""One LP for each bound, all on one warm-started model."""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends import qp
from dolfinx_mcc.backends.factor import Factor, unit_vectors
from dolfinx_mcc.backends.lp import LinearSolver
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.backends.program import Program, Solution
from dolfinx_mcc.bounds.certificate import least_state
from dolfinx_mcc.bounds.mccormick import McCormick, counted_edges
from dolfinx_mcc.bounds.relaxed import solvers_for
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.model.arrays import power_of_two
from dolfinx_mcc.runtime import Clock

logger = logging.getLogger("dolfinx_mcc")

# Eliminating the dofs pays while the dense rows have at most this many times the entries.
_DENSITY = 10


class BoundPrograms:
    """Minimises or maximises single states over the relaxation of a box that may shrink."""

    def __init__(self, model: Model, box: Box) -> None:
        model = model.without_responses()
        self.model, self.box = model, box
        edges = counted_edges(model, alpha=0.0)
        self._mccormick = mccormick = McCormick(model, box, np.arange(model.num_products), edges)
        state_size = power_of_two(box.state_scale(model.probes))
        control_size = power_of_two(float(box.control_magnitude.max()))
        self._sizes = sizes = np.full(len(mccormick.program.linear), control_size)
        sizes[mccormick.states] = state_size
        sizes[mccormick.product_variables] *= state_size

        program = mccormick.program
        self._combinations = _combinations_without_dofs(model)
        lower, upper = program.lower / sizes, program.upper / sizes
        if self._combinations is not None:
            program = _condensed(program, self._combinations, model.num_dofs)
        elif model.probes_are_means:
            lower[: model.num_dofs], upper[: model.num_dofs] = -np.inf, np.inf
        program = program.substituted(sp.diags_array(sizes, format="csr"), 0 * sizes, lower, upper)
        self._row_scales = program.row_scales()
        program = program.scaled(1.0, self._row_scales)
        flat = sp.csr_array(program.hessian.shape)
        self._first = replace(program, hessian=flat, linear=0 * sizes, constant=0.0)

    def shrink_to(self, box: Box) -> None:
        """Use a tighter box from now on."""
        model, mccormick = self.model, self._mccormick
        moved = (box.state_lower != self.box.state_lower) | (
            box.state_upper != self.box.state_upper
        )
        self.box = mccormick.box = box
        states = model.probes[moved[model.probes]]
        size = self._sizes[states]
        self._solver.set_bounds(
            states, box.state_lower[states] / size, box.state_upper[states] / size
        )

        products = np.flatnonzero(moved[model.product_state])
        y_corner, _, lower, upper = mccormick.corners(box, products)
        rows = mccormick.envelope_rows(products)
        controls = mccormick.controls[model.product_control[np.tile(products, 4)]]
        scales = self._row_scales[rows]
        entries = -y_corner * self._sizes[controls] * scales
        self._solver.set_rows(rows, controls, entries, lower * scales, upper * scales)

    def least(self, state: int, sign: float, clock: Clock) -> tuple[float, Floats | None]:
        """A safe lower bound on `sign·x[state]`, and the states of a minimiser if one was found."""
        self._solver.set_cost(state, sign)
        try:
            solution = self._solver.solve(clock)
            if solution.status != "solved" and not clock.expired:
                solution = self._solver.solve(clock)  # This time without the old basis.
        except Exception as error:  # The old bound stays valid.
            logger.warning("The LP solver failed: %r", error)
            return -np.inf, None
        finally:
            self._solver.set_cost(state, 0.0)
        return self._proved(solution, state, sign)

    def least_afresh(self, state: int, sign: float, clock: Clock) -> tuple[float, Floats | None]:
        """`least` on the first box, by interior points, which far outrun a cold simplex."""
        model, cost = self.model, np.zeros(len(self._sizes))
        cost[state], solver = sign, solvers_for(model, None, model.factor_entries)[0]
        effort = qp.Effort(clock=clock, is_3d=model.is_3d)
        try:
            solution = qp.solve_qp(replace(self._first, linear=cost), solver, effort)
        except Exception as error:  # The old bound stays valid.
            logger.warning("The LP solver failed: %r", error)
            return -np.inf, None
        return self._proved(solution, state, sign)

    @cached_property
    def _solver(self) -> LinearSolver:
        return LinearSolver(self._first)

    def _proved(self, solution: Solution, state: int, sign: float) -> tuple[float, Floats | None]:
        rows = solution.multipliers * self._row_scales * self._sizes[state]
        if self._combinations is not None:
            equations = slice(self.model.num_states)
            rows[equations] = self._combinations @ rows[equations][self.model.probes]
        bound = least_state(self.model, self.box, self._mccormick.multipliers(rows), state, sign)
        point = (solution.point * self._sizes)[self._mccormick.states]
        return bound, point if solution.status == "solved" else None


def _combinations_without_dofs(model: Model) -> Floats | None:
    """If there are few means: for each, the combination of equations that has no dof in it."""
    if not model.probes_are_means or len(model.probes) ** 2 > _DENSITY * model.equation.nnz:
        return None
    try:
        factor = Factor(model.linearised(model.admissible.centre[model.product_control]))
    except SingularMatrixError:
        return None
    return factor.solve_transposed(unit_vectors(model.probes, model.num_states))


def _condensed(program: Program, combinations: Floats, num_dofs: int) -> Program:
    """Put the combinations in the rows of the means, and empty the rows of the dofs."""
    size = len(combinations)
    dense = (program.rows[:size, num_dofs:].T @ combinations).T
    combined = sp.block_diag([sp.csr_array((num_dofs, num_dofs)), dense])
    source = np.concatenate([np.zeros(num_dofs), program.row_lower[:size] @ combinations])
    rows = sp.vstack([combined, program.rows[size:]], format="csr")
    rows.eliminate_zeros()
    return replace(
        program,
        rows=rows,
        row_lower=np.concatenate([source, program.row_lower[size:]]),
        row_upper=np.concatenate([source, program.row_upper[size:]]),
    )
