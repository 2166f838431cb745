"""What the search asks of a relaxation."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from dolfinx_mcc.model import Box, Floats
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.branching import Split, split_by_fraction
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.stopping import Status
from dolfinx_mcc.search.tree import Node
from dolfinx_mcc.settings import settings


@dataclass(frozen=True, eq=False)
class NodeSolution:
    """What a relaxation found on a node.

    Attributes:
        bound: Proved for all admissible controls in the node's box. Infinite if there are none.
        control: The relaxation's own, which guides rounding and branching.
        samples: Further controls to round, one in each row, if it has any.
        is_enumerated: Whether all designs of the box will be evaluated, which needs no heuristic.
    """

    bound: float
    control: Floats
    samples: Floats | None = None
    is_enumerated: bool = field(default=False, kw_only=True)


class Obstacle(NamedTuple):
    """Why there is no relaxation, and the status of a search that ends for that."""

    reason: str
    status: Status


class Relaxator[E: NodeSolution]:
    """A way to bound the objective on a node. Only `name` and `relax` must be given.

    A box's states may be unbounded. Methods with a runtime are collective on its team, which is
    all ranks at the root and one rank below it.
    """

    name: ClassVar[str]
    # Why `start` has failed, if that would help a user.
    obstacle: Obstacle | None = None

    def __init__(self, context: Context) -> None:
        self.context, self.model = context, context.model

    def supports(self) -> bool:
        """Whether this is for the kind of problem that the search has."""
        return True

    def start(self, box: Box, runtime: Runtime) -> Box | None:
        """The root's box, with any bounds that are needed first. None if those fail."""
        return box

    def relax(self, node: Node, runtime: Runtime) -> E:
        """Bound the node, and return soon after the clock expires."""
        raise NotImplementedError

    def shrink(self, node: Node, solution: E, runtime: Runtime) -> Node:
        """The solution's node or a part of it, less what cannot be below the cutoff."""
        return node

    def is_worth_another_round(self, before: Node, after: Node, solution: E) -> bool:
        """Whether to relax the shrunk node again, rather than split it."""
        return False

    def is_hopeless(self) -> bool:
        """Whether to leave the root to the next relaxation, rather than branch."""
        return (
            not self.model.has_few_controls and self.context.relative_gap > settings().hopeless_gap
        )

    def split(self, node: Node, solution: E) -> Split | None:
        """Where to branch. None if no split can raise the bound."""
        return split_by_fraction(self.model, node.box, solution.control)


def has_fixed_much(before: Node, after: Node) -> bool:
    """Whether a node has shrunk so much that its relaxation is worth solving again."""
    widths = after.box.control_width.sum(), before.box.control_width.sum()
    return bool(widths[0] < settings().left_free * widths[1])
