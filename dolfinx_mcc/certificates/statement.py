"""A model as the checker's polynomials.

The states are the model's, then a slack for each linear limit, and for a compliance the strains
`y = Gx` of its springs. The rows are the objective, the responses, the budget and the slacks'
limits, and then the equations of the slacks, the states and the strains. A state that a compliance
does not see keeps its own equation, and the springs get a stand-in for it that is zero. Superposed
states are all stand-ins, with one equation that defines each and one more for the springs.
"""

from typing import Any

import numpy as np

from dolfinx_mcc.bounds.semidefinite.stresses import Springs
from dolfinx_mcc.bounds.semidefinite.switches import Switches
from dolfinx_mcc.checker import EQUATION, LIMIT, OPERAND, Arrays
from dolfinx_mcc.model import Floats, Ints, Model, Polynomials
from dolfinx_mcc.model.arrays import entries_of


class Statement:
    """The arrays of a model, and where its parts are in them.

    Attributes:
        switches: The solver's, for all controls within their bounds.
        signs: For each control, −1 if its values are listed from the top.
        b: For each of those switches, the checker's variable. It is on where `sign·σ = 1`.
        sides: The constraints' limits that have a slack, as places among all lower and then upper
            limits.
        budget: The row of that limit. The slacks' limits follow it.
        slack_equations: The rows of those. Likewise `state_equations` and `strain_equations`.
        slacks: The checker's variables. Likewise `states` and `strains`.
    """

    def __init__(self, model: Model, springs: Springs | None = None) -> None:
        self.model, self.springs, admissible = model, springs, model.admissible
        self.switches = switches = Switches.of(model, model.unbounded_box())
        self.signs = springs.structure.signs if springs else np.ones(model.num_controls)
        counts = np.bincount(switches.control, minlength=model.num_controls)[switches.control]
        is_turned = self.signs[switches.control] < 0
        self.b = 1 + np.arange(switches.size) + is_turned * (counts - 1 - 2 * switches.step)
        self.sides = np.flatnonzero(np.isfinite([admissible.row_lower, admissible.row_upper]))

        unseen = np.flatnonzero(springs.structure.weights == 0) if springs else self.sides[:0]
        self._mixing = mixing = springs.structure.mixing if springs else None
        mixed = 0 if mixing is None else mixing.shape[0]
        added = springs.roots.shape[0] if springs else 0, mixed or len(unseen)
        sizes = model.num_states, len(self.sides), *added
        self.states, self.slacks, self.strains, stand_ins = _ranges(1 + switches.size, sizes)
        self.budget = 1 + len(model.responses)
        rows = _ranges(self.budget + 1, (sizes[1], sizes[1], sizes[0], *added, mixed))
        _, self.slack_equations, self._own_equations, self.strain_equations, *last = rows
        self._definitions, self.state_equations = last
        if mixed:
            self.states = stand_ins
        else:
            self.state_equations = self._own_equations.copy()
            self.states[unseen], self.state_equations[unseen] = stand_ins, self._definitions
        self._num_states, self.num_rows = sum(sizes), self.budget + 1 + sum(map(len, rows))

    @property
    def num_jumps(self) -> tuple[int, int]:
        """How many the objective has, and how many the budget."""
        count, model = len(self.model.variation.weight), self.model
        return count * bool(model.alpha), count * bool(model.admissible.budget < np.inf)

    @property
    def magnitudes(self) -> tuple[Ints, Ints, Floats]:
        """The row that has each, which of the model's it is, and its price."""
        responses = self.model.responses
        priced = np.flatnonzero(responses.prices[: responses.num_magnitudes])
        inner = entries_of(responses.sums, 1)
        outer = 0 * priced, priced, responses.prices[priced]
        return tuple(map(np.append, outer, inner))  # type: ignore[return-value]

    def arrays(self) -> Arrays:
        """The file's arrays that state the model."""
        model, edges, (priced, limited) = self.model, self.model.variation, self.num_jumps
        rows = Polynomials.of(self.num_rows, model.num_controls, *self._terms())
        owner, magnitude, prices = self.magnitudes
        edge = np.append(np.arange(priced), np.arange(limited))
        is_priced = np.arange(len(edge)) < priced
        found: dict[str, Any] = {
            "values": self._values(),
            "discrete": self.switches.are_binary,
            "num_states": self._num_states,
            "roles": self._roles(),
            "terms": np.vstack([rows.row, rows.factors]).T.astype(np.int32),
            "coefficients": rows.coefficients,
            "jumps": np.column_stack(
                [~is_priced * self.budget, edges.head[edge], edges.tail[edge]]
            ),
            "magnitudes": np.column_stack([owner, 1 + 2 * magnitude]),
            "prices": np.append(np.where(is_priced, model.alpha, 1.0) * edges.weight[edge], prices),
        }
        if features := model.admissible.features:
            found |= {
                "width": features.width,
                "num_discs": features.discs.shape[0],
                "discs": np.column_stack(entries_of(features.discs_of_parts)[:2]),
                "needs": np.column_stack(entries_of(features.needs)[:2]),
                "needy": features.needy,
                "slots": features.stars.part,
                "links": features.stars.links.T,
            }
        return {f"model_{name}": np.asarray(value) for name, value in found.items()}

    def _values(self) -> Floats:
        """Integers with too many levels count as continuous."""
        admissible, switches = self.model.admissible, self.switches
        lowest, highest = (ends[:, None] for ends in switches.positions)
        is_up, steps = self.signs[:, None] > 0, np.arange(switches.steps_per_control + 1)
        if not switches.are_binary:
            ends = np.column_stack([admissible.lower, admissible.upper])
            return np.where(is_up, ends, ends[:, ::-1])
        places = np.clip(np.where(is_up, lowest + steps, highest - steps), lowest, highest)
        return admissible.levels.at(places)

    def _roles(self) -> Ints:
        responses, roles = self.model.responses, np.full(self.num_rows, EQUATION)
        roles[: self.budget + 1 + len(self.sides)] = LIMIT
        groups = responses.maximum - responses.num_magnitudes + 1
        roles[: 1 + len(groups)] = np.append(0, np.where(groups > 0, groups, OPERAND))
        return roles

    def _terms(self) -> list[tuple[Any, ...]]:
        """In the variables `1`, the controls and the states."""
        model, admissible, springs = self.model, self.model.admissible, self.springs
        shift = model.num_controls - self.switches.size
        x, slacks = self.states + shift, self.slacks + shift
        budget = admissible.budget + admissible.budget_slack
        side, constraint = np.divmod(self.sides, max(len(admissible.row_lower), 1))
        signs, limits = 1.0 - 2 * side, np.append(admissible.row_lower, admissible.row_upper)
        slack, control, entries = entries_of(admissible.rows[constraint])
        is_plain = np.full(model.num_states, True)
        if springs and self._mixing is None:
            is_plain = springs.structure.weights == 0
        return [
            *self._functions(x),
            (1 + np.arange(len(model.responses)), -model.responses.slack),
            (self.budget, -budget if budget < np.inf else -1.0),
            (self.budget + 1 + np.arange(len(slacks)), slacks, -1.0),
            (self.slack_equations, slacks, 1.0),
            (self.slack_equations, signs * limits[self.sides] - admissible.row_slack[constraint]),
            (self.slack_equations[slack], 1 + control, -signs[slack] * entries),
            *self._of_products(1.0 * is_plain),
            *(self._of_springs(springs, x) if springs else ()),
        ]

    def _functions(self, x: Ints) -> list[tuple[Any, ...]]:
        """The objective and the responses. Energies are in the superposed states, if any."""
        own, count = _functions(self.model), self.model.num_controls
        if self.springs is None or self._mixing is None:
            return [own.terms()]
        structure = self.springs.structure
        places = np.append(0, 1 + structure.kept)
        row, *factors, values = _functions(structure.model).terms()
        variables = np.append(np.arange(1 + count), x)
        mixed, state, entries = entries_of(self._mixing)
        entries = entries * (structure.weights != 0)[mixed]
        return [
            own.only(~np.isin(own.row, places)).terms(),
            (places[row], *variables[np.array(factors)], values),
            (self._definitions, x, 1.0),
            (self._definitions[mixed], 1 + count + state, -entries),
        ]

    def _of_products(self, weights: Floats) -> list[tuple[Any, ...]]:
        """The model's own equations, each with a factor."""
        model, rows, first = self.model, self._own_equations, 1 + self.model.num_controls
        row, state, entries = entries_of(model.operator)
        other, product, couplings = entries_of(model.coupling)
        factors = 1 + model.product_control[product], first + model.product_state[product]
        return [
            (rows[row], first + state, weights[row] * entries),
            (rows[other], *factors, weights[other] * couplings),
            *_of_loads(model, rows, weights),
        ]

    def _of_springs(self, springs: Springs, x: Ints) -> list[tuple[Any, ...]]:
        """`K₀x + Σ |w − soft|·Gᵀy = f`, which is the model's equation but for rounding."""
        structure, rows = springs.structure, self.state_equations
        y = self.strains + self.model.num_controls - self.switches.size
        row, state, entries = entries_of(springs.softest(self.model.unbounded_box()))
        mode, node, roots = entries_of(springs.roots)
        control = np.repeat(np.arange(len(springs.counts)), springs.counts)[mode]
        signed = structure.signs[control] * roots
        return [
            (rows[row], x[state], entries),
            (rows[node], 1 + control, y[mode], signed),
            (rows[node], y[mode], -structure.soft[control] * signed),
            (self.strain_equations, y, 1.0),
            (self.strain_equations[mode], x[node], -roots),
            *_of_loads(structure.model, rows, structure.weights),
        ]


def _functions(model: Model) -> Polynomials:
    about_zero, count = model.objective.about(0 * model.objective.anchor), model.num_controls
    rows = [Polynomials.of_quadratic(about_zero, count), model.responses.rows]
    return Polynomials.stacked(count, rows)


def _of_loads(model: Model, rows: Ints, weights: Floats) -> list[tuple[Any, ...]]:
    row, control, entries = entries_of(model.control_coupling)
    return [(rows, -weights * model.source), (rows[row], 1 + control, weights[row] * entries)]


def _ranges(start: int, sizes: tuple[int, ...]) -> list[Ints]:
    return np.split(start + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
