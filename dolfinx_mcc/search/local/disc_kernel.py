"""Moves that paint discs with one value, and the count of what they leave against the rule.

A value is a *colour*, its number in a palette. A *fault* is a need that is not met, a hinge or a
neck. Needs come first wherever all are numbered. A neck counts as a star that has no links.
"""

from random import random
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints, Mask

_compiled = kernel(error_model="numpy")
_inlined = kernel(error_model="numpy", forceinline=True)

# How often a move opens a new region, and the most discs with which it mends its own faults.
_NUCLEATION, _MENDS = 0.01, 4
# The places in `Canvas.counts`.
FAULTS, CHANGES, SUSPECTS, SETTLED, RECOUNTED = range(5)


class Rule(NamedTuple):
    """A smallest feature. Each is a table of lists, in one array that starts with their places.

    Attributes:
        parts: The parts of each disc.
        discs: The discs of each part.
        needs: The needs that each disc can meet.
        cures: The discs that may mend each fault.
        stars: The stars of each part.
        slots: The parts in each star.
        links: The links of each star, with two places in that list for each.
        neighbours: The neighbours of each part.
    """

    parts: Ints
    discs: Ints
    needs: Ints
    cures: Ints
    stars: Ints
    slots: Ints
    links: Ints
    neighbours: Ints


class Canvas(NamedTuple):
    """A design, and the move that is being tried.

    Attributes:
        colours: The colour of each part.
        is_allowed: For each part and colour.
        wanted: The colour that each disc is for, or −1 for any.
        is_neckless: Whether each colour may have no neck.
        sums: The sums of each disc's colours and of their squares, which tell whether all are
            equal.
        tally: For each need its discs of one colour, and then for each star its hinges.
        fines: For each of those as a fault, and last the sum for the present faults.
        counts: The numbers of the faults, the changes, the suspects, the changes whose stars are up
            to date,
            and the recounted stars.
        changes: Each part that the move has painted, and its colour before.
        suspects: Faults that the move has made.
        recounted: Each star whose hinges it has changed, and their number before.
        roots: Room for the work on one star.
    """

    colours: Ints
    is_allowed: Mask
    wanted: Ints
    is_neckless: Mask
    sums: Ints
    tally: Ints
    fines: Floats
    counts: Ints
    changes: Ints
    suspects: Ints
    recounted: Ints
    roots: Ints


@_compiled
def recount(rule: Rule, canvas: Canvas) -> Ints:
    """Count all from the colours, and list the faults."""
    parts, needs, tally = rule.parts, rule.needs, canvas.tally
    first = len(tally) - (rule.slots[0] - 1)
    canvas.sums[:], tally[:] = 0, 0
    for disc in range(len(canvas.sums)):
        for k in range(parts[disc], parts[disc + 1]):
            colour = canvas.colours[parts[k]]
            canvas.sums[disc, 0] += colour
            canvas.sums[disc, 1] += colour * colour
        if _is_even(canvas.sums, canvas.wanted, disc, parts[disc + 1] - parts[disc]):
            for k in range(needs[disc], needs[disc + 1]):
                tally[needs[k]] += 1
    for star in range(len(tally) - first):
        tally[first + star] = _hinges(
            rule.slots, rule.links, canvas.colours, canvas.roots, canvas.is_neckless, star
        )
    return faults_of(rule, canvas)


@_compiled
def faults_of(rule: Rule, canvas: Canvas) -> Ints:
    """List them, and add them up anew."""
    faults, count = np.empty(len(canvas.tally), np.int64), 0
    canvas.fines[-1] = 0
    for fault in range(len(faults)):
        if _is_open(rule.slots, canvas.tally, fault):
            faults[count], count = fault, count + 1
            canvas.fines[-1] += canvas.fines[fault]
    canvas.counts[FAULTS] = count
    return faults[:count]


@_compiled
def propose(rule: Rule, canvas: Canvas, part: int, fault: int) -> None:
    """Paint a disc over a fault, or without one over a part. Then mend some faults of that."""
    counts, colours = canvas.counts, canvas.colours
    before, counts[CHANGES:] = counts[FAULTS], 0
    if fault >= 0 and _is_open(rule.slots, canvas.tally, fault):
        _paint(rule, canvas, rule.cures, fault, -1)
    else:
        has_neighbours = rule.neighbours[part + 1] > rule.neighbours[part]
        colour = colours[_any(rule.neighbours, part)] if has_neighbours else colours[part]
        if colour == colours[part] and random() < _NUCLEATION:
            colour = int(random() * canvas.is_allowed.shape[1])
        if colour != colours[part]:
            _paint(rule, canvas, rule.discs, part, colour)
    mends = int(random() * (_MENDS + 1)) if before else _MENDS
    while counts[CHANGES]:
        # Stars are dear, and of no interest to a move that leaves a need open where none was.
        if before or not counts[FAULTS]:
            _settle(rule, canvas)
        if not (mends and counts[FAULTS] > before and counts[SUSPECTS]):
            break
        counts[SUSPECTS] -= 1
        suspect = canvas.suspects[counts[SUSPECTS]]
        if _is_open(rule.slots, canvas.tally, suspect):
            _paint(rule, canvas, rule.cures, suspect, -1)
            mends -= 1


@_compiled
def undo(rule: Rule, canvas: Canvas) -> None:
    """Take the move back."""
    for k in range(canvas.counts[CHANGES] - 1, -1, -1):
        _set(rule, canvas, canvas.changes[k, 0], canvas.changes[k, 1])
    for k in range(canvas.counts[RECOUNTED] - 1, -1, -1):
        _set_hinges(canvas, canvas.recounted[k, 0], canvas.recounted[k, 1])


@_inlined
def _any(table: Ints, row: int) -> int:
    return table[table[row] + int(random() * (table[row + 1] - table[row]))]


