"""The user's statement of a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh
from ufl.core.expr import Expr

from dolfinx_mcc.api.objective import Objective, quantities_of
from dolfinx_mcc.api.partition import Partition, parts_of
from dolfinx_mcc.api.sealed import Sealed
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import require_no_eigenvalue, require_quadratic
from dolfinx_mcc.fem.arguments import Control
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.modelling.export import exact_model
from dolfinx_mcc.fem.rules.base import Rule
from dolfinx_mcc.fem.stating import well_formed
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.quantities import Quantity
from dolfinx_mcc.fem.stating.squares import with_hidden_states
from dolfinx_mcc.fem.stating.statement import Modal, Statement, warn_of_gradient
from dolfinx_mcc.fem.stating.submeshes import Submeshes
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.runtime import Team


@dataclass(frozen=True)
class Constraint:
    """The condition `lower ≤ form ≤ upper`. A design counts only if its own state meets it.

    Attributes:
        form: Anything that `J` may be. Or an expression without a measure, of which each component
            is limited at each interpolation point.
        space: Has those points. By default they are the cells' midpoints, and also the nodes of a
            Lagrange state if the component has that state and no derivative of one.

    Example:
        `Constraint(w * dx, upper=0.3)` limits the volume of a binary control, and
        `Constraint(u, upper=80)` the temperature at each node.
    """

    form: ufl.Form | Objective | Expr
    _: KW_ONLY
    lower: float | fem.Constant | None = None
    upper: float | fem.Constant | None = None
    space: fem.FunctionSpace | None = None


@dataclass(frozen=True, eq=False)
class Matrices:
    """A problem in algebraic form, the same on every rank.

    Minimise `½vᵀ·hessian·v + linear·v + constant + alpha·jump_weights·|jumps·w|` over `v = (x, w)`
    within the control bounds, subject to `operator·x + coupling·z + control_coupling·w = source`
    and `z = x[product_state]·w[product_control]`. All other conditions are left out.

    Attributes:
        state_dofs: DOLFINx's global index of each entry of `x`, counted on through a list of
            states, and then the integral of each `Squared`. Dirichlet values are eliminated.
        state_map: The states' values by those indices are `state_map·x + state_offset`. Use this
            for complex or periodic states and edge elements, where `x` is no part of that array.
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
    state_map: Sparse
    state_offset: np.ndarray


