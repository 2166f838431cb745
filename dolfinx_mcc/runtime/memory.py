"""Estimates of memory use, so that a problem that cannot fit is refused before it allocates."""

import ctypes
import os
import resource
import socket
from pathlib import Path

from dolfinx_mcc.runtime.team import Team


class OverBudgetError(ValueError):
    """A task would not fit the memory budget."""


def default_budget(team: Team) -> float:
    """80% of a rank's part of the machine's memory, or of what its limits leave. Collective."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        total = min(total, int(text))
    hosts = team.gather(socket.gethostname())
    return 0.8 * min(team.gather(min(total / hosts.count(hosts[team.rank]), _left_by_limits())))


def for_assembly(num_cells: int, entries_per_cell: float) -> float:
    """Bytes for the matrices of a problem, and for their copies on the way to the model."""
    return 300.0 * num_cells * entries_per_cell


def for_outline(
    num_cells: int, entries_per_cell: float, ranks: int, *, is_smoothed: bool = False
) -> float:
    """Bytes for the cells that each rank knows, and for its part of a matrix and of multigrid."""
    return num_cells * (2800 + (17.0 if is_smoothed else 10.0) * entries_per_cell / ranks)


def for_search(factor_entries: float) -> float:
    """Bytes for the few factorisations of the state equation that a search keeps at a time."""
    return 40.0 * factor_entries


def for_relaxation(factor_entries: int, num_products: int) -> float:
    """Bytes for one QP solve, from the size of the state equation's LU factors."""
    return 100.0 * factor_entries + 4000.0 * num_products


def for_lifting(rows: int, is_3d: bool) -> float:
    """Bytes for the semidefinite bound: the vectors of so many rows, and the factors."""
    return rows * (40e3 if is_3d else 15e3)


def require(needed: float, budget: float, task: str) -> None:
    """Refuse a task that would exceed the budget."""
    if needed > budget:
        raise OverBudgetError(
            f"{task} needs about {_size(needed)} of memory on each rank, more than the budget of "
            f"{_size(budget)}. Use a coarser mesh or partition, or raise memory_budget."
        )


def release() -> None:
    """Hand freed memory back to the system. glibc keeps it, but cannot use it for large blocks."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _left_by_limits() -> float:
    """The bytes that this process may still map under `ulimit -v` and `ulimit -d`."""
    status, left = Path("/proc/self/status"), float("inf")
    text = status.read_text() if status.exists() else ""
    for kind, label in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = 1024 * int(text.partition(label)[2].split()[0]) if label in text else 0
            left = min(left, max(limit - used, 0))
    return left


def _size(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
