"""What a computation runs under: its MPI ranks, its time and its memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Literal, Self

from threadpoolctl import ThreadpoolController

from dolfinx_mcc.runtime import crew
from dolfinx_mcc.runtime.clock import Clock, OutOfTimeError
from dolfinx_mcc.runtime.team import Team
from dolfinx_mcc.runtime.work import Cost

__all__ = ["Clock", "Cost", "OutOfTimeError", "Runtime", "Team"]


@dataclass(frozen=True)
class Runtime:
    """The ranks, the clock, and the bytes that each rank may use."""

    team: Team = field(default_factory=Team)
    clock: Clock = field(default_factory=Clock)
    memory_budget: float = 4e9

    def alone(self) -> Self:
        """A runtime with these limits, for work that one rank does without the others."""
        return replace(self, team=Team())

    def without_time_limit(self) -> Self:
        """A runtime with these ranks and this memory, for work that cannot be left half done."""
        return replace(self, clock=self.clock.unlimited())

    def lead[T](self, task: Callable[[], T]) -> T:
        """Run a task on rank 0 with the help of the others, and give all its result. Collective."""
        return crew.lead(self.team, task, self.clock)

    def stop_reason(self) -> Literal["interrupted", "time_limit"] | None:
        """Why the work must stop, if it must. Collective."""
        states = self.team.gather((self.clock.expired, self.clock.interrupted))
        if any(interrupted for _, interrupted in states):
            return "interrupted"
        return "time_limit" if any(expired for expired, _ in states) else None

    def must_stop(self) -> bool:
        """Whether any rank is out of time or was interrupted. Collective."""
        return self.team.any(self.clock.expired)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Share errors, turn signals into a request to stop, and keep BLAS to one thread."""
        with self.clock.catching_signals(), self.team.guard(), _thread_pools().limit(limits=1):
            yield

    @contextmanager
    def running_to_the_end(self) -> Iterator[None]:
        """Like `running`, for work that has no partial result: a signal raises on all ranks."""
        with self.running():
            try:
                yield
            except OutOfTimeError:
                raise KeyboardInterrupt from None
            if self.must_stop():
                raise KeyboardInterrupt


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