class _Setting:
    """An attribute of a problem that the user may change, and that its statement holds."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, problem: object, owner: type) -> Any:  # noqa: ANN401
        return (
            self if problem is None else getattr(discretisation_of(problem).statement, self._name)
        )

    def __set__(self, problem: object, value: object) -> None:
        setattr(discretisation_of(problem).statement, self._name, value)


class ControlProblem(Sealed):
    """Minimise `J + alpha·TV(w)` over controls `w`, where the state `u` solves `F = 0`.

    The values of `u` and `w` are neither read nor changed. Every later call uses the current values
    of all other Functions and Constants, and of the attributes `bounds`, `alpha`, `integer`,
    `levels`, `tv_budget`, `max_switches` and `min_feature`.

    Args:
        F: The residual, which is affine in `u` and affine in `w`. Or a list, with one per state.
        J: The objective: any quadratic in `u` whose coefficients are affine in `w`, plus a
            quadratic in `w`, from integrals, `Squared` and `Readings`. It may have a `Maximum`,
            minus an `Eigenvalue`, and a cost `abs(w)`. To maximise, write `-J`.
        u: The state, real or complex, in a Lagrange, Nédélec, Raviart–Thomas, BDM, mixed or Real
            space. Or a list of such states.
        w: The control, with real values, in DG0 or the Real space. It may have components, and
            be on a submesh of cells or of facets.
        bcs: Dirichlet conditions. Each holds for all states whose space contains its own.
        bounds: The lower and the upper bound of the control. Each is a number, one per component,
            or a Function. They may be infinite if `J` or the constraints bound the control.
        alpha: The weight of the total variation.
        integer: Whether the control takes integer values.
        levels: The values that the control may take, in place of `bounds` and `integer`. Any
            `bounds` still apply, and can so fix some cells.
        partition: The cells on which the control is constant. By default, those of the mesh.
        region: The cells in which to design, by this rank's indices, as from `cell_tags.find`. They
            keep their parts, and all other cells form one last part with a fixed control.
        outside: The control's value outside the region, or one per component. By default, the
            admissible one that is
            nearest to zero.
        constraints: Limits on the control and on the state.
        tv_budget: An upper limit on the total variation.
        max_switches: Makes a discrete Real control a series along its first axis, in which at most
            so many numbers differ from the one before.
        min_feature: For a discrete control, the least width of its regions, as a length, or a
            dict with that of each level. Each free cell must lie under a round brush of that width
            that covers only its own value, and no cells of one value may be joined only by a
            vertex, or in 3D by an edge.
        rules: Of manufacture: `Mirror`, `Rotation`, `Extrusion`, `Casting` and `Overhang`. The
            first three tie cells into the parts of `.partition`. With a region, all apply to it.
        periodic: Translations, such as `[(Lx, 0), (0, Ly)]`, under which the states and the cells'
            neighbours repeat. Opposite sides must be meshed alike.
        entity_maps: As for `dolfinx.fem.form`, if the control or any data is on a submesh.
        memory_budget: Bytes per rank. By default, 80% of a rank's part of the machine's, or of
            what `ulimit` leaves.
        petsc_options: For the state equation of a large problem, which is solved on the distributed
            mesh. By default that is by MUMPS, or by conjugate gradients with GAMG.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`.
    """

    bounds, integer, levels = _Setting(), _Setting(), _Setting()
    alpha, tv_budget, max_switches, min_feature = _Setting(), _Setting(), _Setting(), _Setting()
    _changeable = "bounds", "integer", "levels", "alpha", "tv_budget", "max_switches", "min_feature"

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        J: ufl.Form | Objective,
        u: fem.Function | Sequence[fem.Function],
        w: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        bounds: Sequence[Control] | None = None,
        alpha: float | fem.Constant = 0.0,
        integer: bool = False,
        levels: Sequence[float] | Floats | None = None,
        partition: Partition | None = None,
        region: Sequence[int] | np.ndarray | None = None,
        outside: float | Sequence[float] | None = None,
        constraints: Sequence[Constraint] = (),
        tv_budget: float | fem.Constant | None = None,
        max_switches: int | None = None,
        min_feature: float | Mapping[float, float] | None = None,
        rules: Sequence[Rule] = (),
        periodic: Sequence[Sequence[float]] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        memory_budget: float | None = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        has_list = isinstance(u, list | tuple)
        first = u[0] if isinstance(u, list | tuple) and u else u
        objective = J if isinstance(J, Objective) else Objective(J)
        modals, conditions = _modals(
            objective, arguments.items("constraints", constraints, Constraint), w
        )
        if modals and has_list and not u:
            first = fem.Function(modals[0].space)
        like = arguments.instance("u", first, fem.Function)
        mesh = like.function_space.mesh
        with Team(mesh.comm).guard():
            residuals, states = well_formed.listed(F, u)
            forms = Forms(residuals, objective.form, _quantities(objective, conditions))
            forms, hidden = with_hidden_states(forms, states, like)
            statement = Statement(
                forms=forms,
                readings=objective.readings,
                states=[*states, *hidden],
                num_shown=len(states),
                has_list=has_list,
                control=w,
                bcs=bcs,
                limits=[(condition.lower, condition.upper) for condition in conditions],
                bounds=bounds,
                alpha=alpha,
                integer=integer,
                levels=levels,
                tv_budget=tv_budget,
                max_switches=max_switches,
                min_feature=min_feature,
                rules=arguments.items("rules", rules, Rule),
                region=region,
                outside=outside,
                submeshes=Submeshes(mesh, entity_maps),
                options={
                    "form_compiler_options": form_compiler_options,
                    "jit_options": jit_options,
                },
                petsc_options=dict(arguments.instance("petsc_options", petsc_options or {}, dict)),
                modals=modals,
            )
            statement.check_control()
            warn_of_gradient(statement.forms, w)
            parts = None if partition is None else parts_of(partition, w.function_space.mesh)
            if memory_budget is not None:
                memory_budget = arguments.limit("memory_budget", memory_budget)
            self._discretisation = Discretisation(statement, parts, memory_budget, periodic)
            found = self._discretisation.partition
            self._partition = partition if partition and found is parts else Partition(found)

    @property
    def mesh(self) -> Mesh:
        """The mesh of the state."""
        return self._discretisation.mesh

    @property
    def partition(self) -> Partition:
        """The cells on which the control is constant."""
        return self._partition

    def matrices(self) -> Matrices:
        """A copy of the problem as SciPy matrices. Controls go by part, and then by component."""
        source = self._discretisation
        with source.team.guard():
            require_no_eigenvalue(source, "matrices()")
            source.refresh()
            require_quadratic(source, "matrices()")
            model = exact_model(source.discrete.as_stated())
            embedding = source.dofs.embedding()
            columns = sp.csc_array(embedding[:, source.discrete.free])
            columns.sort_indices()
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
            columns.indices[columns.indptr[:-1]].astype(np.int64),
            sp.csr_array(columns),
            embedding @ source.discrete.lifting,
        )


def _modals(
    objective: Objective, constraints: Sequence[Constraint], control: object
) -> tuple[list[Modal], list[Constraint]]:
    """The eigenvalues, and the constraints with one that always holds in the place of each."""
    found, others = list(objective.modals), list(constraints)
    if len(found) > 1 or any(modal.factor > 0 for modal in found):
        raise ValueError(
            "J is minimised, and may have one Eigenvalue with a negative factor: write "
            "-Eigenvalue(a, m) to raise it. Give any other a lower limit in a Constraint."
        )
    for number, constraint in enumerate(constraints):
        given = constraint.form
        if not (isinstance(given, Objective) and given.modals):
            continue
        modal, limits = given.modals[0], (constraint.lower, constraint.upper)
        limit, other = limits if modal.factor > 0 else limits[::-1]
        has_more = given.readings or given.maxima or given.modals[1:] or not given.form.empty()
        if has_more or limit is None or other not in (None, np.inf, -np.inf):
            raise ValueError(
                "An Eigenvalue can only have a lower limit, and no other term beside it."
            )
        found.append(replace(modal, number=number, limit=limit))
        w = arguments.function("The control w", control)
        mesh = w.function_space.mesh
        zero = fem.Constant(mesh, 0.0) * w[(0,) * len(w.ufl_shape)] * ufl.dx(mesh)
        others[number] = Constraint(zero, upper=1.0)
    return found, others


def _quantities(objective: Objective, constraints: Sequence[Constraint]) -> list[Quantity]:
    found = [
        replace(case, is_limited=False, number=number)
        for number, cases in enumerate(objective.maxima)
        for case in cases
    ]
    for number, constraint in enumerate(constraints):
        given, lower = constraint.form, constraint.lower
        if isinstance(given, Objective) and given.maxima and lower not in (None, -np.inf):
            raise ValueError(
                "A lower limit on a Maximum asks only that some case reaches it. Solve with the "
                "limit on each case alone, or limit all cases without the Maximum."
            )
        found += [replace(part, number=number) for part in quantities_of(given, constraint.space)]
    return found


def discretisation_of(problem: object) -> Discretisation:
    """What lies behind a problem."""
    return arguments.instance("problem", problem, ControlProblem)._discretisation  # noqa: SLF001
