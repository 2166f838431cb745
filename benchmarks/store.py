"""The results of an unfinished run of the benchmarks, kept as they come so that it can go on."""

import json
import os
import platform
import re
import subprocess
import threading
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

type Found = dict[str, Any]

ROOT = Path(__file__).parents[1]


class Store:
    """A JSON file with the measurements so far. One from another commit or machine is not used."""

    def __init__(self, path: Path, origin: str) -> None:
        self._path, self.origin = path, origin
        stored = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        self._entries = stored if stored.get("origin") == origin else {"origin": origin}
        self._writing = threading.Lock()
        self._measuring: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def get(self, key: str, measure: Callable[[], Found]) -> Found:
        """A stored result, or else a new one. Threads that ask for the same one share it."""
        with self._writing:
            turn = self._measuring[key]
        with turn:
            if key not in self._entries:
                self._add(key, measure())
        return dict(self._entries[key])

    def finish(self) -> None:
        """End the run, so that the next one measures anew."""
        self._path.unlink(missing_ok=True)

    def _add(self, key: str, found: Found) -> None:
        with self._writing:
            self._entries[key] = found
            self._path.parent.mkdir(exist_ok=True)
            draft = self._path.with_suffix(".draft")
            draft.write_text(json.dumps(self._entries), encoding="utf-8")
            draft.replace(self._path)


def present_origin() -> str:
    """The commit and the machine, for a caption. The code must be that of the commit."""
    measured = "dolfinx_mcc", "benchmarks/*.py", "constraints.txt"
    if _git("status", "--porcelain", "--", *measured):
        raise SystemExit("Commit your changes first: each figure names the commit that it is from.")
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = names[0] if names else platform.machine()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    commit = _git("log", "-1", "--format=%h", "--", *measured)
    return f"Commit {commit} on {processor}, {os.cpu_count()} cores, {memory:.0f} GiB"


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()
