"""The least eigenvalue of two forms, for an objective or a limit."""

from collections.abc import Sequence
from importlib import import_module

import ufl
from dolfinx import fem

from dolfinx_mcc.api.objective import Objective
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.stating.statement import Modal


class Eigenvalue(Objective):
    """The least `λ` with `a(p, v) = λ·m(p, v)` for all `v`: the square of the first frequency.

    Its negative may be in `J`, times any number, and a `Constraint` may give it a lower limit. If
    the problem has no other equation, `F` and `u` are empty lists.

    Args:
        a: The stiffness, a symmetric bilinear form that is affine in `w`.
        m: The mass, likewise, and never negative.
        bcs: Where the modes are zero, whatever the conditions' values are.

    Example:
        `J = -Eigenvalue(a, m, bcs=[clamp])` raises the first frequency.
    """

    def __init__(self, a: ufl.Form, m: ufl.Form, *, bcs: Sequence[fem.DirichletBC] = ()) -> None:
        # One rank solves, but a program hangs at its end unless all have started SLEPc.
        import_module("slepc4py.SLEPc")
        spaces = []
        for name, form in (("a", a), ("m", m)):
            if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
                raise TypeError(
                    f"The form {name} of an Eigenvalue must be bilinear, with a TrialFunction and "
                    "a TestFunction."
                )
            spaces += [each.ufl_function_space() for each in form.arguments()]
        if any(space != spaces[0] for space in spaces):
            raise ValueError("All trial and test functions of an Eigenvalue must be of one space.")
        given = arguments.items("bcs", bcs, fem.DirichletBC)
        super().__init__(ufl.Form([]), modals=(Modal(a, m, given),))
