"""Patterns of three or four parts that a smallest feature rules out."""

from functools import lru_cache

import numpy as np

from dolfinx_mcc.model.arrays import Ints, row_of
from dolfinx_mcc.model.features import Features

# For each need, pairs are sought among so many parts, and so many are kept.
_CANDIDATES, _MOST_PAIRS = 64, 12


def pinches(features: Features) -> Ints:
    """Rows `x, a, b`: every disc of a need of `x` holds `a` or `b`, so one has the value of `x`."""
    return pinches_with_needs(features)[:, :3]


@lru_cache(maxsize=1)
def pinches_with_needs(features: Features) -> Ints:
    """The rows of `pinches`, with the need in a last column."""
    found, generator = [np.zeros((0, 4), int)], np.random.default_rng(0)
    lists = np.split(features.discs.indices, features.discs.indptr[1:-1])
    for need, own in enumerate(features.needy):
        discs = [lists[disc] for disc in row_of(features.needs, need)[0]]
        parts, place = np.unique(np.concatenate(discs), return_inverse=True)
        lacks = np.ones((len(discs), len(parts)))
        lacks[np.repeat(np.arange(len(discs)), list(map(len, discs))), place] = 0
        likely = np.argsort(lacks.sum(axis=0), kind="stable")
        likely = np.sort(likely[parts[likely] != own][:_CANDIDATES])
        pairs = np.argwhere(np.triu(lacks[:, likely].T @ lacks[:, likely] == 0))
        # A part that all discs hold makes a pair with any other, to no further effect.
        is_everywhere = ~lacks[:, likely].any(axis=0)
        pairs = pairs[(pairs[:, 0] == pairs[:, 1]) | ~is_everywhere[pairs].any(axis=1)]
        pairs = parts[likely[generator.permutation(pairs)[:_MOST_PAIRS]]]
        found.append(np.column_stack([np.full(len(pairs), own), pairs, np.full(len(pairs), need)]))
    rows = np.vstack(found)
    return rows[np.unique(rows[:, :3], axis=0, return_index=True)[1]]


def zigzags(features: Features) -> Ints:
    """Rows `a, b, c, d` that follow each other in a ring or a fan, and cannot alternate."""
    return features.stars.part[zigzag_slots(features)]


@lru_cache(maxsize=1)
def zigzag_slots(features: Features) -> Ints:
    """The rows of `zigzags`, as slots in place of parts."""
    stars, size = features.stars, len(features.stars.star)
    is_branched = np.isin(
        stars.star, stars.star[np.bincount(stars.links.ravel(), minlength=size) > 2]
    )
    b, c = stars.links[:, ~is_branched[stars.links[0]]]
    # A slot has at most two neighbours, so their sum less one of them is the other.
    sums = np.bincount(np.append(b, c), np.append(c, b) + 1, size).astype(int)
    a, d = sums[b] - c - 2, sums[c] - b - 2
    slots = np.column_stack([a, b, c, d])[(a >= 0) & (d >= 0) & (a != d)]
    # In a ring of four, opposite sides give the same two pairs.
    pairs = np.sort(np.sort(slots.reshape(-1, 2, 2), axis=2) @ [size, 1], axis=1)
    return slots[np.unique(pairs, axis=0, return_index=True)[1]]