@_inlined
def _is_even(sums: Ints, wanted: Ints, disc: int, size: int) -> bool:
    is_wanted = (wanted[disc] < 0) | (sums[disc, 0] == size * wanted[disc])
    return (size * sums[disc, 1] == sums[disc, 0] ** 2) & is_wanted


@_inlined
def _is_open(slots: Ints, tally: Ints, fault: int) -> bool:
    return (tally[fault] > 0) == (fault >= len(tally) - (slots[0] - 1))


@_compiled
def _paint(rule: Rule, canvas: Canvas, table: Ints, row: int, given: int) -> None:
    """Of a few listed discs, the one with the fewest changes. By default in any of its colours."""
    parts, colours, is_allowed, changes = (
        rule.parts,
        canvas.colours,
        canvas.is_allowed,
        canvas.changes,
    )
    wanted = canvas.wanted
    best, chosen, least = -1, -1, len(changes) - canvas.counts[CHANGES]
    for _ in range(1 + int(random() * min(table[row + 1] - table[row], 12))):
        disc, count = _any(table, row), 0
        # A disc of one part has no other colour to offer.
        source = _any(parts, disc) if parts[disc + 1] > parts[disc] + 1 else -1
        colour = colours[source] if source >= 0 else int(random() * is_allowed.shape[1])
        colour = colour if given < 0 else given
        if wanted[disc] >= 0:
            if given >= 0 and given != wanted[disc]:
                continue
            colour = wanted[disc]
        for k in range(parts[disc], parts[disc + 1]):
            if colours[parts[k]] != colour:
                count += 1 if is_allowed[parts[k], colour] else least
        if 0 < count < least:
            best, chosen, least = disc, colour, count
    for k in range(parts[best], parts[best + 1] if best >= 0 else 0):
        part = parts[k]
        if colours[part] != chosen:
            place = canvas.counts[CHANGES]
            changes[place, 0], changes[place, 1] = part, colours[part]
            canvas.counts[CHANGES] += 1
            _set(rule, canvas, part, chosen)


@_inlined
def _set(rule: Rule, canvas: Canvas, part: int, colour: int) -> None:
    parts, discs, needs, wanted = rule.parts, rule.discs, rule.needs, canvas.wanted
    sums, tally, fines, counts = canvas.sums, canvas.tally, canvas.fines, canvas.counts
    before, canvas.colours[part] = canvas.colours[part], colour
    for k in range(discs[part], discs[part + 1]):
        disc = discs[k]
        size = parts[disc + 1] - parts[disc]
        step = -int(_is_even(sums, wanted, disc, size))
        sums[disc, 0] += colour - before
        sums[disc, 1] += colour * colour - before * before
        step += _is_even(sums, wanted, disc, size)
        for n in range(needs[disc], needs[disc + 1] if step else 0):
            tally[needs[n]] += step
            if tally[needs[n]] == (step > 0):
                _note(fines, counts, canvas.suspects, needs[n], -step)


@_compiled
def _settle(rule: Rule, canvas: Canvas) -> None:
    """Count the hinges anew wherever the move has painted since the last time."""
    stars, counts, first = rule.stars, canvas.counts, len(canvas.tally) - (rule.slots[0] - 1)
    for part in canvas.changes[counts[SETTLED] : counts[CHANGES], 0]:
        for k in range(stars[part], stars[part + 1]):
            count = _hinges(
                rule.slots, rule.links, canvas.colours, canvas.roots, canvas.is_neckless, stars[k]
            )
            if count != canvas.tally[first + stars[k]]:
                canvas.recounted[counts[RECOUNTED], 0] = first + stars[k]
                canvas.recounted[counts[RECOUNTED], 1] = canvas.tally[first + stars[k]]
                counts[RECOUNTED] += 1
                _set_hinges(canvas, first + stars[k], count)
    counts[SETTLED] = counts[CHANGES]


@_inlined
def _set_hinges(canvas: Canvas, fault: int, count: int) -> None:
    if (count > 0) != (canvas.tally[fault] > 0):
        _note(canvas.fines, canvas.counts, canvas.suspects, fault, 1 if count else -1)
    canvas.tally[fault] = count


@_inlined
def _note(fines: Floats, counts: Ints, suspects: Ints, fault: int, step: int) -> None:
    counts[FAULTS] += step
    fines[-1] += step * fines[fault]
    if step > 0 and counts[SUSPECTS] < len(suspects):
        suspects[counts[SUSPECTS]] = fault
        counts[SUSPECTS] += 1


@_inlined
def _hinges(
    slots: Ints, links: Ints, colours: Ints, roots: Ints, is_neckless: Mask, star: int
) -> int:
    """How many more pieces a star has than colours, by union and find."""
    start, size = slots[star], slots[star + 1] - slots[star]
    if links[star] == links[star + 1]:
        return _is_neck(slots, start, colours, is_neckless)
    count = 0
    for a in range(size):
        roots[a] = a
        for b in range(a):
            if colours[slots[start + a]] == colours[slots[start + b]]:
                count += 1
                break
    if count == size - 1:
        return 0
    for k in range(links[star], links[star + 1], 2):
        a, b = links[k], links[k + 1]
        if colours[slots[start + a]] == colours[slots[start + b]]:
            while roots[a] != a:
                a = roots[a]
            while roots[b] != b:
                b = roots[b]
            count -= a != b
            roots[a] = b
    return count


@_inlined
def _is_neck(slots: Ints, start: int, colours: Ints, is_neckless: Mask) -> int:
    own = colours[slots[start]]
    for end in (start + 2, start + 4):
        if own == colours[slots[end]] == colours[slots[end + 1]]:
            return 0
    return int(own == colours[slots[start + 1]] and is_neckless[own])
