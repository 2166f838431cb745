"""What a relaxation or a heuristic may know about the search that it serves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from dolfinx_mcc.bounds.compliance.responses import compliance_below, compliance_of
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.evidence import Evidence
from dolfinx_mcc.bounds.least_value import LeastValue
from dolfinx_mcc.equation.condensation import Condensation
from dolfinx_mcc.model import Model
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.search.target import Target, relative_gap
from dolfinx_mcc.search.tree import Tree
from dolfinx_mcc.settings import settings


@dataclass(eq=False)
class Context:
    """The state of a search, to read.

    Attributes:
        solvers: The QP solvers, in the order in which to try them.
        improve: Spends some work on a better design. Collective.
        clock: The clock of the whole search.
        seed: For all random choices.
        bound_work: The work of this rank's relaxations so far.
        may_condense: Whether there is time for that. All ranks must have the same model.
        evidence: Collects what a certificate needs, if one is wanted.
        rank: This process's, among those that search side by side.
    """

    incumbent: Incumbent
    tree: Tree
    target: Target
    solvers: list[str]
    improve: Callable[[], None]
    clock: Clock
    seed: int = 0
    may_condense: bool = True
    evidence: Evidence | None = None
    rank: int = 0
    bound_work: float = 0.0

    @property
    def model(self) -> Model:
        """The problem."""
        return self.incumbent.model

    @cached_property
    def least_value(self) -> LeastValue:
        """The bound that needs no state."""
        return LeastValue(self.model, self.clock)

    @cached_property
    def compliance(self) -> Compliance | None:
        """The problem's structure, if its objective is the work of the load."""
        return compliance_of(self.model) if self._has_time else None

    @cached_property
    def sheet(self) -> Compliance | None:
        """The problem as a compliance, or else a relaxation that is one."""
        return self.compliance or (compliance_below(self.model) if self._has_time else None)

    @cached_property
    def _has_time(self) -> bool:
        solves = settings().solves_to_recognise_compliance
        return not self.model.has_huge_mesh or self.clock.allows_solves(solves, self.model)

    @cached_property
    def condensation(self) -> Condensation:
        """The problem without the states that no product touches."""
        return (Condensation.of if self.may_condense else Condensation.none)(self.model)

    @property
    def allowed(self) -> float:
        """The largest difference between the bounds that meets the target."""
        return self.target.allowed(self.incumbent.best)

    @property
    def cutoff(self) -> float:
        """The value from which on controls are discarded."""
        return self.target.cutoff(self.incumbent.best)

    @property
    def relative_gap(self) -> float:
        """The gap as a fraction of the upper bound."""
        return relative_gap(self.tree.lower, self.incumbent.value)

    @property
    def gap(self) -> float:
        """The difference between the bounds."""
        return self.incumbent.value - self.tree.lower
