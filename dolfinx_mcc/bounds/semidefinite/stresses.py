"""The lifting for a compliance: each switch's stresses are rows of their own.

A switch that is on adds a spring `GᵀG` beside the stiffness `K` of the box's softest control. By
the principle of least complementary energy, a design's compliance is the least `xᵀKx + Σ|τ|²` with

    K·x + Σ Gᵀτ = f,        τ = 0 wherever the switch is off.

`s` and `ξ` are `τ` and `x` in units of equal energy. This objective is strictly convex however soft
the void is, which the products' lifting is not, so its multipliers are easy to prove.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.backends.factor import is_positive_definite
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.semidefinite import neighbours
from dolfinx_mcc.bounds.semidefinite.families import (
    ONE,
    Entries,
    Family,
    Form,
    Multipliers,
    joined,
    products,
)
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.switches import Switches
from dolfinx_mcc.model import Box, Floats, Ints, Model, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries, scale_rows, selection
from dolfinx_mcc.model.blocks import dense_blocks
from dolfinx_mcc.model.rounding import SHORT_EXPRESSION, of_operations
from dolfinx_mcc.settings import settings

_WIDEST = 200
# A mode this much softer than a cell's stiffest is a rigid motion, and needs no stress.
_RIGID = 1e-10
# If more controls meet at a typical state, listing their pairs would take too long.
_MOST_SHARING = 32
# A proof's margin grows with the states. For each, this part of the solid's stiffness outweighs it.
_MOORING = 1e-8


@dataclass(frozen=True, eq=False)
class Springs:
    """Each `B_c` of a compliance problem as `GᵀG`.

    Attributes:
        roots: A row of `G` for each mode of each control in turn, on the states.
        counts: How many modes each control has.
        remainder: For each product, a diagonal entry that lies above all that `GᵀG` lacks.
    """

    structure: Compliance
    roots: Sparse
    counts: Ints
    remainder: Floats

    @classmethod
    def of(cls, structure: Compliance) -> Self | None:
        """The springs of a compliance, or None if a control's cell has too many nodes."""
        model, blocks = structure.model, structure.blocks
        groups, remainder = [], np.zeros(model.num_products)
        for index, entries in dense_blocks(blocks, connected_components(blocks)[1], _WIDEST):
            if entries is None:
                return None
            values, vectors = np.linalg.eigh(entries)
            values = np.where(values > _RIGID * values[:, -1:], values, 0.0)
            roots = np.sqrt(values)[:, :, None] * vectors.transpose(0, 2, 1)
            lack = np.abs(entries - roots.transpose(0, 2, 1) @ roots)
            sizes = np.abs(roots).transpose(0, 2, 1) @ np.abs(roots)
            remainder[index] = np.sum(lack + of_operations(index.shape[1] + 4) * sizes, axis=2)
            modes, states = np.broadcast_arrays(
                index[:, :, None], model.product_state[index][:, None]
            )
            groups.append((modes.ravel(), states.ravel(), roots.ravel()))
        all_modes = from_entries((model.num_products, model.num_states), *groups)
        all_modes.eliminate_zeros()
        kept = np.flatnonzero(np.diff(all_modes.indptr))
        counts = np.bincount(model.product_control[kept], minlength=model.num_controls)
        return cls(structure, all_modes[kept], counts, remainder)

    def softest(self, box: Box) -> Sparse:
        """`K` for the softest control of a box, with all that the springs lack."""
        structure, model = self.structure, self.structure.model
        control = np.where(structure.signs > 0, box.control_lower, box.control_upper)
        remainder = model.per_state(self.remainder * box.control_width[model.product_control])
        stiffness = structure.stiffness(structure.thickness(control))
        return sp.csr_array(stiffness + sp.diags_array(remainder))

    def mooring(self, softest: Sparse, box: Box) -> Sparse | None:
        """A little more stiffness everywhere, if a fixed solid floats in a very soft void.

        Its rigid motions would cost less than a proof's margin. More stiffness keeps a bound valid.
        """
        structure, diagonal = self.structure, softest.diagonal()
        part, is_3d = _MOORING * len(diagonal), structure.model.is_3d
        if diagonal.min() > part * diagonal.max() or is_positive_definite(
            softest, -part / 100, is_3d
        ):
            return None
        most = np.max(
            [structure.thickness(box.control_lower), structure.thickness(box.control_upper)]
        )
        return part * structure.stiffness(np.full(len(structure.signs), most))

    @cached_property
    def neighbours(self) -> tuple[Ints, Ints]:
        """The controls whose products may get rows."""
        return _neighbours(self.structure.model)


