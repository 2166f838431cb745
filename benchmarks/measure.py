"""Timing, memory, and runs in processes of their own."""

import json
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from mpi4py import MPI

type Table = list[list[str]]


def timed[T](task: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median seconds of some runs of a task, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2], result


def isolated(
    task: Callable[..., dict[str, Any]], *arguments: object, ranks: int = 1
) -> dict[str, Any]:
    """Run a task in new processes. Its result gains `"GB"`, the peak memory of the largest rank."""
    command = [
        sys.executable,
        "-m",
        __name__,
        task.__module__,
        task.__name__,
        json.dumps(arguments),
    ]
    if ranks > 1:
        launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        command = [launcher, "-n", str(ranks), *command]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    # ru_maxrss would include the peak of the process that this one was forked from.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def seconds(value: float) -> str:
    """A time, to three digits."""
    return f"{value:.3g} s" if value < 1000 else f"{value:,.0f} s"


def verdict(target: str, is_met: bool) -> str:
    """A target, and whether it was met."""
    return f"{target}: {'met' if is_met else '**missed**'}"


if __name__ == "__main__":
    module, name, given = sys.argv[1:]
    found = getattr(import_module(module), name)(*json.loads(given))
    found["GB"] = MPI.COMM_WORLD.allreduce(peak_gigabytes(), MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
