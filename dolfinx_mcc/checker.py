"""Check a certificate: `python -m dolfinx_mcc.checker FILE`, or `check(path)`.

This file needs NumPy and SciPy alone, and may be copied out. `docs/certificates.md` has the format
and the theorem. In short, a certificate holds a polynomial model, and attempts to bound it:

1. An attempt weighs inequalities that all designs meet, for a Lagrangian below the objective.
2. It names some monomials `v`, in which the Lagrangian is a quadratic form `Q`, and the model's
   equations are `Ev = 0`. The first monomial is the constant 1.
3. If `[[Q − bound·e₀e₀ᵀ, Eᵀ], [E, 0]]` lies above a sum of squares of which no more are negative
   than there are equations, then no design is below that bound.

Nothing in an attempt is believed. Each rounding is bounded, and subtracted from the diagonal.
"""

import hashlib
import sys
import zipfile
from collections import defaultdict
from os import PathLike
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

# A variable is scaled by `2**(exponent − BIAS)`.
FORMAT, BIAS = 1, 1000
# The roles of a model's rows. The objective adds up the maxima of the rows with each other role.
EQUATION, LIMIT, OPERAND = -1, -2, -3
# Twice the unit roundoff. The factor pays for the rounding of the error bounds themselves.
EPS = 2.0**-52
# The default limit on memory, and about the bytes that are needed for each of a file's and a term.
MEMORY, _PER_BYTE, _PER_TERM = 8e9, 30, 250

__all__ = ["check"]

type Array = np.ndarray
type Arrays = dict[str, Array]


def check(path: str | PathLike[str], *, memory: float = MEMORY) -> float:
    """The lower bound that a certificate proves for its model: that of its first sound attempt.

    It is −∞ if there is none.

    Raises:
        ValueError: If the file is damaged or foreign, or needs more bytes than `memory`.
    """
    arrays = read(path, memory)
    try:
        with np.errstate(all="raise"):
            model, count = Model(arrays, memory), 0
        while attempt := with_prefix(arrays, f"multipliers{count}_"):
            if (bound := model.bound(attempt)) > -np.inf:
                return bound
            count += 1
    except FloatingPointError:
        return -np.inf
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} cannot be checked: {error}") from error
    return -np.inf


def read(path: str | PathLike[str], memory: float = MEMORY) -> Arrays:
    """The arrays of a certificate whose model is as it was written."""
    with open(path, "rb") as file:  # noqa: PTH123
        try:
            needed = _PER_BYTE * sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False)) if needed <= memory else {}
        except Exception as error:
            raise ValueError(f"{path} is truncated, or is no certificate: {error}") from error
    _require_memory(needed, memory)
    if not np.array_equal(arrays.get("format", ()), [FORMAT]):
        raise ValueError(f"{path} is no certificate of format {FORMAT}.")
    if not np.array_equal(arrays.get("digest", ()), digest(arrays)):
        raise ValueError(f"The model in {path} was altered after it was written.")
    return arrays


def digest(arrays: Arrays) -> Array:
    """SHA-256 of the model's arrays. It shows damage, and is no signature."""
    hashed = hashlib.sha256()
    for name, array in sorted(with_prefix(arrays, "model_").items()):
        hashed.update(f"{name}{array.shape}{array.dtype.str}".encode() + array.tobytes())
    return np.frombuffer(hashed.digest(), dtype=np.uint8)


def with_prefix(arrays: Arrays, prefix: str) -> Arrays:
    """The arrays whose names have a prefix, by the rest of their names."""
    return {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}


class Polynomials(NamedTuple):
    """Terms `value·Π factors`, each in some row. The variable 0 is the constant 1.

    Terms are never added up. So each value is a product of exact numbers, after a few roundings.
    """

    row: Array
    factors: Array
    values: Array

    def times(self, weights: Array) -> "Polynomials":
        """Each row with a factor."""
        values = self.values * weights[self.row]
        return Polynomials(*(part[values != 0] for part in (self.row, self.factors, values)))

    def moved(self, rows: Array) -> "Polynomials":
        """Each row as a part of another."""
        return self._replace(row=rows[self.row])


