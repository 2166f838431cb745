"""What ties a file to a problem that has no algebraic model.

The forms are assembled at pseudo-random points, and compared entry by entry on the scale of the
entries nearby. The numbering does not depend on the ranks.
"""

import secrets
from collections.abc import Iterator, Sequence

import numpy as np

from dolfinx_mcc.equation.pencil import Pencil
from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.fem.outline import Outline
from dolfinx_mcc.fem.stating.forms import derivatives
from dolfinx_mcc.files.signature import (
    SAME,
    Arrays,
    Part,
    first_difference,
    numbers,
    of_conditions,
    of_features,
    of_pencils,
)
from dolfinx_mcc.model import Floats

# The forms are polynomials in the states, so this far out only their highest powers are left.
_FAR = 2.0**100


class FormSubject:
    """What a file is made for. Construction is collective, and reads the present data.

    Attributes:
        signature: The arrays to store.
    """

    def __init__(self, problem: Outline, pencils: Sequence[Pencil] = ()) -> None:
        self.problem, self._pencils, team = problem, pencils, problem.layout.team
        seed = team.agree(np.frombuffer(secrets.token_bytes(16), dtype=np.uint8))
        self.signature = {"seed": seed} | {
            name: part for name, part, _ in self._parts({"seed": seed})
        }

    def difference(self, stored: Arrays) -> str | None:
        """The first part in which a stored signature differs, if any. Collective."""
        return first_difference(iter([*self._parts(stored)]), stored)

    def _parts(self, stored: Arrays) -> Iterator[Part]:
        seed = stored["seed"]
        problem, layout, admissible = self.problem, self.problem.layout, self.problem.admissible
        labels, lifting = problem.parts.labels, np.nan_to_num(problem.prescribed)
        yield "sizes", np.array([layout.dofs.size, len(labels), len(problem.free)], float), 0.0
        yield "control's partition", labels.astype(float), 0.0
        yield "boundary conditions", np.isnan(problem.prescribed).astype(np.int8), 0.0
        yield "boundary values", lifting, SAME * self._nearby(lifting)
        # Between a void and a solid, a change of the void would be lost.
        is_upper = numbers(seed, b"w", problem.parts.size) < 1.5
        mixed, far = (
            np.where(is_upper, admissible.upper, admissible.lower),
            numbers(seed, b"u", len(lifting)),
        )
        points = [
            (0 * far, mixed),
            *((_FAR * (far - 1.5), w) for w in (admissible.lower, admissible.upper)),
        ]
        yield from self._of_forms([(state, control[labels]) for state, control in points])
        roles = [(each.is_limited, each.number) for each in problem.forms.quantities]
        yield "responses' roles", np.array(roles, dtype=float), 0.0
        limits, alpha = problem.conditions.limits, problem.conditions.alpha
        yield "responses' limits", limits, SAME * np.abs(limits)
        yield "weight alpha", np.array([alpha]), SAME * alpha
        yield from of_conditions(admissible, numbers(seed, b"parts", problem.parts.size))
        sums = of_features(admissible.features, seed)
        yield "smallest feature", sums, SAME * sums
        yield from of_pencils(self._pencils, stored)

    def _of_forms(self, points: list[tuple[Floats, Floats]]) -> Iterator[Part]:
        """`F`, and each functional's value and derivatives."""
        problem, layout, plain = self.problem, self.problem.layout, self.problem.plain
        forms = {"objective": problem.forms.objective}
        forms |= {f"response {k}": problem.forms.quantities[k].form for k in problem.responses}
        slopes = {
            name: {
                k: plain.parts.form(part) for k, part in derivatives(form, layout.unknowns).items()
            }
            for name, form in forms.items()
        }
        for number, point in enumerate(points):
            plain.move_to(*point)
            residual = plain.residual()
            yield f"state equation, at point {number}", residual, SAME * self._nearby(residual)
            for place, (name, parts) in zip(
                (None, *problem.responses), slopes.items(), strict=True
            ):
                *of_states, of_control = (
                    assembly.vector(parts.get(k, []), numbering)
                    for k, numbering in enumerate([*layout.dofs.spaces, layout.sites])
                )
                slope = np.concatenate(of_states)
                yield f"{name}'s slope in u, at point {number}", slope, SAME * self._nearby(slope)
                yield (
                    f"{name}'s slope in w, at point {number}",
                    of_control,
                    SAME * np.abs(of_control).max(),
                )
                if number == 0:
                    value = (
                        plain.objective() if place is None else plain.complex_functional(place).real
                    )
                    size = abs(value) + np.abs(of_control) @ np.abs(point[1])
                    yield f"{name}'s constant", np.array([value]), SAME * size

    def _nearby(self, values: Floats) -> Floats:
        """For each degree of freedom, the largest magnitude in its cells."""
        dofs, found = self.problem.layout.dofs, []
        for space, own in zip(dofs.spaces, dofs.split(values), strict=True):
            sizes, cells = np.abs(own[space.of_local]), space.cell_dofs
            np.maximum.at(sizes, cells, sizes[cells].max(axis=1, keepdims=True))
            found.append(space.gather(sizes))
        return np.concatenate(found)
