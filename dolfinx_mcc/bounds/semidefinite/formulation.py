"""Which lifting a model gets, and the way from a solver's multipliers back to the whole model."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.semidefinite.bases import CellBases
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.products import ProductLifting
from dolfinx_mcc.bounds.semidefinite.proof import Proof
from dolfinx_mcc.bounds.semidefinite.shifts import ShiftSearch, proves_empty
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.bounds.semidefinite.stresses import Springs, StressLifting
from dolfinx_mcc.bounds.semidefinite.switches import extents, has_staircases, steps_per_control
from dolfinx_mcc.bounds.semidefinite.terms import BaseTerms, Terms
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.model import Box, Floats
from dolfinx_mcc.runtime import Clock, memory
from dolfinx_mcc.settings import settings


class Formulation:
    """Solvers work on the condensed model. All conditions are on what that keeps.

    Attributes:
        model: The one for the solvers.
        springs: The springs of a compliance with a discrete control, which is lifted by its
            stresses.
        on_proof: Is told of each box's bound on the whole model, with its proof and its shifts.
    """

    def __init__(self, condensation: Condensation, compliance: Compliance | None) -> None:
        whole = condensation.whole
        self.springs = Springs.of(compliance) if compliance and has_staircases(whole) else None
        is_useful = whole.num_products and not self.springs
        self.condensation = condensation if is_useful else Condensation.none(whole)
        self.model = self.springs.structure.model if self.springs else self.condensation.model
        self.on_proof: Callable[[Box, float, Proof, Floats], None] = lambda *_: None

    @cached_property
    def bases(self) -> CellBases:
        """The cells' bases, in which the products are lifted."""
        return CellBases(self.model)

    @property
    def needs_perturbation(self) -> bool:
        """Whether only the conditions keep the relaxation's states bounded."""
        return not self.springs and self.bases.needs_perturbation

    @property
    def may_have_pairs(self) -> bool:
        """Whether the lifting can be strengthened by the products of neighbouring switches."""
        policy, springs = settings(), self.springs
        if not (springs and policy.uses("pairs")):
            return False
        return springs.roots.shape[0] <= policy.paired_stresses and len(springs.neighbours[0]) > 0

    @property
    def needed_memory(self) -> float:
        """In bytes."""
        model = self.model if self.springs else self.condensation.whole
        per_step = self.springs.roots.shape[0] if self.springs else 2 * model.num_products
        per_step *= 3 if self.may_have_pairs else 1
        rows = model.num_states + steps_per_control(model) * (model.num_controls + per_step)
        return memory.for_lifting(rows, model.is_3d)

    def lifting(self, box: Box, start: Start) -> Lifting:
        """The lifting of a box, in the scales of a start."""
        if self.springs:
            return StressLifting(self.springs, box, start.scale, start.weights, start.has_pairs)
        return ProductLifting(self.model, box, self.bases, start.reference, start.unit)

    def for_proof(self, terms: Terms, box: Box) -> Terms:
        """A solver's conditions in their order, but on the whole model."""
        condensation, lifting = self.condensation, terms.lifting
        if condensation.is_whole:
            return terms
        reference = condensation.extended(lifting.reference, box.control_centre)
        whole = ProductLifting(condensation.whole, box, self.bases, reference, float(lifting.unit))
        return Terms(BaseTerms(whole, terms.scale), terms.triangles)

    def proved(
        self,
        search: ShiftSearch,
        found: tuple[float, Floats | None],
        box: Box,
        clock: Clock,
        known: float = -np.inf,
    ) -> tuple[float, Floats | None, Proof]:
        """The bound and the shifts that a search has found, as they hold for the whole model.

        That takes a dear proof of its own, which is left out unless it would pass a known bound.
        """
        bound, shifts = found
        if self.condensation.is_whole:
            if shifts is not None:
                self.on_proof(box, bound, search.proof, shifts)
            return bound, shifts, search.proof
        if shifts is None or not bound > known:
            return -np.inf, shifts, search.proof
        whole = search.with_terms(self.for_proof(search.terms, box))
        value = bound / whole.terms.scale
        bound, shifts = whole.confirmed(shifts, value, whole.far_below(value, 0 * shifts), clock)
        self.on_proof(box, bound, whole.proof, shifts)
        return bound, shifts, whole.proof

    def is_empty(
        self, terms: Terms, multipliers: Floats, size: float, box: Box, clock: Clock
    ) -> bool:
        """Whether a solver's multipliers prove that no control of a box meets the limits."""
        return proves_empty(self.for_proof(terms, box), multipliers, size, clock)

    def size_of_factors(self, box: Box, state: Floats) -> float:
        """The root mean square of `y` for a switch, or of the state if there are no products."""
        model, is_free = self.model, box.control_width > 0
        if not model.num_products:
            return float(np.linalg.norm(state) / np.sqrt(np.count_nonzero(is_free)))
        factors = self.bases.forward @ state[model.product_state]
        return float(np.sqrt(np.mean((model.per_control(factors**2) / extents(model))[is_free])))
