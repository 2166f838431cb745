"""Standard problems of photonics, mechanisms, flow and control, as their users state them."""

from collections.abc import Callable
from functools import partial

import dolfinx_mcc as mcc
from benchmarks.standard.control import capped_state, heater, hot_spot, tomography, travelling_wave
from benchmarks.standard.mechanics import beam, bracket, bridge, diffuser, inverter, light_beam
from benchmarks.standard.waves import cloak, dipole, emission, field_match, mirror, scatterer

# Each with its time limit in seconds.
STANDARD: dict[str, tuple[Callable[[], mcc.ControlProblem], float]] = {
    "field match, 251×251": (partial(field_match, 251), 200),
    "beam, 150×50": (partial(beam, 50, alpha=0.012), 300),
    "beam, 150×50, early": (partial(beam, 50, alpha=0.012), 20),
    "emission": (emission, 60),
    "mirror": (mirror, 30),
    "field match, 101×101": (field_match, 20),
    "focus, χ = 3 + 0.1i": (scatterer, 60),
    "focus, χ = 3": (partial(scatterer, chi=3), 60),
    "focus, χ = 11 + 0.1i": (partial(scatterer, chi=11 + 0.1j), 60),
    "split": (partial(scatterer, "split"), 60),
    "absorb": (partial(scatterer, "absorb"), 60),
    "emit": (partial(scatterer, "emit"), 60),
    "cloak": (cloak, 60),
    "dipole, 3D": (dipole, 60),
    "inverter": (inverter, 60),
    "diffuser": (diffuser, 60),
    "bridge": (bridge, 60),
    "beam with self-weight": (partial(beam, weight=1e-3), 60),
    "tomography": (tomography, 60),
    "travelling wave": (travelling_wave, 60),
    "heater": (heater, 60),
}
# Those with limits on the state, or a worst case.
LIMITED: dict[str, tuple[Callable[[], mcc.ControlProblem], float]] = {
    "L-bracket": (bracket, 300),
    "light beam": (light_beam, 60),
    "bridge, worst case": (partial(bridge, worst=True), 60),
    "hot spot": (hot_spot, 60),
    "capped state": (capped_state, 10),
}

__all__ = [
    "LIMITED",
    "STANDARD",
    "beam",
    "diffuser",
    "emission",
    "heater",
    "inverter",
    "mirror",
    "scatterer",
]
