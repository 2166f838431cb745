"""The kinds of McCormick relaxation: which model each builds, and where its bounds live."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.advice import require_papers_class
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.modelling import export
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.model import Floats, Model

_NAMES = ("exact", "pointwise", "averaged", "coarse")


class Kind:
    """One kind of relaxation of one problem.

    Attributes:
        means: The parts on whose means the state is bounded, or None for the nodes.
    """

    def __init__(self, source: Discretisation, name: object, parts: Parts | None) -> None:
        self._source, self.name = source, arguments.choice("kind", name, _NAMES)
        is_nodal = name in ("exact", "pointwise")
        if is_nodal and parts is not None:
            raise ValueError(
                f"The kind {name!r} takes no partition. For a coarser control, give the "
                "partition to ControlProblem."
            )
        if name != "exact":
            require_papers_class(source, f"The kind {name!r}")
        self.means = None if is_nodal else parts or source.partition

    @property
    def controls(self) -> Parts:
        """The parts on which the relaxation's control lives."""
        return self.means if self.means and self.name == "coarse" else self._source.parts

    @property
    def identity(self) -> Floats:
        """Numbers that tell this relaxation from the problem's others."""
        return np.append(self.means.labels if self.means else [], _NAMES.index(self.name))

    @cached_property
    def build(self) -> Callable[[export.Discrete], Model]:
        """The function that makes the model. Collective on first use."""
        dofs = self._source.dofs.spaces[0]
        if self.means:
            model = export.coarse_model if self.name == "coarse" else export.averaged_model
            return partial(model, parts=self.means, means=self.means.mean_of(dofs))
        if self.name == "pointwise":
            cells = Parts.single_cells(self._source.cells)
            return partial(export.pointwise_model, cell_means=cells.mean_of(dofs))
        return export.exact_model

    def model(self) -> Model:
        """The model of the problem as it was last assembled. Collective."""
        source = self._source
        return source.model if self.name == "exact" else self.build(source.discrete)
