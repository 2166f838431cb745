"""The user's statement of a problem."""

import hashlib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_mcc.enclosures.controls import usual_bounds
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem import statement as validation
from dolfinx_mcc.fem.agreement import check_agreement
from dolfinx_mcc.fem.assembly import Assembler
from dolfinx_mcc.fem.cells import Cells
from dolfinx_mcc.fem.expansion import anchors, choose_origin
from dolfinx_mcc.fem.export import Discrete, exact_model
from dolfinx_mcc.fem.forms import broken, split_forms
from dolfinx_mcc.fem.numbering import NumberedSpace
from dolfinx_mcc.api.partition import Partition
from dolfinx_mcc.fem.plain import PlainForms
from dolfinx_mcc.model import AdmissibleSet, Box, Floats, Model, Quadratic, Sparse
from dolfinx_mcc.model.arrays import largest, sum_by
from dolfinx_mcc.runtime import Clock, Runtime, Team, memory
from dolfinx_mcc.search.presolve import implied_bounds

type Field = float | fem.Constant | fem.Function


@dataclass(frozen=True)
class Constraint:
    """The condition `lower ≤ form ≤ upper` on a functional that is linear in the control.

    Example:
        `Constraint(w * dx, upper=0.3)` limits the volume of a binary control.
    """

    form: ufl.Form
    _: KW_ONLY
    lower: float | fem.Constant | None = None
    upper: float | fem.Constant | None = None


@dataclass(frozen=True, eq=False)
class Matrices:
    """A problem in algebraic form, the same on every rank.

    Minimise `½vᵀ·hessian·v + linear·v + constant + alpha·jump_weights·|jumps·w|` over `v = (x, w)`
    within the control bounds, subject to `operator·x + coupling·z + control_coupling·w = source`
    and `z = x[product_state]·w[product_control]`.

    Attributes:
        state_dofs: DOLFINx's global index of each entry of `x`. Dirichlet values are eliminated.
    """

    operator: Sparse
    coupling: Sparse
    control_coupling: Sparse
    source: Floats
    product_state: np.ndarray
    product_control: np.ndarray
    hessian: Sparse
    linear: Floats
    constant: float
    jumps: Sparse
    jump_weights: Floats
    control_lower: Floats
    control_upper: Floats
    state_dofs: np.ndarray


