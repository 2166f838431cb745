"""What ties a file to the problem that it was made for.

A hash would not do: assembly on another number of ranks rounds differently. So each block of the
problem is applied to pseudo-random vectors, and compared row by row on the scale of that row. The
vectors follow from a seed that each file draws anew, so no change can be made to cancel in them.
"""

import hashlib
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.equation.pencil import Pencil
from dolfinx_mcc.fem.modelling.export import Discrete, exact_model
from dolfinx_mcc.fem.modelling.responses import typical_point
from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import largest, maxima_by, row_maxima, sum_by
from dolfinx_mcc.model.features import Features

type Arrays = dict[str, np.ndarray]
# A name, the values, and by how much each may differ.
type Part = tuple[str, Floats, Floats | float]

# Data that was computed by a solver, on another number of ranks, agrees to about this.
SAME = 1e-11
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Subject:
    """What a file is made for.

    Attributes:
        problem: The assembled problem.
        model: Its working model.
        build: Makes the model whose states the file holds.
        relaxation: For a file of bounds, numbers that tell its relaxation from others.
        former: Makes the smallest feature as version 0.3.0 had it, if it could. Collective.
        pencils: Its eigenvalues.
    """

    problem: Discrete
    model: Model
    build: Callable[[Discrete], Model] = exact_model
    relaxation: Floats = field(default_factory=lambda: np.zeros(0))
    former: Callable[[], Features | None] = lambda: None
    pencils: Sequence[Pencil] = ()

    @cached_property
    def signature(self) -> Arrays:
        """The arrays to store."""
        seed = np.frombuffer(secrets.token_bytes(16), dtype=np.uint8)
        lower, upper = self.problem.admissible.scale_bounds
        control = lower + (numbers(seed, b"control", len(lower)) - 1) * (upper - lower)
        probes: Arrays = {"seed": seed, "anchor": self.problem.objective.anchor, "control": control}
        if np.any(self.model.frame.unit != 1):
            probes["units"] = self._units
        if self.problem.quantities:
            state = typical_point(self.model)[: self.model.num_states]
            probes["origin"] = self.problem.anchor[0]
            probes["reach"] = self._units * (largest(state[self.model.probes]) or 1.0)
        if self.problem.limits.size or self.problem.quantities:
            probes["by variable"] = np.ones(1)
        return probes | {name: values for name, values, _ in self._parts(probes)}

    def difference(self, stored: Arrays) -> str | None:
        """The first part in which a stored signature differs, if any."""
        return first_difference(self._parts(stored), stored)

    def under(self, features: Features) -> Self:
        """The subject with another smallest feature."""
        admissible = replace(self.problem.admissible, features=features)
        return replace(self, problem=replace(self.problem, admissible=admissible))

    @property
    def beyond_format_1(self) -> str | None:
        """A part of the problem that no file of that format was made for."""
        if self.pencils:
            return "eigenvalues"
        if self.problem.admissible.features:
            return "smallest feature"
        return "responses" if self.problem.quantities else None

    @property
    def _units(self) -> Floats:
        """The model's unit of each degree of freedom."""
        problem, fields = self.problem, self.problem.forms.fields
        of_free = (np.ones(self.model.num_states) * self.model.frame.unit)[self.model.probes]
        units = maxima_by(problem.fields, of_free, fields.max() + 1)
        return np.where(units > 0, units, 1.0)[fields]

    def _parts(self, probes: Arrays) -> Iterator[Part]:
        """Later parts may use the probes, once the sizes are known to fit."""
        problem, forms = self.problem, self.problem.forms
        sizes = [
            len(forms.source),
            len(problem.parts.labels),
            len(problem.free),
            self.model.num_controls,
        ]
        yield "sizes", np.array(sizes, dtype=float), 0.0
        yield "control's partition", problem.parts.labels.astype(float), 0.0
        yield "relaxation", self.relaxation, 0.0
        u, w = (
            numbers(probes["seed"], name, n) for name, n in ((b"u", sizes[0]), (b"w", sizes[1]))
        )
        yield from self._equation(u, w)
        yield from self._objective(u, w, probes["anchor"])
        if forms.cubic or "objective's cubic term" in probes:
            matrix, dofs, sites = forms.cubic or (
                forms.cell_coupling * 0,
                forms.slot_dofs,
                forms.slot_sites,
            )
            products = (u * probes.get("units", 1.0))[dofs] * w[sites]
            yield _applied("objective's cubic term", matrix, products, forms.largest_nearby)
        if "units" in probes:
            yield from self._across_units(u * probes["units"], w)
        yield from of_conditions(problem.admissible, numbers(probes["seed"], b"parts", sizes[3]))
        if problem.quantities or "responses" in probes:
            yield from self._responses(u, probes)
        if "by variable" in probes:
            yield from self._by_variable(u, probes)
        if (switches := problem.admissible.most_switches) < np.inf or "switches" in probes:
            yield "switches", np.array([switches], dtype=float), 0.0
        if problem.admissible.features or "smallest feature" in probes:
            sums = of_features(problem.admissible.features, probes["seed"])
            yield "smallest feature", sums, SAME * sums
        yield from of_pencils(self.pencils, probes)
        frame = self.model.frame
        if evaluation := evaluate(self.model, frame.own_control(probes["control"])):
            state, error = frame.stated_state(evaluation.state), frame.unit * evaluation.state_error
            state, error = state[self.model.probes], error[self.model.probes]
            tolerance = 1e-8 * _ranges(problem.fields, state)
            yield "state", state, tolerance + 32 * _maxima(problem.fields, error)

    def _responses(self, u: Floats, probes: Arrays) -> Iterator[Part]:
        """The responses at points in the user's units, so that no origin of the model counts."""
        problem, anchor = self.problem, np.concatenate(self.problem.anchor)
        roles = [(q.is_limited, q.number, q.rows.size) for q in problem.quantities]
        yield "responses", np.array(roles, dtype=float), 0.0
        yield "responses' limits", problem.limits, SAME * np.abs(problem.limits)
        control, values, tolerances = probes["control"][problem.parts.labels], [], []
        for size in (0.0, 1.0, 2.0**20):
            step = np.append(probes["origin"] + size * probes["reach"] * u, control) - anchor
            # A slope is rounded like the largest of its cell, which the probes' reach stands for.
            reach = np.abs(step) + np.abs(anchor) + np.append(probes["reach"], 0 * control)
            for quantity in problem.quantities:
                values.append(quantity(step))
                noise = quantity.term_sizes(reach)
                tolerances.append(SAME * quantity.term_sizes(step) + 10 * ROUNDING * noise)
        yield "responses' values", np.concatenate(values), np.concatenate(tolerances)

    def _by_variable(self, u: Floats, probes: Arrays) -> Iterator[Part]:
        """The limits' slopes. In the value of a row, one large entry would hide all others."""
        problem, anchor = self.problem, np.concatenate(self.problem.anchor)
        rows, labels = problem.forms.constraint_rows, problem.parts.labels
        weights = numbers(probes["seed"], b"rows", rows.shape[0])
        yield _applied("constraints' entries", rows.T, weights, self._among_sites)
        for place, quantity in enumerate(problem.quantities):
            state = probes["origin"] + probes["reach"] * u
            step = np.append(state, probes["control"][labels]) - anchor
            weights = numbers(probes["seed"], b"rows", quantity.rows.size) * ~quantity.is_idle
            terms = replace(quantity.rows, coefficients=np.abs(quantity.rows.coefficients))
            sizes = terms.gradient(weights, np.abs(step) + np.abs(anchor))
            tolerance = SAME * sizes + 10 * ROUNDING * self._among_both(sizes)
            yield f"slopes of response {place}", quantity.rows.gradient(weights, step), tolerance

    def _across_units(self, u: Floats, w: Floats) -> Iterator[Part]:
        """In a row that ties fields of different sizes, a small entry may have a large effect."""
        forms, free, size = self.problem.forms, self.problem.free, len(u)
        hessian, nearby = self.problem.objective.hessian, self._among_free
        yield _applied("coupling of the states", forms.operator[free], u, nearby)
        products = forms.products(u, w)
        yield _applied("coupling in the products", forms.cell_coupling[free], products, nearby)
        of_states = hessian[:size, :size]
        yield _applied("objective's coupling of the states", of_states, u, forms.largest_nearby)

    def _among_free(self, sizes: Floats) -> Floats:
        """For each free dof, the largest size in its cells."""
        problem = self.problem
        return problem.forms.largest_nearby(problem.all_dofs(sizes, lifted=False))[problem.free]

    def _among_sites(self, sizes: Floats) -> Floats:
        """For each site, the largest size among it and its neighbours."""
        found, pairs = sizes.copy(), self.problem.parts.cells.neighbours
        np.maximum.at(found, pairs, sizes[pairs[:, ::-1]])
        return found

    def _among_both(self, sizes: Floats) -> Floats:
        """The largest size nearby, for all dofs and then all sites."""
        of_dofs, of_sites = np.split(sizes, [len(self.problem.lifting)])
        return np.append(self.problem.forms.largest_nearby(of_dofs), self._among_sites(of_sites))

    def _equation(self, u: Floats, w: Floats) -> Iterator[Part]:
        problem, forms, free = self.problem, self.problem.forms, self.problem.free
        lifting, fields, nearby = problem.lifting, problem.fields, self._among_free
        yield "boundary conditions", free.astype(float), 0.0
        yield "boundary values", lifting, SAME * _maxima(forms.fields, lifting)
        yield _applied("operator", forms.operator[free], u, nearby)
        yield _applied("product term", forms.cell_coupling[free], forms.products(u, w), nearby)
        yield _applied("linear control term", forms.control_coupling[free], w, nearby)
        # A load counts by the state that it makes, so it is judged beside its row of the operator.
        source, rows = forms.source[free], row_maxima(forms.operator[free])
        states = np.divide(source, rows, out=np.zeros(len(rows)), where=rows > 0)
        scale = rows * _maxima(fields, states) + np.abs(source)
        # In a periodic cell a uniform material's load cancels, and only its rounding is left.
        # The control's load tells how large its terms were. Wide bounds must not excuse more.
        reach = min(largest(np.abs(problem.admissible.scale_bounds)), 1.0)
        noise = 100 * ROUNDING * reach * _maxima(fields, row_maxima(forms.control_coupling[free]))
        yield "source", source, SAME * np.minimum(scale, _maxima(fields, source)) + noise

    def _objective(self, u: Floats, w: Floats, anchor: Floats) -> Iterator[Part]:
        objective, states, controls = self.problem.objective, slice(len(u)), slice(len(u), None)
        hessian, fields = objective.hessian, self.problem.forms.fields
        components, nearby = self.problem.parts.cells.labels, self.problem.forms.largest_nearby
        yield _applied("objective's quadratic part in u", hessian[states, states], u, nearby)
        yield _applied(
            "objective's quadratic part in w", hessian[controls, controls], w, self._among_sites
        )
        yield _applied("objective's product term", hessian[states, controls], w, nearby)

        # J's data is as uncertain as the anchor, of which an offset counts only by its rounding.
        groups = np.append(fields, components + fields.max() + 1)
        doubt = SAME * _ranges(groups, anchor) + 10 * ROUNDING * _maxima(groups, anchor)
        doubt += ROUNDING * np.abs(anchor - objective.anchor)
        gradient, moved = objective.gradient(anchor), objective.magnitudes @ doubt
        noise = ROUNDING * self._among_both(np.abs(gradient) + moved)
        tolerances = moved + SAME * np.abs(gradient) + noise
        for name, block in (("u", states), ("w", controls)):
            yield f"objective's linear part in {name}", gradient[block], tolerances[block]
        tolerance = SAME * objective.term_size(anchor)
        tolerance += (np.abs(gradient) * (moved > 0) + moved) @ doubt
        yield "objective's constant", np.array([objective(anchor)]), tolerance
        # Without jumps alpha has no effect, and version 0.3.0 has stored one for a Real control.
        alpha, has_jumps = self.problem.alpha, len(self.model.variation.weight) > 0
        yield "weight alpha", np.array([alpha]), SAME * alpha if has_jumps else np.inf


