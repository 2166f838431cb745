"""In the plane, the integral of the determinant of a stress is often the same for every design.

Without body forces each row of the stress is the curl of a function `ψᵢ`, whose change along the
boundary is the traction. By Green's theorem, `∫ det σ = ∮ ψ₁ dψ₂`. Any multiple of the difference
may be added to the Lagrangian. This is the translation method of Murat, Tartar, Lurie and Cherkaev.
"""

import basix
import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.continuum.data import degree_in_data, is_polynomial
from dolfinx_mcc.continuum.lagrangian import Lagrangian
from dolfinx_mcc.continuum.problem import Problem, Unknown
from dolfinx_mcc.continuum.supports import Supports
from dolfinx_mcc.continuum.symbols import DS, DX, Polynomial, array_of, total
from dolfinx_mcc.model import Floats, Ints, Mask
from dolfinx_mcc.model.rounding import of_operations

# The forces on a loop of the boundary balance to this part of their magnitudes.
_BALANCE = 1e-7
# The first multipliers of a periodic cell are this small, which keeps the integrand convex.
_START = 0.05


def add_determinant(
    lagrangian: Lagrangian, supports: Supports, balance: np.ndarray, stiffness: float
) -> None:
    """Add it if it is valid. Collective.

    Args:
        lagrangian: Has the energy of the load already.
        supports: Those of the body.
        balance: The factors of a test function's jets in the equation, in the unknown strain.
        stiffness: The largest trace of the operator.
    """
    problem, data = lagrangian.problem, lagrangian.problem.data
    stress = array_of((2, 2), lambda i, j: balance[i, 1 + j].derivative(DX))
    forces = [each.derivative(DX) * DX for each in balance[:, 0]]
    if supports.is_inside or any(any(data.extremes(force)) for force in forces):
        return
    tractions, factor = [-each.derivative(DS) for each in balance[:, 0]], lagrangian.number()
    if problem.layout.cells.lattice:
        is_loaded = any(any(data.extremes(traction * DS)) for traction in tractions)
        twist = (twist := stress[0, 1] - stress[1, 0]).of_degree(0, twist.symbols(Unknown))
        is_loaded |= any(data.extremes(twist * DX))
        if is_loaded or len(supports.places[0]) or not (filling := _filling(problem)):
            return
        mean = filling * _determinant(_mean_stress(lagrangian, stress, stiffness))
    else:
        if not (found := _from_tractions(problem, supports, tractions)):
            return
        mean, lagrangian.uncertain[factor] = (
            total(found[:1]) / problem.measures[DX],
            found[1] / stiffness,
        )
        lagrangian.is_estimate |= not all(map(is_polynomial, tractions))
    lagrangian.form += factor * (mean - _determinant(stress)) / stiffness * DX
    lagrangian.uses.append("determinant")


def _determinant(matrix: np.ndarray) -> Polynomial:
    return matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]


def _filling(problem: Problem) -> float:
    """The part of a periodic cell that is meshed, or zero if the cell is unclear.

    The mean of the determinant over the whole cell is the determinant of the mean. In a strip with
    free sides both vanish.
    """
    lattice = problem.layout.cells.lattice
    assert lattice is not None
    if not problem.measures[DS] or len(lattice.translations) == 1:
        return 1.0
    area = abs(np.linalg.det(lattice.translations[:, :2])) if len(lattice.translations) == 2 else 0
    return problem.measures[DX] / area if area >= problem.measures[DX] else 0.0


def _mean_stress(lagrangian: Lagrangian, stress: np.ndarray, stiffness: float) -> np.ndarray:
    """Unknowns for the mean `Σ`, which is as constant as multipliers can make it.

    `Σᵀ·N·(Σ − σ)` and `E·(σ − Σ)` have a mean of zero, and so at most has a limit's slack times
    `Σᵀ·Λ·Σ` for a definite `Λ`. These give the bounds of Hashin and Shtrikman.
    """
    size = stiffness * stress[0, 0].symbols(Unknown)[0].size
    mean, own = array_of((3,), lambda _: Unknown(size)), stress.ravel()[[0, 1, 3]]
    strain = array_of((3,), lambda _: size * lagrangian.number())
    found = (strain + mean @ lagrangian.symmetric(3, _START)) @ (mean - own)
    for slack in lagrangian.slacks:
        weights = lagrangian.symmetric(3, _START / 4 / len(lagrangian.slacks))
        found += slack * (mean @ weights @ mean)
        lagrangian.require_definite(weights)
    lagrangian.form += found / stiffness * DX
    return mean[[[0, 1], [1, 2]]]


