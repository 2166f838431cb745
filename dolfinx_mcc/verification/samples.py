"""Controls to try against a lower bound."""

from collections.abc import Iterator

import numpy as np

from dolfinx_mcc.model import AdmissibleSet, Floats
from dolfinx_mcc.model.arrays import largest, row_of


def sample_controls(
    admissible: AdmissibleSet, best: Floats | None, count: int, generator: np.random.Generator
) -> Iterator[Floats]:
    """Constant and random controls, and the best one with cells, jumps or plateaus moved."""
    lower, width, edges = admissible.scale_bounds[0], admissible.span, admissible.variation
    size, levels = len(lower), admissible.levels
    for number in range(count):
        style = number % 5 if best is not None else number % 2
        if style < 2 or best is None:
            yield admissible.clip(lower + width * generator.uniform(size=size if style else 1))
            continue
        control, cell = best.copy(), generator.integers(size)
        step = generator.choice([-1, 1])
        if admissible.integer:
            step = levels.moved(best[cell], int(step)) - best[cell]
        else:
            step = step * width[cell] * 10 ** generator.uniform(-4, 0)
        jumps = np.flatnonzero(np.abs(edges.jumps(best)) > 1e-6 * largest(width))
        if features := admissible.features:  # Only a whole disc may keep the rule.
            if len(jumps):
                cell = (edges.head, edges.tail)[number % 2][generator.choice(jumps)]
            discs, rows = features.discs_of_parts, control.reshape(-1, features.width)
            parts = row_of(
                features.discs, generator.choice(row_of(discs, cell // features.width)[0])
            )[0]
            rows[parts] = rows[generator.choice(parts)]
        elif style == 2 and len(jumps):
            edge = generator.choice(jumps)
            to, source = generator.permutation([edges.head[edge], edges.tail[edge]])
            control[to] = best[source]
        elif style == 3:
            control[np.abs(best - best[cell]) <= 1e-6 * largest(width)] += step
        else:
            control[cell] += step
        yield admissible.clip(control)