def of_conditions(admissible: AdmissibleSet, w: Floats) -> Iterator[Part]:
    """The parts for the total variation and the limits on the control, at any control."""
    edges = admissible.variation
    flow = edges.weight * edges.jumps(w)
    sizes = abs(edges.matrix(len(w))).T @ edges.weight
    yield "total variation", edges.divergence(flow, len(w)), SAME * sizes
    bounds = np.array([admissible.lower, admissible.upper])
    scale = np.abs(admissible.scale_bounds)
    yield (
        "control bounds",
        bounds,
        SAME * np.minimum(np.abs(bounds), scale.max(axis=1)[:, None]),
    )
    listed = admissible.levels.listed
    yield (
        "integrality",
        np.append(float(admissible.integer), [] if listed is None else listed),
        0.0,
    )
    yield "constraints", admissible.rows @ w, SAME * (abs(admissible.rows) @ w)
    limits = np.array([admissible.row_lower, admissible.row_upper])
    tolerance = SAME * np.abs(limits) + admissible.row_slack / 1e3 + admissible.row_rounding
    yield "constraints' limits", limits, tolerance
    yield "budget", np.array([admissible.budget]), SAME * admissible.budget


def of_pencils(pencils: Sequence[Pencil], stored: Arrays) -> Iterator[Part]:
    """The parts for the eigenvalues, if a problem or a file has any."""
    if pencils or "eigenvalues" in stored:
        roles = np.array([(each.factor, each.limit) for each in pencils])
        yield "eigenvalues", roles, SAME * np.abs(roles)
    for number, pencil in enumerate(pencils):
        for name, matrix in (("stiffness", pencil.stiffness), ("mass", pencil.mass)):
            vector = numbers(stored["seed"], b"mode", matrix.base.shape[0])
            control = numbers(stored["seed"], b"w", matrix.num_controls)
            # The base has its own turn, since any solid would hide a void.
            for where, at in (("void", 0 * control), ("solid", control)):
                sizes = matrix.magnitudes.at(at) @ vector
                yield (
                    f"{where}'s {name} of eigenvalue {number}",
                    matrix.at(at) @ vector,
                    SAME * sizes,
                )


