"""The sheet's bound as an attempt.

With the tangent's displacement `p` and `q = Gp`, a compliance exceeds its tangent by
`(x − p)ᵀK₀(x − p) + Σ width·(b·y − b·q)² + Σ width·b(1 − b)(y − q)²`. The checker fills in all
linear terms.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.compliance.sheet import Sheet
from dolfinx_mcc.certificates.attempt import Attempt
from dolfinx_mcc.certificates.statement import Statement
from dolfinx_mcc.model import Sparse
from dolfinx_mcc.model.arrays import TINY, from_entries, scale_rows, selection


def from_sheet(statement: Statement, sheet: Sheet, loss: float) -> tuple[Attempt, Sparse, float]:
    """The sheet's attempt, matrix and scale. It gives up a part of the bound for convexity."""
    springs, switches, model = statement.springs, statement.switches, statement.model
    assert springs is not None
    structure, given, proved = (
        springs.structure,
        sheet.relaxed.multipliers,
        sheet.relaxed.certificate,
    )
    responses, base = sheet.tangent.responses, springs.softest(model.unbounded_box())
    weights = responses.valid_weights(given.responses if len(given.responses) else responses.slack)
    shares, each = structure.total_shares(weights), np.arange(switches.size)
    work = float(shares @ (structure.load_of(sheet.control) * sheet.field))
    scale = max(abs(work), abs(proved.bound), TINY) / switches.size
    attempt = Attempt(statement, np.sqrt(scale / (shares * base.diagonal() + TINY)))

    modes, owner = switches.members(springs.counts)
    stiffnesses, strains = (
        attempt.stiffnesses(owner, modes, shares),
        springs.roots[modes] @ sheet.field,
    )
    stresses = attempt.stresses(owner, modes, shares, np.sqrt(scale / (stiffnesses + TINY)))
    rows = np.arange(len(modes))
    roots = from_entries(
        (len(rows), statement.strains.max(initial=0) + 1),
        (rows, 0, -strains),
        (rows, statement.strains[modes], 1.0),
    )
    if not switches.are_binary:
        attempt.subtract(
            stiffnesses, attempt.literal(owner, 1), attempt.literal(owner, -1), roots=roots
        )

    sides = np.flatnonzero(np.array([-given.rows, given.rows]) > 0)
    sides = np.intersect1d(sides, statement.sides)
    spread = np.tile(abs(model.admissible.rows) @ switches.reach, 2)[sides]
    attempt.subtract(np.tile(np.abs(given.rows), 2)[sides], attempt.slacks(sides, spread + TINY)[1])
    costs = 2 * switches.radius * proved.control_cost[switches.control]
    attempt.subtract(np.abs(costs), attempt.literal(each, costs))
    attempt.subtract(
        np.full(len(each), loss * scale), attempt.literal(each, 1), attempt.literal(each, -1)
    )

    whole, count = np.zeros(len(model.responses)), sum(statement.num_jumps)
    whole[structure.kept] = weights
    attempt.cases[1 : 1 + len(whole)] = whole
    first = model.responses.limits.start
    of_limits = np.append(whole, max(given.budget, 0))[first:]
    attempt.subtract(of_limits, attempt.limit(1 + first + np.arange(len(of_limits))))
    flows = np.resize(proved.flow / (proved.capacity + TINY), count)
    attempt.shares[:count, :2] = np.maximum(np.outer(flows, [1, -1]), 0)
    signed = whole[2 * statement.magnitudes[1][:, None] + np.arange(2)]
    attempt.shares[count:, :2] = signed / (signed.sum(axis=1, keepdims=True) + TINY)

    b, x = (selection(places, attempt.size) for places in (attempt.b, attempt.x))
    misses = selection(stresses, attempt.size) - scale_rows(b[owner], strains)
    controls = scale_rows(2 * switches.matrix, statement.signs) @ b
    gram = x.T @ scale_rows(base, shares) @ x + misses.T @ scale_rows(misses, stiffnesses)
    gram += controls.T @ structure.rest.objective.hessian[1:, 1:] @ controls / 2
    return attempt, sp.csr_array(gram + loss * scale * b.T @ b), scale
