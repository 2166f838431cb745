"""The door of the finite element layer: forms in, a model out, and arrays back to Functions."""

import hashlib
import warnings
from dataclasses import replace
from typing import cast

import numpy as np
from dolfinx import fem

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.assembling.assembler import Assembler
from dolfinx_mcc.fem.assembling.integrals import as_given
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.assembling.secants import Secants
from dolfinx_mcc.fem.judge import Breach, Judge, Point
from dolfinx_mcc.fem.modelling import soundness
from dolfinx_mcc.fem.modelling.conditions import admissible_set
from dolfinx_mcc.fem.modelling.expansion import expand
from dolfinx_mcc.fem.modelling.export import Discrete
from dolfinx_mcc.fem.modelling.responses import stated_point, typical_point
from dolfinx_mcc.fem.numbering import partitioning
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.discs import features_of, stars_of
from dolfinx_mcc.fem.numbering.lattice import Lattice
from dolfinx_mcc.fem.numbering.pairs import SitesWithPairs, completed, num_compared, widened
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.fem.refinement import solved_anew
from dolfinx_mcc.fem.stating import well_formed
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.magnitudes import without_magnitudes
from dolfinx_mcc.fem.stating.statement import (
    Statement,
    check_without_variation,
    constraint_limits,
    control_bounds,
)
from dolfinx_mcc.fem.stating.terms import UnsupportedTermError
from dolfinx_mcc.model import Box, Floats, Levels, Model
from dolfinx_mcc.model.arrays import maxima_by
from dolfinx_mcc.model.features import point
from dolfinx_mcc.runtime import Clock, Cost, Runtime, Team, memory
from dolfinx_mcc.search.incumbent import Design

# If the model's terms cancel by more than this factor, a design's state is solved anew.
_HARMLESS = 1e3


