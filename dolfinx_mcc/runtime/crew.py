"""One rank leads a task, and the others help when it asks.

The task needs no agreement between ranks, however its path depends on work or rounding. Helpers
sleep until the leader calls a method of a `Joint` object.
"""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from dolfinx_mcc.runtime import work
from dolfinx_mcc.runtime.clock import Clock
from dolfinx_mcc.runtime.team import Team, forget

_NAP = 3e-4

# The ranks that this one leads, and a copy of their communicator for the orders.
_led: ContextVar[tuple[Team, MPI.Comm] | None] = ContextVar("led", default=None)
_collective: ContextVar[tuple[Callable[..., Any], ...]] = ContextVar("collective", default=())
_parts: dict[str, Any] = {}
# Freeing is collective, so it waits for the next order to the same ranks.
_abandoned: list[tuple[Team, str]] = []


def lead[T](team: Team, task: Callable[[], T], clock: Clock) -> T:
    """Run a task on rank 0 with the help of the others, and give all its result. Collective."""
    if team.size == 1:
        return task()
    before, found = work.reading(), []
    if team.rank > 0:
        _assist(team, clock)
    else:
        with _leading(team, clock):
            found = [(task(), work.reading() - before)]
    result, done = team.gather(found)[0][0]
    work.move_to(before + done)  # To the others, the wait counts as the leader's work.
    return result


def size() -> int:
    """How many ranks a new joint object can have."""
    return led[0].size if (led := _led.get()) else 1


class Joint[Part]:
    """An object with a part on each rank of the crew, or with only one on this rank.

    An error in any part is raised on the leader. If parts have a method `destroy`, all ranks call
    it together once the object is gone.

    Args:
        kind: Makes a part from its team and the common arguments.
        common: Every rank gets these.
        alone: Whether to do without the crew. The part may then have joint objects of its own.

    Attributes:
        part: The leader's.
    """

    def __init__(self, kind: Callable[..., Part], *common: object, alone: bool) -> None:
        led, self._key = None if alone else _led.get(), uuid.uuid4().hex
        self._team = led[0] if led else Team()
        with self._asking(kind, common):
            self.part = kind(self._team, *common)
        if led:
            _parts[self._key] = self.part

    def __del__(self) -> None:
        if self._key in _parts:
            _abandoned.append((self._team, self._key))

    def call(self, method: str, *common: object, **own: object) -> Any:  # noqa: ANN401
        """Call a method of all parts, and return the leader's result. Only it gets the keywords."""
        with self._asking(method, common):
            return getattr(self.part, method)(*common, **own)

    @contextmanager
    def _asking(self, action: object, common: tuple[object, ...]) -> Iterator[None]:
        if self._team.size == 1:
            yield
            return
        led = _led.get()
        assert led, "A joint object was used outside a task that its crew helps with."
        _send(*led, (self._key, action, common))
        token = _led.set(None)  # The helpers are busy.
        try:
            with self._team.guard():
                yield
        except BaseException as error:
            forget(error)
            raise
        finally:
            _led.reset(token)


@contextmanager
def on_all[A, T](function: Callable[[A], T]) -> Iterator[Callable[[A], T]]:
    """A collective function, made so that a leader's helpers call their own with its argument."""
    place, token = len(_collective.get()), _collective.set((*_collective.get(), function))
    try:
        yield lambda argument: Joint(_own_collective, place, alone=False).call("__call__", argument)
    finally:
        _collective.reset(token)


def _own_collective(_: Team, place: int) -> Callable[..., Any]:
    return _collective.get()[place]


@contextmanager
def _leading(team: Team, clock: Clock) -> Iterator[None]:
    """On rank 0, while all others assist. A signal to any of them stops the clock."""
    orders = team.comm.Dup()
    token = _led.set((team, orders))
    alarms = [orders.Irecv(bytearray(), rank) for rank in range(1, team.size)]
    try:
        with clock.listening(lambda: MPI.Request.Testany(alarms)[1]):
            yield
    finally:
        _led.reset(token)
        _send(team, orders, None)
        MPI.Request.Waitall(alarms)
        orders.Free()


def _assist(team: Team, clock: Clock) -> None:
    """Carry out the orders of rank 0 until its task ends."""
    orders, alarm = team.comm.Dup(), None
    while True:
        while not orders.Iprobe(0):
            if clock.interrupted and alarm is None:
                alarm = orders.Isend(bytearray(), 0)
            time.sleep(_NAP)
        if not _obey(team, *pkl5.Intracomm(orders).recv(source=0)):
            break
    # The leader waits for one message from each rank, whether or not there was a signal.
    (orders.Isend(bytearray(), 0) if alarm is None else alarm).Wait()
    orders.Free()


def _obey(team: Team, freed: list[str], order: tuple[str, Any, tuple[object, ...]] | None) -> bool:
    """Return whether there was an order."""
    _free(freed)
    if order is None:
        return False
    key, action, common = order
    # The leader gets any error too, and decides what it means.
    with suppress(Exception), np.errstate(all="ignore"):
        with team.guard():
            result = (
                action(team, *common) if callable(action) else getattr(_parts[key], action)(*common)
            )
        if callable(action):
            _parts[key] = result
    return True


def _send(team: Team, orders: MPI.Comm, order: object) -> None:
    freed = [key for owner, key in _abandoned if owner is team]
    for key in freed:
        _abandoned.remove((team, key))
    for rank in range(1, team.size):
        pkl5.Intracomm(orders).send((freed, order), rank)
    _free(freed)


def _free(keys: list[str]) -> None:
    for key in keys:
        getattr(_parts.pop(key), "destroy", lambda: None)()
