"""Show a bound or a design getting worse: `make regression`, with `ACCEPT=1` to store the results.

Each problem gets a fixed amount of work and three seeds, so the machine's speed has no effect.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import dolfinx_mcc as mcc
from benchmarks import buildable, designs, standard
from benchmarks.measure import Found, isolated, prepare, side_by_side, store
from benchmarks.standard import control
from dolfinx_mcc.settings import changed

ACCEPTED, SEEDS = Path(__file__).with_suffix(".json"), (0, 1, 2)
# A median may lie beyond the worst accepted seed by this part of the gap, and of the objective.
_OF_GAP, _OF_OBJECTIVE = 0.05, 2e-4
# One of each kind, with its work. The longest come first, so that both cores end together.
PROBLEMS: dict[str, tuple[Callable[[], mcc.ControlProblem], float]] = {
    "diffuser": (standard.diffuser, 16),
    "focus, χ = 11 + 0.1i": (partial(standard.scatterer, chi=11 + 0.1j), 14),
    "cantilever, feature 3": (partial(buildable.stated, "cantilever", 3), 14),
    "inverter, feature 3": (partial(buildable.stated, "inverter", 3), 10),
    "light beam": (standard.light_beam, 10),
    "tomography": (control.tomography, 10),
    "cloak": (standard.cloak, 10),
    "emission": (standard.emission, 8),
    "hot spot": (control.hot_spot, 6),
    "rim": (designs.rim, 6),
    "blobs, α = 1e-3": (partial(designs.blobs, 1e-3), 6),
    "continuous resonator": (partial(designs.resonator, integer=False), 6),
    "mirror": (standard.mirror, 5),
    "1D reference": (partial(mcc.reference.paper_1d, integer=True), 3),
}


def brackets(name: str) -> Found:
    """Both bounds for each seed."""
    make, work = PROBLEMS[name]
    problem = make()
    with changed(work_limit=work), warnings.catch_warnings(action="ignore"):
        results = [mcc.solve(problem, seed=seed) for seed in SEEDS]
    return {"lower": [r.lower_bound for r in results], "upper": [r.upper_bound for r in results]}


def worse(now: Found, accepted: Found) -> list[str]:
    """Which of the bound and the design has a median that no accepted seed comes near."""
    lower, upper = min(accepted["lower"]), max(accepted["upper"])
    ends = [
        end
        for end in (np.median(accepted["lower"]), np.median(accepted["upper"]))
        if np.isfinite(end)
    ]
    size = max(np.abs(ends), default=0.0)
    allowed = _OF_GAP * min(np.ptp(ends or [0]), size) + _OF_OBJECTIVE * size
    sides = {
        "bound": np.median(now["lower"]) < lower - allowed,
        "design": np.median(now["upper"]) > upper + allowed,
    }
    return [side for side, is_worse in sides.items() if is_worse]


def _medians(found: Found) -> str:
    return f"[{np.median(found['lower']):.6g}, {np.median(found['upper']):.6g}]"


def main(*, accepts: bool) -> bool:
    """Print each problem's medians beside the accepted ones. Return whether any is worse."""
    prepare()
    # Under its own name, the function can be found by other processes.
    from benchmarks.regression import brackets as task

    found = dict(zip(PROBLEMS, side_by_side(partial(isolated, task), PROBLEMS), strict=True))
    store().finish()
    if accepts:
        lines = [f'"origin": {json.dumps(store().origin)}']
        lines += [
            f'"{name}": {json.dumps({k: now[k] for k in ("lower", "upper")})}'
            for name, now in found.items()
        ]
        ACCEPTED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    accepted, has_worse = json.loads(ACCEPTED.read_text(encoding="utf-8")), False
    print(f"Medians now, and as accepted. {accepted['origin']}.")
    for name, now in found.items():
        sides = worse(now, accepted[name])
        verdict = f"WORSE {' and '.join(sides)}" if sides else ""
        print(f"{name:24}{_medians(now):30}{_medians(accepted[name]):30}{verdict}")
        has_worse |= bool(sides)
    return has_worse


if __name__ == "__main__":
    sys.exit(main(accepts=sys.argv[1:] == ["accept"]))
