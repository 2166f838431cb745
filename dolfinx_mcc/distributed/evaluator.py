"""The user's forms as an evaluator for the density method.

One rank leads, and all ranks serve its questions. A functional with a product of the control and a
state, as an energy has, sees the *material*. Any other sees the *amount*.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Concatenate

import numpy as np

from dolfinx_mcc.density.evaluator import Analysis
from dolfinx_mcc.density.weights import Weights
from dolfinx_mcc.distributed.energies import Energies
from dolfinx_mcc.distributed.equation import Equation
from dolfinx_mcc.distributed.functionals import Functional
from dolfinx_mcc.distributed.solver import SolverError
from dolfinx_mcc.fem.judge import Breach
from dolfinx_mcc.fem.outline import Outline
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.admissible import FEASIBILITY_TOLERANCE
from dolfinx_mcc.runtime import Clock, Cost, crew
from dolfinx_mcc.search.incumbent import Design

# What the tolerance of an exact solve may leave of a value's error.
ACCURACY = 1e-6
# The first solve takes about so many times as long as two gradients.
_FIRST_STEP = 40


class Server:
    """What each rank holds during a call. All methods are collective.

    Attributes:
        functionals: `J` without its maxima, and then the outline's responses.
        first_step: A guess of what the first solve will take.
    """

    def __init__(self, outline: Outline, clock: Clock) -> None:
        self.outline, self.equation, self._clock = outline, Equation(outline), clock
        self.functionals = [Functional(self.equation, k) for k in (None, *outline.responses)]
        self.energies = Energies(self.equation, self.functionals)
        if not np.isfinite(self.rests(outline.admissible.centre)).all():
            raise ValueError(
                "A constraint or J assembles to NaN or infinite values. Check its data."
            )
        timer, self.stiffening = Clock(), self._stiffening()
        self.first_step = _FIRST_STEP * timer.cost

    def analyse(self, material: Floats, amount: Floats) -> tuple[Floats, Floats, Floats]:
        """Each functional's value and its gradients by material and by amount, but for fines."""
        equation, found = self.equation, []
        fields = equation.solve(material, is_exact=False)
        for system, field in zip(equation.systems, fields, strict=True):
            if system.row is not None:
                field[:] = system.load[:] = system.row @ np.append(1.0, amount)
                system.move_to(field)
        for each in self.functionals:
            equation.move_to(material)
            correction, (through, of_sums) = each.through_states(fields)
            equation.move_to(material if each.has_product else amount)
            value, slope = each.value() + correction, each.slope()
            of_material = slope * each.has_product
            found.append((value, through + of_material, of_sums + slope - of_material))
        values, by_material, by_amount = map(np.array, zip(*found, strict=True))
        roots = (fines := self.energies.fines) @ np.append(1.0, amount)
        values[0], by_amount[0] = values[0] - roots @ roots, by_amount[0] - 2 * roots @ fines[:, 1:]
        return values, by_material, by_amount

    def evaluate(self, control: Floats) -> tuple[Floats, Floats, Floats]:
        """A design's free degrees of freedom, and each functional's value and gradient."""
        fields = self.equation.solve(control, is_exact=True)
        values = np.array([each.value() for each in self.functionals])
        slopes = [sum(each.through_states(fields)[1], each.slope()) for each in self.functionals]
        return self.equation.state()[self.outline.free], values, np.array(slopes)

    def watch_the_clock(self) -> None:
        """From now on, a long solve may end with an `OutOfTimeError`."""
        for system in self.equation.systems:
            system.solver.clock = self._clock

    def rests(self, reference: Floats) -> Floats:
        """As for `Energies`."""
        return self.energies.rests(reference)

    def works(self, control: Floats) -> tuple[Floats, Floats]:
        """As for `Energies`."""
        return self.energies.works(control)

    def _stiffening(self) -> Floats:
        """Whether each control adds to the energy of random states."""
        equation, total = self.equation, np.zeros(self.outline.parts.size)
        for system in equation.systems:
            field = np.random.default_rng(equation.team.rank).normal(size=len(system.field))
            for sign in (1, -1):
                system.move_to(sign * field)
                total = total + sign * equation.tested(system, field)
        return np.where(total < 0, -1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Solved:
    """A design whose state is solved.

    Attributes:
        state: The free degrees of freedom.
        excess: The most by which a limit is exceeded, over its size. Zero within its tolerance.
        breach: That limit, if there is one.
    """

    control: Floats
    state: Floats
    value: float
    gradient: Floats
    excess: float
    breach: Breach | None

    @property
    def rank(self) -> tuple[float, float]:
        """Orders designs by how far they exceed a limit, and then by their value."""
        return self.excess, self.value

    def design(self, method: str) -> Design:
        """For a result."""
        found = self.value, self.control, self.state
        return Design(*found, 0.0, ACCURACY * abs(self.value), method, is_stated=True)


class Limits:
    """Those on the responses, each as `side·values ≤ end` for the values of all functionals."""

    def __init__(self, outline: Outline) -> None:
        quantities = [outline.forms.quantities[place] for place in outline.responses]
        limited = np.flatnonzero([False, *(each.is_limited for each in quantities)])
        numbers = np.array([0, *(each.number for each in quantities)])[limited]
        ends = outline.conditions.limits[:, numbers]
        side, which = np.nonzero(np.isfinite(ends))
        self._signs, self._numbers = 2 * side - 1, numbers[which]
        self.sides = self._signs[:, None] * np.eye(1 + len(quantities))[limited[which]]
        self.ends = self._signs * ends[side, which]

    def breach(self, values: Floats, tolerance: float) -> tuple[float, Breach | None]:
        """The most by which one is exceeded beyond a relative tolerance, and which that is."""
        found = self.sides @ values
        excess = np.append((found - self.ends) / np.where(self.ends, np.abs(self.ends), 1), 0.0)
        worst = int(np.argmax(excess))
        if not excess[worst] > tolerance * np.append(self.ends != 0, 0)[worst]:
            return 0.0, None
        value, end = self._signs[worst] * np.array([found[worst], self.ends[worst]])
        return float(excess[worst]), Breach(int(self._numbers[worst]), float(value), float(end))


class FormEvaluator:
    """For the leading rank.

    Attributes:
        energies: For each functional, `κ` for each state, or NaN if it is no energy.
        cases: The functionals that are cases of a maximum.
        maximum: The number of each one's.
        step: The cost of the last analysis.
        failure: The last error of a solve that was got over.
    """

    def __init__(self, server: Server, ask_all: Callable[[tuple[Any, ...]], Any]) -> None:
        self.outline = outline = server.outline
        self._ask_all, self.energies = ask_all, server.energies.factors
        self.fines = server.energies.fines
        self.limits, self.step = Limits(outline), server.first_step
        self.has_limits = len(self.limits.ends) > 0
        self.admissible, self.volumes = outline.admissible, outline.parts.volumes
        self.alpha, self.stiffening = outline.conditions.alpha, server.stiffening
        self.is_stiffness, self.is_dear = outline.is_stiffness, True
        self.dimension = outline.layout.cells.mesh.topology.dim
        self.failure: SolverError | None = None
        quantities = [outline.forms.quantities[place] for place in outline.responses]
        self.cases = np.flatnonzero([False, *(not each.is_limited for each in quantities)])
        self.maximum = np.array([each.number for each in quantities if not each.is_limited], int)
        self._weights = Weights(self.maximum, np.ones(self.maximum.max(initial=-1) + 1, bool))

    def ask[**P, R](
        self, method: Callable[Concatenate[Server, P], R], *given: P.args, **_: P.kwargs
    ) -> R:
        """Call a method of the servers on all ranks."""
        return self._ask_all((method, *given))

    def begin(self) -> None:
        """Forget the last run."""
        self._weights.forget()

    def analyse(self, material: Floats, amount: Floats) -> Analysis:
        """From rough solves."""
        timer, (sides, ends) = Clock(), (self.limits.sides, self.limits.ends)
        values, by_material, by_amount = self.ask(Server.analyse, material, amount)
        mix, self.step = np.vstack([np.eye(1, len(values)), sides]), timer.cost
        mix[0, self.cases] = self._weights(values[self.cases])[1]
        found = np.append(self._objective(values), sides @ values - ends)
        return Analysis(found, mix @ by_material, mix @ by_amount, np.zeros(len(sides), bool))

    def evaluate(self, control: Floats) -> Solved | None:
        """From converged solves. None if one fails, as it may for a design in pieces."""
        try:
            state, values, slopes = self.ask(Server.evaluate, control)
        except SolverError as error:
            self.failure = error
            return None
        is_active = values[self.cases] == self._maxima(values)[self.maximum]
        value = self._objective(values) + self.alpha * self.admissible.variation(control)
        gradient = slopes[0] + is_active @ slopes[self.cases]
        return Solved(
            control, state, value, gradient, *self.limits.breach(values, FEASIBILITY_TOLERANCE)
        )

    def _maxima(self, values: Floats) -> Floats:
        found = np.full(len(self._weights.has_many), -np.inf)
        np.maximum.at(found, self.maximum, values[self.cases])
        return found

    def _objective(self, values: Floats) -> float:
        return float(values[0] + self._maxima(values).sum())


@contextmanager
def evaluating(outline: Outline, clock: Clock) -> Iterator[FormEvaluator]:
    """An evaluator for a task that one rank leads. Collective."""
    server = Server(outline, clock)
    clock.begin(Cost())

    def serve(order: tuple[Any, ...]) -> object:
        return order[0](server, *order[1:])

    try:
        with crew.on_all(serve) as ask_all:
            yield FormEvaluator(server, ask_all)
    finally:
        server.equation.destroy()