class StressLifting(Lifting):
    """The rows in this module's docstring, for a discrete control.

    Args:
        springs: The problem's springs.
        box: The controls' bounds.
        energy: The energy of a unit row, with its shares of the objective and of the responses.
        weights: Typical ones for those, which should all be positive.
        has_pairs: Whether the products of neighbouring switches get rows.

    Attributes:
        tau: The first rows of `s`, which are the stresses.
        modes: The stresses' rows of the springs, and the `energies` of a unit of each.
        signs: For each of those, the value of its `σ` at which the spring is there.
        pi: The other rows of `s`, which are the products of the rows `neighbours`.
        pair_names: A name for each of those.
    """

    unit: Floats
    # A smooth `ξ` has little energy, and little of a factorisation's error.
    weight_of_states = 1 / 32

    def __init__(
        self,
        springs: Springs,
        box: Box,
        energy: float,
        weights: Floats | None = None,
        has_pairs: bool = False,
    ) -> None:
        self._structure = structure = springs.structure
        model, switches = structure.model, Switches.of(structure.model, box)
        modes, owner = switches.members(springs.counts)
        pair, first, second = _paired(
            springs.neighbours if has_pairs else (owner[:0],) * 2, switches
        )
        slots = np.append(modes, springs.roots.shape[0] + pair)
        super().__init__(model, switches, np.append(owner, first), slots, 0)
        self.tau, self.pi = np.split(self.s, [len(modes)])
        self.neighbours = self.sigma[first], self.sigma[second]
        self.pair_names = self.names[len(modes) :].astype(np.int64)
        self.signs, self.responses = (
            structure.signs[switches.control[owner]],
            structure.rest.responses,
        )
        self.weights = self.responses.valid_weights(
            0 * self.responses.slack + 1 if weights is None else weights
        )
        shares = structure.total_shares(self.weights)
        energies = energy / np.where(shares > 0, shares, 1.0)
        # All states of one mode are of one system.
        self._state_of_mode = springs.roots.indices[springs.roots.indptr[modes]]
        self.energies = energies[self._state_of_mode]
        self.to_y = sp.csr_array((0, len(self.xi) + len(self.zeta)))

        self._stiffness, self.springs, self.modes = springs.softest(box), springs, modes
        if (mooring := springs.mooring(self._stiffness, box)) is not None:
            self._stiffness, self.is_stiffened = self._stiffness + mooring, True
        self.reference, self.unit = (
            np.zeros(len(self.xi)),
            np.sqrt(energies / self._stiffness.diagonal()),
        )
        self._roots = scale_rows(
            springs.roots[modes], np.sqrt(2 * self.energies * switches.radius[owner])
        )

    def objective(self) -> tuple[Sparse, Sparse]:
        """The complementary energy, and the objective's terms in the control."""
        rest = self._structure.rest.objective
        value, error = self._on_rows(rest, np.ones(1), sp.csr_array((1, self.size)))
        energy = from_entries(value.shape, self._energy(self._structure.shares[0]))
        return value + energy, error + SHORT_EXPRESSION * abs(energy)

    def families(self) -> list[Family]:
        """`(1 − σ)·τ = 0`, since a void bears no stress, and the conditions on neighbours."""
        count = len(self.tau)
        is_off: Form = [*ONE, (-self.signs, self.switch[:count])]
        voids = products(np.arange(count), is_off, [(1.0, self.tau)])
        return [Family("void", "zero", self.names[:count], voids), *neighbours.of_neighbours(self)]

    def shift_directions(self) -> list[tuple[float, Multipliers]]:
        """They add `π² − 1` for each pair of neighbours, and then the objective."""
        return [(0.0, neighbours.SHIFT), (1.0, {})]

    @property
    def response_places(self) -> Ints:
        """Only the responses that are compliances or have no state are kept."""
        return self._structure.kept

    @property
    def is_convex(self) -> bool:
        """The responses are energies."""
        return self.model.objective.is_convex

    def response_entries(self) -> Entries:
        """The responses' terms in the control, and their complementary energies."""
        structure, parts = self._structure, [super().response_entries()]
        for row, shares in zip(structure.working, structure.shares[1:], strict=True):
            parts.append(Entries(*np.broadcast_arrays(row, *self._energy(shares))))
        return joined(*parts)

    def _energy(self, shares: Floats) -> tuple[Ints, Ints, Floats]:
        """The two rows and the coefficient of each term."""
        rows, columns, entries = entries_of(self._stiffness)
        of_base = shares[rows] * self.unit[rows] * entries * self.unit[columns]
        values = np.append(of_base, shares[self._state_of_mode] * self.energies)
        first, second = (
            np.append(self.xi[ends], self.tau)[values != 0] for ends in (rows, columns)
        )
        return first, second, values[values != 0]

    def _state_equation(self) -> tuple[Sparse, Sparse]:
        rows, columns, entries = entries_of(self._stiffness)
        modes, nodes, roots = entries_of(self._roots)
        structure, switches, each = self._structure, self.switches, np.arange(len(self.xi))
        matrix = from_entries(
            (len(self.xi), self.xi[-1] + 1),
            (each, 0, -structure.load_of(switches.middle)),
            entries_of(sp.csr_array(-structure.loads @ switches.matrix), 0, 1),
            (nodes, self.tau[modes], roots),
            (rows, self.xi[columns], entries * self.unit[columns]),
        )
        matrix.eliminate_zeros()
        terms = np.diff(structure.loads.indptr)
        of_loads = of_operations(terms + 4) * (terms > 0) * structure.load_size()
        of_loads += abs(structure.loads) @ switches.drift
        errors = SHORT_EXPRESSION * abs(matrix) + from_entries(matrix.shape, (each, 0, of_loads))
        return matrix, errors


def _neighbours(model: Model) -> tuple[Ints, Ints]:
    """The pairs of controls that share the most states, as many as are affordable."""
    touched = selection(model.product_control, model.num_controls).T @ model.state_selection
    if np.sum(touched.sum(axis=0) ** 2) > _MOST_SHARING * touched.nnz:
        touched = touched[:, :0]
    shared = sp.triu(touched @ touched.T, 1).tocoo()
    # On a grid of squares, those with a side in common come first, and then those with a corner.
    levels, counts = np.unique(-shared.data, return_counts=True)
    is_kept = np.cumsum(counts) <= settings().pairs_per_control * model.num_free
    is_used = np.isin(-shared.data, levels[is_kept])
    return shared.row[is_used], shared.col[is_used]


def _paired(pairs: tuple[Ints, Ints], switches: Switches) -> tuple[Ints, Ints, Ints]:
    """The pairs that have two free switches of one step, and those switches."""
    steps = np.arange(switches.steps_per_control)
    first, second = (switches.rows[switches.name(ends[:, None], steps)] for ends in pairs)
    pair, step = np.nonzero((first > 0) & (second > 0))
    return pair, first[pair, step] - 1, second[pair, step] - 1
