"""The eigenvalue problem `K(w)·p = λ·M(w)·p`, for symmetric matrices that are affine in `w`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dolfinx_mcc.backends.eigen import largest_modes
from dolfinx_mcc.backends.inertia import counting_factors
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import TINY, from_entries, sum_by, with_entries
from dolfinx_mcc.model.rounding import EPSILON, of_operations
from dolfinx_mcc.runtime import work

# Up to this size, all eigenvalues are found at once.
_DENSE = 120
# The residuals' tolerances, for a step and for a design. An eigenvalue's error is their square.
_ROUGH, _EXACT = 1e-4, 1e-8
# No eigenvalue may lie more than this part below a design's, apart from rounding.
ACCURACY = 1e-7
# If `K` is not definite, the first shift is this part of a typical eigenvalue.
_FIRST_SHIFT, _SHIFTS = 1e-8, 14


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """`base + coupling·diag(w[controls])·S`, where `S` takes a vector to its entries at `dofs`."""

    base: Sparse
    coupling: Sparse
    dofs: Ints
    controls: Ints
    num_controls: int

    def at(self, control: Floats) -> Sparse:
        """The matrix. Its pattern is always the same."""
        from dolfinx_mcc.backends.product_kernel import add_product

        slots, base = self._for_assembly
        add_product(self.coupling, control[self.controls], slots, found := base.copy())
        work.count("density step", self.coupling.nnz / 100, self.coupling.nnz / 10)
        return found

    def form(self, vector: Floats) -> Floats:
        """The factors of `(1, w)` in the quadratic form of a vector."""
        terms = (vector @ self.coupling) * vector[self.dofs]
        return np.append(
            vector @ (self.base @ vector), sum_by(self.controls, terms, self.num_controls)
        )

    @cached_property
    def magnitudes(self) -> "AffineMatrix":
        """With the absolute values of all entries."""
        return AffineMatrix(
            abs(self.base), abs(self.coupling), self.dofs, self.controls, self.num_controls
        )

    def rounding(self, vector: Floats, reach: Floats) -> float:
        """A bound on the error of `form`, at controls up to some size."""
        sizes = self.magnitudes.form(np.abs(vector)) @ np.append(1.0, reach)
        # A dot product adds in lanes and blocks, so its error grows like the root of its length.
        return float(of_operations(256 + len(vector) ** 0.5) * sizes)

    @cached_property
    def _for_assembly(self) -> tuple[Sparse, Sparse]:
        shape = len(self.dofs), self.base.shape[0]
        slots = from_entries(shape, (np.arange(len(self.dofs)), self.dofs, 1.0))
        # As imaginary parts, the products keep their places and change no entry of the base.
        (both := self.base + 1j * (abs(self.coupling) @ slots)).sum_duplicates()
        return slots, with_entries(both, both.data.real.copy())


@dataclass(frozen=True, eq=False)
class Pencil:
    """An eigenvalue of a problem, on its free degrees of freedom and in the user's values of `w`.

    Attributes:
        factor: The objective has minus the least eigenvalue times this, which may be zero.
        limit: The least that it may be, or −∞.
    """

    stiffness: AffineMatrix
    mass: AffineMatrix
    is_3d: bool
    factor: float
    limit: float


class Modes(NamedTuple):
    """Some of the lowest, in order.

    Attributes:
        vectors: As rows, each with a mass of one.
        shift: A number below all eigenvalues, which is zero unless `K` is indefinite or singular.
        noise: What rounding may have done to the first value.
    """

    values: Floats
    vectors: Floats
    shift: float
    noise: float


class Eigensolver:
    """For one pencil, on the leading rank. It starts from its last modes."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, size = pencil, pencil.stiffness.base.shape[0]
        self._factors = counting_factors(size, "definite", pencil.is_3d)
        self._start = self._noise = np.random.default_rng(0).normal(size=size)

    def rough(self, stiffness_at: Floats, mass_at: Floats, count: int) -> Modes | None:
        """Modes for a step. None if the pencil is singular, or has no mass."""
        matrices = self.pencil.stiffness.at(stiffness_at), self.pencil.mass.at(mass_at)
        return self._modes(*matrices, count, _ROUGH)

    def least(self, control: Floats, count: int) -> Modes | None:
        """Modes below whose first a count of inertia finds no other, or else None."""
        stiffness, mass = self.pencil.stiffness.at(control), self.pencil.mass.at(control)
        for wanted in (count, 3 * count):
            # The last modes may hold nothing of an island's.
            self._start = self._noise
            if (modes := self._modes(stiffness, mass, wanted, _EXACT)) is None:
                continue
            below = modes.values[0] - ACCURACY * abs(modes.values[0]) - modes.noise
            if len(self._start) <= _DENSE or self._is_definite(_shifted(stiffness, mass, below)):
                return modes
        return None

    def _modes(self, stiffness: Sparse, mass: Sparse, count: int, tolerance: float) -> Modes | None:
        if not (weight := mass.diagonal().sum()) > 0:
            return None
        typical = (np.abs(stiffness.diagonal()).sum() or weight) / weight
        for shift in (0.0, *(-_FIRST_SHIFT * typical * 10.0 ** np.arange(_SHIFTS))):
            if (
                vectors := self._vectors(_shifted(stiffness, mass, shift), mass, count, tolerance)
            ) is not None:
                break
        else:
            return None
        masses = np.sum(vectors * (vectors @ mass), axis=1)
        # A direction without mass has no eigenvalue, and so has one with no more than rounding.
        has_mass = masses > 1e3 * EPSILON * np.sum(
            np.abs(vectors) * (np.abs(vectors) @ abs(mass)), axis=1
        )
        if not len(vectors := vectors[has_mass] / np.sqrt(masses[has_mass, None])):
            return None
        values = np.sum(vectors * (vectors @ stiffness), axis=1)
        values, vectors = np.sort(values), vectors[np.argsort(values, kind="stable")]
        self._start = vectors.sum(axis=0) + 1e-3 * np.abs(vectors[0]).mean() * self._noise
        noise = 16 * EPSILON * np.abs(vectors[0]) @ (abs(stiffness) @ np.abs(vectors[0]))
        return Modes(values, vectors, shift, float(noise) + TINY)

    def _vectors(
        self, shifted: Sparse, mass: Sparse, count: int, tolerance: float
    ) -> Floats | None:
        """None unless the shifted stiffness is definite."""
        if (size := shifted.shape[0]) > _DENSE:
            if not self._is_definite(shifted):
                return None
            return largest_modes(mass, shifted, self._factors.solve, self._start, count, tolerance)
        work.count("density step", size**2, 0)
        try:
            return scipy.linalg.eigh(mass.toarray(), shifted.toarray())[1].T[::-1][:count]
        except np.linalg.LinAlgError:
            return None

    def _is_definite(self, matrix: Sparse) -> bool:
        return self._factors.count_positive(matrix) == matrix.shape[0]


def _shifted(stiffness: Sparse, mass: Sparse, shift: float) -> Sparse:
    """`K − shift·M`, with the same pattern for any shift, so that the order of pivots can stay."""
    both = sp.csr_array(
        with_entries(stiffness, stiffness.data + 1j) + with_entries(mass, 1j - shift * mass.data)
    )
    return with_entries(both, both.data.real.copy())
