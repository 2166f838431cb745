"""All that a search has proved. Every rank holds the same tree."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dolfinx_mcc.model import Box
from dolfinx_mcc.search.log import Progress


@dataclass(frozen=True, eq=False)
class Node:
    """A box, and a proved bound on the objective of the admissible controls in it.

    Attributes:
        start: Whatever a relaxation can go on from. It is not needed, and not stored in files.
        is_handed_back: Whether the leading relaxation has left this node to the one before it.
    """

    bound: float
    box: Box
    depth: int = 0
    start: object = None
    is_handed_back: bool = False

    def __lt__(self, other: "Node") -> bool:
        return (self.bound, -self.depth) < (other.bound, -other.depth)


@dataclass(eq=False)
class Tree:
    """The open nodes, and a bound on the rest.

    Attributes:
        open: The nodes that remain, as a heap.
        pruned_bound: A lower bound over all that lies in no open node.
        lower: The best lower bound so far.
        enclosure: If any is known, a box with the state of every control as good as the incumbent.
        nodes: How many were processed.
        history: The bounds over time.
        method: The name of the relaxation that works on the open nodes.
    """

    open: list[Node] = field(default_factory=list)
    pruned_bound: float = -np.inf
    lower: float = -np.inf
    enclosure: Box | None = None
    nodes: int = 0
    history: list[Progress] = field(default_factory=list)
    method: str = ""

    @classmethod
    def after(cls, history: list[Progress]) -> Self:
        """A new tree for a search that goes on from another, which has left none."""
        lower = history[-1].lower_bound if history else -np.inf
        return cls(lower=lower, nodes=int(bool(history)), history=history.copy())

    @property
    def is_at_root(self) -> bool:
        """Whether nothing has been split yet."""
        return len(self.open) == 1 and self.open[0].depth == 0

    def update_lower(self, upper: float) -> None:
        """Raise the lower bound to what the nodes and the pruned bound prove."""
        while self.open and self.open[0].bound == np.inf:
            self.open.pop()
        least_open = self.open[0].bound if self.open else np.inf
        self.lower = min(max(self.lower, min(self.pruned_bound, least_open)), upper)
