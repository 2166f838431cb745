"""Systems that have the same operator, such as load cases. Their states superpose."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import (
    Floats,
    Ints,
    Sparse,
    entries_of,
    row_maxima,
    scale_both,
    scale_rows,
)
from dolfinx_mcc.model.model import Model

# Two assemblies of one form agree to this, relative to the largest entries of row and column.
SAME = 1e-13


@dataclass(frozen=True, eq=False)
class Copies:
    """Systems that no other state loads. Each array has a row for each of them.

    With these factors on its states and its equations, each has the operator `K(w)` of the first.

    Attributes:
        states: Those of the model.
    """

    states: Ints
    of_states: Floats
    of_equations: Floats


def copies_of(model: Model) -> list[Copies]:
    """All such systems that have products, in groups. Each diagonal of `K` is made positive."""
    system, (rows, columns, _) = model.systems, entries_of(model.pattern)
    is_wanted = np.bincount(system[model.product_state], minlength=model.num_systems) > 0
    is_wanted[system[rows[system[rows] != system[columns]]]] = False
    control = np.random.default_rng(0).uniform(1, 2, model.num_controls)[model.product_control]
    parts = model.operator, model.sloped(model.coupling, control)
    sizes = np.bincount(system)
    members = np.split(np.argsort(system, kind="stable"), np.cumsum(sizes)[:-1])
    # Only systems with the same size and the same controls are compared.
    keys = np.bincount(system[model.product_state], model.product_control, len(sizes))
    groups: dict[tuple[int, float], list[list[tuple[Ints, Floats, Floats]]]] = defaultdict(list)
    for number in np.flatnonzero(is_wanted):
        states, alike = members[number], groups[sizes[number], keys[number]]
        for group in alike:
            if factors := _factors(model, parts, group[0][0], states):
                group.append((states, factors[0], factors[1] * group[0][2]))
                break
        else:
            alike.append([(states, np.ones(len(states)), _symmetrising(model, parts[1], states))])
    every = (group for alike in groups.values() for group in alike)
    return [Copies(*map(np.array, zip(*group, strict=True))) for group in every]


def agree(first: Sparse, second: Sparse, *terms: Sparse) -> bool:
    """Whether two square matrices are the same but for their assembly, or that of some terms."""
    sizes = np.sqrt(np.max([*map(row_maxima, (first, second, *terms))], axis=0))
    rows, columns, errors = entries_of(sp.csr_array(first - second))
    return bool(np.all(np.abs(errors) <= SAME * sizes[rows] * sizes[columns]))


def _symmetrising(model: Model, operator: Sparse, states: Ints) -> Floats:
    """Factors of a system's equations. The user's may be symmetric, though the model's are not."""
    own = scale_rows(operator[states][:, states], signs := model.orientation[states])
    units = np.ones(model.num_states) * model.frame.unit * model.frame.equation_unit
    return signs if agree(own, sp.csr_array(own.T)) else signs * units[states] / units[states[0]]


def _factors(
    model: Model, parts: tuple[Sparse, Sparse], first: Ints, other: Ints
) -> tuple[Floats, Floats] | None:
    """Those on a system's states and equations that give it the first's operator, if any do."""
    frame, ones = model.frame, np.ones(model.num_states)
    of_states, of_equations = (
        (units * ones)[other] / (units * ones)[first] for units in (frame.unit, frame.equation_unit)
    )
    own = [part[first][:, first] for part in parts]
    theirs = [scale_both(part[other][:, other], of_equations, 1 / of_states) for part in parts]
    # The user may have multiplied an equation by a number.
    factor = np.sum((own[1] * theirs[1]).data) / (np.sum(theirs[1].data ** 2) or np.inf)
    if not all(agree(a, factor * b) for a, b in zip(own, theirs, strict=True)):
        return None
    return of_states, factor * of_equations
