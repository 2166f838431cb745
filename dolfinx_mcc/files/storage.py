"""The file format for results, bounds and checkpoints. `docs/files.md` specifies it."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from dolfinx_mcc.files import format_1
from dolfinx_mcc.files.form_signature import FormSubject
from dolfinx_mcc.files.signature import Arrays, Subject
from dolfinx_mcc.model import Box, Frame
from dolfinx_mcc.runtime import Team

FORMAT = 4
# A key that a header gains if its file is for the smallest feature of version 0.3.0.
FORMER_RULE = "former rule"
BOX_FIELDS = ("state_lower", "state_upper", "control_lower", "control_upper")
_POINTS_OF_LIMITS = (
    " If it is from version 0.3.0, a limit without a space held only at the cells' midpoints: give "
    "it a DG0 space."
)

type PathLike = str | os.PathLike[str]
type AnySubject = Subject | FormSubject


def save(
    team: Team,
    path: PathLike,
    kind: str,
    subject: AnySubject,
    header: dict[str, Any],
    arrays: Arrays,
) -> None:
    """Replace a file in one step, so that it is always whole. Rank 0 writes. Collective."""

    def write() -> None:
        signed = "forms" if isinstance(subject, FormSubject) else "model"
        common = {"package": "dolfinx_mcc", "format": FORMAT, "kind": kind, "signed": signed}
        text = json.dumps(common | header)
        signature = {f"signature.{name}": values for name, values in subject.signature.items()}
        contents: dict[str, Any] = {"header": np.array(text), **signature, **arrays}
        write_arrays(path, contents)

    check_writable(team, path)
    team.on_first(write)


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    """Replace a file of any arrays in one step, on this rank alone."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def check_writable(team: Team, path: PathLike) -> None:
    """Raise now if a later `save` could not succeed. Collective."""

    def check() -> None:
        folder = Path(path).parent
        if Path(path).is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(
                f"Cannot write {path}: give a file name in a writable folder that exists."
            )

    team.on_first(check)


def load(
    team: Team, path: PathLike, subject: AnySubject, *kinds: str
) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a file of some kinds, made for this subject. Collective."""
    header, arrays = team.on_first(lambda: _read(Path(path)))
    if header["kind"] not in kinds:
        raise ValueError(f"{path} is a {header['kind']} file, not a {kinds[0]} file.")
    names = [name for name in arrays if name.startswith("signature.")]
    signature = {name.removeprefix("signature."): arrays.pop(name) for name in names}
    if isinstance(subject, FormSubject):
        part = team.agree(subject.difference(signature))
    elif header["format"] == 1:
        part = team.on_first(
            lambda: subject.beyond_format_1 or format_1.difference(subject, signature, arrays)
        )
    else:
        part = team.on_first(lambda: subject.difference(signature))
        if part == "smallest feature" and header["format"] < 4 and (former := subject.former()):
            part = team.on_first(lambda: subject.under(former).difference(signature))
            header[FORMER_RULE] = True
    if part:
        hint = _POINTS_OF_LIMITS if part == "responses" else ""
        raise ValueError(f"{path} was made for another problem: they differ in the {part}.{hint}")
    return header, arrays


def is_signed_by_forms(team: Team, path: PathLike) -> bool:
    """Whether a file was made without the algebraic model. Collective."""
    return team.on_first(lambda: _read(Path(path))[0].get("signed") == "forms")


def pack_box(name: str, box: Box | None, frame: Frame) -> Arrays:
    """A model's box as arrays, in the user's values."""
    if box is None:
        return {}
    stated = frame.stated_box(box)
    return {f"{name}.{field}": getattr(stated, field) for field in BOX_FIELDS}


def unpack_box(name: str, arrays: Arrays, frame: Frame) -> Box | None:
    """The inverse of `pack_box`."""
    if f"{name}.state_lower" not in arrays:
        return None
    return frame.own_box(Box(*(arrays[f"{name}.{field}"] for field in BOX_FIELDS)))


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    header, arrays = _contents(path)
    if header["format"] > FORMAT:
        raise ValueError(
            f"{path} has format {header['format']}, which is newer than the format {FORMAT} "
            "that this version reads. Upgrade dolfinx_mcc."
        )
    return header, arrays


def _contents(path: Path) -> tuple[dict[str, Any], Arrays]:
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
