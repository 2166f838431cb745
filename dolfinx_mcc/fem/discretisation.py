"""The door of the finite element layer: it keeps a statement's model up to date."""

import hashlib
from dataclasses import replace
from typing import cast

import numpy as np

from dolfinx_mcc.equation.pencil import Pencil
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.assembling.assembler import Assembler
from dolfinx_mcc.fem.assembling.integrals import as_given
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.assembling.secants import Secants
from dolfinx_mcc.fem.judge import Breach, Judge, Point
from dolfinx_mcc.fem.modal import ModalForms
from dolfinx_mcc.fem.modelling import soundness
from dolfinx_mcc.fem.modelling.conditions import Conditions
from dolfinx_mcc.fem.modelling.expansion import expand
from dolfinx_mcc.fem.modelling.export import Discrete
from dolfinx_mcc.fem.modelling.responses import stated_point, typical_point
from dolfinx_mcc.fem.modelling.values import Values, bounds_and_levels
from dolfinx_mcc.fem.numbering import partitioning
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.discs import features_of
from dolfinx_mcc.fem.numbering.lattice import Lattice
from dolfinx_mcc.fem.numbering.pairs import SitesWithPairs, completed, widened
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.fem.outline import (
    NeedsModelError,
    Outline,
    gains_from_outline,
    outline_of,
    sizes_of,
)
from dolfinx_mcc.fem.refinement import solved_anew
from dolfinx_mcc.fem.rules.applied import Applied
from dolfinx_mcc.fem.stating import well_formed
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.magnitudes import without_magnitudes
from dolfinx_mcc.fem.stating.statement import (
    Statement,
)
from dolfinx_mcc.fem.stating.terms import UnsupportedTermError
from dolfinx_mcc.model import AdmissibleSet, Floats, Levels, Model
from dolfinx_mcc.model.features import Features
from dolfinx_mcc.runtime import Clock, Cost, Runtime, Team, memory
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.settings import settings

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
        rules: The rules of manufacture, whose symmetries have tied that.
        parts: The sites on which it is. Each part is one control of the model.
        admissible: The user's controls, as of the last `refresh` or `outline`.
        discrete: The assembled problem, as of the last `refresh`. A large one has none before that.
        model: Its working model. Both are new objects whenever any data has changed.
        judge: Tells whether a design keeps the limits of that problem.
        modals: The forms of each eigenvalue, and `pencils` their matrices as of the last of those.
        solve_cost: The cost of one factorisation of the state equation.
        reference: The design of some control within the bounds, if its state is reliable.
    """

    admissible: AdmissibleSet
    reference: Design | None
    discrete: Discrete
    model: Model
    judge: Judge
    solve_cost: Cost
    _digest: bytes
    _outline: Outline | None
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
        self._suits, self._outline = set(), None
        # A complex state has two parts.
        cells_and_entries, is_complex = (
            sizes_of(statement),
            self.team.any(statement.has_imaginary_numbers()),
        )
        self._memory_for_model = (1 + 3 * is_complex) * memory.for_assembly(*cells_and_entries)
        least = min(self._memory_for_model, memory.for_outline(*cells_and_entries, self.team.size))
        memory.require(least, self._memory_budget, "Assembling this problem")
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
        self.rules = Applied(statement.rules, self.partition, has_outside=self._has_outside)
        self.partition = self.rules.partition
        self._lay_out(statement, Sites(self.cells, statement.control))
        self._given = statement.control, statement.forms, self.sites
        given = self.layout, self.parts, self._memory_budget
        self.modals = [ModalForms(each, *given) for each in statement.modals]
        self.pencils: list[Pencil] = []
        self._modal_digest = b""
        self.distributed()

    def runtime(self, time_limit: float | None = None) -> Runtime:
        """The ranks and the memory of this problem, with a clock that starts now."""
        return Runtime(self.team, Clock(time_limit), self._memory_budget)

    def former_features(self) -> Features | None:
        """The smallest feature as version 0.3.0 had it, if it has one width. Collective."""
        admissible, width = self.admissible, self.statement.smallest_feature(is_discrete=True)
        if not (admissible.features and isinstance(width, float)):
            return None
        given = width, admissible.lower < admissible.upper, admissible.features.compared
        return features_of(self.partition, *given, self._memory_budget, sees_grids=False)

    def model_within(self, clock: Clock) -> Model:
        """`refresh`, and then let a clock begin to count the work on this problem."""
        self.refresh()
        clock.begin(self.solve_cost)
        return self.model

    def refresh(self) -> Model:
        """Assemble if that has not been done or any data has changed, and return the model."""
        conditions = self._conditions()
        lower, upper, limits = conditions.lower, conditions.upper, conditions.limits
        if _has_two_values(lower, upper, conditions.levels) not in self._suits:
            try:
                self._rewrite()
            except UnsupportedTermError as error:
                raise ValueError(f"In these forms w must keep to two values. {error}") from None
        elif self.team.any(conditions.digest != self._digest):
            self._digest = b""
            if self._secants:
                labels = self.parts.labels
                self._secants.move_to(*(self.sites.shown(b[labels]) for b in (lower, upper)))
            self.layout.scalars.refresh()
            forms = self._assembler.assemble()
            soundness.check_assembled(forms)
            soundness.check_infinite_entries(self._forms.quantities, self._assembler.plain, limits)
            rows = forms.constraint_rows, forms.constraint_offsets, forms.constraint_entries
            given = self.layout, self.parts, self.partition, rows, self._memory_budget
            stated = Discrete.about_zero(
                forms, self.parts, conditions.admissible(*given), conditions.alpha
            )
            self.discrete, self.model, self.reference, self.solve_cost = expand(
                replace(stated, limits=limits), self._assembler, self._stated, self.runtime()
            )
            self.judge, self._digest = self._new_judge(), conditions.digest
        self.admissible = self.discrete.admissible
        self._refresh_pencils(conditions)
        return self.model

    def outline(self) -> Outline:
        """The problem with its present data, for methods that need no model.

        Raises:
            NeedsModelError: If it has something that those cannot take.
        """
        conditions, last = self._conditions(), self._outline
        if last is None or self.team.any(conditions.digest != last.conditions.digest):
            given = self.layout, self.parts, self.partition, conditions, self._memory_budget
            self._outline = last = outline_of(*given)
        self.admissible = last.admissible
        self._refresh_pencils(conditions)
        return last

    def without_mesh(self) -> tuple[Layout, Conditions, Floats]:
        """The present statement, and each site's own bounds, which no partition has narrowed."""
        conditions, labels = self._conditions(), self.parts.labels
        bounds = np.array(
            bounds_and_levels(self.statement, Parts(self.sites, np.arange(self.sites.size)), None)[
                :2
            ]
        )
        is_outside = (labels == labels.max()) & self._has_outside
        bounds[:, is_outside] = [[conditions.lower[-1]], [conditions.upper[-1]]]
        return self.layout, conditions, bounds

    def distributed(self) -> Outline | None:
        """The outline if calls should begin on that. If not, the model is brought up to date."""
        policy, fits = settings(), self._memory_for_model <= self._memory_budget
        is_large = self.dofs.size >= policy.distributed_from[self.mesh.topology.dim == 3]
        if is_large and (not fits or gains_from_outline(self.statement, self.parts.size)):
            try:
                return self.outline()
            except NeedsModelError as error:
                task = f"A problem with {error} needs its whole matrices. Assembling them"
                memory.require(self._memory_for_model, self._memory_budget, task)
        if self._suits:
            self.refresh()
        else:
            self._rewrite()
        return None

    @property
    def has_secants(self) -> bool:
        """Whether the model agrees with the forms only at the control's two values."""
        return self._secants is not None

    @property
    def units(self) -> tuple[Floats, Floats]:
        """The model's unit of each free degree of freedom, and of its equation."""
        frame, ones, dofs = self.model.frame, np.ones(self.model.num_states), self.model.probes
        return (frame.unit * ones)[dofs], (frame.equation_unit * ones)[dofs]

    def control_values(self, name: str, control: object) -> Floats:
        """A control as the user may give it, as one value for each part, by averaging."""
        return self.completed(self.parts.cell_means(self.sites.read(name, control)))

    def completed(self, control: Floats) -> Floats:
        """A control with any hidden components set from the others."""
        return completed(self.sites, control, self.admissible)

    def point(self, control: Floats, state: Floats) -> Point:
        """The user's values of the controls and of the free dofs, on all dofs and all sites."""
        return self.discrete.all_dofs(state), control[self.parts.labels]

    def breach(self, design: Design) -> Breach | None:
        """A limit that a design of the model breaks, by the user's own expressions."""
        if not self.statement.limits:
            return None
        return self.judge.breach(self.point(*self.as_stated(design)[1:]))

    def as_stated(self, design: Design) -> tuple[float, Floats, Floats]:
        """The objective that the user's own forms give a design, then its control and its state."""
        if design.is_stated:
            return design.value, design.control, design.state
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

    def _refresh_pencils(self, conditions: Conditions) -> None:
        digest = hashlib.blake2b(conditions.digest)
        for forms in self.modals:
            limit = getattr(forms.modal.limit, "value", forms.modal.limit)
            for data in (
                *forms.statement.data(),
                np.array(limit),
            ):
                digest.update(data.tobytes())
        if self.modals and self.team.any(digest.digest() != self._modal_digest):
            if isinstance(self.sites, SitesWithPairs):
                raise ValueError("With an Eigenvalue, no form may multiply two components of w.")
            self.pencils = [forms.pencil(self.admissible) for forms in self.modals]
            self._modal_digest = digest.digest()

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

    def _conditions(self) -> Conditions:
        self.domain.check_unmoved()
        if self.team.any(self.statement.has_imaginary_numbers()) != self.layout.scalars.is_complex:
            self._lay_out(self.statement, self.sites)
            if self._suits:
                self._compile(self._forms)
        return Conditions.read(self.layout, self._values(), self.rules.precedences)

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
        memory.require(self._memory_for_model, self._memory_budget, "Assembling this problem")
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

    def _values(self) -> Values:
        return bounds_and_levels(
            self.statement, self.parts, self.partition if self._has_outside else None
        )


def _has_two_values(lower: Floats, upper: Floats, levels: Levels | None) -> bool:
    return levels is not None and bool(np.all(levels.distance(lower, upper) <= 1))
