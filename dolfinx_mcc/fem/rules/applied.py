"""A problem's rules on its mesh."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.fem.rules.base import Directed, Domain, Rule, Symmetry
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.arrays import from_entries, selection
from dolfinx_mcc.model.precedence import Precedence


class Applied:
    """Construction is collective.

    Args:
        rules: The user's.
        partition: The user's, with any cells outside a region in its last part.
        has_outside: Whether there are such cells.

    Attributes:
        partition: The parts that are left once the symmetries have tied them.
        precedences: The other rules, on those parts.
    """

    def __init__(self, rules: Sequence[Rule], partition: Parts, *, has_outside: bool) -> None:
        self.partition, labels, cells = partition, partition.labels, partition.cells
        self.precedences: list[Precedence] = []
        self._ties: list[tuple[Symmetry, Ints, Ints]] = []
        if not rules:
            return
        assert isinstance(cells, Cells)
        domain = Domain(cells, labels < partition.size - has_outside)
        for rule in rules:
            if isinstance(rule, Symmetry):
                self._ties.append((rule, domain.numbers, domain.numbers[rule.ties(domain)]))
        if self._ties:
            pairs = ((labels[first], labels[second], 1.0) for _, first, second in self._ties)
            # Components are numbered by their first parts, so the outside stays the last.
            tied = connected_components(from_entries((partition.size,) * 2, *pairs), directed=False)
            self.partition = Parts(cells, tied[1][labels])
        self.precedences = [self._of(rule, domain) for rule in rules if isinstance(rule, Directed)]

    def broken(self, on_sites: Floats, noise: Floats | float = 0.0) -> Symmetry | None:
        """A symmetry that a control lacks by more than some noise."""
        for rule, first, second in self._ties:
            rows = np.reshape(
                np.broadcast_arrays(on_sites, noise), (2, self.partition.cells.size, -1)
            )
            if np.any(np.abs(rows[0, first] - rows[0, second]) > rows[1, first]):
                return rule
        return None

    def _of(self, rule: Directed, domain: Domain) -> Precedence:
        direction, cells = domain.direction(rule, "direction", rule.direction), domain.cells
        if cells.mesh.topology.dim < domain.dim:
            raise ValueError(f"{rule!r} needs cells that fill their space, and not a surface.")
        if np.abs(domain.shifts @ direction).max() > domain.tolerance:
            raise ValueError(
                f"{rule!r} needs a direction along which the cell does not repeat. For a design "
                "that is the same along a period, use Extrusion."
            )
        is_needy, supporters = rule.supporters(domain, direction)
        own, places = selection(domain.numbers, cells.size), cells.points[:, : domain.dim]
        given = domain.numbers[is_needy], (own.T @ supporters @ own).tocsr(), places
        return rule.precedence.of(repr(rule), self.partition.labels, *given)
