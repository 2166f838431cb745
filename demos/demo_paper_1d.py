"""
The paper's 1D tables
=====================

The five tables and the figure of the 1D experiment of Leyffer and Manns.

The target's plateau is 0.2. The paper prints 2, but its results follow only from 0.2.
"""

import csv
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from tabulate import tabulate

import dolfinx_mcc as mcc

# The published figures fill the comparison columns, and enter none of our values.
CELLS = (8, 16, 32, 64, 128, 256, 512, 1024)
# SLIP, L-BFGS-B, then (McC) with the tightest bounds, with the first ones, and with alpha = 0.
BOUNDS = (8.5551e-2, 8.3808e-2, 8.3679e-2, 6.8649e-2, 6.7701e-2)
C_QUAD = {"conservative": 56026.224, "tight": 1131.7347}
# For each number of cells, then for (McC).
SECONDS = (8.2, 16.1, 31.7, 70.3, 165.2, 456.5, 1594.5, 10795.9, 21418)
# Without and with tightening.
COARSE = {
    "no": (7.1532e-2, 7.0280e-2, 6.8681e-2, 6.8670e-2, 6.8665e-2, 6.8656e-2, 6.8649e-2, 6.8649e-2),
    "yes": (8.3730e-2, 8.3702e-2, 8.3681e-2, 8.3680e-2, 8.3679e-2, 8.3679e-2, 8.3679e-2, 8.3679e-2),
}
DIFFERENCES = (
    5.1058e-5,
    2.2474e-5,
    2.2915e-6,
    5.7399e-7,
    1.4499e-7,
    3.8199e-8,
    1.1759e-8,
    3.4362e-8,
)

small, output = "--small" in sys.argv, Path("output/paper_1d")
output.mkdir(parents=True, exist_ok=True)

cells = 128 if small else 2048
sizes = [n for n in CELLS if n < cells]
continuous, integer = (mcc.reference.paper_1d(cells, integer=flag) for flag in (False, True))
estimates = mcc.AprioriEstimates(continuous)
first_bounds = (-estimates.state_bound, estimates.state_bound)  # ±5.0444


