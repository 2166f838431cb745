"""Newton's system: a distributed sparse matrix for the fields, bordered by the few numbers."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_mcc.continuum.sampling import Contribution
from dolfinx_mcc.continuum.spaces import Part, Spaces
from dolfinx_mcc.distributed.solver import DIRECT, MULTIGRID, options_in_force, unique_prefix
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.model.rounding import FACTORISATION
from dolfinx_mcc.runtime import Clock, OutOfTimeError

_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"} | DIRECT
# Any iterate of conjugate gradients is a direction of ascent, so a rough one will do.
_ITERATIVE = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-2, "ksp_max_it": 200}


class Step(NamedTuple):
    """A direction, and the slope along it."""

    direction: Floats
    promise: float


class System:
    """For one pattern of entries. Collective."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces, self._team, size = spaces, spaces.team, spaces.num_fields
        parts = [part for part in spaces.parts.values() if part.field.kind != "number"]
        self._parts, is_single = parts, spaces.is_iterative and len(parts) == 1
        width = parts[0].field.width if is_single else 1
        # The nodes of a vector field must stay whole on their ranks.
        whole = np.concatenate(
            [[0], *(p.start + np.arange(0, p.size + 1, p.field.width) for p in parts)]
        )
        ends = whole[
            np.searchsorted(whole, np.arange(self._team.size + 1) * size // self._team.size)
        ]
        self._own = np.arange(*ends[self._team.rank :][:2], dtype=PETSc.IntType)
        sizes = [(len(self._own), size)] * 2
        self._matrix = matrix = PETSc.Mat().createAIJ(sizes, width, comm=self._team.comm)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._in, self._out = matrix.createVecs()
        self._ksp = PETSc.KSP().create(self._team.comm)
        self._ksp.setOptionsPrefix(unique_prefix())
        self._ksp.setOperators(matrix)
        self._options: Mapping[str, object] = _DIRECT
        if is_single:
            matrix.setNearNullSpace(self._motions(parts[0]))
            self._options = _ITERATIVE | {"pc_type": "gamg"} | MULTIGRID
        elif spaces.is_iterative:
            self._options = _ITERATIVE | self._split()
        with options_in_force(self._ksp, self._options):
            self._ksp.setFromOptions()

    def destroy(self) -> None:
        """Free the memory now, on all ranks at once."""
        for each in (self._ksp, self._matrix, self._in, self._out):
            each.destroy()

    def step(
        self, contributions: Iterable[Contribution], place: int, change: float, clock: Clock
    ) -> Step:
        """The step for some terms, in which the number at one place has a given change.

        Raises:
            OutOfTimeError: If the clock has expired before one of the solves.
        """
        spaces, size = self._spaces, self._spaces.num_fields
        columns = self._assemble(contributions)
        columns[0] -= change * columns[1 + place - size]
        columns[:, spaces.is_fixed] = columns[:, place] = columns[1 + place - size] = 0
        solved = np.array([self._solve(column[:size], clock) for column in columns])
        reduced = columns[:, size:] - solved @ columns[1:, :size].T
        units = np.sqrt(np.diag(columns[1:, size:]) + TINY)
        values, vectors = np.linalg.eigh(np.nan_to_num(reduced[1:] / units / units[:, None]))
        numbers = (
            vectors @ (reduced[0] / units @ vectors / (np.abs(values) + FACTORISATION)) / units
        )
        step = np.append(solved[0] - numbers @ solved[1:], numbers) * ~spaces.is_fixed
        step[place] = change
        return Step(step, self._team.agree(float(step @ columns[0])))

    def _assemble(self, contributions: Iterable[Contribution]) -> Floats:
        """Fill the matrix. Return the gradient, and then the Hessian's column for each number."""
        spaces, size, matrix = self._spaces, self._spaces.num_fields, self._matrix
        columns = np.zeros((1 + spaces.size - size, spaces.size))
        own, add = self._own[:, None], PETSc.InsertMode.ADD_VALUES
        self._team.check()
        if matrix.assembled:
            matrix.zeroEntries()
        matrix.setValuesRCV(own, own, np.zeros(own.shape), add)
        for numbers, gradient, hessian in contributions:
            count = np.count_nonzero(numbers[0] < size)
            np.add.at(columns[0], numbers, gradient)
            for place in range(count, numbers.shape[1]):
                np.add.at(columns[1 + numbers[0, place] - size], numbers, hessian[:, place])
            rows = np.where(spaces.is_fixed[numbers], -1, numbers)[:, :count].astype(PETSc.IntType)
            if count:
                matrix.setValuesRCV(
                    rows, rows, hessian[:, :count, :count].reshape(len(rows), -1), add
                )
        self._team.add_up(columns)
        matrix.assemble()
        # A flux without divergence may have no curvature but that of rounding.
        matrix.getDiagonal(self._in)
        diagonal, largest = self._in.array, self._in.max()[1] or 1.0
        self._in.array[:] = np.where(diagonal == 0, largest, (1 + FACTORISATION) * diagonal)
        matrix.setDiagonal(self._in)
        return columns

    def _solve(self, right: Floats, clock: Clock) -> Floats:
        if self._team.any(clock.expired):
            raise OutOfTimeError
        if not right.any():
            return right
        self._in.array[:] = right[self._own]
        with options_in_force(self._ksp, self._options):
            self._ksp.solve(self._in, self._out)
        return np.concatenate(self._team.gather(self._out.array.real))

    def _rows(self, part: Part) -> np.ndarray:
        return self._own[(part.start <= self._own) & (self._own < part.start + part.size)]

    def _motions(self, part: Part) -> PETSc.NullSpace:
        rows, comm = self._rows(part) - part.start, self._team.comm
        basis = np.linalg.qr(part.motions)[0][rows].T.astype(PETSc.ScalarType, order="C")
        vectors = [PETSc.Vec().createWithArray(each, comm=comm) for each in basis]
        return PETSc.NullSpace().create(vectors=vectors, comm=comm)

    def _split(self) -> dict[str, object]:
        """Give each field a preconditioner of its own, and return the options for that."""
        options: dict[str, object] = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
        self._ksp.getPC().setType("fieldsplit")
        for name, part in enumerate(self._parts):
            rows = PETSc.IS().createGeneral(self._rows(part), self._team.comm)
            rows.setBlockSize(part.field.width)
            own: Mapping[str, object] = {"pc_type": "sor"}
            if part.field.motions:
                rows.compose("nearnullspace", self._motions(part))
                own = {"pc_type": "gamg"} | MULTIGRID
            self._ksp.getPC().setFieldSplitIS((str(name), rows))
            options |= {f"fieldsplit_{name}_{key}": value for key, value in own.items()}
        return options
