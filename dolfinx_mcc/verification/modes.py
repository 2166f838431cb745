"""The eigenvalues of a result: by DOLFINx's own assembly, and by a count of inertia."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from dolfinx_mcc import checker
from dolfinx_mcc.equation.pencil import ACCURACY, Eigensolver, Modes, Pencil
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.judge import Breach
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.spectral.cuts import Cut, with_cuts
from dolfinx_mcc.spectral.evaluator import NUM_MODES, shortfall
from dolfinx_mcc.verification.on_mesh import PlainOnMesh
from dolfinx_mcc.verification.plain import Examined, PlainProblem

# A mode's residual is below this part of the terms of its equation.
_SOLVED = 1e-4


def modes_of(source: Discretisation, control: Floats) -> list[Modes] | None:
    """The lowest of each pencil, unless one is singular. Collective."""
    found = source.runtime().lead(
        lambda: [Eigensolver(each).least(control, NUM_MODES) for each in source.pencils]
    )
    return None if None in found else [*filter(None, found)]


def term_of(source: Discretisation, modes: Sequence[Modes]) -> float:
    """What the eigenvalues add to the objective."""
    return -sum(
        p.factor * float(own.values[0]) for p, own in zip(source.pencils, modes, strict=True)
    )


def breach_of(source: Discretisation, modes: Sequence[Modes]) -> Breach | None:
    """A limit that an eigenvalue breaks."""
    for forms, pencil, own in zip(source.modals, source.pencils, modes, strict=True):
        if forms.modal.number is not None and shortfall(pencil, own):
            factor = forms.modal.factor
            return Breach(forms.modal.number, factor * float(own.values[0]), factor * pencil.limit)
    return None


def cuts_as_arrays(cuts: Sequence[Cut]) -> checker.Arrays:
    """For a certificate, so that its last linear constraints can be tied to a problem."""
    return {f"modes_{place}_of_{cut.number}": cut.vector for place, cut in enumerate(cuts)}


def under_cuts(model: Model, pencils: Sequence[Pencil], arrays: checker.Arrays) -> Model:
    """The model with the cuts of a certificate's modes. Any vectors give valid ones."""
    cuts = []
    for name, vector in checker.with_prefix(arrays, "modes_").items():
        number = int(name.rpartition("_")[2])
        cuts.append(
            Cut.of(pencils[number], number, vector, model.admissible, model.frame.control_origin)
        )
    if any(pencil.factor for pencil in pencils):
        raise ValueError("it cannot hold an Eigenvalue in J")
    return replace(
        model, admissible=with_cuts(model.admissible, cuts, [each.limit for each in pencils])
    )


class WithModes:
    """Adds the eigenvalues to the plain forms of the rest. Collective."""

    def __init__(self, source: Discretisation, rest: PlainProblem | PlainOnMesh) -> None:
        self._source, self._rest = source, rest
        self._modes: list[Modes] | None = None

    def objective(self, control: Floats) -> float:
        """Infinite if a solve fails."""
        value, self._modes = self._rest.objective(control), modes_of(self._source, control)
        return value + term_of(self._source, self._modes) if self._modes else np.inf

    def keeps_limits(self) -> bool:
        """Whether the last control does."""
        return self._rest.keeps_limits() and not breach_of(self._source, self._modes or [])

    def examined(self, control: Floats, state: Floats) -> Examined:
        """A design beside the state that is claimed for it."""
        rest, source = self._rest.examined(control, state), self._source
        if (modes := modes_of(source, control)) is None:
            return rest._replace(value=np.inf)
        noise = sum(p.factor * own.noise for p, own in zip(source.pencils, modes, strict=True))
        term, breach = term_of(source, modes), rest.breach or breach_of(source, modes)
        return rest._replace(
            value=rest.value + term,
            breach=breach,
            noise=rest.noise + noise,
            size=rest.size + abs(term),
        )


def is_first_mode(source: Discretisation, control: Floats, mode: fem.Function) -> bool:
    """Whether the user's own forms give a Function the least eigenvalue. Collective."""
    vector, stiff, heavy = source.modals[0].products(mode, control)
    if (modes := modes_of(source, control)) is None:
        return False
    least, noise = modes[0].values[0], modes[0].noise
    terms = abs(source.pencils[0].stiffness.at(control)) @ np.abs(vector)
    is_solved = np.linalg.norm(stiff - least * heavy) <= _SOLVED * np.linalg.norm(terms)
    error = abs(vector @ (stiff - least * heavy))
    return bool(is_solved and error < (ACCURACY * abs(least) + 32 * noise) * (vector @ heavy))