def terms(row: Array, variables: Array | int, values: Array | float) -> Polynomials:
    """Multiples of single variables."""
    row, variables, values = np.broadcast_arrays(row, variables, values)
    factors = np.outer(variables, [1, 0, 0, 0]).astype(np.int32)
    return Polynomials(row[values != 0], factors[values != 0], 1.0 * values[values != 0])


def joined(*parts: Polynomials) -> Polynomials:
    """The sum of some polynomials, row by row."""
    return Polynomials(*map(np.concatenate, zip(*parts, strict=True)))


class Model:
    """A file's model in the variables `1`, the switches `b`, and the states.

    A control is its first value, plus each step to its next value times a switch in `[0, 1]`. In a
    discrete model the switches are 0 or 1, and each is on only if those before it are.
    """

    def __init__(self, arrays: Arrays, memory: float) -> None:
        self.given, self.memory = with_prefix(arrays, "model_"), memory
        self.values, self.roles = _floats(self.given, "values", 2), self.given["roles"]
        is_step = np.diff(self.values, axis=1) != 0
        self.switch = np.cumsum(is_step).reshape(is_step.shape) * is_step
        self.num_switches, self.num_controls = int(is_step.sum()), len(self.values)
        self.is_discrete, states = bool(self.given["discrete"]), int(self.given["num_states"])
        _require_memory(_PER_TERM * states, memory)
        self.size = 1 + self.num_switches + states
        self.owner = -1 - np.arange(self.size)
        if self.is_discrete:
            self.owner[1 : 1 + self.num_switches] = np.nonzero(is_step)[0]

        each, first = np.arange(self.num_controls), 1 + self.num_controls
        variables = joined(
            terms(np.zeros(1, int), 0, 1.0),
            self.function(each, self.values).moved(1 + each),
            terms(first + np.arange(states), 1 + self.num_switches + np.arange(states), 1.0),
        )
        row, *factors = _ints(self.given, "terms", len(self.roles), *[first + states] * 3)
        self.rows = self.product(*(self.take(variables, factor) for factor in factors))
        self.rows = self.rows.times(_floats(self.given, "coefficients")).moved(row)
        # No term has more roundings. Most of them are those of a maximum's sum of weights.
        self.roundings = 64 + int(np.bincount(self.roles[self.roles >= 0]).max())

    def function(self, controls: Array, table: Array) -> Polynomials:
        """For each of some controls, the function with a row of the table at its values."""
        each, steps = np.arange(len(controls)), self.switch[controls]
        rises = np.diff(1.0 * table, axis=1).ravel()
        return joined(
            terms(each, 0, table[:, 0]), terms(each.repeat(steps.shape[1]), steps.ravel(), rises)
        )

    def take(self, given: Polynomials, rows: Array) -> Polynomials:
        """Some rows, numbered in their new order."""
        order = np.argsort(given.row, kind="stable")
        starts, ends = (np.searchsorted(given.row[order], rows, side) for side in ("left", "right"))
        _require_memory(_PER_TERM * np.sum(counts := ends - starts), self.memory)
        row = np.repeat(np.arange(len(rows)), counts)
        index = order[np.arange(len(row)) + (ends - np.cumsum(counts))[row]]
        return Polynomials(row, given.factors[index], given.values[index])

    def product(self, result: Polynomials, *others: Polynomials) -> Polynomials:
        """Row by row. Of two switches of one discrete control, the later one is their product."""
        for other in others:
            term, factors, values = self.take(other, result.row)
            factors = -np.sort(-np.hstack([result.factors[term], factors]), axis=1)
            owners = self.owner[factors]
            factors[:, 1:][(owners[:, 1:] == owners[:, :-1]) & (owners[:, 1:] >= 0)] = 0
            factors = -np.sort(-factors, axis=1)
            _require(not factors[:, 4:].any(), "a product has a degree above four")
            result = Polynomials(result.row[term], factors[:, :4], result.values[term] * values)
        return result

    def difference(self, first: Array, second: Array, levels: Array) -> Polynomials:
        """`[w ≥ level]` of some discrete controls, less that of others."""
        _require(self.is_discrete or not len(first), "a continuous control has no levels")
        own, other = (self.function(c, self.values[c] >= levels[:, None]) for c in (first, second))
        return joined(own, other.times(-np.ones(len(first))))

    def rows_from_below(self, attempt: Arrays) -> Polynomials:
        """The rows, with a mean of `a`, `−a`, `a²/max|a|` and any exact jump for each `|a|`."""
        count, controls = len(self.roles), self.num_controls
        owner, head, tail = _ints(self.given, "jumps", count, controls, controls)
        other_owner, operand = _ints(self.given, "magnitudes", count, count)
        owner, prices = np.append(owner, other_owner), _floats(self.given, "prices")
        operands = joined(
            self.function(head, self.values[head]),
            self.function(tail, -self.values[tail]),
            self.take(self.rows, operand).moved(len(head) + np.arange(len(operand))),
        )
        is_sound = np.all(prices >= 0) and np.all(self.roles[owner] != EQUATION)
        is_sound &= np.all(self.roles[operand] == OPERAND) and np.all(self.roles[owner] != OPERAND)
        _require(is_sound and np.all(operands.factors <= self.num_switches), "an abs is unsound")
        row, factors, values = operands
        rising, falling = (
            _sums(row, np.where(factors[:, 0], np.maximum(v, 0), v), len(owner))
            for v in (values, -values)
        )
        most = np.maximum(rising, falling) + 1e-6 * _sums(row, abs(values), len(owner))
        most = np.where(most > 0, most, 1.0)
        shares = np.maximum(_floats(attempt, "shares", 2).reshape(len(owner), 4), 0)
        plus, minus, square, exact = shares.T / np.maximum(shares.sum(axis=1) * (1 + 8 * EPS), 1)
        parts = [operands.times(plus), operands.times(-minus)]
        parts.append(self.product(operands.times(square / most), operands))
        # A jump is the sum of the intervals between both ends' values that it crosses.
        levels = np.sort(np.hstack([self.values[head], self.values[tail]]), axis=1)
        widths = np.diff(levels, axis=1) * exact[: len(head), None]
        jump, place = np.nonzero(widths)
        crossed = self.difference(head[jump], tail[jump], levels[jump, place + 1])
        parts.append(self.product(crossed.times(widths[jump, place]), crossed).moved(jump))
        return joined(self.rows, joined(*parts).times(prices).moved(owner))

    def lagrangian(self, attempt: Arrays) -> Polynomials:
        """Terms whose sum is at most the objective, for every design."""
        rows, roles, count = self.rows_from_below(attempt), self.roles, self.num_switches
        groups, is_case = np.maximum(roles, 0), roles >= 0
        cases = np.maximum(_floats(attempt, "cases"), 0) * is_case
        cases += (_sums(groups, cases)[groups] == 0) * is_case
        objective = rows.times(cases / np.where(is_case, _sums(groups, cases)[groups], 1))

        # These factors are nonnegative: 1, each b, each 1 − b, and minus each limit's row.
        each, first = 1 + np.arange(count), 1 + 2 * count
        factors = joined(
            terms(np.append(0, count + each), 0, 1.0),
            terms(each, each, 1.0),
            terms(count + each, each, -1.0),
            rows.times(-1.0 * (roles == LIMIT)).moved(first + np.arange(len(roles))),
        )
        chosen = _ints(attempt, "products", *[first + len(roles)] * 3)
        places = _ints(attempt, "roots", len(chosen[0]), self.size)
        root = terms(places[0], places[1], _floats(attempt, "root_values"))
        weighted = root.times(-np.maximum(_floats(attempt, "product_weights"), 0))
        parts = [objective, self.product(weighted, root, *(self.take(factors, k) for k in chosen))]

        # A smallest feature makes `(a − b)(d − c)` zero for a pinch, and nonnegative for a zigzag.
        if "pinches" in attempt:
            a, b, c, d = np.hstack([pinches := self.pinches(attempt), self.zigzags(attempt)])
            levels, weights = (
                _floats(attempt, f"pattern_{name}") for name in ("levels", "weights")
            )
            weights = np.where(np.arange(len(a)) < len(pinches[0]), weights, np.maximum(weights, 0))
            left, right = self.difference(a, b, levels), self.difference(d, c, levels)
            parts.append(self.product(left.times(-weights), right))
        return joined(*parts)

    def pinches(self, attempt: Arrays) -> Array:
        """Controls `x, a, b, x`. Each disc that `x` may lie in holds `a` or `b`."""
        width, count = int(self.given["width"]), int(self.given["num_discs"])
        (needy,) = _ints(self.given, "needy", parts := self.num_controls // width)
        need, a, b, component = _ints(attempt, "pinches", len(needy), parts, parts, width)
        discs, needs = self._graph("discs", parts, count), self._graph("needs", len(needy), count)
        _require((needs[need] > discs[a] + discs[b]).nnz == 0, "a pinch is not one of the discs'")
        return np.array([needy[need], a, b, needy[need]]) * width + component

    def zigzags(self, attempt: Arrays) -> Array:
        """Four controls in a row around a vertex. With three values at most, none alternate."""
        (slots,) = _ints(self.given, "slots", self.num_controls)
        if (path := _ints(attempt, "zigzags", *[len(slots)] * 4)).size:
            links = (one_way := self._graph("links", len(slots), len(slots))) + one_way.T
            star, ordered = connected_components(links)[1], np.sort(path, axis=0)
            is_path = links[path[:-1].ravel(), path[1:].ravel()].all() and np.diff(ordered.T).all()
            is_branched = np.isin(star[path[0]], star[links.sum(axis=1) > 2]).any()
            has_few_values = self.given["width"] == 1 and len(np.unique(self.values)) <= 3
            _require(is_path and has_few_values and not is_branched, "a zigzag is no hinge")
        return slots[path]

    def _graph(self, name: str, *shape: int) -> sp.csr_array:
        pairs = _ints(self.given, name, *shape)
        return sp.csr_array((np.ones(len(pairs[0]), dtype=bool), tuple(pairs)), shape=shape)

    def equations(self, attempt: Arrays) -> tuple[Polynomials, Polynomials, Array]:
        """The equations that an attempt uses, its monomials, and which of those each term has."""
        first, second = _ints(attempt, "monomials", self.size, self.size)
        _require(first[0] == second[0] == 0, "the first monomial is not 1")
        each, (chosen,) = np.arange(len(first)), _ints(attempt, "equations", len(self.roles))
        _require(np.all(self.roles[chosen] == EQUATION), "a row is no equation")
        monomials = self.product(terms(each, first, 1.0), terms(each, second, 1.0))
        equations = self.take(self.rows, chosen)
        column = _first_places(monomials.factors, equations.factors)[1]
        _require(np.all(column >= 0), "an equation has a monomial that is not listed")
        return equations, monomials, column

    def saddle_point(self, attempt: Arrays) -> tuple[Array, Array, Array]:
        """The form `Q(v) + 2λᵀEv`: two indices and a value for each term, and its error."""
        equations, monomials, column = self.equations(attempt)
        each = np.arange(count := len(monomials.row))
        _require(len(attempt["gram"]) == len(attempt["gram_values"]), "gram lacks values")
        # The attempt suggests Q, and multiples of equations. What they miss is added to Q.
        gram, suggested = _ints(attempt, "gram", count, count), _floats(attempt, "gram_values")
        equation, test = _ints(attempt, "tests", len(attempt["equations"]), count)
        tested = self.take(equations._replace(factors=column), equation)
        pairs = np.hstack([[0 * each, each], gram, [test[tested.row], tested.factors]])
        of_tests = tested.values * _floats(attempt, "test_values")[tested.row]
        values = np.concatenate([0 * each, suggested, of_tests])
        products = self.product(*(self.take(monomials, side) for side in pairs))
        missed = joined(self.lagrangian(attempt), products._replace(values=-values))
        labels, place = _first_places(products.factors, missed.factors)
        sums, errors = _added(labels, missed.values, self.roundings)
        some = np.zeros(len(sums), dtype=int)
        some[labels] = np.arange(len(labels))
        ends, is_new = pairs[:, place[some]], place[some] < 0
        # Any other monomial is split after its first factor, or is of switches and so at most 1.
        other = missed.factors[some[is_new]]
        halves = other * [1, 0, 0, 0], np.roll(other * [0, 1, 1, 1], -1, axis=1)
        ends[:, is_new] = [_first_places(monomials.factors, half)[1] for half in halves]
        is_lost = np.any(ends < 0, axis=0)
        if np.any(missed.factors[some[is_lost], 0] > self.num_switches):
            raise FloatingPointError
        ends[:, is_lost], errors, sums = 0, errors + is_lost * abs(sums), ~is_lost * sums
        indices = np.hstack([gram, ends, [count + equations.row, column]])
        values = np.concatenate([suggested, sums, 2 * equations.values])
        of_equations = 2 * self.roundings * EPS * abs(equations.values)
        return indices, values, np.concatenate([0 * suggested, errors, of_equations])

    def bound(self, attempt: Arrays) -> float:
        """What one attempt proves."""
        count = len(attempt["equations"])
        size = len(attempt["monomials"]) + count
        (exponents,) = _ints(attempt, "exponents", 2 * BIAS)
        (front,) = _ints(attempt, "fronts", size)
        _require(len(exponents) == len(front) == size, "each variable needs a scale and a front")
        try:
            with np.errstate(all="raise"):
                ends, values, errors = self.saddle_point(attempt)
                scales = 2.0 ** (exponents - BIAS)
                values, errors = (
                    a * scales[ends[0]] * scales[ends[1]] / 2 for a in (values, errors)
                )
            with np.errstate(all="raise", under="ignore"):
                margins = _sums(ends.ravel(), np.tile(errors, 2), size) * (1 + ends.size * EPS)
                least = _least(ends, values, margins, front, count, self.memory)
            with np.errstate(all="raise"):
                return float(least / scales[0] / scales[0]) if np.isfinite(least) else -np.inf
        except (FloatingPointError, np.linalg.LinAlgError):
            return -np.inf


def _least(
    ends: Array, halves: Array, margins: Array, front: Array, allowed: int, memory: float
) -> float:
    """Write a form, less margins on its diagonal, as at least `Σ ±squares + r·v₀²`, front by front.

    Return `r` if no more squares are negative than allowed. A front gathers all terms in its own
    variables, and hands the rest to the front of its next variable. The constant's comes last.
    """
    front = np.unique(np.append(front.max() + 1, front[1:]), return_inverse=True)[1]
    place, negative = np.zeros(len(front), dtype=int), 0
    waiting: dict[int, list[tuple[Array, Array, Array]]] = defaultdict(list)
    groups = (_grouped(labels, front[0] + 1) for labels in (front, front[ends].min(axis=0)))
    for number, (own, index) in enumerate(zip(*groups, strict=True)):
        children = waiting.pop(number, [])
        border = np.unique(np.concatenate([[0], ends[:, index].ravel(), *(c[0] for c in children)]))
        border = border[front[border] > number]
        delayed = sum(len(block) - len(indices) for indices, block, _ in children)
        size, count = delayed + len(own) + len(border), delayed + len(own)
        _require_memory(50.0 * size**2, memory)
        place[np.append(own, border)] = np.arange(delayed, size)
        keys, entry = np.unique([size, 1] @ np.sort(place[ends[:, index]], 0), return_inverse=True)
        sums, errors = _added(entry, halves[index], 2 + len(children))
        matrix, slack, start = np.zeros((size, size)), np.zeros(size), 0
        rows, columns = np.divmod(keys, size)
        matrix[rows, columns] = sums
        matrix[columns, rows] += sums
        slack += _sums(np.append(rows, columns), np.tile(errors, 2), size)
        slack[place[own]] += margins[own]
        for indices, block, block_slack in children:
            places = np.append(start + np.arange(len(block) - len(indices)), place[indices])
            matrix[np.ix_(places, places)] += block
            slack[places] += block_slack + len(children) * EPS * abs(block).sum(axis=1)
            start += len(block) - len(indices)
        if number == front[0]:
            least = matrix[0, 0] - 2 * slack[0] - 2 * EPS * abs(matrix[0, 0])
            return least if size == 1 and negative <= allowed else -np.inf
        values, rest, slack = _eliminated(matrix, slack, count)
        negative += int(np.count_nonzero(values < 0))
        if negative > allowed:
            break
        waiting[front[border].min()].append((border, rest, slack))
    return -np.inf


def _eliminated(matrix: Array, slack: Array, count: int) -> tuple[Array, Array, Array]:
    """`matrix − diag(slack) ⪰ Σ value·square + rest − diag(new slack)`, strictly in the first ones.

    The rest is in the other variables, after any directions whose pivots would be too small.
    """
    first, error = matrix[:, :count], (count + 8) * EPS
    margin = 1.1 * slack[:count] + 4 * error * (abs(first).sum(axis=0) + abs(first[:count]).max())
    for _ in range(6):
        values, basis = np.linalg.eigh(first[:count] - np.diag(margin))
        columns = first[count:] @ basis
        # The first of the others is the constant, whose row only decides how good the bound is.
        is_used = abs(values) > 1e-3 * abs(columns[1:]).max(axis=0, initial=0.0)
        images = np.vstack([basis * values, columns])
        residual = first - images @ basis.T
        excess = np.diagonal(residual).copy()
        np.fill_diagonal(residual, 0)
        needed = slack[:count] + abs(residual).sum(axis=0) + 1e-290
        needed += error * (abs(basis) @ abs(images).sum(axis=0) + abs(first).sum(axis=0))
        if np.all(excess > needed * (1 + len(matrix) * EPS)):
            break
        margin += 3 * (needed - slack[:count] + abs(excess - margin))
    else:
        raise FloatingPointError
    used, late = columns[:, is_used], columns[:, ~is_used]
    ratios = used / values[is_used]
    update = ratios @ used.T
    rest = matrix[count:, count:] - (update + update.T) / 2
    sizes = abs(columns) @ abs(basis).sum(axis=0) + abs(matrix[count:]).sum(axis=1)
    sizes += abs(ratios) @ abs(used).sum(axis=0)
    slack = (slack[count:] + abs(residual[count:]).sum(axis=1) + error * sizes + 1e-290) * (
        1 + len(matrix) * EPS
    )
    rest = np.block([[np.diag(values[~is_used]), late.T], [late, rest]]) if late.size else rest
    return values[is_used], rest, np.append(np.zeros(late.shape[1]), slack)


def _added(labels: Array, values: Array, roundings: int) -> tuple[Array, Array]:
    """The sums by label, and their errors if each value has had so many roundings."""
    errors = (np.bincount(labels) + roundings) * EPS * _sums(labels, abs(values))
    return _sums(labels, values), errors


def _sums(labels: Array, values: Array, size: int = 0) -> Array:
    """The sums by label. `bincount` does not report an overflow by itself."""
    if not np.isfinite(sums := np.bincount(labels, values, size)).all():
        raise FloatingPointError
    return sums


def _first_places(known: Array, wanted: Array) -> tuple[Array, Array]:
    """For each wanted row: a label that equal ones share, and its first known place or −1."""
    rows, labels = np.vstack([known, wanted]).astype(np.int64), []
    for half in (rows[:, :2], rows[:, 2:]):
        labels.append(np.unique(half @ [2**31, 1], return_inverse=True)[1])
    _, first, label = np.unique(
        labels[0] * 2**31 + labels[1], return_index=True, return_inverse=True
    )
    place = first[label[len(known) :]]
    return np.unique(label[len(known) :], return_inverse=True)[1], np.where(
        place < len(known), place, -1
    )


def _grouped(labels: Array, count: int) -> list[Array]:
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def _ints(arrays: Arrays, name: str, *ends: int) -> Array:
    """The columns of a table of indices, each of which must be below its end."""
    table = arrays[name] if len(ends) > 1 else arrays[name][:, None]
    _require(table.dtype.kind in "iu" and table.shape[1:] == (len(ends),), f"{name} is misshapen")
    _require(np.all((table >= 0) & (table < np.array(ends))), f"{name} has an index out of range")
    return table.T.astype(np.int64)


def _floats(arrays: Arrays, name: str, ndim: int = 1) -> Array:
    array = arrays[name]
    _require(array.dtype == np.float64 and array.ndim == ndim, f"{name} is misshapen")
    _require(np.isfinite(array).all(), f"{name} is not finite")
    return array


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(f"{fault}.")


def _require_memory(needed: float, limit: float) -> None:
    fault = (
        f"The certificate needs about {needed / 1e9:.3g} GB, and the limit is {limit / 1e9:.3g} GB"
    )
    _require(needed <= limit, fault)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit("Usage: python -m dolfinx_mcc.checker FILE [GB of memory]")
    try:
        proved = check(sys.argv[1], memory=float(sys.argv[2]) * 1e9 if sys.argv[2:] else MEMORY)
    except (OSError, ValueError) as refusal:
        sys.exit(str(refusal))
    print(
        f"No design of this model is below {proved!r}" if proved > -np.inf else "It proves nothing"
    )
    sys.exit(proved == -np.inf)
