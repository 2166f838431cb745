"""The count of work that steers all solvers. It is the same on any machine, however busy.

Factorisations, solves, iterations and nodes are weighted by their sizes, so that one unit is about
a second on a core of an AMD EPYC. `benchmarks/tariff.py` fits the weights.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# For each kind of operation: the billionths of a unit for itself, and for each of its sizes.
TARIFF: dict[str, tuple[float, ...]] = {
    "LU factorisation": (2.1e6, 28, 0.12),  # Entries of the factors, and their square per row.
    "LU solve": (2.3e5, 1.5),  # Entries times columns.
    "block set-up": (3.5e6, 14),  # Entries.
    "block solve": (9e4, 0.05, 8),  # Entries times columns, and rows times columns.
    "adjoint block": (1e5, 0.5),  # Columns times entries of the matrices.
    "sweep": (2.1e4, 5.9),  # Products and states.
    "MUMPS factorisation": (9.9e5, 870, 4.4e3, 0.093),  # Rows, rows to order, and operations.
    "MUMPS solve": (5e4, 200, 10, 1.4),  # Rows, rows times columns, and entries times columns.
    "FERAL factorisation": (5e5, 2e3, 30, 0.1),  # Rows, entries, and their square per row.
    "PIQP": (1.9e6, 0, 29, 0.32),  # Entries, and iterations times these and their power 1.5.
    "Clarabel": (2.7e6, 410, 49, 0.68),  # Likewise.
    "barrier iteration": (1e6, 120),  # Entries of the constraints.
    "LP set-up": (3.9e6, 430),  # Likewise.
    "LP": (2.3e5, 10),  # Iterations times rows.
    "MILP check": (2.1e6, 160),  # Entries of the constraints.
    "certificate": (4.2e5, 100),  # Products, controls and states.
    "fixing": (1.3e5, 8.2e3),  # Controls.
    "flow iterations": (1e5, 7.5),  # Iterations times edges.
    "separation": (6.4e5, 3.3e4),  # Switches that are not all but constant.
    "low-rank set-up": (2.4e6, 13),  # Entries of the conditions.
    "low-rank iteration": (6.8e4, 6.2, 2.3),  # Blocks times pairs, and entries of the conditions.
    # The cubes of the inputs and of the conditions, and the square of the conditions' entries.
    "interior-point step": (2e6, 1.6, 0.012, 1.5),
    "dense product": (1e5, 0.03),  # Multiplications.
    "proof set-up": (3.6e6, 190),  # Entries of its matrix.
    "annealing window": (2e6, 0.82, 10),  # Entries multiplied, and copied.
    "flips": (0, 170, 0.67),  # Entries tried, and updated.
    # Moves, members of the discs of the parts painted, entries tried, and entries updated.
    "brush annealing": (5e6, 150, 30, 10, 0.45),
    "watched responses": (3e6, 1.0, 0.6),  # Terms tried, and entries updated.
    "minimum cut": (5e5, 1100),  # Cells.
    "peeling": (1e5, 240, 1.4e4),  # Cells, and moves.
    "dynamic program": (3.8e5, 0.95),  # Comparisons.
    "density step": (8e5, 150, 15),  # Cells, and those times the passes of the filter.
    "distributed assembly": (2e6, 20),  # A rank's entries of the cells' matrices.
    "distributed iteration": (2e5, 3),  # Those, times the iterations.
    "distributed vector": (2e5, 150),  # A rank's states.
    "node": (2.2e5,),
}
_BILLION = 10**9
# An integer, so that a difference of two readings does not depend on what went before.
_done = 0


@dataclass(frozen=True)
class Cost:
    """What a step takes. Its work may steer. Its seconds only tell a clock whether it would fit."""

    work: float = 0.0
    seconds: float = 0.0

    def __rmul__(self, factor: float) -> "Cost":
        return Cost(factor * self.work, factor * self.seconds)


def count(kind: str, *sizes: float) -> None:
    """Note an operation that this process has just done."""
    move_to(_done + int(_billionths(kind, sizes)))


def price(kind: str, *sizes: float) -> float:
    """The units of work that an operation would count."""
    return _billionths(kind, sizes) / _BILLION


def _billionths(kind: str, sizes: tuple[float, ...]) -> float:
    fixed, *weights = TARIFF[kind]
    return fixed + sum(w * size for w, size in zip(weights, sizes, strict=True))


def reading() -> int:
    """The count so far."""
    return _done


def since(earlier: int) -> float:
    """The units of work after a reading."""
    return (_done - earlier) / _BILLION


def move_to(value: int) -> None:
    """Set the count, as for a rank that has waited for the work of another."""
    global _done
    _done = value


@contextmanager
def uncounted() -> Iterator[None]:
    """For work that is done at times of the wall clock, and so must not steer."""
    before = _done
    try:
        yield
    finally:
        move_to(before)
