"""A status line for bound tightening."""

import os
import sys
from pathlib import Path
from typing import Self

from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Clock, Team


class ProgressLine:
    """Rewrites one line of standard error, if that is a terminal and this is rank 0.

    `mpirun` gives its ranks pipes, so there the line is shown if `mpirun` itself has a terminal.
    """

    def __init__(self, team: Team) -> None:
        self._is_shown = team.rank == 0 and (
            sys.stderr.isatty() or (team.size > 1 and _launcher_has_terminal())
        )
        self._next, self._length = Clock(0), 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._length:
            self._write(" " * self._length + "\r")

    def show(self, tightener: Tightener, stage: str, done: float) -> None:
        """Say what the tightener is doing, at most ten times a second."""
        if self._is_shown and self._next.expired:
            width = largest(tightener.box.state_width[tightener.model.probes])
            text = f"Tightening, round {tightener.work.rounds}: {stage} {done:4.0%}"
            text += f", widest interval {width:.4g}"
            self._write(text.ljust(self._length))
            self._next, self._length = Clock(0.1), max(self._length, len(text))

    def _write(self, text: str) -> None:
        print("\r" + text, end="", file=sys.stderr, flush=True)


def _launcher_has_terminal() -> bool:
    """Whether the nearest `mpirun` among this process's ancestors writes to a terminal (Linux)."""
    process = Path("/proc", str(os.getppid()))
    try:
        for _ in range(4):
            name, rest = (process / "stat").read_text().rsplit(")", 1)
            if any(launcher in name for launcher in ("mpirun", "mpiexec", "prterun")):
                return str((process / "fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
            process = Path("/proc", rest.split()[1])
    except OSError:
        pass
    return False
