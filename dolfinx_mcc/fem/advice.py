"""Refusals of a problem that a call cannot take, and warnings about a design."""

import warnings
from typing import Any

import numpy as np

from dolfinx_mcc.density.evaluator import Evaluator
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.numbering.discs import stars_of
from dolfinx_mcc.fem.numbering.pairs import SitesWithPairs
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.features import point


def require_quadratic(source: Discretisation, what: str) -> None:
    """Raise unless `J` is a quadratic in the state and in the user's own control."""
    if source.discrete.forms.cubic:
        raise ValueError(f"{what} is for a J without a product of w and a square of u.")
    if source.model.responses.prices.any():
        raise ValueError(f"{what} is for a J without a Maximum or an abs. solve takes those.")
    require_no_pairs(source, what)


def require_no_pairs(source: Discretisation, what: str) -> None:
    """Raise if the control has hidden components."""
    if isinstance(source.sites, SitesWithPairs):
        raise ValueError(
            f"{what} is for forms without a product of two components of w, which is known "
            "only at their two values. Give each combination a component of its own."
        )


def require_no_eigenvalue(source: Discretisation, what: str) -> None:
    """Raise if the problem has one."""
    if source.statement.modals:
        raise ValueError(f"{what} takes no Eigenvalue. solve and certify take this problem.")


def require_papers_class(source: Discretisation, what: str) -> None:
    """Raise unless the problem is of the kind whose products the paper averages."""
    require_quadratic(source, what)
    if source.model.responses or source.model.admissible.rules:
        raise ValueError(
            f"{what} is for constraints that are linear in w alone. solve and the kind 'exact' "
            "take this problem."
        )
    is_field = not source.sites.is_real and source.sites.space.value_shape == ()
    is_field &= source.cells is source.domain and not source.cells.lattice
    if not (source.dofs.is_scalar and is_field) or source.model.multiplies_derivatives:
        raise ValueError(
            f"{what} is for one scalar state with real nodal values, a scalar DG0 control on "
            "the same mesh, and products u*w without a derivative of u. solve and the "
            "kind 'exact' take this problem."
        )


def warn_between_values(source: Discretisation, control: Floats) -> None:
    """Warn if the model has a secant where the forms have their own function of a control."""
    admissible = source.discrete.admissible
    if source.has_secants and np.any((control != admissible.lower) & (control != admissible.upper)):
        warnings.warn(
            "The forms have a function of w that is not affine, and this control is not at "
            "its two values. The function is interpolated linearly between them, so the "
            "result is not that of the forms.",
            stacklevel=4,
        )


def warn_of_hinges(
    source: Discretisation, problem: Evaluator[Any], control: Floats, stacklevel: int
) -> None:
    """Warn if a design has stiff cells that hang on a vertex or an edge."""
    admissible = problem.admissible
    is_field = admissible.integer and problem.is_stiffness and not source.sites.is_real
    if not is_field or problem.alpha or admissible.features:
        return
    # A fixed control has no products, so the free ones of its component say which end is soft.
    rows = control.reshape(-1, source.sites.width)
    signs = (problem.stiffening * (admissible.span > 0)).reshape(rows.shape).sum(axis=0)
    is_stiff = np.any(signs * rows > (signs * rows).min(axis=0), axis=1)
    stars = stars_of(source.partition, is_stiff)
    if len(hinges := np.unique(stars.star[stars.hinged(is_stiff) & is_stiff[stars.part]])):
        warnings.warn(
            f"The design rests on {len(hinges)} hinge{'s' * (len(hinges) > 1)}, where cells meet "
            f"only at a vertex or an edge, such as at {point(stars.places[hinges[0]])}. The "
            "elements overrate those, and they cannot be built. Give min_feature, or alpha.",
            stacklevel=stacklevel,
        )
