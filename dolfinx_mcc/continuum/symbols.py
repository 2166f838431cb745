"""Polynomials in named symbols, with which the Lagrangian is written down."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import count
from math import prod
from operator import attrgetter
from typing import Any

import numpy as np

type Monomial = tuple["Symbol", ...]

_numbers = count()


class Polynomial:
    """A sum of monomials with real factors. It can be an entry of a NumPy array of objects."""

    def __init__(self, terms: Iterable[tuple[Monomial, float]] = ()) -> None:
        found: dict[Monomial, float] = defaultdict(float)
        for monomial, factor in terms:
            found[tuple(sorted(monomial, key=attrgetter("number")))] += factor
        self.terms = {monomial: factor for monomial, factor in found.items() if factor}

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: Any) -> "Polynomial":  # noqa: ANN401
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Polynomial([*self.terms.items(), *_terms(other)])

    def __mul__(self, other: Any) -> "Polynomial":  # noqa: ANN401
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Polynomial((a + b, x * y) for a, x in self.terms.items() for b, y in _terms(other))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __sub__(self, other: Any) -> "Polynomial":  # noqa: ANN401
        return self + -other

    def __rsub__(self, other: float) -> "Polynomial":
        return -self + other

    def __truediv__(self, divisor: float) -> "Polynomial":
        return self * (1 / divisor)

    def symbols[S](self, kind: type[S]) -> list[S]:
        """Those of a class, in the order in which they were made."""
        found = {symbol.number: symbol for monomial in self.terms for symbol in monomial}
        return [symbol for _, symbol in sorted(found.items()) if isinstance(symbol, kind)]

    def by_monomial(self, symbols: Collection["Symbol"]) -> dict[Monomial, "Polynomial"]:
        """The coefficient of each monomial in some symbols, as a polynomial in the others."""
        found, chosen = defaultdict(list), set(symbols)
        for monomial, factor in self.terms.items():
            rest = tuple(symbol for symbol in monomial if symbol not in chosen)
            found[tuple(symbol for symbol in monomial if symbol in chosen)].append((rest, factor))
        return {monomial: Polynomial(terms) for monomial, terms in found.items()}

    def derivative(self, symbol: "Symbol") -> "Polynomial":
        """The derivative by a symbol."""
        return Polynomial(
            (monomial[:k] + monomial[k + 1 :], factor)
            for monomial, factor in self.terms.items()
            for k, each in enumerate(monomial)
            if each is symbol
        )

    def of_degree(self, degree: int, symbols: Collection["Symbol"]) -> "Polynomial":
        """The terms with so many factors among some symbols."""
        chosen, terms = set(symbols), self.terms.items()
        return Polynomial(term for term in terms if sum(s in chosen for s in term[0]) == degree)

    def replaced(self, symbols: Iterable["Symbol"], values: Iterable[Any]) -> "Polynomial":
        """With a polynomial or a number in place of each of some symbols."""
        given: Mapping[Symbol, Any] = dict(zip(symbols, values, strict=True))
        parts = self.by_monomial(given).items()
        return total(prod((given[s] for s in monomial), start=rest) for monomial, rest in parts)

    def at(self, value: Callable[[Any], Any]) -> Any:  # noqa: ANN401
        """The value, from that of each symbol."""
        return sum(prod(map(value, monomial), start=x) for monomial, x in self.terms.items())

    def absolute(self) -> "Polynomial":
        """With the magnitude of each factor."""
        return Polynomial((monomial, abs(factor)) for monomial, factor in self.terms.items())


class Symbol(Polynomial):
    """A variable, which is equal only to itself."""

    def __init__(self) -> None:
        self.number = next(_numbers)
        super().__init__([((self,), 1.0)])


def total(parts: Iterable[Any]) -> Polynomial:
    """The sum of polynomials and numbers."""
    return Polynomial(term for part in parts for term in _terms(part))


def array_of(shape: tuple[int, ...], entry: Callable[..., Any]) -> np.ndarray:
    """An array of objects, each made from its indices."""
    return np.array([entry(*index) for index in np.ndindex(shape)], dtype=object).reshape(shape)


def _terms(value: Any) -> Iterable[tuple[Monomial, float]]:  # noqa: ANN401
    return value.terms.items() if isinstance(value, Polynomial) else [((), float(value))]


# A form is a polynomial of which each term has one of these measures: cells, or the boundary.
DX, DS = Symbol(), Symbol()
