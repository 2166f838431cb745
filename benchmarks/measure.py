"""Timing, memory, and runs in processes of their own."""

import json
import os
import resource
import runpy
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from benchmarks.store import ROOT, Found, Store, present_origin

type Table = list[list[str]]

_CORES = 2
_change = threading.Condition()
# The cores that each thread waits for, in the order of arrival, and those that it holds.
_waiting: dict[int, int] = {}
_running: dict[int, int] = {}


def timed[T](task: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median seconds of some runs of a task, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2], result


@cache
def store() -> Store:
    """The results of the present run."""
    return Store(ROOT / "build" / "unfinished-benchmarks.json", present_origin())


def isolated(
    task: Callable[..., Found],
    *arguments: object,
    ranks: int = 1,
    alone: bool = False,
    turn: int = 0,
) -> Found:
    """Run a task in new processes, once there is a core for each, or `alone` on the machine.

    Its result gains `"GB"`, the peak memory of the largest rank. It is stored, and measured again
    only for another `turn`.
    """
    call = [task.__module__, task.__name__, json.dumps(arguments)]
    command = [sys.executable, "-m", __name__, *call]
    if ranks > 1:
        launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        command = [launcher, "-n", str(ranks), *command]
    key = f"{task.__module__}.{task.__name__}{arguments}, ranks {ranks}, turn {turn}"
    return store().get(key, lambda: _last_line(command, _CORES if alone else ranks))


def in_another_python(python: str, script: Path) -> Found:
    """What a script prints as its last line, alone on the machine."""
    return store().get(script.name, lambda: _last_line([python, str(script)], _CORES))


def _last_line(command: list[str], cores: int) -> Found:
    with _cores(cores):
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def side_by_side[A, T](work: Callable[[A], T], cases: Iterable[A]) -> list[T]:
    """Begin all cases at once, so that their `isolated` runs can take any free core."""
    with ThreadPoolExecutor(64) as pool:
        return list(pool.map(work, cases))


@contextmanager
def _cores(count: int) -> Iterator[None]:
    """Wait until this is the first in line for which there is room."""
    me = threading.get_ident()

    def is_next() -> bool:
        free = _CORES - sum(_running.values())
        return next((thread for thread, need in _waiting.items() if need <= free), None) == me

    with _change:
        _waiting[me] = count
        _change.wait_for(is_next)
        _running[me] = _waiting.pop(me)
        _change.notify_all()
    try:
        yield
    finally:
        with _change:
            del _running[me]
            _change.notify_all()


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


def percent(gap: float) -> str:
    """A gap, to two digits."""
    return f"{100 * gap:.2g}%" if gap < 0.995 else "≥ 100%"


def prepare() -> None:
    """Give all runs one BLAS thread and compiled kernels, and let Ctrl-C end them at once."""
    store()  # Before there are threads, so that they all get the same one.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)
    runpy.run_path(str(ROOT / "scripts" / "warm_up.py"))
    # Ctrl-C makes `solve` return early, and such a result must not be stored.
    signal.signal(signal.SIGINT, signal.SIG_DFL)


if __name__ == "__main__":
    module, name, given = sys.argv[1:]
    found = getattr(import_module(module), name)(*json.loads(given))
    found["GB"] = MPI.COMM_WORLD.allreduce(peak_gigabytes(), MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
