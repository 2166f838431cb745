"""
The paper's 2D tables
=====================

The two tables of the 2D experiment of Leyffer and Manns.

The published objective values, about 3.23, do not follow from the published data, and the paper
gives no alpha. This demo uses that data with alpha = 1e-3, and gets about 5.23. So compare gaps,
trends and times, and not the values themselves. ``--all-rounds`` checks the rounds by single LPs on
every partition, which is slow.
"""

import csv
import sys
from pathlib import Path

from mpi4py import MPI

from tabulate import tabulate

import dolfinx_mcc as mcc

# The published figures fill the comparison columns, and enter none of our values.
# SLIP, the NLP solver, then (McC) after tightening and before it.
BOUNDS = (3.2340, 3.2337, 3.1347, 3.025491e-11)
# By squares per axis, or None for (McC): the value after 0, 7 and 8 rounds, and the seconds.
ROUNDS = {
    3: (1.2734, 2.5795, 3.0002, 28),
    6: (4.8655e-2, 2.7020, 3.1314, 127),
    12: (6.5599e-4, 2.6967, 3.1311, 790),
    24: (2.7435e-6, 2.6923, 3.1301, 6489),
    48: (8.3494e-9, 2.6912, 3.1298, 95522),
    None: (3.025491e-11, 2.6999, 3.1347, 400783),
}

small, output = "--small" in sys.argv, Path("output/paper_2d")
output.mkdir(parents=True, exist_ok=True)

squares = 12 if small else 48
integer, continuous = (mcc.reference.paper_2d(squares, integer=flag) for flag in (True, False))
caveat = "The published 2D values do not follow from the published data: compare gaps and trends."


def table(number: int, title: str, header: list[str], rows: list[list], note: str) -> None:
    """Print one of the paper's tables, and write it as Markdown and, with all digits, as CSV."""
    if MPI.COMM_WORLD.rank == 0:
        cells = tabulate(rows, header, tablefmt="github", floatfmt=".7g")
        print(text := f"## Table {number}: {title}\n\n{cells}\n\n{note}\n")
        (output / f"table_{number}.md").write_text(text, encoding="utf-8")
        with (output / f"table_{number}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *rows])


# Table 7. The paper starts from the bounds ±1000 and runs eight rounds, each with one LP per bound
# and all LPs of a round in parallel. That is far from the fixed point, which tighten() reaches.
# "rounds" solves the LPs of a round together, and "lp" checks that on the small partitions.
rows = []
for n, theirs in ROUNDS.items():
    if n and n > squares:
        continue
    kind, partition = (
        ("coarse", mcc.Partition.uniform(integer.mesh, n)) if n else ("pointwise", None)
    )
    relaxation, by_rounds, by_lps = (
        mcc.Relaxation(integer, kind, partition=partition, state_bounds=(-1000, 1000))
        for _ in range(3)
    )
    values, seconds, check = [relaxation.solve().value], 0.0, None
    for rounds in (7, 1):
        seconds += by_rounds.tighten(
            "rounds", max_rounds=rounds, tolerance=1e-6 if n else 1e-3
        ).time
        values.append(by_rounds.solve().value)
    if "--all-rounds" in sys.argv or (n and n <= max(squares // 4, 6)):
        by_lps.tighten("lp", order="parallel", max_rounds=8)
        check = by_lps.solve().value
    report = relaxation.tighten(tolerance=1e-3 if small else 1e-6)
    pairs = [value for pair in zip([*values, seconds], theirs, strict=True) for value in pair]
    rows.append(
        [f"{n}x{n}" if n else "(McC)", *pairs, check, relaxation.solve().value, report.time]
    )
header = [
    "partition",
    "0 rounds",
    "paper's 0",
    "7 rounds",
    "paper's 7",
    "8 rounds",
    "paper's 8",
    "seconds",
    "paper's seconds",
    "8 rounds by lp",
    "converged",
    "seconds to converge",
]
note = f"""{caveat}
The paper's times are for 64 cores. --all-rounds fills the column 'by lp'.
The rounds for (McC) find each bound to 1e-3 of the largest, and the others to 1e-6.
Values below 1e-7 are safe bounds at the level of rounding, and may be negative."""
table(7, "bound tightening", header, rows, note)
mcc.plot.envelope(relaxation, output / "envelope.png")

# Table 6. The paper's local solvers against the pointwise envelope, and then the global solver.
loose, tight = rows[-1][1], rows[-1][-2]
slip = mcc.solve_local(integer, "slip", time_limit=120).value
nlp = mcc.solve_local(continuous, "trust_region", tolerance=1e-8, time_limit=120).value
result = mcc.solve(integer, rel_gap=1e-6)


def gaps(lower: float, *uppers: float) -> list[float | None]:
    """The paper's relative gaps, which divide by the lower bound."""
    return [(upper - lower) / lower if lower > 0 else None for upper in uppers]


theirs = BOUNDS
rows = [
    ["SLIP", slip, theirs[0], *[None] * 4],
    ["trust region", nlp, theirs[1], *[None] * 4],
    ["(McC), tightened", tight, theirs[2], *gaps(tight, slip, nlp), *gaps(theirs[2], *theirs[:2])],
    ["(McC), initial", loose, theirs[3], *gaps(loose, slip, nlp), *gaps(theirs[3], *theirs[:2])],
    ["solve, integer: upper", result.upper_bound, *[None] * 5],
    [
        "solve, integer: lower",
        result.lower_bound,
        None,
        *gaps(result.lower_bound, result.upper_bound),
        *[None] * 3,
    ],
]
header = [
    "bound",
    "ours",
    "paper",
    "integer gap",
    "continuous gap",
    "paper's integer gap",
    "paper's continuous gap",
]
table(6, "upper and lower bounds", header, rows, caveat)
mcc.plot.control(result, output / "control.png")

# Not in the paper, which has no bound for the equation itself in 2D. The mesh's own optimum is for
# the discretised equation, and may lie on either side of it.
exact = mcc.ContinuumRelaxation(integer).solve(tolerance=0.05 if small else 1e-3)
rows = [["ContinuumRelaxation", exact.lower_bound], ["the mesh's optimum", result.upper_bound]]
note = f"""The finite elements lose about {exact.discretisation_loss:.1g} of this bound.
{exact.data_error:.1g} has been subtracted for the sines in the data."""
table(9, "a bound for the equation itself", ["bound", "value"], rows, note)
