"""The file format for results, bounds and checkpoints. `docs/files.md` specifies it."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from dolfinx_mcc.bounds.state import evaluate
from dolfinx_mcc.fem.export import Discrete, exact_model
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Team

FORMAT = 1
BOX_FIELDS = ("state_lower", "state_upper", "control_lower", "control_upper")

type PathLike = str | os.PathLike[str]
type Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Subject:
    """What a file is made for: a problem, and the function that builds its model."""

    problem: Discrete
    build: Callable[[Discrete], Model] = exact_model

    @cached_property
    def signature(self) -> dict[str, Floats]:
        """What identifies it."""
        return _signature(self.build(self.problem.as_stated()))


def save(
    team: Team, path: PathLike, kind: str, subject: Subject, header: dict[str, Any], arrays: Arrays
) -> None:
    """Replace a file in one step, so that it is always whole. Rank 0 writes. Collective."""

    def write() -> None:
        text = json.dumps({"package": "dolfinx_mcc", "format": FORMAT, "kind": kind, **header})
        signature = {f"signature.{name}": values for name, values in subject.signature.items()}
        contents: dict[str, Any] = {"header": np.array(text), **signature, **arrays}
        target = Path(path)
        partial = target.with_name(f".{target.name}.{uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, allow_pickle=False, **contents)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    check_writable(team, path)
    team.on_first(write)


def check_writable(team: Team, path: PathLike) -> None:
    """Raise now if a later `save` could not succeed. Collective."""

    def check() -> None:
        folder = Path(path).parent
        if Path(path).is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(
                f"Cannot write {path}: give a file name in a writable folder that exists."
            )

    team.on_first(check)


def load(team: Team, path: PathLike, kind: str, subject: Subject) -> tuple[dict[str, Any], Arrays]:
    """Read the header and the arrays of a file that was made for this subject. Collective."""

    def read() -> tuple[dict[str, Any], Arrays]:
        header, arrays = _read(Path(path))
        if header["format"] > FORMAT:
            raise ValueError(
                f"{path} has format {header['format']}, which is newer than the format {FORMAT} "
                "that this version reads. Upgrade dolfinx_mcc."
            )
        if header["kind"] != kind:
            raise ValueError(f"{path} is a {header['kind']} file, not a {kind} file.")
        for name, values in subject.signature.items():
            if not _matches(
                values, arrays.get(f"signature.{name}"), 1e-8 if name == "state" else 1e-11
            ):
                raise ValueError(f"{path} was made for another problem: they differ in the {name}.")
        return header, {k: v for k, v in arrays.items() if not k.startswith("signature.")}

    return team.on_first(read)


def pack_box(name: str, box: Box | None, origin: Floats | float) -> Arrays:
    """A model's box as arrays, in the user's values."""
    if box is None:
        return {}
    stated = box.shifted(origin)
    return {f"{name}.{field}": getattr(stated, field) for field in BOX_FIELDS}


def unpack_box(name: str, arrays: Arrays, origin: Floats | float) -> Box | None:
    """The inverse of `pack_box`."""
    if f"{name}.state_lower" not in arrays:
        return None
    return Box(*(arrays[f"{name}.{field}"] for field in BOX_FIELDS)).shifted(-origin)


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                # NumPy can stop reading short of the checksum.
                if archive.zip is None or archive.zip.testzip() is not None:
                    raise zipfile.BadZipFile
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            if header["package"] == "dolfinx_mcc" and isinstance(header["format"], int):
                return header, arrays
        except (
            zipfile.BadZipFile,
            zlib.error,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
        ):
            pass
    raise ValueError(f"{path} is truncated or damaged, or is not a dolfinx_mcc file.")


def _signature(model: Model) -> dict[str, Floats]:
    """Each part of the model applied to fixed vectors.

    A hash would not do: assembly on another number of ranks rounds differently.
    """
    golden = (np.sqrt(5) - 1) / 2
    x, w = (1 + (np.arange(size) * golden) % 1 for size in (model.num_states, model.num_controls))
    admissible, variation = model.admissible, model.variation
    lower, upper = (
        (admissible.lower, admissible.upper) if admissible.is_finite else admissible.scale_bounds
    )
    evaluation = evaluate(model, lower + (w - 1) * (upper - lower))
    point = np.concatenate([x, w])
    return {
        "sizes": np.array(
            [model.num_states, model.num_dofs, model.num_controls, len(model.probes)], float
        ),
        "operator": model.operator @ x,
        "product term": model.coupling @ model.products(x, w),
        "linear control term": model.control_coupling @ w,
        "source": model.source,
        "objective's quadratic part": model.objective.hessian @ point,
        "objective's linear part": model.objective.linear,
        "objective's constant": np.array([model.objective.constant]),
        "weight alpha": np.array([model.alpha]),
        "total variation": variation.divergence(variation.weight * variation.jumps(w), len(w)),
        "control bounds": np.concatenate([admissible.lower, admissible.upper]),
        "integrality": np.array([float(admissible.integer)]),
        "constraints": np.array([admissible.rows @ w, admissible.row_lower, admissible.row_upper]),
        "budget": np.array([admissible.budget]),
        "state": evaluation.state if evaluation else np.zeros(0),
    }


def _matches(values: Floats, stored: Floats | None, tolerance: float) -> bool:
    if stored is None or stored.shape != values.shape:
        return False
    return bool(
        np.allclose(values, stored, rtol=0, atol=tolerance * largest(values[np.isfinite(values)]))
    )
