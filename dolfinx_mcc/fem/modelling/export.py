"""Build the algebraic model of each kind of relaxation from the assembled forms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.fem.assembling.assembler import Assembled
from dolfinx_mcc.fem.assembling.quantities import Expanded
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Mask, Model, Quadratic, Sparse
from dolfinx_mcc.model.arrays import absolute, filtered, from_entries, scale_rows, selection
from dolfinx_mcc.model.cubic import Cubic


@dataclass(frozen=True, eq=False)
class Discrete:
    """A problem at one moment: its matrices and its conditions on the control.

    Attributes:
        forms: The assembled forms.
        parts: The control's cells.
        admissible: The conditions on the control, on those cells.
        alpha: The weight of the total variation.
        objective: `J` on all degrees of freedom and sites.
        origin: The values of the free degrees of freedom from which models count their states.
        control_origin: The value from which the working model counts its controls.
        at_base: The forms with the residual's `w` counted from `base`, if that is not zero.
        quantities: All but the linear constraints, on all sites and dofs less their `anchor`.
        limits: The lower limit of each constraint, and in a second row the upper one.
    """

    forms: Assembled
    parts: Parts
    admissible: AdmissibleSet
    alpha: float
    objective: Quadratic
    origin: Floats
    control_origin: float = 0.0
    at_base: Assembled | None = None
    quantities: Sequence[Expanded] = ()
    limits: Floats = field(default_factory=lambda: np.zeros((2, 0)))

    @classmethod
    def about_zero(
        cls, forms: Assembled, parts: Parts, admissible: AdmissibleSet, alpha: float
    ) -> Self:
        """The problem in the user's own values, with no offset taken out."""
        objective = Quadratic.about_zero(forms.hessian, forms.linear, forms.constant)
        origin = np.zeros(np.count_nonzero(np.isnan(forms.prescribed)))
        return cls(forms, parts, admissible, alpha, objective, origin)

    def as_stated(self) -> Self:
        """The problem in the user's own values, without any origin."""
        return self.about_zero(self.forms, self.parts, self.admissible, self.alpha)

    @property
    def free(self) -> Ints:
        """The degrees of freedom without a Dirichlet value."""
        return np.flatnonzero(np.isnan(self.forms.prescribed))

    @property
    def fields(self) -> Ints:
        """For each of those, a number that it shares with the same component of the same state."""
        return self.forms.fields[self.free]

    @property
    def base(self) -> Floats:
        """The value of each fixed control, and the origin for the others."""
        lower, upper = self.admissible.lower, self.admissible.upper
        return np.where(lower == upper, lower, self.control_origin)

    @property
    def anchor(self) -> tuple[Floats, Floats]:
        """The origin on all degrees of freedom, and the base on all sites."""
        return self.all_dofs(self.origin), self.base[self.parts.labels]

    @property
    def lifting(self) -> Floats:
        """The Dirichlet values, and zero elsewhere."""
        return np.nan_to_num(self.forms.prescribed)

    def all_dofs(self, state: Floats, *, lifted: bool = True) -> Floats:
        """Values of the free degrees of freedom, completed by the Dirichlet values or by zero."""
        values, free = self.lifting * lifted, self.free
        values[free] = state[: len(free)]
        return values

    def restricted(self, objective: Quadratic) -> Quadratic:
        """An objective on all dofs and cells, as a function of the free dofs and the parts."""
        spread = self.parts.indicator()
        extend = sp.block_diag([selection(self.free, len(self.lifting)).T, spread], format="csr")
        return objective.composed(extend, np.append(self.lifting, np.zeros(spread.shape[0])))


def exact_model(problem: Discrete) -> Model:
    """One product for each control cell and each free degree of freedom that it multiplies."""
    return _with_products(problem, np.ones(problem.parts.size, dtype=bool)).shifted(problem.origin)


def working_model(problem: Discrete) -> Model:
    """The exact model about the control's origin, in which fixed controls have no terms."""
    admissible, origin = problem.admissible, problem.control_origin
    model = _about_base(problem, admissible.lower < admissible.upper, origin)
    if not origin:
        return model
    frame = replace(model.frame, control_origin=origin, admissible=admissible)
    return replace(model, admissible=admissible.counted_from(origin), frame=frame)