def first_difference(parts: Iterator[Part], stored: Arrays) -> str | None:
    """The name of the first part that is not stored as it is."""
    for name, values, tolerance in parts:
        # A control at a resonance has a state or none, as rounding decides.
        if name == "state" and not np.size(stored.get(name, ())):
            continue
        if name not in stored or stored[name].shape != values.shape:
            return name
        with np.errstate(invalid="ignore"):
            distance = np.abs(values - stored[name])
        if not np.all((values == stored[name]) | ((distance <= tolerance) & (distance < np.inf))):
            return name
    return None


def _applied(name: str, matrix: Sparse, vector: Floats, nearby: Callable[[Floats], Floats]) -> Part:
    """A row that cancels is rounded like those next to it. A distant large one must not count."""
    sizes = abs(matrix) @ vector
    return name, matrix @ vector, SAME * sizes + 0.1 * ROUNDING * nearby(sizes)


def of_features(features: Features | None, seed: np.ndarray) -> Floats:
    """For each part, a sum over its needs and its stars that does not depend on their order."""
    if features is None:
        return np.zeros(0)
    size, stars = features.discs.shape[1], features.stars
    values = numbers(seed, b"features", size)
    # Without necks and levels, the sums are those of format 3.
    ranks = np.unique(features.wanted, return_inverse=True)[1]
    of_needs = np.sqrt(features.needs @ np.sqrt(features.discs @ values * (1 + ranks)))
    of_stars = sum_by(stars.star, values[stars.part], 0)[stars.star]
    sums = sum_by(features.needy, of_needs, size) + sum_by(stars.part, of_stars, size)
    sums += np.bincount(features.necks.parts.ravel(), minlength=size)
    return sums * (features.compared / features.width)


def _maxima(groups: Ints, values: Floats) -> Floats:
    """For each value, the largest magnitude in its group: a field, or a control's component."""
    return maxima_by(groups, np.abs(values))[groups]


def _ranges(groups: Ints, values: Floats) -> Floats:
    least = np.full(groups.max() + 1, np.inf)
    np.minimum.at(least, groups, values)
    return _maxima(groups, values - least[groups])


def numbers(seed: np.ndarray, name: bytes, count: int) -> Floats:
    """Numbers from 1 to 2. NumPy's generators would not do: their streams may change."""
    stream = hashlib.shake_256(seed.tobytes() + name).digest(4 * count)
    return 1 + np.frombuffer(stream, dtype="<u4") / 2**32
