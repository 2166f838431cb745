"""Certificates with spoiled multipliers, and spoiled files. None may prove too much."""

from contextlib import suppress

import numpy as np

from dolfinx_mcc import checker


def spoiled(array, rng):
    """With some or all entries changed. Indices mostly stay in range."""
    result, changed = array.copy(), rng.random(array.shape) < rng.choice([0.02, 0.3, 1])
    if array.dtype.kind == "i":
        others = rng.permutation(array), array + rng.integers(-1, 2, array.shape)
    else:
        noise = 10 ** rng.uniform(-9, 0) * rng.normal(size=array.shape)
        size = np.abs(array).max(initial=0) or 1.0
        others = array * (1 + noise), array + size * noise, -array, 0 * array, 30 * array, np.nan
    result[changed] = np.broadcast_to(others[rng.integers(len(others))], array.shape)[changed]
    return result


def bounds_when_spoiled(path, rng, count=4):
    """Those of the copies that are not refused. They have one attempt, and replace the file."""
    arrays, data, found = checker.read(path), path.read_bytes(), []
    arrays = {
        name: a for name, a in arrays.items() if name[:12] == "multipliers0" or name[:4] != "mult"
    }
    names = [name for name, a in arrays.items() if name.startswith("multipliers") and a.size]
    model = [name for name, a in arrays.items() if name.startswith("model") and a.size > 1]
    changes = [rng.choice(names, rng.integers(1, 3)) for _ in range(count if names else 0)]
    for chosen in [*changes, rng.choice(model, 1)]:
        np.savez(path, **arrays | {name: spoiled(arrays[name], rng) for name in chosen})
        with suppress(ValueError):
            found.append(checker.check(path))
    place = rng.integers(len(data))
    for damaged in (data[:place], data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :]):
        path.write_bytes(damaged)
        with suppress(ValueError):
            found.append(checker.check(path))
    return found
