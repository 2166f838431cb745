"""Compile forms and expressions in private Functions, in one type of number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.comparison_checker import ComplexComparisonError, do_comparison_check
from ufl.core.expr import Expr

from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.fem.assembling.integrals import as_given, by_mesh, within_arguments
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.model import Floats

# With these, a matrix on hexahedra takes 60% of the time that it takes with DOLFINx's own.
_FAST = "-O3", "-g0"


class Compiler:
    """Compiles with stand-ins for the unknowns. All methods are collective.

    Attributes:
        stand_ins: The private Function for each unknown.
    """

    def __init__(self, layout: Layout, unknowns: Sequence[fem.Function], dtype: type) -> None:
        self._layout, self.dtype = layout, dtype
        layout.team.check()
        self.stand_ins = {u: fem.Function(u.function_space, dtype=dtype) for u in unknowns}

    def move_to(self, arrays: Sequence[np.ndarray]) -> None:
        """Set each stand-in's array on this rank."""
        for function, array in zip(self.stand_ins.values(), arrays, strict=True):
            function.x.array[:] = array

    def form(self, form: ufl.Form) -> assembly.Compiled:
        """Compile a form, in a part for each mesh that it integrates over."""
        found, submeshes = [], self._layout.statement.submeshes
        for part in by_mesh(form):
            own = self._substitutes([*part.coefficients(), *part.constants()])
            self._layout.team.check()
            part = within_arguments(as_given(part, own | assembly.local_arguments(part)), submeshes)
            for integral in part.integrals():
                self._check(integral.integrand(), part.arguments())
            found += [] if part.empty() else [fem.form(part, **self._options())]
        return found

    def shared(self, form: ufl.Form) -> fem.Form:
        """Compile a form for many assemblies into DOLFINx's own distributed arrays."""
        own, options = self._substitutes([*form.coefficients(), *form.constants()]), self._options()
        options["jit_options"] = options["jit_options"] or {"cffi_extra_compile_args": [*_FAST]}
        self._layout.team.check()
        return fem.form(as_given(form, own), **options)

    def expression(self, expression: Expr, points: Floats, mesh: Mesh) -> fem.Expression:
        """At some points of the reference cell."""
        data = [
            each
            for kind in (fem.Function, fem.Constant)
            for each in sorted(extract_type(expression, kind), key=lambda each: each.count())
        ]
        expression = ufl.replace(expression, self._substitutes(data))
        self._check(expression, ())
        self._layout.team.check()
        return fem.Expression(expression, points, mesh.comm, **self._options())

    def _check(self, term: Expr, arguments: Sequence[ufl.Argument]) -> None:
        """Within FFCx these errors name no cure, and leave a lock behind in its cache."""
        try:
            if self.dtype is np.complex128:
                check_integrand_arity(
                    expand_derivatives(do_comparison_check(term)), arguments, True
                )
        except ArityMismatch:
            raise ValueError(
                "In complex numbers, F must be linear in the conjugate of the test function: "
                "write inner(f, v) and not f*v."
            ) from None
        except ComplexComparisonError:
            raise ValueError(
                "A form compares complex numbers. Take ufl.real of each Function and Constant in a "
                "condition, a max_value or a min_value."
            ) from None

    def _substitutes(self, data: Sequence[fem.Function | fem.Constant]) -> dict[Expr, Expr]:
        cast = self._layout.scalars.cast
        return {
            each: cast(each, self.dtype) for each in data if each not in self.stand_ins
        } | self.stand_ins

    def _options(self) -> dict[str, Any]:
        # DOLFINx writes into the dictionaries that it is given.
        statement = self._layout.statement
        options = {name: value and dict(value) for name, value in statement.options.items()}
        return options | {"dtype": self.dtype, "entity_maps": statement.submeshes.maps}