class Discretisation:
    """A stated problem with its compiled forms. All methods are collective.

    Attributes:
        statement: What the user gave.
        dofs: The numbering of the states' degrees of freedom.
        domain: The numbering of the cells of the states' mesh.
        cells: The numbering of the control's cells: the same cells, or those of a submesh.
        sites: The numbering of the control's degrees of freedom.
        partition: The cells on which the control is constant.
        parts: The sites on which it is. Each part is one control of the model.
        discrete: The assembled problem, as of the last `refresh`.
        model: Its working model. Both are new objects whenever any data has changed.
        judge: Tells whether a design keeps the limits of that problem.
        solve_cost: The cost of one factorisation of the state equation.
        reference: The design of some control within the bounds, if its state is reliable.
    """

    reference: Design | None
    discrete: Discrete
    model: Model
    judge: Judge
    solve_cost: Cost
    _digest: bytes
    _secants: Secants | None
    _stated: PlainForms | None
    # Whether the compiled forms hold for a control with two values, with more, or for both.
    _suits: set[bool]

    def __init__(
        self, statement: Statement, parts: Parts | None, budget: float | None, periodic: object
    ) -> None:
        self.statement, self.mesh = statement, statement.submeshes.mesh
        self.team = Team(self.mesh.comm)
        self.team.check()
        self._memory_budget = memory.default_budget(self.team) if budget is None else budget
        self._require_memory()
        self.partition = self._partition(parts)
        self.cells = cells = cast(Cells, self.partition.cells)
        self.domain = cells if cells.mesh is self.mesh else Cells(self.mesh)
        if periodic is not None:
            well_formed.check_periodic(statement.forms.residuals, statement.states)
            lattice = Lattice(periodic, self.mesh.geometry.dim)
            self.domain = partitioning.periodic(self.domain, lattice)
            self.cells = self.domain if cells.mesh is self.mesh else cells.repeated(lattice)
            self.partition = Parts(self.cells, self.partition.labels)
        self._has_outside = False
        if statement.region is not None:
            labels = partitioning.within(self.cells, self.partition.labels, statement.region)
            self.partition, self._has_outside = (
                Parts(self.cells, labels),
                bool(labels.max() == np.inf),
            )
        self._lay_out(statement, Sites(self.cells, statement.control))
        self._given = statement.control, statement.forms, self.sites
        self._rewrite()

    def runtime(self, time_limit: float | None = None) -> Runtime:
        """The ranks and the memory of this problem, with a clock that starts now."""
        return Runtime(self.team, Clock(time_limit), self._memory_budget)

    def model_within(self, clock: Clock) -> Model:
        """`refresh`, and then let a clock begin to count the work on this problem."""
        self.refresh()
        clock.begin(self.solve_cost)
        return self.model

    def refresh(self) -> Model:
        """Assemble again if any data has changed, and return the model."""
        statement = self.statement
        self.domain.check_unmoved()
        if self.team.any(statement.has_imaginary_numbers()) != self.layout.scalars.is_complex:
            self._lay_out(statement, self.sites)
            self._compile(self._forms)
        alpha = arguments.number("alpha", statement.alpha, least=0)
        budget = arguments.limit("tv_budget", statement.tv_budget)
        limits, (lower, upper, levels) = constraint_limits(statement.limits), self._values()
        if _has_two_values(lower, upper, levels) not in self._suits:
            try:
                self._rewrite()
            except UnsupportedTermError as error:
                raise ValueError(f"In these forms w must keep to two values. {error}") from None
            return self.model
        if self._secants:
            self._secants.move_to(*(self.sites.shown(b[self.parts.labels]) for b in (lower, upper)))
        switches = statement.most_switches(is_discrete=levels is not None)
        feature = statement.smallest_feature(is_discrete=levels is not None)
        digest, listed = (
            hashlib.blake2b(),
            () if not levels or levels.listed is None else levels.listed,
        )
        numbers = np.array(
            [
                alpha,
                budget,
                switches,
                levels is not None,
                *listed,
                -1 if feature is None else feature,
            ]
        )
        readings = self.layout.refresh_readings()
        for values in (numbers, lower, upper, limits, *readings, *statement.data()):
            digest.update(np.ascontiguousarray(values).data)

        if self.team.any(digest.digest() != self._digest):
            self._digest = b""
            if self.sites.is_real and switches == np.inf:
                check_without_variation(alpha, budget)
            self.layout.scalars.refresh()
            forms = self._assembler.assemble()
            soundness.check_assembled(forms)
            soundness.check_infinite_entries(self._forms.quantities, self._assembler.plain, limits)
            admissible = admissible_set(
                self.layout, self.parts, forms, (lower, upper, levels), limits, budget, switches
            )
            if feature is not None:
                given = feature, lower < upper, num_compared(self.sites, admissible)
                features = features_of(self.partition, *given, self._memory_budget)
                admissible = replace(admissible, features=features)
            stated = replace(
                Discrete.about_zero(forms, self.parts, admissible, alpha), limits=limits
            )
            self.discrete, self.model, self.reference, self.solve_cost = expand(
                stated, self._assembler, self._stated, self.runtime()
            )
            self.judge, self._digest = self._new_judge(), digest.digest()
        return self.model

    @property
    def units(self) -> tuple[Floats, Floats]:
        """The model's unit of each free degree of freedom, and of its equation."""
        frame, ones, dofs = self.model.frame, np.ones(self.model.num_states), self.model.probes
        return (frame.unit * ones)[dofs], (frame.equation_unit * ones)[dofs]

    def require_quadratic(self, what: str) -> None:
        """Raise unless `J` is a quadratic in the state and in the user's own control."""
        if self.discrete.forms.cubic:
            raise ValueError(f"{what} is for a J without a product of w and a square of u.")
        if self.model.responses.prices.any():
            raise ValueError(f"{what} is for a J without a Maximum or an abs. solve takes those.")
        self.require_no_pairs(what)

    def require_no_pairs(self, what: str) -> None:
        """Raise if the control has hidden components."""
        if isinstance(self.sites, SitesWithPairs):
            raise ValueError(
                f"{what} is for forms without a product of two components of w, which is known "
                "only at their two values. Give each combination a component of its own."
            )

    def control_values(self, name: str, control: object) -> Floats:
        """A control as the user may give it, as one value for each part, by averaging."""
        return self.completed(self.parts.cell_means(self.sites.read(name, control)))

    def completed(self, control: Floats) -> Floats:
        """A control with any hidden components set from the others."""
        return completed(self.sites, control, self.discrete.admissible)

    def point(self, control: Floats, state: Floats) -> Point:
        """The user's values of the controls and of the free dofs, on all dofs and all sites."""
        return self.discrete.all_dofs(state), control[self.parts.labels]

    def breach(self, design: Design) -> Breach | None:
        """A limit that a design of the model breaks, by the user's own expressions."""
        if not self.statement.limits:
            return None
        return self.judge.breach(self.point(*self.as_stated(design)[1:]))

    def warn_between_values(self, control: Floats) -> None:
        """Warn if the model has a secant where the forms have their own function of a control."""
        admissible = self.discrete.admissible
        if self._secants and np.any((control != admissible.lower) & (control != admissible.upper)):
            warnings.warn(
                "The forms have a function of w that is not affine, and this control is not at "
                "its two values. The function is interpolated linearly between them, so the "
                "result is not that of the forms.",
                stacklevel=4,
            )

    def warn_of_hinges(self, control: Floats) -> None:
        """Warn if a design of the model has stiff cells that hang on a vertex or an edge."""
        model, admissible = self.model, self.model.admissible
        is_field = admissible.integer and model.multiplies_derivatives and not self.sites.is_real
        if not is_field or model.alpha or admissible.features:
            return
        # A fixed control has no products, so the free ones of its component say which end is soft.
        stars, rows = stars_of(self.partition), control.reshape(-1, self.sites.width)
        signs = (model.stiffening * (admissible.span > 0)).reshape(rows.shape).sum(axis=0)
        is_stiff = np.any(signs * rows > (signs * rows).min(axis=0), axis=1)
        if len(hinges := np.unique(stars.star[stars.hinged(is_stiff) & is_stiff[stars.part]])):
            warnings.warn(
                f"The design rests on {len(hinges)} hinges, where cells meet only at a vertex or "
                f"an edge, such as at {point(stars.places[hinges[0]])}. The elements overrate "
                "those, and they cannot be built. Give min_feature, or alpha.",
                stacklevel=3,
            )

    def require_papers_class(self, what: str) -> None:
        """Raise unless the problem is of the kind whose products the paper averages."""
        self.require_quadratic(what)
        if self.model.responses or self.model.admissible.features:
            raise ValueError(
                f"{what} is for constraints that are linear in w alone. solve and the kind 'exact' "
                "take this problem."
            )
        is_field = not self.sites.is_real and self.sites.space.value_shape == ()
        is_field &= self.cells is self.domain and not self.cells.lattice
        if not (self.dofs.is_scalar and is_field) or self.model.multiplies_derivatives:
            raise ValueError(
                f"{what} is for one scalar state with real nodal values, a scalar DG0 control on "
                "the same mesh, and products u*w without a derivative of u. solve and the "
                "kind 'exact' take this problem."
            )

    def assumed_box(self, model: Model, given: object, means: Parts | None = None) -> Box:
        """The user's `state_bounds` as a model's box: on the nodes, or on the means of parts."""
        sides = arguments.pair("state_bounds", given)
        if means is None:
            nodal = self.dofs.bounds("state_bounds", *sides)
            lower, upper = (values[self.discrete.free] for values in nodal)
        else:
            lower, upper = (self.cells.read("state_bounds", side) for side in sides)
            lower, upper = -means.maxima(-lower), means.maxima(upper)
        if np.any(lower > upper):
            raise ValueError("state_bounds are crossed. Give them as (lower, upper).")
        if means is None:
            prescribed, fields = self.discrete.forms.prescribed, self.discrete.forms.fields
            margin = 1e-8 * maxima_by(fields, np.abs(nodal[1] - nodal[0]))[fields]
            if np.any((prescribed < nodal[0] - margin) | (prescribed > nodal[1] + margin)):
                raise ValueError(
                    "state_bounds exclude a Dirichlet value. Widen them, or leave them out."
                )
        box = model.frame.stated_box(model.unbounded_box())
        own = model.frame.own_box(box.with_states(model.probes, lower, upper))
        return model.box(own.state_lower, own.state_upper)

    def state_function(self, model: Model, state: Floats) -> State:
        """A model's state as a Function."""
        return self.nodal_function(model.frame.stated_state(state), "u")

    def control_function(self, control: Floats) -> fem.Function:
        """A control of the working model as a Function."""
        return self.parts.function(self.model.frame.stated_control(control))

    def as_stated(self, design: Design) -> tuple[float, Floats, Floats]:
        """The objective that the user's own forms give a design, then its control and its state."""
        model, plain = self.model, self._stated or self._assembler.plain
        control = model.frame.stated_control(design.control)
        state, on_sites = (
            model.frame.stated_state(design.state)[model.probes],
            control[self.parts.labels],
        )
        has_cancelled = model.cancellation(design.state, design.control) > _HARMLESS
        if self.team.agree(has_cancelled or design.is_ill_conditioned):
            given = self.discrete, self._assembler, plain, self.units, self.runtime()
            state = solved_anew(*given, on_sites, state)
        plain.move_to(*self.point(control, state))
        jumps = model.alpha * model.variation(control)
        return self.team.agree(plain.whole_objective() + jumps), control, state

    def nodal_function(self, values: Floats, name: str, *, lifted: bool = True) -> State:
        """The user's values of the free dofs, completed by the Dirichlet values or by zero."""
        return self.dofs.function(self.discrete.all_dofs(values, lifted=lifted), name)

    def bound_functions(self, box: Box, means: Parts | None = None) -> tuple[State, State]:
        """The state bounds of a box in the user's values, on the nodes or on the means of parts."""
        if means is None:
            return self.dofs.enclosure(
                *map(self.discrete.all_dofs, (box.state_lower, box.state_upper))
            )
        lower = means.function(box.state_lower[-means.size :], "u_lower")
        return lower, means.function(box.state_upper[-means.size :], "u_upper")

    def _new_judge(self) -> Judge:
        discrete, model, runtime = self.discrete, self.model, self.runtime()
        quantities, stated = self._forms.quantities, self._stated or self._assembler.plain
        return Judge(
            discrete,
            {place: q.number for place, q in enumerate(quantities) if q.is_limited},
            stated,
            self._assembler.plain if self._secants else stated,
            lambda: stated_point(discrete, model, runtime.lead(lambda: typical_point(model))),
        )

    def _require_memory(self) -> None:
        topology, needed = self.mesh.topology, 0.0
        is_complex = self.team.any(self.statement.has_imaginary_numbers())
        for state in self.statement.states:
            dofmap = state.function_space.dofmap
            per_cell = dofmap.list.shape[1] * dofmap.bs
            per_cell *= 1 + is_complex
            needed += memory.for_assembly(topology.index_map(topology.dim).size_global, per_cell)
        memory.require(needed, self._memory_budget, "Assembling this problem")

    def _partition(self, given: Parts | None) -> Parts:
        is_real = arguments.is_real(self.statement.control.function_space)
        if is_real and not (given is None and self.statement.region is None):
            raise ValueError(
                "A control in the Real space takes no partition and no region: it has no cells."
            )
        if given is not None:
            return given
        cells = Cells(self.statement.control.function_space.mesh)
        return Parts(cells, np.zeros(cells.size)) if is_real else Parts.single_cells(cells)

    def _lay_out(self, statement: Statement, sites: Sites) -> None:
        self.statement, self.layout = statement, Layout(statement, self.domain, sites)
        self.dofs, self.sites = self.layout.dofs, sites
        self.parts = Parts(self.sites, self.sites.spread(self.partition.labels))

    def _rewrite(self) -> None:
        """Compile the forms as they are, with secants or without `abs`, as the levels now ask."""
        control, forms, sites = self._given
        if self.sites is not sites:
            self._lay_out(replace(self.statement, control=control, forms=forms), sites)
        statement, has_two = self.statement, _has_two_values(*self._values())
        self._secants, self._suits = None, {has_two}
        try:
            if self._compiles_as_given(forms, has_two):
                return
            self.team.check()
            if has_two:
                self._compile(self._with_secants())
            else:
                self._compile(
                    without_magnitudes(forms, statement.states, control, statement.submeshes)
                )
        except BaseException:
            self._suits = set()
            raise

    def _compiles_as_given(self, forms: Forms, has_two: bool) -> bool:
        try:
            with self.team.guard():
                self._compile(forms)
        except UnsupportedTermError:
            return False
        # A secant takes a concave term in w alone out of J, and any square out of a limit.
        of_control = self.discrete.forms.hessian.diagonal()[self.dofs.size :]
        has_squares = any(q.rows.has_squares_of_controls for q in self.discrete.quantities)
        if np.all(of_control >= 0) and not has_squares:
            self._suits = {False, True}
        return not has_two or False in self._suits

    def _with_secants(self) -> Forms:
        """The forms as affine ones. For that, the statement's control may get hidden components."""
        statement = self.statement
        self._secants = secants = Secants(statement, self.sites)
        if not secants.pairs:
            return secants.forms()
        wide, shown = widened(statement.control, len(secants.pairs))

        def in_wide(forms: Forms) -> Forms:
            return forms.mapped(lambda form: as_given(form, {statement.control: shown}))

        sites = SitesWithPairs(self.cells, wide, self.sites, secants.pairs)
        widest = replace(statement, control=wide, forms=in_wide(statement.forms))
        self._lay_out(widest, sites)
        return in_wide(secants.forms(wide))

    def _compile(self, forms: Forms) -> None:
        self._assembler, stated = Assembler(self.layout, forms), self.statement.forms
        self._stated = None if forms is stated else PlainForms(self.layout, stated)
        self._forms, self._digest = forms, b""
        self.refresh()

    def _values(self) -> tuple[Floats, Floats, Levels | None]:
        """The bounds of each control, and its levels if it is discrete."""
        statement, maxima = self.statement, self.parts.maxima
        levels, given = statement.discrete_values(), statement.bounds
        if given is None and statement.levels is None:
            raise TypeError("The control needs bounds=(lower, upper), or levels=[...].")
        given = arguments.pair("bounds", (-np.inf, np.inf) if given is None else given)
        lower = self.sites.read("The lower bound in bounds", given[0], finite=False)
        upper = self.sites.read("The upper bound in bounds", given[1], finite=False)
        of_parts = maxima(lower), -maxima(-upper)
        if self._has_outside:
            for bounds in of_parts:
                bounds[-self.sites.width :] = self._outside(lower, upper, levels)
        return *control_bounds(*of_parts, levels), levels

    def _outside(self, lower: Floats, upper: Floats, levels: Levels | None) -> Floats:
        """The control beyond the region, from the user's bounds on all sites."""
        given, width = self.statement.outside, self.sites.width
        is_beyond = self.partition.labels == self.partition.size - 1
        lower, upper = (bounds.reshape(-1, width) for bounds in (lower, upper))
        if given is None:
            wanted = np.clip(
                0.0, *control_bounds(lower[is_beyond].ravel(), upper[is_beyond].ravel(), levels)
            )
            wanted = (levels.nearest(wanted) if levels else wanted).reshape(-1, width)
            values = wanted[0]
        else:
            values = self.sites.read("outside", given)[:width]
            if levels and np.any(levels.nearest(values) != values):
                raise ValueError(f"outside={given} is not a level of the control.")
            is_uniform = np.all((lower == lower[0]) & (upper == upper[0]), axis=0)
            least, most = (levels.ceil(lower), levels.floor(upper)) if levels else (lower, upper)
            wanted = np.where((least == most) & ~is_uniform, least, values)[is_beyond]
        if len(others := np.flatnonzero(np.any(wanted != values, axis=1))):
            place = self.cells.points[is_beyond][others[0], : self.mesh.geometry.dim]
            raise ValueError(
                f"All cells outside the region get one value, but bounds give the cell at "
                f"{point(place)} another. Add the cells that bounds fix to the region."
            )
        return values


def _has_two_values(lower: Floats, upper: Floats, levels: Levels | None) -> bool:
    return levels is not None and bool(np.all(levels.distance(lower, upper) <= 1))
