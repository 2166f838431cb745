"""The results of one run of the benchmarks, kept as they come so that it can be continued.

A run belongs to one state of the package's code, and each of its tables to one kind of machine.
"""

import ast
import hashlib
import json
import os
import platform
import re
import threading
from collections import defaultdict
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

type Found = dict[str, Any]

ROOT = Path(__file__).parents[1]
_PACKAGES = "numpy", "scipy", "numba", "piqp", "clarabel", "highspy", "pyscipopt", "nlopt"


class Store:
    """A JSON file with a line for each measurement. One made under other conditions is not used.

    Attributes:
        conditions: The code and the libraries.
        machine: The present one. Results of others are kept for them, since times do not compare.
    """

    def __init__(self, path: Path, conditions: dict[str, str], machine: str) -> None:
        self._path, self.conditions, self.machine = path, conditions, machine
        stored = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        self._entries = stored if stored.get("conditions") == conditions else {}
        self._writing = threading.Lock()
        self._measuring: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def get(self, key: str, measure: Callable[[], Found]) -> Found:
        """A stored result, or else a new one. Threads that ask for the same one share it."""
        key = f"{key}, on {self.machine}"
        with self._writing:
            turn = self._measuring[key]
        with turn:
            if key not in self._entries:
                self._add(key, measure())
        return dict(self._entries[key])

    def finish(self, table: str) -> None:
        """Note that a table was written from the results of the present machine."""
        self._add(f"table {table}", {"machine": self.machine})

    def machine_of(self, table: str) -> str | None:
        """The machine that last finished a table in this run."""
        return self._entries.get(f"table {table}", {}).get("machine")

    def _add(self, key: str, found: Found) -> None:
        with self._writing:
            self._entries |= {"conditions": self.conditions, key: found}
            lines = (
                json.dumps({name: entry}, ensure_ascii=False)[1:-1]
                for name, entry in sorted(self._entries.items())
            )
            draft = self._path.with_suffix(".draft")
            draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
            draft.replace(self._path)


def present_machine() -> str:
    """Its processor and its size."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = names[0] if names else platform.machine()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB"


def present_conditions() -> dict[str, str]:
    """The package's code, and the versions of the solvers."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    return {
        "Code": fingerprint(ROOT / "dolfinx_mcc"),
        "Software": f"Python {platform.python_version()}, {versions}",
    }


def fingerprint(folder: Path) -> str:
    """A hash of Python files that ignores their comments, docstrings and layout."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        digest.update(ast.unparse(tree).encode())
    return digest.hexdigest()[:12]