def table(number: int, title: str, header: list[str], rows: list[list], note: str) -> None:
    """Print one of the paper's tables, and write it as Markdown and, with all digits, as CSV."""
    if MPI.COMM_WORLD.rank == 0:
        cells = tabulate(rows, header, tablefmt="github", floatfmt=".7g")
        print(text := f"## Table {number}: {title}\n\n{cells}\n\n{note}\n")
        (output / f"table_{number}.md").write_text(text, encoding="utf-8")
        with (output / f"table_{number}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *rows])


# Table 1. Upper bounds come from the paper's local solvers, started at zero, and lower bounds
# from the pointwise envelope (McC). The global solver closes what is left of the gap.
slip = mcc.solve_local(integer, "slip").value
lbfgsb = mcc.solve_local(continuous, "lbfgsb", smoothing=1e-3, max_iterations=5000).value
pointwise = mcc.Relaxation(continuous, "pointwise", state_bounds=first_bounds)
loose = pointwise.solve().value
pointwise_time = pointwise.tighten().time
tightest = pointwise.solve()
without_tv = mcc.reference.paper_1d(cells, alpha=0)
tracking = mcc.Relaxation(without_tv, "pointwise", state_bounds=first_bounds).solve().value

ours = {
    "SLIP": slip,
    "L-BFGS-B": lbfgsb,
    "(McC), tightest": tightest.value,
    "(McC)": loose,
    "(McC), alpha = 0": tracking,
}
rows = []
for (name, value), theirs in zip(ours.items(), BOUNDS, strict=True):
    our_gaps = [(upper - value) / value for upper in (slip, lbfgsb)]
    their_gaps = [(upper - theirs) / theirs for upper in BOUNDS[:2]]
    gaps = [our_gaps[0], their_gaps[0], our_gaps[1], their_gaps[1]] if "McC" in name else [None] * 4
    rows.append([name, value, theirs, *gaps])
for name, problem in (("integer", integer), ("continuous", continuous)):
    result = mcc.solve(problem, rel_gap=1e-6)
    gap = (result.upper_bound - result.lower_bound) / result.lower_bound
    gaps = [gap, None, None, None] if name == "integer" else [None, None, gap, None]
    rows.append([f"solve, {name}: upper", result.upper_bound, *[None] * 5])
    rows.append([f"solve, {name}: lower", result.lower_bound, None, *gaps])
header = [
    "bound",
    "ours",
    "paper",
    "integer gap",
    "paper's integer gap",
    "continuous gap",
    "paper's continuous gap",
]
table(
    1,
    "upper and lower bounds",
    header,
    rows,
    "As in the paper, these gaps divide by the lower bound.",
)

# Table 2. The constant of the a priori bound.
c_quad = {
    "conservative": estimates.c_quad(lbfgsb),
    "tight": estimates.c_quad(lbfgsb, state_bounds=pointwise.state_bounds, tracking_bound=tracking),
}
rows = [[name, value, C_QUAD[name]] for name, value in c_quad.items()]
table(
    2, "c_quad", ["constant", "ours", "paper"], rows, "Ours rest on our L-BFGS-B value in table 1."
)

# Tables 3 to 5. The averaged relaxations (McC_hh) and (McC_h) on ever finer partitions.
times, values, differences = [], [], []
for index, n in enumerate(sizes):
    partition = mcc.Partition.uniform(continuous.mesh, n)
    coarse, averaged, by_lp = (
        mcc.Relaxation(continuous, kind, partition=partition, state_bounds=first_bounds)
        for kind in ("coarse", "averaged", "coarse")
    )
    for stage in ("no", "yes"):
        if stage == "yes":
            lp_time = by_lp.tighten("lp").time if n <= 64 else None
            times.append([n, coarse.tighten().time, lp_time, SECONDS[index]])
            averaged.tighten()
        solution = coarse.solve()
        row = [n, stage, solution.value, COARSE[stage][index]]
        for name, constant in c_quad.items():
            row += [solution.value - constant / n**2, row[3] - C_QUAD[name] / n**2]
        values.append([*row, solution.lower_bound, averaged.solve().value])
    difference, theirs = abs(solution.value - tightest.value), DIFFERENCES[index]
    order = float(np.log2(differences[-1][1] / difference)) if differences else None
    relative = [difference / tightest.value, theirs / BOUNDS[2]]
    differences.append([n, difference, theirs, *relative, order])

times.append(["(McC)", pointwise_time, None, SECONDS[-1]])
table(
    3,
    "seconds for bound tightening",
    ["cells", "ours", "ours by LP", "paper"],
    times,
    "The paper ran Gurobi on another machine.",
)
header = [
    "cells",
    "tightened",
    "(McC_hh)",
    "paper",
    "conservative",
    "paper's conservative",
    "tight",
    "paper's tight",
    "lower_bound",
    "(McC_h)",
]
note = (
    "The conservative and tight bounds are (McC_hh) - c_quad h². lower_bound is what the package\n"
    "reports: it takes c_quad from the relaxation's own state bounds and control."
)
table(4, "averaged relaxations and the bounds that they give", header, values, note)
header = ["cells", "difference", "paper", "relative", "paper's relative", "order in h"]
table(
    5,
    "convergence of (McC_hh) to (McC)",
    header,
    differences,
    "The paper's differences below 1e-7 are solver noise.",
)

# Not in the paper: a bound for the equation itself, beside the paper's best a priori one.
exact = mcc.ContinuumRelaxation(integer).solve()
bounds = {
    "ContinuumRelaxation": exact.lower_bound,
    "the paper's (McC_hh) - c_quad h²": COARSE["yes"][-1] - C_QUAD["tight"] / CELLS[-1] ** 2,
}
rows = [[name, value, (slip - value) / value] for name, value in bounds.items()]
note = f"Our finite elements lose about {exact.discretisation_loss:.1g} of this bound."
table(8, "bounds for the equation itself", ["bound", "value", "gap to SLIP"], rows, note)

# The figure: (a) both relaxed states, and (b) the finest envelope before and after tightening.
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
nodes = np.linspace(0, 1, cells + 1)
space = tightest.state.function_space
owned = space.dofmap.index_map.size_local
x = np.concatenate(continuous.mesh.comm.allgather(space.tabulate_dof_coordinates()[:owned, 0]))
curves = [
    (pointwise.state_bounds[0], "-", "#0072b2", "least and greatest state"),
    (pointwise.state_bounds[1], "-", "#0072b2", None),
    (tightest.state, "-", "#56d4e9", "(McC)"),
    (solution.state, "--", "#d55e00", f"(McC_hh), h = 1/{sizes[-1]}"),
]
for function, style, colour, label in curves:
    y = np.concatenate(continuous.mesh.comm.allgather(function.x.array[:owned]))
    left.plot(nodes, y[np.argsort(x)], style, color=colour, label=label)
left.plot(nodes, mcc.reference.paper_1d_target(nodes), "k", linewidth=1, label="target")
left.set(xlabel="x", ylabel="u", title="(a) Solutions of the relaxations")
left.set_ylim(top=2.7)
left.legend(loc="upper center", ncols=2)
mcc.plot.envelope(coarse, ax=right).set_title(f"(b) Bounds on the means, h = 1/{sizes[-1]}")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig(output / "figure.png", dpi=150)
