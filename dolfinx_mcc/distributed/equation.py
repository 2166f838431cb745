"""The states and their adjoints, one after another, from the user's forms."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_mcc.distributed.solver import Solver
from dolfinx_mcc.fem.outline import Outline, terms_of
from dolfinx_mcc.fem.stating.forms import derivative, derivatives
from dolfinx_mcc.model import Floats, Mask
from dolfinx_mcc.model.arrays import sum_by
from dolfinx_mcc.runtime import work


@dataclass(eq=False)
class System:
    """One state and its equation. Vectors have this rank's own entries.

    Attributes:
        state: The stand-in for the state.
        adjoint: The Function with which the equation is tested in `by_control` and `by_earlier`.
        lifting: The Dirichlet values, and zero for the free degrees of freedom.
        by_earlier: For each other state in the equation, the derivative by that.
        field: The last rough state, less its lifting.
        load: The right-hand side for that.
        row: If the state is the integral of a `Squared` of `w` alone, its factors of `(1, w)`.
    """

    state: fem.Function
    adjoint: fem.Function
    lifting: Floats
    is_set: Mask
    solver: Solver
    residual: fem.Form
    by_control: fem.Form | None
    by_earlier: dict[int, fem.Form]
    field: Floats
    load: Floats
    row: Floats | None = None

    def move_to(self, field: Floats | float) -> None:
        """Set the state, less its lifting."""
        set_own(self.state, self.lifting + field)


class Equation:
    """All states of a problem. An equation may have those before it in the order. Collective."""

    def __init__(self, outline: Outline) -> None:
        self.outline, self.team, self._control = outline, outline.layout.team, np.zeros(0)
        self._solvers: dict[Hashable, Solver] = {}
        given = outline.forms.residuals, outline.layout.statement.boundary_values()
        self.systems = [self._system(k, *each) for k, each in enumerate(zip(*given, strict=True))]
        for place in range(outline.layout.statement.num_shown, len(self.systems)):
            terms = terms_of(outline.layout, outline.forms.residuals[place], "F")
            if not (self.systems[place].by_earlier or any(t.state and t.control for t in terms)):
                self.systems[place].row = self._row(self.systems[place])

    def destroy(self) -> None:
        """Free the matrices."""
        for solver in self._solvers.values():
            solver.destroy()

    def move_to(self, control: Floats) -> None:
        """Set the control that the forms see."""
        layout, stand_ins = self.outline.layout, self.outline.plain.parts.stand_ins
        on_sites = layout.sites.local(control[self.outline.parts.labels])
        stand_ins[layout.statement.control].x.array[:] = on_sites

    def assemble_at(self, control: Floats) -> None:
        """Also assemble the operators, unless they are at that control."""
        self.move_to(control)
        if not np.array_equal(control, self._control):
            self._control = np.zeros(0)
            for solver in self._solvers.values():
                solver.assemble()
            self._control = control

    def solve(self, control: Floats, *, is_exact: bool) -> list[Floats]:
        """Set the states, and return them less their liftings. Rough ones serve as guesses."""
        self.assemble_at(control)
        fields = [system.field for system in self.systems]
        for place in self.outline.order:
            (system := self.systems[place]).move_to(0.0)
            system.load = -self.vector(system.residual) * ~system.is_set
            fields[place] = system.solver.solve(system.load, system.field, is_exact=is_exact)
            system.move_to(fields[place])
            system.field = system.field if is_exact else fields[place]
        return fields

    def vector(self, form: fem.Form) -> Floats:
        """This rank's own entries of a linear form."""
        self.team.check()
        found = fem.assemble_vector(form)
        found.scatter_reverse(la.InsertMode.add)
        work.count("distributed vector", self.outline.layout.dofs.size / self.team.size)
        return np.array(found.array[: found.index_map.size_local * found.block_size])

    def on_parts(self, form: fem.Form | None) -> Floats:
        """A form that is linear in the control, with an entry for each part. On all ranks."""
        parts, sites = self.outline.parts, self.outline.layout.sites
        if form is None:
            return np.zeros(parts.size)
        return sum_by(parts.labels, sites.gather(self.vector(form)), parts.size)

    def tested(self, system: System, adjoint: Floats) -> Floats:
        """The derivative of `adjoint·F` by the control."""
        set_own(system.adjoint, adjoint)
        return self.on_parts(system.by_control)

    def state(self) -> Floats:
        """The values of all degrees of freedom, on all ranks."""
        pairs = zip(self.outline.layout.dofs.spaces, self.systems, strict=True)
        return np.concatenate([space.numbered(system.state.x.array) for space, system in pairs])

    def derivatives(
        self, form: ufl.Form, without: int = -1
    ) -> tuple[dict[int, fem.Form], fem.Form | None]:
        """A functional's by all states but one, and by the control."""
        statement, compiled = self.outline.layout.statement, self.outline.plain.parts.shared
        found = derivatives(form, statement.unknowns)
        by_states = {place: compiled(part) for place, part in found.items() if place != without}
        return by_states, by_states.pop(len(statement.states), None)

    def _row(self, system: System) -> Floats:
        """The operator of such a state is one."""
        self.move_to(np.zeros(self.outline.parts.size))
        system.move_to(0.0)
        ones = np.ones(len(system.field))
        constant = system.solver.dot(ones, self.vector(system.residual))
        return -np.append(constant, self.tested(system, ones))

    def _system(self, place: int, residual: ufl.Form, boundary: tuple[Floats, Mask]) -> System:
        outline, compiler = self.outline, self.outline.plain.parts
        state, size = (
            outline.layout.statement.states[place],
            outline.layout.dofs.spaces[place].num_owned,
        )
        space, lifting, is_set = state.function_space, boundary[0][:size], boundary[1][:size]
        operator = derivative(residual, state, ufl.TrialFunction(space))
        # Load cases share their matrix.
        data = *operator.coefficients(), *operator.constants()
        tags = [each.subdomain_data() for each in operator.integrals()]
        fixed = tuple(self.team.gather(hash(is_set.tobytes())))
        key = operator.signature(), fixed, *map(id, (space, *data, *tags))
        if key not in self._solvers:
            self._solvers[key] = Solver(outline, operator, is_set)
        self.team.check()
        adjoint = fem.Function(space, dtype=np.float64)
        tested = ufl.replace(residual, {residual.arguments()[0]: adjoint})
        by_earlier, by_control = self.derivatives(tested, place)
        forms = compiler.shared(residual), by_control, by_earlier
        given = compiler.stand_ins[state], adjoint, lifting, is_set, self._solvers[key]
        return System(*given, *forms, np.zeros(size), np.zeros(size))


def set_own(function: fem.Function, values: Floats) -> None:
    """Set a Function from this rank's own entries. Collective."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