def _from_tractions(
    problem: Problem, supports: Supports, tractions: list[Polynomial]
) -> tuple[float, float] | None:
    """The integral and its possible error, if the loads and the supports determine it."""
    ends, is_held, forces = _boundary(problem, supports, tractions)
    if len(np.unique(ends[:, 0])) < len(ends):  # The boundary touches itself.
        return None
    after = np.argsort(ends[:, 0])[np.searchsorted(np.sort(ends[:, 0]), ends[:, 1])]
    graph = sp.coo_array((np.ones(len(after)), (np.arange(len(after)), after)))
    labels = connected_components(graph, directed=False)[1]
    if any(len(np.unique(labels[held])) > 1 for held in is_held.T):
        return None
    value, error = 0.0, 0.0
    for first in np.unique(labels, return_index=True)[1]:
        loop = [first]
        while after[loop[-1]] != first:
            loop.append(after[loop[-1]])
        if not (found := _around(is_held[loop], forces[loop])):
            return None
        value, error = value + found[0], error + found[1]
    is_exact = problem.data.is_affine and all(map(is_polynomial, tractions))
    # The last coefficients stand for all that are left out.
    tail = 0.0 if is_exact else np.abs(forces[..., -2:]).sum() * np.abs(forces).sum()
    return problem.team.agree((value, error + tail))


def _around(is_held: Mask, forces: Floats) -> tuple[float, float] | None:
    """`∮ ψ₁ dψ₂` and its error on one loop, from its facets in order.

    A reaction is unknown, so the other `ψ` must be constant along a stretch that has all supports
    of its direction. Then it does not matter how the reaction is spread. A clamped edge fails that.
    """
    size, is_active = np.abs(forces).sum(), is_held | forces.any(axis=2)
    for held, other in zip(is_held.T, is_active.T[::-1], strict=True):
        in_order = held[held | other]
        if np.any(held & other) or np.count_nonzero(in_order != np.roll(in_order, 1)) > 2:
            return None
    forces[..., 0] -= is_held * forces[..., 0].sum(axis=0) / np.maximum(is_held.sum(axis=0), 1)
    if (left := np.abs(forces[..., 0].sum(axis=0)).sum()) > _BALANCE * size:
        return None
    psi = legendre.legint(forces[:, 0], lbnd=-1, scl=0.5, axis=1)[:, : forces.shape[2]]
    psi[:, 0] += np.cumsum(forces[:, 0, 0]) - forces[:, 0, 0]
    value = np.sum(psi * forces[:, 1] / (2 * np.arange(psi.shape[1]) + 1))
    return float(value), float(4 * size * (left + of_operations(forces.size) * size))


def _boundary(
    problem: Problem, supports: Supports, tractions: list[Polynomial]
) -> tuple[Ints, Mask, Floats]:
    """All ranks' facets, each directed so that the domain is on its left.

    Returns:
        The two vertices, which components are held, and for each component the Legendre series of
        the force per unit of the facet.
    """
    data, cells, found = problem.data, problem.layout.cells, []
    vertices = cells.vertices()[cells.of_cell[:, 0]]
    densities = [[t * data.density(patch) for t in tractions] for patch in data.patches(*tractions)]
    degree = max(degree_in_data(each, data.most_degree) for each in densities[1])
    for patch, own in zip(data.patches()[1:], densities[1:], strict=True):
        (points, weights), rows = patch.shape.rule(2 * degree), patch.cells
        values, shape = patch.projected(points, degree), (1, len(rows), len(weights))
        forces = np.stack([np.broadcast_to(each.at(values), shape)[0] for each in own], axis=1)
        orders = np.arange(degree + 1)
        forces = (
            forces * weights @ legendre.legvander(2 * points[:, 0] - 1, degree) * (2 * orders + 1)
        )
        places = basix.topology(cells.mesh.basix_cell())[1][patch.facet]
        along = np.diff(cells.local_corners[rows][:, places], axis=1)[:, 0]
        normal = [patch.samples[each][0].mean(axis=1) for each in data.normal]
        is_back = normal[0] * along[:, 1] < normal[1] * along[:, 0]
        ends = vertices[rows][:, places]
        ends[is_back], forces[is_back] = ends[is_back, ::-1], forces[is_back] * (-1.0) ** orders
        found.append((ends, supports.is_held[rows, patch.facet], forces))
    every = [part for parts in problem.team.gather(found) for part in parts]
    ends, is_held, forces = map(np.concatenate, zip(*every, strict=True))
    return ends, is_held, forces * ~is_held[..., None]
