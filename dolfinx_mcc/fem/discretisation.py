"""The door of the finite element layer: forms in, a model out, and arrays back to Functions."""

import hashlib

import numpy as np
from dolfinx import fem

from dolfinx_mcc.fem import arguments, soundness
from dolfinx_mcc.fem.agreement import check_agreement
from dolfinx_mcc.fem.assembler import Assembler
from dolfinx_mcc.fem.cells import Cells
from dolfinx_mcc.fem.expansion import expand
from dolfinx_mcc.fem.export import Discrete
from dolfinx_mcc.fem.numbering import NumberedSpace
from dolfinx_mcc.fem.parts import Parts
from dolfinx_mcc.fem.statement import Statement, constraint_limits, control_bounds, has_dofs_of
from dolfinx_mcc.model import AdmissibleSet, Box, Floats, Model
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Clock, Runtime, Team, memory


class Discretisation:
    """A stated problem with its compiled forms. All methods are collective.

    Attributes:
        statement: What the user gave.
        dofs: The numbering of the state's degrees of freedom.
        cells: That of the mesh's cells.
        parts: The cells on which the control is constant.
        discrete: The assembled problem, as of the last `refresh`.
        model: Its exact model. Both are new objects whenever any data has changed.
    """

    discrete: Discrete
    model: Model

    def __init__(self, statement: Statement, parts: Parts | None, budget: float | None) -> None:
        space = statement.state.function_space
        self.statement, self.mesh, self.team = statement, space.mesh, Team(space.mesh.comm)
        self.team.check()
        self._memory_budget = memory.default_budget(self.team) if budget is None else budget
        num_cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        needed = memory.for_assembly(num_cells, space.dofmap.list.shape[1])
        memory.require(needed, self._memory_budget, "Assembling this problem")

        self.parts = parts or Parts.single_cells(Cells(self.mesh))
        self.cells, self.dofs = self.parts.cells, NumberedSpace(self.team, space)
        self._assembler = Assembler(statement, self.dofs, self.cells)
        self._digest = b""
        self.refresh()

    def runtime(self, time_limit: float | None = None) -> Runtime:
        """The ranks and the memory of this problem, with a clock that starts now."""
        return Runtime(self.team, Clock(time_limit), self._memory_budget)

    def refresh(self) -> Model:
        """Assemble again if any data has changed, and return the model."""
        statement = self.statement
        self.cells.check_unmoved()
        alpha = arguments.number("alpha", statement.alpha, least=0)
        budget = arguments.limit("tv_budget", statement.tv_budget)
        if not isinstance(statement.integer, bool | np.bool_):
            raise TypeError(f"integer must be True or False, not {statement.integer!r}.")
        integer, limits = bool(statement.integer), constraint_limits(statement.limits)
        lower, upper = control_bounds(*self._given_bounds(), integer=integer)

        digest = hashlib.blake2b()
        for values in (np.array([alpha, budget, integer]), lower, upper, limits, *statement.data()):
            digest.update(np.ascontiguousarray(values).data)
        if self.team.any(digest.digest() != self._digest):
            self._digest = b""
            forms = self._assembler.assemble()
            soundness.check_assembled(forms)
            rows = forms.constraint_rows @ self.parts.indicator()
            row_lower, row_upper = limits - forms.constraint_offsets
            admissible = AdmissibleSet(
                lower, upper, integer, self.parts.variation(), rows, row_lower, row_upper, budget
            )
            stated = Discrete.about_zero(forms, self.parts, admissible, alpha)
            self.discrete, self.model = expand(stated, self._assembler, self.runtime())
            check_agreement(self.discrete, self.model, self._assembler.plain)
            self._digest = digest.digest()
        return self.model

    def cell_values(self, name: str, field: object, *, finite: bool = True) -> Floats:
        """A number or a DG0 Function as one value per mesh cell."""
        if not isinstance(field, fem.Function):
            return np.full(self.cells.size, arguments.number(name, field, finite=finite))
        space = arguments.dg0_function(name, field, self.mesh).function_space
        values = self.cells.gather_by_cell(field.x.array[space.dofmap.list[:, 0]])
        return arguments.numbers(name, values, finite=finite)

    def control_values(self, name: str, control: object) -> Floats:
        """A number or a DG0 Function as one value per control cell, by averaging."""
        return self.parts.cell_means(self.cell_values(name, control))

    def dof_values(self, name: str, field: object) -> Floats:
        """A number or a Function in the state's space as one finite value per degree of freedom."""
        if not isinstance(field, fem.Function):
            return np.full(self.dofs.size, arguments.number(name, field))
        if not has_dofs_of(field.function_space, self.dofs.space):
            raise ValueError(f"{name} must be in the function space of the state u.")
        return arguments.numbers(name, self.dofs.values(field))

    def assumed_box(self, model: Model, given: object, means: Parts | None = None) -> Box:
        """The user's `state_bounds` as a model's box: on the nodes, or on the means of parts."""
        sides = arguments.pair("state_bounds", given)
        if means is None:
            nodal = [self.dof_values("state_bounds", side) for side in sides]
            lower, upper = (values[self.discrete.free] for values in nodal)
        else:
            lower, upper = (self.cell_values("state_bounds", side) for side in sides)
            lower, upper = -means.maxima(-lower), means.maxima(upper)
        if np.any(lower > upper):
            raise ValueError("state_bounds are crossed. Give them as (lower, upper).")
        if means is None:
            prescribed, margin = self.discrete.forms.prescribed, 1e-8 * largest(nodal[1] - nodal[0])
            if np.any((prescribed < nodal[0] - margin) | (prescribed > nodal[1] + margin)):
                raise ValueError(
                    "state_bounds exclude a Dirichlet value. Widen them, or leave them out."
                )
        return model.unbounded_box().with_states(model.probes, lower, upper).shifted(-model.origin)

    def state_function(self, state: Floats) -> fem.Function:
        """A model's state as a Function."""
        origin = self.discrete.origin
        return self.nodal_function(state[: len(origin)] + origin, "u")

    def nodal_function(self, values: Floats, name: str, *, lifted: bool = True) -> fem.Function:
        """The user's values of the free dofs, completed by the Dirichlet values or by zero."""
        return self.dofs.function(self.discrete.all_dofs(values, lifted=lifted), name)

    def bound_functions(
        self, box: Box, means: Parts | None = None
    ) -> tuple[fem.Function, fem.Function]:
        """The state bounds of a box in the user's values, on the nodes or on the means of parts."""
        if means is None:
            lower = self.nodal_function(box.state_lower, "u_lower")
            return lower, self.nodal_function(box.state_upper, "u_upper")
        lower = means.function(box.state_lower[-means.size :], "u_lower")
        return lower, means.function(box.state_upper[-means.size :], "u_upper")

    def _given_bounds(self) -> tuple[Floats, Floats]:
        given, maxima = arguments.pair("bounds", self.statement.bounds), self.parts.maxima
        lower = maxima(self.cell_values("The lower bound in bounds", given[0], finite=False))
        return lower, -maxima(
            -self.cell_values("The upper bound in bounds", given[1], finite=False)
        )
