"""The end of a search, as a result file holds it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from dolfinx_mcc.files import storage
from dolfinx_mcc.files.checkpoint import pack_history, unpack_history
from dolfinx_mcc.files.signature import Arrays
from dolfinx_mcc.model import Box, Floats, Frame, Model
from dolfinx_mcc.runtime import Team
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.log import Progress
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.search.tree import Tree

_BETTER = "better."
_OF_CHECKPOINT = ("history", "control", "state", "envelope.")


@dataclass(frozen=True, eq=False)
class Record:
    """What a search found, in the user's values.

    Attributes:
        target: The gap that was asked for. A file of format 1 does not say.
        better: If the design was given, the record of any better one.
        certificate: The file that this search has written, if any. Its name is not stored.
        is_former: Whether it is for the smallest feature of version 0.3.0.
    """

    subject: storage.AnySubject
    status: str
    assumes_state_bounds: bool
    target: Target | None
    arrays: Arrays
    better: "Record | None" = None
    certificate: Path | None = None
    is_former: bool = False

    @classmethod
    def load(
        cls, team: Team, path: storage.PathLike, subject: storage.AnySubject, *kinds: str
    ) -> Self:
        """Read a result or a checkpoint, whose control may have no state yet. Collective."""
        header, arrays = storage.load(team, path, subject, *kinds or ("result", "checkpoint"))
        is_former = storage.FORMER_RULE in header
        if header["kind"] == "checkpoint":
            own = {k: v for k, v in arrays.items() if k.startswith(_OF_CHECKPOINT)}
            return cls(
                subject,
                "interrupted",
                "assumed.state_lower" in arrays,
                None,
                own,
                is_former=is_former,
            )
        target = Target(**header["target"]) if header.get("target") else None
        names = [name for name in arrays if name.startswith(_BETTER)]
        others = {name.removeprefix(_BETTER): arrays.pop(name) for name in names}
        record = cls(subject, header["status"], header["assumes_state_bounds"], target, arrays)
        better = replace(record, status=header["better"], arrays=others) if others else None
        return replace(record, better=better, is_former=is_former)

    def save(self, team: Team, path: storage.PathLike) -> None:
        """Write a file. Collective."""
        if self.is_former:
            raise ValueError("A result for the rule of version 0.3.0 is not saved. Keep its file.")
        header = {
            "status": self.status,
            "assumes_state_bounds": self.assumes_state_bounds,
            "target": self.target
            and {"relative": self.target.relative, "absolute": self.target.absolute},
            "better": self.better and self.better.status,
        }
        others = self.better.arrays if self.better else {}
        arrays = self.arrays | {_BETTER + name: values for name, values in others.items()}
        storage.save(team, path, "result", self.subject, header, arrays)

    def unproved(self) -> Self:
        """Only the design, for a problem whose smallest feature has changed."""
        arrays = {name: self.arrays[name] for name in ("control", "state") if name in self.arrays}
        history = pack_history([record._replace(lower_bound=-np.inf) for record in self.history])
        return type(self)(self.subject, "former_rule", False, None, arrays | {"history": history})

    def overruled(self, value: float, allowed: float) -> Self:
        """The record with another upper bound, since the user's expressions chose another design.

        Args:
            value: That design's objective, or ∞ if there is none.
            allowed: The gap that it may have.
        """
        *history, last = self.history
        history = [
            record._replace(upper_bound=max(record.upper_bound, value)) for record in history
        ]
        arrays = {"history": pack_history([*history, last._replace(upper_bound=value)])}
        status = "precision_limit" if self.status == "optimal" else self.status
        status = "optimal" if value - last.lower_bound <= allowed else status
        # The envelope is for controls as good as the search's own design.
        arrays = self.arrays | arrays if value < last.upper_bound else arrays
        return replace(self, status=status, arrays=arrays)

    def for_given(self, design: Design, *, is_beaten: bool) -> Self:
        """The record for a design that the search began with, whatever it has found since."""
        history = [record._replace(upper_bound=design.value) for record in self.history]
        arrays, status = {"history": pack_history(history)}, self.status
        if not is_beaten:
            return replace(self, arrays=self.arrays | arrays)
        assert self.target is not None
        if design.value - history[-1].lower_bound <= self.target.allowed(design):
            status = "optimal"
        elif status in ("optimal", "precision_limit"):
            status = "suboptimal"
        # The envelope is for controls as good as the better design.
        return replace(self, status=status, arrays=arrays)

    def with_design(self, design: Design, value: float, control: Floats, state: Floats) -> Self:
        """The record with a design as the user's forms have it, which decides the status."""
        history, status = self.history, self.status
        value = design.reported(value)
        for place, record in enumerate(history):
            upper = value if record.upper_bound == design.value else max(record.upper_bound, value)
            lower = min(record.lower_bound, value)
            history[place] = record._replace(lower_bound=lower, upper_bound=upper)
        allowed = self.target.allowed(replace(design, value=value)) if self.target else 0.0
        if status == "optimal" and not value - history[-1].lower_bound <= allowed:
            status = "precision_limit"
        arrays = {"history": pack_history(history), "control": control, "state": state}
        return replace(self, status=status, arrays=self.arrays | arrays)

    @property
    def history(self) -> list[Progress]:
        """The bounds over time. The last entry has the final ones."""
        return unpack_history(self.arrays["history"])

    @property
    def enclosure(self) -> Box | None:
        """The bounds on the states, if any were proved."""
        return storage.unpack_box("envelope", self.arrays, Frame())


def pack_tree(tree: Tree, model: Model) -> Arrays:
    """The arrays for the record of a search that has ended, but for its design."""
    arrays = storage.pack_box("envelope", tree.enclosure, model.frame)
    return arrays | {"history": pack_history(tree.history)}
