"""From densities to a design."""

import numpy as np

from dolfinx_mcc.density.chain import Chain
from dolfinx_mcc.density.control_terms import long_rows
from dolfinx_mcc.model import AdmissibleSet, Floats


def thresholded(
    admissible: AdmissibleSet, chain: Chain, densities: Floats, shifts: tuple[float, ...]
) -> list[Floats]:
    """The designs that round up the largest fractions, and keep the long constraints.

    Each rounds up about as many as the fractions add up to, and a part of that more.
    """
    if admissible.precedences:  # Then every threshold keeps them.
        densities = chain.densities(admissible.repaired(chain.interpolated(densities)[0]))
    whole, fraction = chain.split(densities)
    order, below = np.argsort(-fraction, kind="stable"), chain.at_level(whole)
    longest = long_rows(admissible)
    rows, slack = admissible.rows[longest].toarray(), admissible.row_slack[longest] / 2
    rises = (rows * (chain.at_level(whole + 1) - below))[:, chain.free[order]]
    values = np.cumsum(np.column_stack([rows @ below, rises]), axis=1).T
    least, most = admissible.row_lower[longest] - slack, admissible.row_upper[longest] + slack
    misfits = len(values) * ~np.all((least <= values) & (values <= most), axis=1)
    wanted = (1 + np.array(shifts)) * fraction.sum()
    counts = {int(np.argmin(np.abs(np.arange(len(values)) - each) + misfits)): 0 for each in wanted}
    return [admissible.repaired(chain.at_level(whole + (np.argsort(order) < n))) for n in counts]
