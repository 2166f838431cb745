"""A semidefinite bound as an attempt.

Its matrix carries over by a change of variables. Most of its equalities only say that two products
are the same monomial, which the checker knows. A family that is stated as a `Product` carries over
as it is. Cones, jumps, responses and a smallest feature have arrays of their own in the format.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.evidence import Lifted
from dolfinx_mcc.bounds.semidefinite import conditions, features, jumps, responses
from dolfinx_mcc.bounds.semidefinite.families import Literal, Product
from dolfinx_mcc.bounds.semidefinite.products import ProductLifting
from dolfinx_mcc.bounds.semidefinite.proof import directions, nodal_form, valid_multipliers
from dolfinx_mcc.bounds.semidefinite.stresses import StressLifting
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.certificates.attempt import Attempt
from dolfinx_mcc.certificates.statement import Statement
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import TINY, from_entries, scale_rows, selection
from dolfinx_mcc.model.patterns import pinches_with_needs, zigzag_slots


def from_lifting(
    statement: Statement, lifted: Lifted, shifts: Floats, nodal_shift: float
) -> tuple[Attempt, Sparse, float]:
    """The attempt, its matrix and its scale. The nodal shift multiplies all nodal `(σ·ξ)² − ξ²`."""
    terms, lifting = lifted.terms, lifted.terms.lifting
    weight, multipliers = 1.0, valid_multipliers(terms, lifted.multipliers)
    for shift, (more, direction) in zip(shifts, directions(terms), strict=True):
        weight, multipliers = weight + shift * more, multipliers + shift * direction
    form = nodal_form(terms, weight, multipliers)[0] + sp.diags_array(
        nodal_shift * lifting.never_positive
    )
    scale = terms.scale / weight
    attempt = Attempt(statement, lifting.unit)
    translation = _Translation(attempt, terms, scale * multipliers)
    change = translation.change_of_variables(scale * form.diagonal())
    translation.conditions(scale * nodal_shift)
    return attempt, sp.csr_array(scale * change.T @ form @ change), scale


class _Translation:
    """For multipliers of the objective in its own units."""

    def __init__(self, attempt: Attempt, terms: Terms, multipliers: Floats) -> None:
        self._attempt, self._terms, self._lifting = attempt, terms, terms.lifting
        self._statement, self._multipliers = attempt.statement, multipliers
        lifting = terms.lifting
        self._slacks, self._slack_factors = attempt.slacks(lifting.slack_sides, lifting.slack_units)

    def change_of_variables(self, diagonal: Floats) -> Sparse:
        """The matrix from the monomials to the proof's variables, given its matrix's diagonal."""
        attempt, lifting, statement = self._attempt, self._lifting, self._statement
        signs, owner = statement.signs[lifting.switches.control], lifting.switch - 1
        groups: list[tuple] = [
            (np.zeros(1, int), 0, 1.0),
            (lifting.sigma, attempt.b, 2 * signs),
            (lifting.sigma, 0, -signs),
            (lifting.xi, attempt.x, 1 / lifting.unit),
            (lifting.xi, 0, -lifting.reference / lifting.unit),
            (lifting.zeta, self._slacks, 1 / lifting.slack_units),
        ]
        if isinstance(lifting, StressLifting):
            assert statement.springs is not None
            owner, base = (
                owner[: len(lifting.tau)],
                statement.springs.softest(lifting.model.unbounded_box()),
            )
            shares = diagonal[lifting.xi] / lifting.unit**2 / base.diagonal()
            sizes = np.sqrt(lifting.energies / (2 * lifting.switches.radius[owner]))
            groups.append(
                (lifting.tau, attempt.stresses(owner, lifting.modes, shares, sizes), 1 / sizes)
            )
            first, second = (rows - 1 for rows in lifting.neighbours)
            both, sign = (
                attempt.monomials(statement.b[first], statement.b[second], 1.0),
                signs[first] * signs[second],
            )
            parts = (both, 4), (attempt.b[first], -2), (attempt.b[second], -2), (0, 1)
            groups += [(lifting.pi, places, factor * sign) for places, factor in parts]
        else:
            assert isinstance(lifting, ProductLifting)
            state = lifting.model.product_state[lifting.product]
            both, middle = (
                attempt.monomials(statement.b[owner], statement.states[state], lifting.unit),
                lifting.reference[state],
            )
            parts = (both, 2), (attempt.x[state], -1), (attempt.b[owner], -2 * middle), (0, middle)  # type: ignore[assignment]
            groups += [(lifting.s, places, factor / lifting.unit) for places, factor in parts]
        change = from_entries((lifting.num_variables, attempt.size), *groups)
        change.eliminate_zeros()
        return change

    def conditions(self, nodal_shift: float) -> None:
        """Add the multipliers of all conditions that are no identities."""
        lifting = self._lifting
        for label, product in self._terms.products.items():
            self._subtract(product, self._of(label))
        self._variation()
        if not lifting.switches.are_binary:
            self._cones(nodal_shift)
        if lifting.responses:
            self._responses()
        if "pinch" in self._terms.places:
            self._features()

    def _of(self, label: str) -> Floats:
        return self._multipliers[self._terms.places.get(label, slice(0))]

    def _subtract(self, product: Product, multipliers: Floats) -> None:
        """The checker's literals are half of the solver's, and its slacks have no unit."""
        sides = (1, -1) if product.is_even else (1,)
        for side in sides:
            weights, factors = product.weight / len(sides) * multipliers, []
            for factor in product.factors:
                if isinstance(factor, Literal):
                    rows, signs = factor.rows, side * factor.signs
                    weights = weights * np.where(rows > 0, 2, 1 + signs)
                    factors.append(np.where(rows > 0, self._attempt.literal(rows - 1, signs), 0))
                else:
                    slack = factor.rows - self._lifting.xi[-1] - 1
                    weights = weights / self._lifting.slack_units[slack]
                    factors.append(self._slack_factors[slack])
            self._attempt.subtract(weights, *factors)

    def _variation(self) -> None:
        attempt, (priced, limited) = self._attempt, self._statement.num_jumps
        attempt.shares[: priced + limited, 3 if self._lifting.switches.are_binary else 2] = 1
        if "jump" in self._terms.places:
            attempt.shares[:priced, :3] = (
                self._of("jump").reshape(-1, 3)[:, [1, 0, 2]] / self._terms.scale
            )
        if "budget" in self._terms.places:
            weight = self._of("budget") / jumps.budget_unit(self._lifting)
            attempt.subtract(weight, attempt.limit(np.array([self._statement.budget])))

    def _cones(self, nodal_shift: float) -> None:
        """Each is `1 − σ²` times a square and a number."""
        attempt, lifting, states = self._attempt, self._lifting, self._statement.states
        assert isinstance(lifting, ProductLifting)

        def subtract(switch: Ints, weights: Floats, roots: Sparse | None = None) -> None:
            factors = attempt.literal(switch, 1), attempt.literal(switch, -1)
            attempt.subtract(4 * weights, *factors, roots=roots)

        each, one = np.arange(len(states)), selection(0 * lifting.s, states[-1] + 1)
        shape = len(each) + len(lifting.zeta), states[-1] + 1
        xi = from_entries(shape, (each, states, 1.0), (each, 0, -lifting.reference)) / lifting.unit
        constant, mixed, square = self._of("cone").reshape(-1, 3).T
        offsets = mixed / (np.sqrt(2) * square + TINY) * (square > 0)
        y = lifting.to_y[lifting.factor - lifting.num_variables] @ xi
        subtract(np.arange(len(lifting.sigma)), conditions.UNIT * self._of("unit"))
        subtract(lifting.switch - 1, square, sp.csr_array(y + scale_rows(one, offsets)))
        subtract(lifting.switch - 1, constant - square * offsets**2)
        subtract(
            lifting.switch - 1,
            np.full(len(square), nodal_shift),
            xi[lifting.model.product_state[lifting.product]],
        )

    def _responses(self) -> None:
        attempt, lifting, terms = self._attempt, self._lifting, self._terms
        own, kept = lifting.responses, lifting.response_places
        attempt.subtract(self._of("limit"), attempt.limit(1 + kept[terms.names["limit"]]))
        weights = np.zeros(len(own))
        weights[terms.names["worst"]] = self._of("worst") / terms.scale
        firsts = own.starts[own.num_magnitudes : -1]
        weights[firsts] = (
            1 - np.bincount(own.maximum, weights[: own.starts[-1]])[own.num_magnitudes :]
        )
        attempt.cases[1 + kept] = weights
        owner, magnitude, _ = self._statement.magnitudes
        signs, shares = responses.magnitudes(lifting)[1][magnitude], np.zeros((len(owner), 4))
        shares[:, :3] = np.column_stack([signs > 0, signs < 0, signs == 0])
        shares[owner == 0, :3] = self._of("magnitude").reshape(-1, 3) / terms.scale
        attempt.shares[len(attempt.shares) - len(shares) :] = shares

    def _features(self) -> None:
        switches, rule, names = (
            self._lifting.switches,
            self._lifting.model.admissible.features,
            self._terms.names,
        )
        assert rule is not None
        steps, listed = switches.steps_per_control, pinches_with_needs(rule)
        component, index = np.divmod(names["pinch"] // steps, max(len(listed), 1))
        of_zigzags = names.get("zigzag", index[:0])
        slots = zigzag_slots(rule)[of_zigzags // steps]
        controls = listed[index][:, [0, 1, 2, 0]] * rule.width + component[:, None]
        lowest = switches.first_level[np.vstack([controls, rule.stars.part[slots]])].min(axis=1)
        weights = np.append(self._of("pinch"), self._of("zigzag"))
        self._attempt.extra = {
            "pinches": np.column_stack([listed[index][:, [3, 1, 2]], component]),
            "zigzags": slots,
            "pattern_levels": switches.levels.at(
                lowest + np.append(names["pinch"], of_zigzags) % steps
            ),
            "pattern_weights": 4 * features.FACTOR * weights,
        }
