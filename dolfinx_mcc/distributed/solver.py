"""One operator as a PETSc matrix, and its solver."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from itertools import count
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from dolfinx_mcc.distributed.cells import diagonals_if_definite
from dolfinx_mcc.fem.assembling.integrals import restricted
from dolfinx_mcc.fem.numbering.components import is_nodal
from dolfinx_mcc.fem.outline import Outline
from dolfinx_mcc.model import Floats, Mask
from dolfinx_mcc.model.rounding import FACTORISATION
from dolfinx_mcc.runtime import Clock, OutOfTimeError, memory, work
from dolfinx_mcc.settings import settings

DIRECT = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
# The first interpolation serves all later matrices. Gauss and Seidel's smoother needs no estimate
# of eigenvalues, so the cycle stays definite with coarse matrices that are out of date.
# Those keep Chebyshev's, since an aggregate of one or two nodes leaves zeros on their diagonal.
MULTIGRID = {
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_coarse_eq_limit": 500,
    "mg_levels_ksp_max_it": 3,
    "mg_fine_ksp_type": "richardson",
    "mg_fine_ksp_max_it": 1,
    "mg_fine_pc_type": "sor",
    "pc_gamg_use_sa_esteig": False,
}
# New coarse matrices cost about so many iterations.
_RENEWAL = 10
_USUAL_ITERATIONS, _MOST_ITERATIONS, _MOST_PASSES = 40, 1000, 4
_STOPPED = PETSc.KSP.ConvergedReason.DIVERGED_NULL
# A rough solve leaves this part of its first residual, and an exact one that part of the load.
_ROUGH, _EXACT = 0.03, 1e-7
# Rounding excuses a residual of up to this part of the load, as where a void bears it.
_EXCUSED = 1e-4
_CURE = (
    "Check that bcs hold the state in place. Then try a stiffer void, or other petsc_options, "
    "such as {'pc_type': 'lu'} for a direct solver."
)
_numbers = count()


class SolverError(RuntimeError):
    """The state equation could not be solved."""


class Solver:
    """Solves for values that vanish where the state has Dirichlet values. Collective.

    All vectors have this rank's own entries.

    Args:
        outline: The problem.
        form: The operator.
        is_set: Which of this rank's degrees of freedom have a Dirichlet value.

    Attributes:
        diagonals: If the operator is definite for all controls, the largest entry of each cell.
        sees_energy: Whether an error matters only by its energy, and so hardly at all in a void.
        clock: Stops a solve that takes unusually long, with an `OutOfTimeError`.
    """

    def __init__(self, outline: Outline, form: ufl.Form, is_set: Mask) -> None:
        layout, space = outline.layout, form.arguments()[0].ufl_function_space()
        self._team, self.diagonals = layout.team, diagonals_if_definite(outline, form)
        # In this shape the form has been compiled already.
        whole = restricted(form, space.mesh, lambda _, entities: entities[:, 0] >= 0)
        self._form, self.sees_energy = outline.plain.parts.shared(whole), False
        self._matrix = matrix = petsc.create_matrix(self._form)
        self._in, self._out = matrix.createVecs()
        self._fixed = np.flatnonzero(is_set[: self._in.local_size]).astype(PETSc.IntType)
        self._rows = self._fixed + self._in.owner_range[0]
        self._entries = layout.cells.size * (space.dofmap.list.shape[1] * space.dofmap.bs) ** 2
        self._entries /= self._team.size
        is_definite, element = self.diagonals is not None, space.ufl_element()
        is_large = self._in.size >= settings().multigrid_from[space.mesh.topology.dim == 3]
        is_lagrange = not element.is_mixed and is_nodal(element) and not element.discontinuous
        kind = "lu" if not is_definite else "gamg" if is_large and is_lagrange else "cholesky"
        self._options = _options(kind, layout.statement.petsc_options, is_definite=is_definite)
        needed = memory.for_outline(*outline.sizes, self._team.size, is_smoothed=True)
        if needed > outline.memory_budget:
            # Plain aggregation takes half the memory, and two or three times the iterations.
            self._options.setdefault("pc_gamg_agg_nsmooths", 0)
        if is_lagrange and space.value_shape == (space.mesh.geometry.dim,):
            matrix.setNearNullSpace(_rigid_motions(space, self._in))
        self._ksp = PETSc.KSP().create(space.mesh.comm)
        self._ksp.setOptionsPrefix(unique_prefix())
        self._ksp.setOperators(matrix)
        self._ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self._diagonal, self._may_lag = (
            matrix.createVecLeft(),
            MULTIGRID.items() <= self._options.items(),
        )
        # Whether the preconditioner is for an older matrix, and the iterations that this has cost.
        self._is_stale, self._lost, self._usual = True, np.inf, 0
        with self._with_options():
            self._ksp.setFromOptions()
        self._ksp.addConvergenceTest(self._watch)
        self._most, self.clock = self._ksp.max_it, Clock()

    def destroy(self) -> None:
        """Free the memory now, on all ranks at once."""
        for each in (self._ksp, self._matrix, self._in, self._out, self._diagonal):
            each.destroy()

    def assemble(self) -> None:
        """At the present control."""
        matrix = self._matrix
        self._team.check()
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, self._form)  # type: ignore[arg-type]
        matrix.assemble()
        # The fixed rows keep their diagonal, so that multigrid sees no other units in them.
        matrix.getDiagonal(self._diagonal)
        if self._team.any(not np.isfinite(diagonal := self._diagonal.array).all()):
            raise ValueError("F assembles to NaN or infinite values. Check its data.")
        diagonal[self._fixed] += diagonal[self._fixed] == 0
        matrix.zeroRowsColumns(self._rows)
        matrix.setDiagonal(self._diagonal)
        matrix.setOption(PETSc.Mat.Option.SPD, self.diagonals is not None)
        work.count("distributed assembly", self._entries)
        self._is_stale = True

    def times(self, values: Floats, *, transposed: bool = False) -> Floats:
        """The product of the matrix with a vector."""
        self._in.array[:] = values
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._in, self._out)
        return np.array(self._out.array)

    def dot(self, first: Floats, second: Floats) -> float:
        """Over all ranks, by pairwise sums."""
        return self._team.total(float(np.sum(first * second)))

    def solve(
        self, load: Floats, guess: Floats, *, is_exact: bool, transposed: bool = False
    ) -> Floats:
        """A solution that is better than a guess, or else as good as a design's value needs.

        Raises:
            SolverError: If PETSc fails, or if the true residual of an exact solve stays large.
        """
        load, transposed = load.copy(), transposed and self.diagonals is None
        load[self._fixed] = 0
        if not np.isfinite(size := self._norm(load)):
            raise ValueError("F or J assembles to NaN or infinite values. Check its data.")
        # The size of the last solution may be far off, though its shape is right.
        image = self.times(guess, transposed=transposed)
        test = image if self.diagonals is None else guess
        factor = self.dot(test, load) / (self.dot(test, image) or np.inf)
        found, residual = factor * guess, load - factor * image
        for done in range(_MOST_PASSES + 1):
            left = self._norm(residual) / (size or 1.0)
            noise = FACTORISATION * self._norm(self._diagonal.array * found) / (size or 1.0)
            if left == 0 or (done and (not is_exact or left <= np.clip(noise, _EXACT, _EXCUSED))):
                return found
            rough = _ROUGH if factor else _ROUGH**2
            tolerance = min(_EXACT / left / 3, _ROUGH) if is_exact else rough
            found = found + self._correction(residual, tolerance, transposed=transposed)
            residual = load - self.times(found, transposed=transposed)
        raise SolverError(f"The state's residual stays at {left:.2g} of the load. {_CURE}")

    def _correction(self, residual: Floats, tolerance: float, *, transposed: bool) -> Floats:
        """Coarse matrices are renewed once the old ones have cost as much in further iterations."""
        self._in.array[:] = residual
        is_due = not self._may_lag or self._lost > _RENEWAL or tolerance < _ROUGH
        if self._is_stale and not is_due:
            reason = self._iterate(tolerance, self._usual + 2 * _RENEWAL, transposed, renews=False)
            self._lost += max(self._ksp.its - self._usual, 1)
            if reason > 0:
                return np.array(self._out.array)
        reason = self._iterate(tolerance, self._most, transposed, renews=self._is_stale)
        if self._is_stale:
            self._is_stale, self._lost, self._usual = False, 0, min(self._ksp.its, _RENEWAL)
        if reason == _STOPPED:
            raise OutOfTimeError
        if reason < 0:
            ksp, reasons = self._ksp, vars(PETSc.KSP.ConvergedReason)
            name = next(name for name, each in reasons.items() if each == reason)
            raise SolverError(
                f"PETSc's {ksp.getType()} with {ksp.getPC().getType()} has failed on the state "
                f"equation after {ksp.its} iterations: {name}. {_CURE}"
            )
        return np.array(self._out.array)

    def _iterate(self, tolerance: float, most: int, transposed: bool, *, renews: bool) -> int:
        """Return PETSc's reason for the end."""
        ksp, norms = self._ksp, PETSc.KSP.NormType
        ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=most)
        ksp.getPC().setReusePreconditioner(not renews)
        if ksp.getType() == "cg":
            ksp.setNormType(norms.NATURAL if self.sees_energy else norms.PRECONDITIONED)
        with self._with_options():
            (ksp.solveTranspose if transposed else ksp.solve)(self._in, self._out)
        work.count("distributed iteration", (1 + ksp.its + _RENEWAL * renews) * self._entries)
        self._out.array[self._fixed] = 0
        return int(ksp.getConvergedReason())

    def _watch(self, _: PETSc.KSP, iterations: int, __: float) -> int | None:
        """A usual solve is not stopped, since a call would then lose its last design."""
        is_late = iterations > _USUAL_ITERATIONS and self._team.any(self.clock.expired)
        return _STOPPED if is_late else None

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(self.dot(values, values)))

    def _with_options(self) -> AbstractContextManager[None]:
        self._team.check()
        return options_in_force(self._ksp, self._options)


