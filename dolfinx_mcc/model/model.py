"""A bilinear control problem as matrices.

    minimise    j(x, w) + α·TV(w)
    subject to  A x + B z + C w = f,    z_k = x_i(k) · w_c(k),    w admissible.

The states `x` are the free degrees of freedom, followed by any local means of them that enter a
product. Each mean has its own row of `A`, so that a product always joins one state to one control.
A `Frame` says how states and controls stand for the user's. `Responses` may add worst cases to the
objective, and limit the state.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.model.admissible import AdmissibleSet, Variation
from dolfinx_mcc.model.arrays import (
    TINY,
    Floats,
    Ints,
    Sparse,
    absolute,
    beside,
    largest,
    scale_both,
    scale_rows,
    selection,
    sum_by,
    with_entries,
)
from dolfinx_mcc.model.box import Box
from dolfinx_mcc.model.frame import Frame
from dolfinx_mcc.model.quadratic import Quadratic
from dolfinx_mcc.model.responses import Responses
from dolfinx_mcc.model.rounding import PAIRWISE_SUM, rounding_factor, rounding_matrix
from dolfinx_mcc.settings import settings


@dataclass(frozen=True, eq=False)
class Model:
    """The problem in this module's docstring.

    Attributes:
        operator: `A`.
        coupling: `B`, with a column for each product.
        control_coupling: `C`.
        source: `f`.
        product_state: `i(k)`.
        product_control: `c(k)`, in ascending order.
        objective: `j`.
        alpha: `α`.
        admissible: The conditions on `w`.
        volumes: The measure of each control's cell.
        num_dofs: How many of the states are degrees of freedom, not means.
        probes: The states whose bounds define the relaxation, and get tightened.
        controls_are_independent: False if constraints tie together the controls of the state
            equation, so that a choice made cell by cell may not be admissible.
        is_3d: Whether the matrices fill in like those of a 3D mesh. A hint for the solvers.
        multiplies_derivatives: Whether the products act on derivatives. A hint for the bounds.
        frame: The origins and the units.
        factor_entries: How many entries the operator's factors have. A hint for the memory.
        responses: They join a model in its final frame.
    """

    operator: Sparse
    coupling: Sparse
    control_coupling: Sparse
    source: Floats
    product_state: Ints
    product_control: Ints
    objective: Quadratic
    alpha: float
    admissible: AdmissibleSet
    volumes: Floats
    num_dofs: int
    probes: Ints
    controls_are_independent: bool
    is_3d: bool = False
    multiplies_derivatives: bool = False
    frame: Frame = field(default_factory=Frame)
    factor_entries: int = 0
    responses: Responses = field(default_factory=Responses.none)

    @property
    def num_states(self) -> int:
        """The length of `x`."""
        return len(self.source)

    @property
    def num_controls(self) -> int:
        """The length of `w`."""
        return len(self.volumes)

    @property
    def num_products(self) -> int:
        """The length of `z`."""
        return len(self.product_state)

    @cached_property
    def num_free(self) -> int:
        """How many controls are not fixed by their bounds."""
        return int(np.count_nonzero(self.admissible.lower < self.admissible.upper))

    @property
    def has_large_mesh(self) -> bool:
        """Whether a QP, or an adjoint solve for each state, takes more than a few seconds."""
        return self.num_states >= settings().large_mesh[self.is_3d]

    @property
    def has_huge_mesh(self) -> bool:
        """Whether the state equation's factors are worth spreading over the ranks."""
        return self.num_states >= settings().huge_mesh[self.is_3d]

    @property
    def has_few_controls(self) -> bool:
        """Whether branching may close any gap soon, however weak the relaxation."""
        return self.num_free <= settings().few_controls

    @property
    def has_only_parameters(self) -> bool:
        """Whether the controls are a few numbers, and no field in which neighbours stand in."""
        return self.num_free <= settings().parameters

    @property
    def probes_are_means(self) -> bool:
        """Whether the means are bounded, and not the degrees of freedom."""
        return bool(self.probes[0] >= self.num_dofs)

    @property
    def is_stateless(self) -> bool:
        """Whether the control has no effect on the state."""
        return not (self.num_products or self.control_coupling.nnz)

    @property
    def variation(self) -> Variation:
        """The total variation."""
        return self.admissible.variation

    @cached_property
    def state_selection(self) -> Sparse:
        """The matrix that picks the state of each product."""
        return selection(self.product_state, self.num_states)

    @cached_property
    def equation(self) -> Sparse:
        """`[A, C, B]`, which acts on `(x, w, z)`."""
        return sp.hstack([self.operator, self.control_coupling, self.coupling], format="csr")

    @cached_property
    def orientation(self) -> Floats:
        """The sign of each equation: that of its diagonal entry at the middle control."""
        return np.sign(self.linearised(self.admissible.centre[self.product_control]).diagonal())

    @cached_property
    def stiffening(self) -> Floats:
        """For each control, 1 if raising it adds to the diagonal of the operator, and else −1."""
        diagonal = self.coupling[self.product_state, np.arange(self.num_products)]
        return np.where(
            self.per_control(diagonal * self.orientation[self.product_state]) < 0, -1.0, 1.0
        )

    @cached_property
    def inputs(self) -> Sparse:
        """`[B, C]`, which acts on `(z, w)`."""
        return beside(self.coupling, self.control_coupling)

    @cached_property
    def magnitudes(self) -> tuple[Sparse, Sparse, Sparse]:
        """`|A|`, `|B|` and `|C|`."""
        return absolute(self.operator), absolute(self.coupling), absolute(self.control_coupling)

    @property
    def pattern(self) -> Sparse:
        """A nonnegative matrix with an entry wherever some control's operator has one."""
        of_operator, of_coupling, _ = self.magnitudes
        return of_operator + self.sloped(of_coupling, np.ones(self.num_products))

    @cached_property
    def systems(self) -> Ints:
        """A label for each state, which it shares with those that must be solved for with it."""
        return connected_components(self.pattern, connection="strong")[1]

    @cached_property
    def sums(self) -> Ints:
        """The states that are affine functions of the control alone, and that load no other."""
        pattern = self.pattern
        counts = np.diff(pattern.indptr) + np.bincount(pattern.indices, minlength=self.num_states)
        counts[self.product_state] = 0
        return np.flatnonzero((counts == 2) & (self.operator.diagonal() != 0))

    @property
    def num_systems(self) -> int:
        """How many of those there are, such as load cases or time steps."""
        return int(self.systems.max()) + 1

    @cached_property
    def arcs(self) -> tuple[tuple[Ints, Ints, Ints], Ints]:
        """The edges as arcs in both directions, sorted by the control that they leave.

        Returns:
            Where each control's arcs start, the control that each arc leads to, and its reverse
            arc. Then each arc's position in the list of all tail-to-head arcs and their reverses.
        """
        tail, head = self.variation.tail, self.variation.head
        origin = np.concatenate([tail, head])
        order = np.argsort(origin, kind="stable")
        starts = np.searchsorted(origin[order], np.arange(self.num_controls + 1))
        reverse = np.roll(np.argsort(order), len(tail))[order]
        return (starts, np.concatenate([head, tail])[order], reverse), order

    @cached_property
    def longest_sum(self) -> int:
        """The most products, edges and constraints that meet at one state or control."""
        at_control = np.concatenate(
            [self.product_control, self.variation.head, self.variation.tail]
        )
        indices = self.product_state, at_control, self.admissible.rows.indices
        *counts, rows = (np.bincount(index).max(initial=0) for index in indices)
        return int(max(counts) + rows)

    @cached_property
    def state_hessian(self) -> Sparse:
        """`M`, the block of the objective's Hessian for the states."""
        return self.objective.hessian[: self.num_states, : self.num_states]

    @property
    def is_convex(self) -> bool:
        """Whether the objective is, with its worst cases."""
        responses = self.responses
        return self.objective.is_convex and bool(responses.is_convex[: responses.starts[-1]].all())

    @cached_property
    def is_coercive(self) -> bool:
        """Whether the objective is convex, and curves in every state that a control multiplies."""
        curvatures = self.state_hessian.diagonal()[self.product_state]
        return self.is_convex and bool(np.all(curvatures > 0))

    @cached_property
    def mixed_hessian(self) -> Sparse:
        """`N`, the block of the objective's Hessian that joins states to controls."""
        return self.objective.hessian[: self.num_states, self.num_states :]

    @cached_property
    def means(self) -> Sparse:
        """`P`, where the means are `P·dofs + source[num_dofs:]`."""
        return -self.operator[self.num_dofs :, : self.num_dofs]

    def without_state(self) -> "Model":
        """The problem of finding any admissible control: one state `x = 1`, and no objective."""
        size, none = 1 + self.num_controls, self.product_state[:0]
        return replace(
            self,
            operator=sp.eye_array(1, format="csr"),
            coupling=sp.csr_array((1, 0)),
            control_coupling=sp.csr_array((1, self.num_controls)),
            source=np.ones(1),
            product_state=none,
            product_control=none,
            objective=Quadratic.about_zero(sp.csr_array((size, size)), np.zeros(size), 0.0),
            alpha=0.0,
            num_dofs=1,
            probes=np.arange(1),
            frame=Frame(),
            factor_entries=0,
            responses=Responses.none(),
        )

    def without_responses(self) -> "Model":
        """The model without its responses. Unless it has worst cases, that is a relaxation."""
        return replace(self, responses=Responses.none()) if self.responses else self

    def with_cuts(self, box: Box, *points: Floats) -> "Model":
        """A relaxation on a box, in which the responses are replaced by tangents at some points."""
        below = self.responses.below(box, *points)
        return self if below is self.responses else replace(self, responses=below)

    def with_control_bounds(self, lower: Floats, upper: Floats) -> "Model":
        """The problem within other bounds."""
        return replace(self, admissible=replace(self.admissible, lower=lower, upper=upper))

    def shifted(self, dofs: Floats) -> "Model":
        """The problem with the states counted from these values of the dofs."""
        if not np.any(dofs):
            return self
        origin = np.concatenate([dofs, self.means @ dofs + self.source[self.num_dofs :]])
        by_control = scale_rows(
            selection(self.product_control, self.num_controls), origin[self.product_state]
        )
        linear = self.control_coupling + self.coupling @ by_control
        # What is left of the linear part of w·(u − origin) is rounding.
        noise = PAIRWISE_SUM * (abs(self.coupling) @ abs(by_control))
        anchor = self.objective.anchor - np.append(origin, np.zeros(self.num_controls))
        return replace(
            self,
            control_coupling=sp.csr_array(linear * (abs(linear) > noise)),
            source=(self.source - self.operator @ origin.astype(np.longdouble)).astype(float),
            objective=replace(self.objective, anchor=anchor),
            frame=self.frame.shifted(origin),
        )

    def scaled(self, unit: Floats | float, equation_unit: Floats | float) -> "Model":
        """The problem in these units of its states (powers of two) and of its equations."""
        if np.all(unit == 1) and np.all(equation_unit == 1):
            return self
        unit, equation_unit = np.broadcast_arrays(unit, equation_unit, self.source)[:2]
        of_rows, objective = 1 / equation_unit, self.objective
        of_point = np.append(unit, np.ones(self.num_controls))
        return replace(
            self,
            operator=scale_both(self.operator, of_rows, unit),
            coupling=scale_both(self.coupling, of_rows, unit[self.product_state]),
            control_coupling=scale_rows(self.control_coupling, of_rows),
            source=self.source * of_rows,
            objective=replace(
                objective,
                hessian=scale_both(objective.hessian, of_point, of_point),
                linear=objective.linear * of_point,
                anchor=objective.anchor / of_point,
                indefiniteness=objective.indefiniteness * of_point**2,
            ),
            frame=self.frame.scaled(unit, equation_unit),
        )

    def linearised(self, slopes: Floats) -> Sparse:
        """The matrix of the state equation when each product is `slope · state`."""
        return self.operator + self.sloped(self.coupling, slopes)

    def sloped(self, coupling: Sparse, slopes: Floats) -> Sparse:
        """A matrix on the products as one on the states, when each product is `slope · state`."""
        return coupling @ with_entries(self.state_selection, np.asarray(slopes, dtype=float))

    def adjoint_costs(self, adjoint: Floats) -> list[Floats]:
        """`Aᵀp`, `Cᵀp` and `Bᵀp`, for a vector or for the columns of a block."""
        return [transposed @ adjoint for transposed in self._transposes]

    def adjoint_rounding(self, states: Floats, controls: Floats, products: Floats) -> Floats:
        """Times `|p|`, this exceeds what the rounding of those costs adds to a point this large."""
        sizes = states, products, controls
        parts = zip(self.magnitudes, self._column_rounding, sizes, strict=True)
        return np.sum([matrix @ (factors * size) for matrix, factors, size in parts], axis=0)

    def products(self, state: Floats, control: Floats) -> Floats:
        """`z`."""
        return state[self.product_state] * control[self.product_control]

    def value(self, state: Floats, control: Floats) -> float:
        """`j + α·TV`, and any maxima."""
        point = np.concatenate([state, control])
        worst = self.responses.cost(self.responses(point)) if self.responses else 0.0
        return self.objective(point) + worst + self.alpha * self.variation(control)

    def cancellation(self, state: Floats, control: Floats) -> float:
        """The most by which the terms of an equation outweigh those left once `w` is put in."""
        of_operator, of_coupling, of_loads = self.magnitudes
        sizes, slopes = np.abs(state + self.frame.origin), control[self.product_control]
        terms = of_operator @ sizes + of_coupling @ self.products(sizes, np.abs(control))
        terms += np.abs(self.source) + of_loads @ np.abs(control)
        left = abs(self.linearised(slopes)) @ sizes
        left += np.abs(self.source - self.control_coupling @ control)
        return largest(terms / np.maximum(left, TINY * (terms + TINY)))

    def per_state(self, values: Floats) -> Floats:
        """Add up values on the products, by state."""
        return sum_by(self.product_state, values, self.num_states)

    def per_control(self, values: Floats) -> Floats:
        """Add up values on the products, by control."""
        return sum_by(self.product_control, values, self.num_controls)

    def box(self, state_lower: Floats, state_upper: Floats) -> Box:
        """The box of all admissible controls, with these state bounds."""
        return Box(state_lower, state_upper, self.admissible.lower, self.admissible.upper)

    def unbounded_box(self) -> Box:
        """The box of all admissible controls, with no bounds on the states."""
        return self.box(np.full(self.num_states, -np.inf), np.full(self.num_states, np.inf))

    def widest_interval(self, box: Box) -> float:
        """The widest interval of a probe, in the user's units."""
        return largest((self.frame.unit * box.state_width)[self.probes])

    def product_bounds(self, box: Box) -> tuple[Floats, Floats, Floats, Floats]:
        """For each product: its state's lower and upper bound, then its control's."""
        i, c = self.product_state, self.product_control
        return box.state_lower[i], box.state_upper[i], box.control_lower[c], box.control_upper[c]

    def with_bounded_means(self, box: Box) -> Box:
        """Bound each mean that is no probe by the bounds of its degrees of freedom."""
        if self.num_dofs == self.num_states or self.probes_are_means:
            return box
        dofs, means = slice(self.num_dofs), slice(self.num_dofs, None)
        lower, upper = box.state_lower[dofs], box.state_upper[dofs]
        centre = self.means @ (lower + upper) / 2 + self.source[means]
        radius = abs(self.means) @ (upper - lower) / 2
        radius += 2 * rounding_matrix(self.means) @ box.state_magnitude[dofs]
        radius += 2 * np.spacing(np.abs(centre))
        return box.with_states(means, centre - radius, centre + radius)

    @cached_property
    def _transposes(self) -> list[sp.csc_array]:
        return [matrix.T for matrix in (self.operator, self.control_coupling, self.coupling)]

    @cached_property
    def _column_rounding(self) -> list[Floats]:
        counts = (np.bincount(m.indices, minlength=m.shape[1]) for m in self.magnitudes)
        return [rounding_factor(count) for count in counts]
