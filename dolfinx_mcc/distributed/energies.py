"""Functionals that are energies, and the affine functions of the control that lie below them.

Write a state as its lifting `g` plus a field `p`, so that its equation is `K(w)·p = f(w)`. Let `K`
be semidefinite. A functional is an *energy* if it is `j(g, w) − b·fᵀp + q/2·pᵀKp` for two numbers.
At the solution that is `j(g, w) + κ·fᵀK⁻¹f` with `κ = q/2 − b`. A compliance has `κ = 1`, and so
has minus the stiffness under a prescribed motion. For `κ ≥ 0` and any field at all,

    j ≥ j(g, w) + κ·(2·f(w)ᵀp − pᵀK(w)p).

An affine function is kept as its value at a reference control, and then its slopes.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_mcc.bounds.compliance.structure import ROUNDING
from dolfinx_mcc.distributed.equation import Equation, System, set_own
from dolfinx_mcc.distributed.functionals import Functional
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.rounding import of_operations

# The forms are polynomials, so this far out only their highest powers are left.
_FAR = 2.0**100


class Energies:
    """Recognises energies, and tells them their adjoints. Collective.

    Attributes:
        factors: For each functional, `κ` for each state, or NaN if it is no energy. `J` has
            none for its fines.
        fines: As an `Evaluator` has them.
    """

    def __init__(self, equation: Equation, functionals: list[Functional]) -> None:
        self._equation, self._functionals, systems = equation, functionals, equation.systems
        self._loads = [0 * system.field for system in systems]
        # For each functional and each state that it has, pairs of a derivative and a residual.
        pairs = {
            (number, place): _Ratios(systems[place])
            for number, each in enumerate(functionals)
            for place in each.by_states
        }
        for _ in self._controls():
            self._probe(pairs)
        self.factors = np.zeros((len(functionals), len(systems)))
        adjoints = self.factors.copy()
        for index, ratios in pairs.items():
            b, q = ratios.found
            self.factors[index], adjoints[index] = q / 2 - b, b - q
        fines = np.zeros((0, 1 + equation.outline.parts.size))
        for place, system in enumerate(systems):
            if system.row is not None and (factor := self.factors[0, place]) > 0:
                fines, self.factors[0, place] = np.vstack([fines, factor**0.5 * system.row]), 0
        self.fines = fines
        for each, factors, own in zip(functionals, self.factors, adjoints, strict=True):
            each.adjoint_ratios = None if np.isnan(own).any() else own
            factors[:] = factors if each.is_affine and not np.isnan(own).any() else np.nan
        for system in systems:
            system.solver.sees_energy = not np.isnan(adjoints).any()

    def rests(self, reference: Floats) -> Floats:
        """For each functional, `j(g, w)`."""
        self._equation.move_to(reference)
        for system in self._equation.systems:
            system.move_to(0.0)
        return np.array([np.append(each.value(), each.slope()) for each in self._functionals])

    def works(self, control: Floats) -> tuple[Floats, Floats]:
        """For each rough state at a control: `fᵀp` rounded down, and `pᵀKp` rounded up."""
        equation, loads, energies = self._equation, [], []
        fields = equation.solve(control, is_exact=False)
        for system, field, sizes in zip(equation.systems, fields, self._loads, strict=True):
            solver, of_state = system.solver, equation.tested(system, field)
            system.move_to(0.0)
            of_load = equation.tested(system, field)
            system.move_to(field)
            margin = _margin(equation, system, field) + 8 * ROUNDING * solver.dot(
                sizes, np.abs(field)
            )
            loads.append(np.append(solver.dot(system.load, field) - margin, -of_load))
            energy = solver.dot(solver.times(field), field)
            energies.append(np.append(energy + margin, of_state - of_load))
        return np.array(loads), np.array(energies)

    def _controls(self) -> Iterator[None]:
        """A void has its own turn, since any solid beside it would hide it."""
        admissible = self._equation.outline.admissible
        is_upper = np.random.default_rng(0).random(len(admissible.lower)) < 0.5
        for ends in (is_upper, True, False):
            self._equation.move_to(np.where(ends, admissible.upper, admissible.lower))
            yield

    def _probe(self, pairs: dict[tuple[int, int], "_Ratios"]) -> None:
        """Compare the derivatives with the residuals, at the liftings and far from those."""
        equation, generator = self._equation, np.random.default_rng(self._equation.team.rank)
        found = []
        for size in (0.0, _FAR):
            for system in equation.systems:
                system.move_to(size * generator.uniform(-1, 1, len(system.field)) * ~system.is_set)
            residuals = [equation.vector(system.residual) for system in equation.systems]
            forms = ((self._functionals[number].by_states[k], k) for number, k in pairs)
            found.append([np.array([equation.vector(form), residuals[k]]) for form, k in forms])
            for sizes, residual in zip(self._loads, residuals, strict=True):
                sizes += np.abs(residual) * (size == 0)
        for ratios, near, far in zip(pairs.values(), *found, strict=True):
            ratios.compare(near, far - near)


class _Ratios:
    """`b` and `q` of one state. They are NaN once any vectors are not in those ratios."""

    def __init__(self, system: System) -> None:
        is_energy = system.solver.diagonals is not None and not system.by_earlier
        self._system, self._is_new, self.found = (
            system,
            True,
            np.full(2, 0.0 if is_energy else np.nan),
        )

    def compare(self, *pairs: Floats) -> None:
        system, dot, is_free = (
            self._system,
            self._system.solver.dot,
            np.where(self._system.is_set, 0.0, 1.0),
        )
        for which, (slope, residual) in enumerate(pairs):
            if self._is_new:
                square = dot(residual * is_free, residual)
                self.found[which] += dot(residual * is_free, slope) / (square or 1.0)
            expected = np.nan_to_num(self.found[which]) * residual
            allowed = ROUNDING * _nearby(system, np.abs(slope) + np.abs(expected))
            if dot(np.where(np.abs(slope - expected) <= allowed, 0.0, 1.0), is_free):
                self.found[:] = np.nan
        self._is_new = False


def _nearby(system: System, sizes: Floats) -> Floats:
    """For each of this rank's own entries, the largest in its cells. Collective."""
    set_own(system.adjoint, sizes)
    dofmap = system.state.function_space.dofmap
    found = system.adjoint.x.array.reshape(-1, dofmap.bs).max(axis=1)
    np.maximum.at(found, dofmap.list, found[dofmap.list].max(axis=1, keepdims=True))
    return np.repeat(found, dofmap.bs)[: len(sizes)]


def _margin(equation: Equation, system: System, field: Floats) -> float:
    """What rounding and the tolerances of the cells' tests can change of an energy.

    A cell's matrix of `n` rows has no entry above its largest diagonal one, so `|p|ᵀ|K||p|` is at
    most `n` times that times `|p|²`. Each product in it has fewer than `32·n` roundings.
    """
    if (diagonals := system.solver.diagonals) is None:
        return 0.0
    set_own(system.adjoint, np.abs(system.lifting) + np.abs(field))
    dofmap = system.state.function_space.dofmap
    squares = np.sum(system.adjoint.x.array.reshape(-1, dofmap.bs) ** 2, axis=1)
    size = dofmap.list.shape[1] * dofmap.bs
    factor = 4 * ROUNDING + of_operations(32 * size**2)
    return factor * system.solver.dot(diagonals, squares[dofmap.list].sum(axis=1))