class ControlProblem:
    """Minimise `J + alpha·TV(w)` over controls `w`, where the state `u` solves `F = 0`.

    The values of `u` and `w` are neither read nor changed. Every later call uses the current values
    of all other Functions and Constants, and of the attributes `bounds`, `alpha`, `integer` and
    `tv_budget`.

    Args:
        F: The residual. Its terms are constant, linear in `u` or in `w`, or multiples of `u*w`.
        J: The objective: a convex quadratic in `u` and `w`.
        u: The state, in a scalar Lagrange space.
        w: The control, in DG0 on the same mesh.
        bcs: Dirichlet conditions on the state.
        bounds: The lower and the upper bound of the control: numbers or DG0 Functions. They may be
            infinite if `J` or the constraints bound the control.
        alpha: The weight of the total variation.
        integer: Whether the control takes integer values.
        partition: The cells on which the control is constant. By default, those of the mesh.
        constraints: Linear conditions on the control.
        tv_budget: An upper limit on the total variation.
        memory_budget: Bytes per rank. By default, 80% of the machine's, shared among its ranks.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`.
    """

    def __init__(
        self,
        F: ufl.Form,
        J: ufl.Form,
        u: fem.Function,
        w: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        bounds: Sequence[Field],
        alpha: float | fem.Constant = 0.0,
        integer: bool = False,
        partition: Partition | None = None,
        constraints: Sequence[Constraint] = (),
        tv_budget: float | fem.Constant | None = None,
        memory_budget: float | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        space = arguments.instance("u", u, fem.Function).function_space
        self._team = team = Team(space.mesh.comm)
        self.bounds, self.alpha, self.integer, self.tv_budget = bounds, alpha, integer, tv_budget
        self._F, self._J, self._u, self._w = F, J, u, w
        self._options: dict[str, Any] = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
        }
        with team.guard():
            self._constraints = validation.items("constraints", constraints, Constraint)
            functionals = [J, *(constraint.form for constraint in self._constraints)]
            validation.check_statement(F, J, u, w, functionals[1:])
            validation.warn_of_vanishing_terms([F, *functionals], w)
            self._bcs = validation.boundary_conditions(bcs, space)
            if partition is not None:
                validation.check_partition(partition, self.mesh)
            budget = arguments.limit("memory_budget", memory_budget)
            team.check()
            self._memory_budget = memory.default_budget(team) if memory_budget is None else budget
            cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_global
            needed = memory.for_assembly(cells, space.dofmap.list.shape[1])
            memory.require(needed, self._memory_budget, "Assembling this problem")

            team.check()
            self._cells = Cells(self.mesh) if partition is None else partition._cells
            self._partition = partition or Partition(self._cells, np.arange(self._cells.size))
            self._dofs = NumberedSpace(team, space)
            self._plain = PlainForms(F, functionals, (u, w), self._dofs, self._cells, self._options)
            broken_space, stand_ins = broken(space), self._plain.stand_ins
            self._parts = self._compile(split_forms(F, J, stand_ins, broken_space))
            self._constraint_parts = [
                self._compile(split_forms(None, form, stand_ins, broken_space))
                for form in functionals[1:]
            ]
            self._assembler = Assembler(self._dofs, self._cells, broken_space)
            self._digest = b""
            self._current()

    @property
    def mesh(self) -> Mesh:
        """The mesh of the state and the control."""
        return self._u.function_space.mesh

    @property
    def partition(self) -> Partition:
        """The cells on which the control is constant."""
        return self._partition

    def matrices(self) -> Matrices:
        """A copy of the problem as SciPy matrices, with controls numbered as the parts are."""
        with self._team.guard():
            discrete = self._current()[0]
            model = exact_model(discrete.as_stated())
        return Matrices(
            model.operator.copy(),
            model.coupling.copy(),
            model.control_coupling.copy(),
            model.source.copy(),
            model.product_state.copy(),
            model.product_control.copy(),
            model.objective.hessian.copy(),
            model.objective.linear.copy(),
            model.objective.constant,
            model.variation.matrix(model.num_controls),
            model.variation.weight.copy(),
            model.admissible.lower.copy(),
            model.admissible.upper.copy(),
            np.argsort(self._dofs.of_global)[discrete.free],
        )

    def _compile(self, parts: dict[str, ufl.Form]) -> dict[str, fem.Form]:
        self._team.check()
        return {key: fem.form(form, **self._options) for key, form in parts.items()}

    def _runtime(self, time_limit: float | None = None) -> Runtime:
        return Runtime(self._team, Clock(time_limit), self._memory_budget)

    def _current(self) -> tuple[Discrete, Model]:
        """The assembled problem and its exact model. They are new objects if any data changed."""
        self._cells.check_unmoved()
        alpha = arguments.number("alpha", self.alpha, least=0)
        budget = arguments.limit("tv_budget", self.tv_budget)
        if not isinstance(self.integer, bool | np.bool_):
            raise TypeError(f"integer must be True or False, not {self.integer!r}.")
        lower, upper = self._control_bounds()
        limits = validation.constraint_limits([(c.lower, c.upper) for c in self._constraints])

        digest = hashlib.blake2b()
        for values in (
            np.array([alpha, budget, self.integer]),
            lower,
            upper,
            limits,
            *self._data(),
        ):
            digest.update(np.ascontiguousarray(values).data)
        if self._team.any(digest.digest() != self._digest):
            self._digest = b""
            forms = self._assembler.assemble(
                self._parts, self._bcs, self._constraint_parts, self._plain
            )
            validation.check_assembled(forms)
            admissible = AdmissibleSet(
                lower,
                upper,
                bool(self.integer),
                self._partition._variation(),
                forms.constraint_rows @ self._partition._indicator(),
                limits[0] - forms.constraint_offsets,
                limits[1] - forms.constraint_offsets,
                budget,
            )
            self._expand(Discrete.about_zero(forms, self._partition, admissible, alpha))
            check_agreement(self._discrete, self._model, self._plain)
            self._digest = digest.digest()
        return self._discrete, self._model

    def _expand(self, discrete: Discrete) -> None:
        """Make the model about zero, and from a state of it the one that the solvers get."""
        stated, team = exact_model(discrete), self._team
        reference = validation.reference_state(stated)
        slack = team.on_first(lambda: validation.indefiniteness(discrete, stated))
        origin = team.on_first(lambda: choose_origin(discrete, reference))
        expansions = []
        for point in team.on_first(lambda: anchors(discrete, reference)):
            state, control = np.split(point, [stated.num_states])
            state, control = discrete.all_dofs(state), control[self._partition._labels]
            self._plain.move_to(state, control)
            gradient, value = self._assembler.gradient(self._parts), self._plain.objective()
            anchor = np.concatenate([state, control])
            expansions.append(Quadratic(discrete.forms.hessian, gradient, value, anchor, slack))
        objective = min(expansions, key=lambda expansion: abs(expansion.constant))
        model = replace(stated, objective=discrete.restricted(objective)).shifted(origin)

        reference = Evaluation(model, reference.control, reference.factor)
        usual = team.on_first(lambda: usual_bounds(reference))
        admissible = replace(discrete.admissible, usual=usual)
        self._discrete = replace(
            discrete, admissible=admissible, objective=objective, origin=origin
        )
        self._model = model = replace(model, admissible=admissible)
        if not admissible.is_finite:
            reference = Evaluation(model, reference.control, reference.factor)
            alone = self._runtime().alone()
            validation.check_bounded(
                *team.on_first(lambda: implied_bounds(model, alone, reference))
            )

    def _data(self) -> list[np.ndarray]:
        """This rank's values of everything that assembly reads."""
        data = []
        for form in (self._F, self._J, *(c.form for c in self._constraints)):
            others = (f for f in form.coefficients() if f is not self._u and f is not self._w)
            data += [f.x.array for f in others] + [np.ravel(c.value) for c in form.constants()]
        values = np.zeros_like(self._u.x.array)
        for bc in self._bcs:
            bc.set(values)
        return [*data, values]

    def _cell_values(self, name: str, field: object, *, finite: bool = True) -> Floats:
        """A number or a DG0 Function as one value per mesh cell."""
        if not isinstance(field, fem.Function):
            return np.full(self._cells.size, arguments.number(name, field, finite=finite))
        space = arguments.dg0_function(name, field, self.mesh).function_space
        values = self._cells.gather_by_cell(field.x.array[space.dofmap.list[:, 0]])
        if np.any(~np.isfinite(values) if finite else np.isnan(values)):
            raise ValueError(f"{name} must be finite, but has NaN or infinite values.")
        return values

    def _control_bounds(self) -> tuple[Floats, Floats]:
        given, maxima = arguments.pair("bounds", self.bounds), self._partition._maxima
        lower = maxima(self._cell_values("The lower bound in bounds", given[0], finite=False))
        upper = -maxima(-self._cell_values("The upper bound in bounds", given[1], finite=False))
        return validation.control_bounds(lower, upper, integer=bool(self.integer))

    def _control_values(self, name: str, control: object) -> Floats:
        """A number or a DG0 Function as one value per control cell, by averaging."""
        partition, values = self._partition, self._cell_values(name, control)
        some = np.empty(partition.num_parts)
        some[partition._labels] = values
        # Averaging only the deviations leaves a control that is already constant as it is.
        deviations = (values - some[partition._labels]) * self._cells.volumes
        return some + sum_by(partition._labels, deviations, len(some)) / partition._volumes

    def _dof_values(self, name: str, field: object) -> Floats:
        """A number or a Function in the state's space as one finite value per degree of freedom."""
        if not isinstance(field, fem.Function):
            return np.full(self._dofs.size, arguments.number(name, field))
        space = field.function_space
        if not (space.mesh is self.mesh and validation.has_dofs_of(space, self._dofs.space)):
            raise ValueError(f"{name} must be in the function space of the state u.")
        values = self._dofs.values(field)
        if not np.all(np.isfinite(values)):
            raise ValueError(f"{name} must be finite, but has NaN or infinite values.")
        return values

    def _assumed_box(self, discrete: Discrete, model: Model, given: object) -> Box:
        """The user's nodal `state_bounds`, checked against the Dirichlet values."""
        lower, upper = (
            self._dof_values("state_bounds", side) for side in arguments.pair("state_bounds", given)
        )
        box = validation.assumed_box(model, lower[discrete.free], upper[discrete.free])
        prescribed, margin = discrete.forms.prescribed, 1e-8 * largest(upper - lower)
        if np.any((prescribed < lower - margin) | (prescribed > upper + margin)):
            raise ValueError(
                "state_bounds exclude a Dirichlet value. Widen them, or leave them out."
            )
        return box

    def _bound_functions(self, discrete: Discrete, box: Box) -> tuple[fem.Function, fem.Function]:
        """The nodal bounds of a box in the user's values."""
        lower = self._dofs.function(discrete.all_dofs(box.state_lower), "u_lower")
        return lower, self._dofs.function(discrete.all_dofs(box.state_upper), "u_upper")

    def _state_function(self, discrete: Discrete, state: Floats) -> fem.Function:
        """A model's state as a Function."""
        dofs = state[: len(discrete.origin)] + discrete.origin
        return self._dofs.function(discrete.all_dofs(dofs), "u")
