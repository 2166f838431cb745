"""What certificates prove and cost, over the runs of the other tables."""

from benchmarks import brackets, buildable, topology
from benchmarks.designs import DESIGNS
from benchmarks.measure import Found, Table, isolated, side_by_side
from benchmarks.standard import LIMITED, STANDARD
from benchmarks.structures import STRUCTURES
from dolfinx_mcc.search.target import relative_gap

_CALLS = (
    {name: (brackets.ours, name, 1e-4, 60) for name in DESIGNS}
    | {name: (topology.with_simp, name) for name in STRUCTURES}
    | {name: (brackets.of_standard, name) for name in STANDARD}
    | {name: (brackets.of_limited, name) for name in LIMITED}
    | {
        f"{name}, feature {cells or 'none'}": (buildable.ours, name, cells)
        for name, cells in buildable.CASES
        if not name.startswith("3D")
    }
)


def _loss(run: Found) -> float:
    return (run["lower"] - run["checked"]) / (run["upper"] - run["lower"])


def certificates() -> Table:
    """For each measure, how many runs meet its aim, and which do not."""
    every = zip(_CALLS, side_by_side(lambda call: isolated(*call), _CALLS.values()), strict=True)
    runs = {name: run for name, run in every if run["checked"] is not None}
    wide = {name: r for name, r in runs.items() if relative_gap(r["lower"], r["upper"]) > 0.01}
    measures = {
        "What the checker loses, of a gap above 1%": (wide, _loss, 0.25),
        "The time of `verify`, of that of `solve`": (runs, lambda r: r["checking"] / r["time"], 1),
        "The certificate's part of `solve`": (runs, lambda r: r["writing"] / r["time"], 0.1),
    }
    rows = [["Measure", "Aim", "Met by", "Median", "Missed by"]]
    for label, (chosen, measure, aim) in measures.items():
        values = {name: measure(run) for name, run in chosen.items()}
        misses = [f"{name} ({value:.0%})" for name, value in values.items() if not value <= aim]
        met, median = len(values) - len(misses), sorted(values.values())[len(values) // 2]
        cells = f"≤ {aim:.0%}", f"{met} of {len(values)}", f"{max(median, 0):.0%}"
        rows.append([label, *cells, "; ".join(misses)])
    return rows
