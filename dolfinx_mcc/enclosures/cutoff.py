"""Cutoff tightening: bounds that hold for the controls whose objective is below a cutoff."""

import numpy as np

from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.bounds.certificate import Certificate
from dolfinx_mcc.bounds.fixing import fix_controls
from dolfinx_mcc.enclosures.sweep import Sweep
from dolfinx_mcc.model import Box, Ellipsoid, Floats, Ints, Model
from dolfinx_mcc.runtime import OutOfTimeError, Runtime

_SHIFT_RATIO = 4.0
_NUM_SAMPLES = 16
_MOST_SWEEPS = 6
_MOST_KEPT = 5


class CutoffTightener:
    """Shrinks boxes with what a certificate says about the points below a cutoff.

    A large shift makes a sweep rely on the objective's ellipsoid, a small one on the state
    equation. Sweeps for a few sample states choose among a ladder of shifts, and only the chosen
    ones pay for an adjoint solve per state.

    Args:
        model: The problem.
        reference: A control near those that will remain. It sets the slopes of the sweeps.
    """

    def __init__(self, model: Model, reference: Floats) -> None:
        self._model, self._slopes = model, reference[model.product_control]
        self._states = np.arange(model.num_states)
        curved = model.responses.rows.only(model.responses.rows.degrees > 1)
        multiplied = np.union1d(model.product_state, curved.states)
        count = min(_NUM_SAMPLES, len(multiplied))
        self._samples = np.random.default_rng(0).choice(multiplied, count, replace=False)
        self._shifts = _ladder(model, self._slopes) if count else []
        self._trials: dict[float, Sweep | None] = {}
        self._sweeps: dict[float, Sweep | None] = {}

    def prepare(self, box: Box, certificate: Certificate, cutoff: float, runtime: Runtime) -> None:
        """Set up the sweeps that suit this box and this gap. Collective."""
        ellipsoid, gains = certificate.ellipsoid(cutoff), {}
        for shift in self._shifts if np.isfinite(ellipsoid.level) else self._shifts[:1]:
            if trial := self._sweep(self._trials, shift, self._samples, runtime.alone()):
                lower, upper = trial.enclose(box, ellipsoid)
                gains[shift] = np.sum(upper - lower)
        chosen = runtime.team.agree(sorted(gains, key=gains.__getitem__)[:2])
        for shift in chosen:
            self._sweep(self._sweeps, shift, self._states, runtime)
            # Dictionaries keep their order, so the first entry is the one longest unused.
            if shift in self._sweeps:
                self._sweeps[shift] = self._sweeps.pop(shift)
        while len(self._sweeps) > _MOST_KEPT:
            del self._sweeps[next(iter(self._sweeps))]

    def tighten(self, box: Box, certificate: Certificate, cutoff: float) -> Box:
        """Shrink the box for which the certificate was made. The result may be empty."""
        box = fix_controls(self._model, box, certificate, cutoff)
        return self.tighten_states(box, certificate.ellipsoid(cutoff))

    def tighten_states(self, box: Box, ellipsoid: Ellipsoid) -> Box:
        """Sweep until the state bounds stop shrinking."""
        sweeps = [
            s for s in self._sweeps.values() if s and (not s.shift or ellipsoid.level < np.inf)
        ]
        for _ in range(_MOST_SWEEPS):
            before = box.state_width.sum()
            for sweep in sweeps:
                if box.is_empty:
                    return box
                box = sweep.tighten(box, ellipsoid)
            if box.state_width.sum() > 0.97 * before:
                break
        return box

    def _sweep(
        self, cache: dict[float, Sweep | None], shift: float, states: Ints, runtime: Runtime
    ) -> Sweep | None:
        if shift not in cache:
            try:
                sweep = Sweep(self._model, self._slopes, states, runtime, shift)
                cache[shift] = sweep if sweep.response.is_cheap else None
            except SingularMatrixError:
                cache[shift] = None
            except OutOfTimeError:
                return None
        return cache[shift]


def _ladder(model: Model, slopes: Floats) -> list[float]:
    """Zero, then shifts from the scale of the whole domain to that of one cell."""
    operator, hessian = model.linearised(slopes).diagonal(), model.state_hessian.diagonal()
    observed = (hessian > 0) & (operator != 0)
    if not observed.any():
        return [0.0]
    top = float(np.median(operator[observed] / hessian[observed]))
    # A 1D mesh has the widest range of eigenvalues: the square of its size.
    rungs = (
        np.log(model.num_states)
        / np.log(_SHIFT_RATIO)
        * (2 if model.variation.is_chain(model.num_controls) else 1)
    )
    return [0.0, *(top * _SHIFT_RATIO ** np.arange(-np.ceil(rungs), 2))]
