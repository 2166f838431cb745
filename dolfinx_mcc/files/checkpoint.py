"""Write the state of a search to a file, and take it up again."""

import warnings
from collections.abc import Callable

import numpy as np

from dolfinx_mcc.files import storage
from dolfinx_mcc.files.signature import Subject
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Clock, Team, work
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.search.log import Progress
from dolfinx_mcc.search.relaxators.mccormick import McCormickRelaxator
from dolfinx_mcc.search.tree import Node, Tree


class Checkpoints:
    """Saves a search to one file at intervals. All methods are collective."""

    def __init__(
        self,
        team: Team,
        path: storage.PathLike,
        interval: float,
        write: Callable[[storage.PathLike], None],
    ) -> None:
        storage.check_writable(team, path)
        self._team, self._path, self._interval = team, path, interval
        self._write, self._next = write, Clock(interval)

    def save_if_due(self) -> None:
        """Save if the interval has passed."""
        if self._team.agree(self._next.expired):
            self.save()

    def save(self) -> None:
        """Save now. If that fails, warn: the search is worth more than its checkpoint."""
        try:
            with self._team.guard(), work.uncounted():
                self._write(self._path)
        except (OSError, ValueError) as error:
            warnings.warn(
                f"The checkpoint {self._path} could not be written, and any older one is left as "
                f"it was: {error}",
                stacklevel=1,
            )
        self._next = Clock(self._interval)


def write_search(
    team: Team, subject: Subject, incumbent: Incumbent, tree: Tree, path: storage.PathLike
) -> None:
    """Write the checkpoint of a search on the model. Collective."""
    frame = incumbent.model.frame
    arrays = {
        "proved": np.array([tree.pruned_bound, tree.lower]),
        "history": pack_history(tree.history),
        "nodes.bound": np.array([node.bound for node in tree.open]),
        "nodes.depth": np.array([node.depth for node in tree.open], dtype=np.int64),
        **storage.pack_box("envelope", tree.enclosure, frame),
        **storage.pack_box("assumed", incumbent.assumed, frame),
    }
    if team.rank == 0:
        boxes = [frame.stated_box(node.box) for node in tree.open]
        for field in storage.BOX_FIELDS:
            arrays[f"nodes.{field}"] = np.array([getattr(box, field) for box in boxes])
    if incumbent.best:
        arrays["control"] = frame.stated_control(incumbent.best.control)
    header = {"nodes": tree.nodes, "method": tree.method}
    storage.save(team, path, "checkpoint", subject, header, arrays)


def restore(team: Team, path: storage.PathLike, subject: Subject, incumbent: Incumbent) -> Tree:
    """Give the incumbent a checkpoint's design, and return its tree. Collective.

    State bounds that the incumbent assumes replace the checkpoint's. All that was proved under
    narrower ones is dropped.
    """
    header, arrays = storage.load(team, path, subject, "checkpoint")
    frame, given = incumbent.model.frame, incumbent.assumed
    # Version 0.3.0 gave some energies further states.
    arrays |= {k: v[..., : incumbent.model.num_states] for k, v in arrays.items() if ".state_" in k}
    assumed = storage.unpack_box("assumed", arrays, frame)
    incumbent.assumed = given or assumed
    control = frame.own_control(arrays["control"]) if "control" in arrays else None
    is_refused = control is not None and not incumbent.offer(control, "checkpoint")
    if storage.FORMER_RULE in header:
        warnings.warn(
            f"{path} is for the smallest feature of version 0.3.0. The search starts from its "
            "design, and proves its bound anew.",
            stacklevel=1,
        )
        if is_refused and control is not None:
            incumbent.offer_repaired(control, Clock(), "checkpoint")
        return Tree()
    history = unpack_history(arrays["history"])
    if given and assumed and not assumed.holds_states_of(given):
        history = [record._replace(lower_bound=-np.inf) for record in history]
        return Tree(nodes=header["nodes"], history=history)

    def restored(box: Box) -> Box:
        return box.with_states(slice(None), given.state_lower, given.state_upper) if given else box

    stated = map(Box, *(arrays[f"nodes.{field}"] for field in storage.BOX_FIELDS))
    boxes = (restored(frame.own_box(box)) for box in stated)
    nodes = map(Node, arrays["nodes.bound"].tolist(), boxes, arrays["nodes.depth"].tolist())
    pruned_bound, lower = arrays["proved"].tolist()
    enclosure = storage.unpack_box("envelope", arrays, frame)
    remaining = sorted(node for node in nodes if not node.box.is_empty)
    enclosure = enclosure and restored(enclosure)
    # Format 1 knows only one relaxation.
    method = header.get("method", McCormickRelaxator.name)
    return Tree(remaining, pruned_bound, lower, enclosure, header["nodes"], history, method)


def pack_history(history: list[Progress]) -> np.ndarray:
    """A history as an array with four columns."""
    return np.array(history, dtype=float).reshape(-1, 4)


def unpack_history(rows: np.ndarray) -> list[Progress]:
    """The inverse of `pack_history`."""
    return [Progress(time, int(nodes), lower, upper) for time, nodes, lower, upper in rows.tolist()]
