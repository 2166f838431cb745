"""The objective and the responses: their values, their adjoints and their gradients."""

import numpy as np

from dolfinx_mcc.distributed.equation import Equation
from dolfinx_mcc.fem.outline import terms_of
from dolfinx_mcc.model import Floats


class Functional:
    """`J` without its maxima, or else the quantity at a place. Collective.

    Attributes:
        by_states: The derivative by each state that it has.
        by_control: That by the control, if it has any.
        has_product: Whether a term has both, as an energy does.
        is_affine: Whether it is so in the control.
        adjoint_ratios: If known, the multiples of the states' fields that are their adjoints.
    """

    def __init__(self, equation: Equation, place: int | None) -> None:
        self._equation, self._place, forms = equation, place, equation.outline.forms
        form = forms.objective if place is None else forms.quantities[place].form
        self.by_states, self.by_control = equation.derivatives(form)
        terms = terms_of(equation.outline.layout, form)
        self.has_product = any(term.state and term.control for term in terms)
        self.is_affine = all(term.control < 2 for term in terms)
        self.adjoint_ratios: Floats | None = None
        self._adjoints = [0 * system.field for system in equation.systems]

    def value(self) -> float:
        """At the present states and control."""
        plain, place = self._equation.outline.plain, self._place
        return plain.objective() if place is None else plain.complex_functional(place).real

    def slope(self) -> Floats:
        """The derivative by the control, at fixed states."""
        return self._equation.on_parts(self.by_control)

    def through_states(self, fields: list[Floats]) -> tuple[float, Floats]:
        """What the states' errors hide of the value, and what the states add to the slope.

        That has a row for the fields, and one for the states that only add up the control.
        """
        equation, correction = self._equation, 0.0
        slope = np.zeros((2, equation.outline.parts.size))
        loads = {place: [form] for place, form in self.by_states.items()}
        for place in reversed(equation.outline.order):
            if place not in loads:
                continue
            system, field = equation.systems[place], fields[place]
            solver = system.solver
            if self.adjoint_ratios is None:
                load, guess = (
                    -sum(map(equation.vector, loads[place]), 0 * field),
                    self._adjoints[place],
                )
                self._adjoints[place] = solver.solve(load, guess, is_exact=False, transposed=True)
            else:
                self._adjoints[place] = self.adjoint_ratios[place] * field
            correction += solver.dot(self._adjoints[place], solver.times(field) - system.load)
            slope[int(system.row is not None)] += equation.tested(system, self._adjoints[place])
            for earlier, form in system.by_earlier.items():
                loads.setdefault(earlier, []).append(form)
        return correction, slope