def model_for_derivatives(problem: Discrete) -> Model:
    """The exact model in `w − base`, with the terms of all controls. It is only to evaluate."""
    return _about_base(problem, np.ones(problem.parts.size, dtype=bool), problem.base)


def cubic_term(problem: Discrete, *, with_fixed: bool = False) -> Cubic | None:
    """Any cubic term of `J`, in the states less their origin and the controls less their base."""
    if problem.forms.cubic is None:
        return None
    coupling, dofs, sites = problem.forms.cubic
    forms = replace(problem.forms, cell_coupling=coupling, slot_dofs=dofs, slot_sites=sites)
    has_terms = with_fixed | (problem.admissible.lower < problem.admissible.upper)
    terms = _with_products(replace(problem, forms=forms), has_terms)
    return Cubic(terms.coupling, terms.product_state, terms.product_control)


def _about_base(problem: Discrete, has_terms: Mask, origin: Floats | float) -> Model:
    model = _with_products(replace(problem, forms=problem.at_base or problem.forms), has_terms)
    anchor = model.objective.anchor.copy()
    anchor[model.num_states :] -= origin
    return replace(model, objective=replace(model.objective, anchor=anchor)).shifted(problem.origin)


def _with_products(problem: Discrete, has_terms: Mask) -> Model:
    forms, free, parts = problem.forms, problem.free, problem.parts
    control = parts.labels[forms.slot_sites]
    state_of_dof = np.full(len(forms.source), -1)
    state_of_dof[free] = np.arange(len(free))
    state = state_of_dof[forms.slot_dofs]

    coupling, is_free = forms.cell_coupling, state_of_dof >= 0
    used = np.flatnonzero((state >= 0) & has_terms[control] & (is_free @ absolute(coupling) > 0))
    keys, product = np.unique(control[used] * len(free) + state[used], return_inverse=True)
    product_control, product_state = np.divmod(keys, len(free))
    merge = from_entries((len(state), len(keys)), (used, product, 1.0))
    # A Dirichlet value times the control is linear.
    fixed = scale_rows(selection(control, parts.size), problem.lifting[forms.slot_dofs])
    model = _model_without_products(problem)
    linear = sp.csr_array(model.control_coupling + (coupling @ fixed)[free])
    return replace(
        model,
        coupling=(coupling @ merge)[free],
        control_coupling=filtered(linear, has_terms[linear.indices]),
        product_state=product_state,
        product_control=product_control,
    )


def pointwise_model(problem: Discrete, cell_means: Sparse) -> Model:
    """(McC): the mean of the state on each mesh cell, times its control. Nodes are bounded."""
    labels = problem.parts.labels
    cells = np.argsort(labels, kind="stable")
    model = _with_means(problem, cell_means, np.arange(len(labels)), cells, labels[cells])
    return replace(model, probes=np.arange(model.num_dofs)).shifted(problem.origin)


def coarse_model(problem: Discrete, parts: Parts, means: Sparse) -> Model:
    """(McC_hh): the control lives on the partition, and multiplies the means of the state."""
    fine, to_coarse = problem.admissible, control_means(problem, parts)
    admissible = replace(
        fine,
        lower=_exact_if_uniform(to_coarse, fine.lower),
        upper=_exact_if_uniform(to_coarse, fine.upper),
        integer=False,
        usual=None,
        variation=parts.variation(),
        rows=problem.forms.constraint_rows @ parts.indicator(),
    )
    each = np.arange(parts.size)
    coarse = replace(problem, parts=parts, admissible=admissible)
    return _with_means(coarse, means, parts.labels, each, each).shifted(problem.origin)


