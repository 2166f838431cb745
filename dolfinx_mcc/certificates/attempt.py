"""One set of multipliers in the checker's format, put together part by part."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.certificates.statement import Statement
from dolfinx_mcc.checker import Arrays
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import entries_of


class Attempt:
    """A proof in the making, which starts with the monomials `1`, `b`, `x` and the state equations.

    Args:
        statement: The model.
        unit: A typical size of each state.

    Attributes:
        b: The places of those monomials, for the solver's switches. Likewise `x`.
        cases: The weight of each row in its maximum.
        shares: For each jump and magnitude, those of `a`, `−a`, its square and its exact value.
        sizes: A typical value of each monomial.
        extra: Any further arrays.
    """

    def __init__(self, statement: Statement, unit: Floats | float) -> None:
        self.statement, self._monomials, self.sizes = statement, np.zeros((0, 2), int), np.zeros(0)
        self.monomials(np.zeros(1, int), 0, 1.0)
        self.b, self.x = (
            self.monomials(statement.b, 0, 1.0),
            self.monomials(statement.states, 0, unit),
        )
        self._equations = [statement.state_equations]
        self.cases = np.zeros(statement.num_rows)
        self.shares = np.zeros((sum(statement.num_jumps) + len(statement.magnitudes[0]), 4))
        self.extra: Arrays = {}
        self._products: list[tuple[Any, ...]] = []
        self._tests: list[tuple[Any, ...]] = [(self.b[:0], self.b[:0], np.zeros(0))]
        self._num_products = 0

    @property
    def size(self) -> int:
        """The number of monomials."""
        return len(self.sizes)

    def monomials(self, first: Ints, second: Ints | int, sizes: Floats | float) -> Ints:
        """Add products of two variables, and return their places."""
        *factors, sizes = np.broadcast_arrays(first, second, sizes)
        self._monomials = np.vstack([self._monomials, np.column_stack(factors)])
        self.sizes = np.append(self.sizes, sizes)
        return np.arange(self.size - len(first), self.size)

    def slacks(self, sides: Ints, sizes: Floats | float) -> tuple[Ints, Ints]:
        """Add those of some constraints. Return their monomials, and their factors."""
        statement = self.statement
        own = np.searchsorted(statement.sides, sides)
        self._equations.append(statement.slack_equations[own])
        return self.monomials(statement.slacks[own], 0, sizes), self.limit(
            statement.budget + 1 + own
        )

    def stresses(self, switch: Ints, modes: Ints, shares: Floats, sizes: Floats) -> Ints:
        """Add the monomials `b·y` of some springs, and return them.

        Each equation is tested with its own state or stress. That turns so many shares of the work
        into the energy `xᵀK₀x + Σ width·(b·y)²`.
        """
        statement, springs = self.statement, self.statement.springs
        assert springs is not None
        first = sum(map(len, self._equations))
        self._equations.append(statement.strain_equations)
        self.monomials(statement.strains, 0, np.sqrt(springs.roots**2 @ self.sizes[self.x] ** 2))
        own = self.monomials(statement.b[switch], statement.strains[modes], sizes)
        self._tests.append((np.arange(len(shares)), self.x, -shares))
        self._tests.append((first + modes, own, -self.stiffnesses(switch, modes, shares)))
        return own

    def stiffnesses(self, switch: Ints, modes: Ints, shares: Floats) -> Floats:
        """The factor of each `(b·y)²` in that energy."""
        assert self.statement.springs is not None
        roots, model = self.statement.springs.roots, self.statement.model
        switches = self.statement.switches
        widths = np.minimum(
            2 * switches.radius, model.unbounded_box().control_width[switches.control]
        )
        return widths[switch] * shares[roots.indices[roots.indptr[modes]]]

    def literal(self, switch: Ints, sign: Floats | Ints | float) -> Ints:
        """The factors `(1 + sign·σ)/2`."""
        statement = self.statement
        is_off = sign * statement.signs[statement.switches.control[switch]] < 0
        return statement.b[switch] + is_off * len(statement.b)

    def limit(self, rows: Ints) -> Ints:
        """The factors that are minus those rows."""
        return 1 + 2 * len(self.b) + rows

    def subtract(self, weights: Floats, *factors: Ints, roots: Sparse | None = None) -> None:
        """Multiples of products of nonnegative factors, and of the squares of any linear forms."""
        used = np.flatnonzero(weights > 0)
        table = np.zeros((len(weights), 3), dtype=int)
        table[:, : len(factors)] = np.column_stack(factors)
        terms = (np.arange(len(used)), 0 * used, np.ones(len(used)))
        row, variable, values = terms if roots is None else entries_of(roots[used])
        self._products.append(
            (table[used], weights[used], self._num_products + row, variable, values)
        )
        self._num_products += len(used)

    def arrays(self, gram: Sparse) -> Arrays:
        """The file's arrays but scales and fronts, from the Lagrangian's matrix."""
        upper = sp.csr_array(2 * sp.triu(gram, 1) + sp.diags_array(gram.diagonal()))
        *pairs, values = entries_of(upper)
        products, weights, *roots, root_values = map(
            np.concatenate, zip(*self._products, strict=True)
        )
        *tests, test_values = map(np.concatenate, zip(*self._tests, strict=True))
        tables = {"monomials": self._monomials, "equations": np.concatenate(self._equations)}
        tables |= {"gram": np.column_stack(pairs), "tests": np.column_stack(tests)}
        tables |= {"products": products, "roots": np.column_stack(roots)}
        numbers = {"gram_values": values, "test_values": test_values, "product_weights": weights}
        numbers |= {"root_values": root_values, "cases": self.cases, "shares": self.shares}
        return (
            {name: table.astype(np.int32) for name, table in tables.items()} | numbers | self.extra
        )