def unique_prefix() -> str:
    """For the options of a new solver."""
    return f"dolfinx_mcc_{next(_numbers)}_"


@contextmanager
def options_in_force(ksp: PETSc.KSP, options: Mapping[str, object]) -> Iterator[None]:
    """For every call on a solver, since the solvers within it read theirs as late as they can."""
    database = PETSc.Options(ksp.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value
    try:
        yield
    except PETSc.Error as error:
        raise SolverError(f"PETSc cannot solve with the options {options}: {error}") from None
    finally:
        for name in options:
            del database[name]


def _options(kind: str, given: dict[str, Any], *, is_definite: bool) -> dict[str, Any]:
    """The user's options, and defaults that suit their preconditioner or else one of a kind."""
    kind = given.get("pc_type", kind)
    is_direct = kind in ("lu", "cholesky")
    method = "preonly" if is_direct else "cg" if is_definite else "gmres"
    details = DIRECT if is_direct else MULTIGRID if kind == "gamg" else {}
    return {"ksp_type": method, "pc_type": kind} | details | given


def _rigid_motions(space: fem.FunctionSpace, like: PETSc.Vec) -> PETSc.NullSpace:
    points, width = like.duplicate(), space.dofmap.bs
    points.array[:] = space.tabulate_dof_coordinates()[: like.local_size // width, :width].ravel()
    return PETSc.NullSpace().createRigidBody(points)