def averaged_model(problem: Discrete, parts: Parts, means: Sparse) -> Model:
    """(McC_h): the means of the control are further controls, tied to it by constraints."""
    fine, to_coarse = problem.admissible, control_means(problem, parts)
    num_parts, num_fine = to_coarse.shape
    each, zero = np.arange(num_parts), np.zeros(num_parts)
    model = _with_means(problem, means, parts.labels, each, num_fine + each)
    admissible = replace(
        fine,
        lower=np.concatenate([fine.lower, _exact_if_uniform(to_coarse, fine.lower)]),
        upper=np.concatenate([fine.upper, _exact_if_uniform(to_coarse, fine.upper)]),
        integer=False,
        usual=None,
        rows=sp.block_array(
            [[fine.rows, None], [to_coarse, -sp.eye_array(num_parts)]], format="csr"
        ),
        row_lower=np.concatenate([fine.row_lower, zero]),
        row_upper=np.concatenate([fine.row_upper, zero]),
        row_rounding=np.append(fine.row_rounding, zero),
        row_names=None,
    )
    size = model.num_states + num_fine
    nested = np.all(np.diff(to_coarse.tocsc().indptr) == 1)
    return replace(
        model,
        control_coupling=model.control_coupling
        @ sp.eye_array(num_fine, num_fine + num_parts, format="csr"),
        objective=model.objective.composed(sp.eye_array(size, size + num_parts), np.zeros(size)),
        admissible=admissible,
        volumes=np.concatenate([model.volumes, parts.volumes]),
        controls_are_independent=bool(fine.is_box and nested and not model.control_coupling.nnz),
    ).shifted(problem.origin)


def _model_without_products(problem: Discrete) -> Model:
    """Eliminate the Dirichlet values, and merge the mesh cells of each control cell."""
    forms, free, spread = problem.forms, problem.free, problem.parts.indicator()
    no_products = np.empty(0, dtype=np.int64)
    return Model(
        operator=forms.operator[free][:, free],
        coupling=sp.csr_array((len(free), 0)),
        control_coupling=forms.control_coupling[free] @ spread,
        source=(forms.source - forms.operator @ problem.lifting)[free],
        product_state=no_products,
        product_control=no_products,
        objective=problem.restricted(problem.objective),
        alpha=problem.alpha,
        admissible=problem.admissible,
        volumes=problem.parts.volumes,
        num_dofs=len(free),
        probes=np.arange(len(free)),
        controls_are_independent=problem.admissible.is_box,
        multiplies_derivatives=forms.multiplies_derivatives,
        is_3d=forms.is_3d,
    )


def _with_means(
    problem: Discrete, means: Sparse, mean_of_cell: Ints, product_mean: Ints, product_control: Ints
) -> Model:
    """Append means to the states, and let a mean stand in for the state in the product."""
    model, free = _model_without_products(problem), problem.free
    num_dofs, num_means = len(free), means.shape[0]
    num_states = num_dofs + num_means
    # Lagrange basis functions add up to one, so a cell's columns add up to that of a constant.
    merge = selection(mean_of_cell[problem.forms.slot_sites], num_means)
    coupling = (problem.forms.cell_coupling[free] @ merge)[:, product_mean]
    used = np.flatnonzero(abs(coupling).sum(axis=0) > 0)
    pad = sp.eye_array(num_states, num_dofs, format="csr")
    drop_means = sp.block_diag([pad.T, sp.eye_array(model.num_controls)], format="csr")
    return replace(
        model,
        operator=sp.block_array(
            [[model.operator, None], [-means[:, free], sp.eye_array(num_means)]], format="csr"
        ),
        coupling=pad @ coupling[:, used],
        control_coupling=pad @ model.control_coupling,
        source=np.concatenate([model.source, means @ problem.lifting]),
        product_state=num_dofs + product_mean[used],
        product_control=product_control[used],
        objective=model.objective.composed(drop_means, np.zeros(drop_means.shape[0])),
        probes=np.arange(num_dofs, num_states),
    )


def control_means(problem: Discrete, parts: Parts) -> Sparse:
    """`P_h` on the problem's controls."""
    volumes = sp.diags_array(parts.cells.volumes)
    return sp.csr_array(parts.averaging() @ volumes @ problem.parts.indicator())


def _exact_if_uniform(averaging: Sparse, values: Floats) -> Floats:
    """Averages that are free of rounding where the values are all equal."""
    first = values[averaging.indices[averaging.indptr[:-1]]]
    deviation = values[averaging.indices] - np.repeat(first, np.diff(averaging.indptr))
    return first + np.add.reduceat(averaging.data * deviation, averaging.indptr[:-1])
