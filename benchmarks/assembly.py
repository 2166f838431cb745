"""What it costs to compare the model with plain assembly of the user's forms."""

from functools import partial
from unittest.mock import patch

import dolfinx_mcc as mcc
from benchmarks import problems
from benchmarks.measure import Found, Table, isolated, seconds, timed
from dolfinx_mcc.fem.modelling import expansion


def checks() -> Found:
    """A row for each problem."""
    rows = []
    for name, problem in {
        "1D reference": mcc.reference.paper_1d(),
        "2D, 152×152": mcc.reference.paper_2d(152),
        "3D, 20,625 dofs": problems.cube((24, 24, 32), 8),
    }.items():
        problem.alpha *= 2
        with patch.object(expansion, "check_agreement", wraps=expansion.check_agreement) as check:
            whole = timed(partial(mcc.ReducedFunctional, problem))[0]
        part = timed(partial(expansion.check_agreement, *check.call_args.args), 3)[0]
        rows.append([name, seconds(whole), seconds(part), f"{part / whole:.0%}"])
    return {"rows": rows}


def assembly() -> Table:
    """The time to assemble a problem again after a change of its data, and the check's part."""
    header = ["Problem", "Assembly and all checks", "Comparison with the forms", "Share"]
    return [header, *isolated(checks)["rows"]]
