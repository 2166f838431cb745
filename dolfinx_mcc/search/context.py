"""What a relaxation may know about the search that it serves."""

from collections.abc import Callable
from dataclasses import dataclass

from dolfinx_mcc.model import Model
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.search.tree import Tree


@dataclass(frozen=True, eq=False)
class Context:
    """The state of a search, to read.

    Attributes:
        solvers: The QP solvers, in the order in which to try them.
        improve: Spends some time on a better design. Collective.
    """

    incumbent: Incumbent
    tree: Tree
    target: Target
    solvers: list[str]
    improve: Callable[[], None]

    @property
    def model(self) -> Model:
        """The problem."""
        return self.incumbent.model

    @property
    def allowed(self) -> float:
        """The largest difference between the bounds that meets the target."""
        return self.target.allowed(self.incumbent.best)

    @property
    def cutoff(self) -> float:
        """The value from which on controls are discarded."""
        return self.target.cutoff(self.incumbent.best)

    @property
    def gap(self) -> float:
        """The difference between the bounds."""
        return self.incumbent.value - self.tree.lower
