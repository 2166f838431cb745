"""One rank leads a task, and the others help when it asks.

The task needs no agreement between ranks, however its path depends on time or rounding. Helpers
sleep until the leader calls a method of a `Joint` object.
"""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Protocol

from mpi4py import MPI
from mpi4py.util import pkl5

from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime.clock import Clock

_NAP = 3e-4


class Part(Protocol):
    """What each rank holds of a joint object. All of its methods are collective."""

    def destroy(self) -> None:
        """Free it."""


# The ranks that this one leads, and a copy of their communicator for the orders.
_led: ContextVar[tuple[MPI.Comm, MPI.Comm] | None] = ContextVar("led", default=None)
_parts: dict[str, Any] = {}
# Freeing is collective, so it waits for the next order to the same ranks.
_abandoned: list[tuple[MPI.Comm, str]] = []


class Joint:
    """An object with a part on each rank of the crew, or with only one on this rank.

    Args:
        kind: Makes a part from the communicator and the common arguments.
        common: Every rank gets these.
        alone: Whether to do without the crew.
    """

    def __init__(self, kind: Callable[..., Part], *common: object, alone: bool) -> None:
        led, self._key = None if alone else _led.get(), uuid.uuid4().hex
        self._comm = led[0] if led else None
        self._ask(kind, common)
        self._part = kind(self._comm or MPI.COMM_SELF, *common)
        if self._comm:
            _parts[self._key] = self._part

    def __del__(self) -> None:
        if self._comm and self._key in _parts:
            _abandoned.append((self._comm, self._key))

    def call(self, method: str, *common: object, **own: object) -> Any:  # noqa: ANN401
        """Call a method of all parts, and return the leader's result. Only it gets the keywords."""
        self._ask(method, common)
        return getattr(self._part, method)(*common, **own)

    def _ask(self, action: object, common: tuple[object, ...]) -> None:
        if self._comm:
            led = _led.get()
            assert led, "A joint object was used outside a task that its crew helps with."
            _send(*led, (self._key, action, common))


def add_up(comm: MPI.Comm, values: Floats) -> None:
    """Within a part's method: replace a contiguous array by its sum over the ranks."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)


def total(comm: MPI.Comm, value: float) -> float:
    """The same for a number. All ranks get the very same one, and so can decide by it."""
    return sum(comm.allgather(value)) if comm.size > 1 else value


@contextmanager
def leading(comm: MPI.Comm, clock: Clock) -> Iterator[None]:
    """On rank 0, while all others are in `assist`. A signal to any of them stops the clock."""
    orders = comm.Dup()
    token = _led.set((comm, orders))
    alarms = [orders.Irecv(bytearray(), rank) for rank in range(1, comm.size)]
    try:
        with clock.listening(lambda: MPI.Request.Testany(alarms)[1]):
            yield
    finally:
        _led.reset(token)
        _send(comm, orders, None)
        MPI.Request.Waitall(alarms)
        orders.Free()


def assist(comm: MPI.Comm, clock: Clock) -> None:
    """Carry out the orders of rank 0 until its task ends."""
    orders, alarm = comm.Dup(), None
    while True:
        while not orders.Iprobe(0):
            if clock.interrupted and alarm is None:
                alarm = orders.Isend(bytearray(), 0)
            time.sleep(_NAP)
        freed, order = pkl5.Intracomm(orders).recv(source=0)
        _free(freed)
        if order is None:
            break
        key, action, common = order
        # A collective call fails on the leader too, which decides what that means.
        with suppress(Exception):
            if callable(action):
                _parts[key] = action(comm, *common)
            else:
                getattr(_parts[key], action)(*common)
    # The leader waits for one message from each rank, whether or not there was a signal.
    (orders.Isend(bytearray(), 0) if alarm is None else alarm).Wait()
    orders.Free()


def _send(comm: MPI.Comm, orders: MPI.Comm, order: object) -> None:
    freed = [key for owner, key in _abandoned if owner is comm]
    for key in freed:
        _abandoned.remove((comm, key))
    for rank in range(1, comm.size):
        pkl5.Intracomm(orders).send((freed, order), rank)
    _free(freed)


def _free(keys: list[str]) -> None:
    for key in keys:
        _parts.pop(key).destroy()
