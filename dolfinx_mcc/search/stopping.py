"""Whether a search is over, and why."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.log import SearchLog

type Status = Literal[
    "optimal",
    "infeasible",
    "time_limit",
    "node_limit",
    "memory_limit",
    "precision_limit",
    "no_bound",
    "interrupted",
]


class Termination:
    """Holds the limits, and keeps the log.

    Args:
        context: The search.
        runtime: Its ranks, time and memory.
        node_limit: The most nodes that may be processed from now on.
        on_sync: Is called whenever all ranks hold the same valid tree.
    """

    def __init__(
        self, context: Context, runtime: Runtime, node_limit: float, on_sync: Callable[[], None]
    ) -> None:
        self._context, self._runtime, self._on_sync = context, runtime, on_sync
        self._last_node = context.tree.nodes + node_limit
        self.log = SearchLog(context.tree.history, runtime)

    @property
    def nodes_left(self) -> float:
        """How many more nodes may be processed."""
        return self._last_node - self._context.tree.nodes

    def report(self) -> None:
        """Log the present bounds, and let others see them. Collective."""
        tree, incumbent = self._context.tree, self._context.incumbent
        method = incumbent.best.method if incumbent.best else ""
        bound = min(tree.lower, incumbent.value), tree.method
        self.log.record(tree.nodes, len(tree.open), bound, (incumbent.value, method))
        self._on_sync()

    def check(self, *, counts_nodes: bool = True) -> Status | None:
        """Update the bounds, and return a status if the search is over. Collective."""
        context, runtime = self._context, self._runtime
        tree, model = context.tree, context.model
        tree.update_lower(context.incumbent.value)
        self.report()

        reason = runtime.stop_reason()
        node_size = 16 * (model.num_states + model.num_controls)
        endings: dict[Status, bool] = {
            "infeasible": tree.lower == np.inf,
            "optimal": context.gap <= context.allowed,
            "interrupted": reason == "interrupted",
            "time_limit": reason == "time_limit",
            "precision_limit": not tree.open,
            "node_limit": counts_nodes and self.nodes_left <= 0,
            "memory_limit": len(tree.open) * node_size > runtime.memory_budget / 2,
        }
        return runtime.team.agree(
            next((status for status, is_so in endings.items() if is_so), None)
        )
