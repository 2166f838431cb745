"""The Lagrangian of one scalar elliptic equation, with any quadratic objective and limits.

For the exact state `u`, with Dirichlet values `g`, these vanish:

    F(u; p + θ·(u − g)),    ∫ div(q·u + β·u²) dx − ∫ (q·u + β·u²)·n ds.

The number `θ` makes the integrand convex in `∇u`. The field `β` makes it convex in `u` where the
objective does not, as a proof of Poincaré's inequality would.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.bounds.compliance.structure import ROUNDING
from dolfinx_mcc.continuum.data import Datum
from dolfinx_mcc.continuum.fitting import is_definite
from dolfinx_mcc.continuum.lagrangian import Field, Lagrangian
from dolfinx_mcc.continuum.problem import Problem
from dolfinx_mcc.continuum.reading import RefusalError
from dolfinx_mcc.continuum.symbols import DS, DX, Polynomial, total

# From a small `θ`, the objective's own curvature often makes the integrand convex.
_FIRST_THETA = 0.01
# Without a price, `θ` would grow for ever if the elements held the exact state.
_PRICE = 1e-7
# This part of the diffusion stays unused, so that the integrand is nowhere nearly flat.
_SPARE = 0.01


def elliptic_lagrangian(problem: Problem) -> Lagrangian:
    """For a problem with one scalar state. Collective."""
    (state,), data = problem.states, problem.data
    (jets,), supports = state.jets, state.supports
    value, gradient = jets[0], jets[1:]
    _check(problem)
    lagrangian = Lagrangian(problem)
    energy = problem.size(state.residual.replaced(state.tests.flat, jets).of_degree(2, jets))
    lagrangian.require_definite([[number := lagrangian.number(_FIRST_THETA)]])
    lagrangian.form -= _PRICE * number * lagrangian.unit(DX) * DX
    theta = lagrangian.size / energy * number
    test = lagrangian.nodal(Field("nodal", is_held=supports.is_held))[0]
    form = state.residual.replaced(state.tests.flat, test + theta * (jets - state.lifting[0]))
    form += total(weight * functional.form for weight, functional in lagrangian.weighted)
    for power, factor, slope in ((1, value, gradient), (2, value * value, 2 * value * gradient)):
        vector, divergence = lagrangian.flux(Field("flux", is_coarse=power == 2))
        form += (vector @ slope + divergence * factor) * DX - vector @ data.normal * factor * DS
    held, free = Datum(supports.is_held[..., 0]), Datum(~supports.is_held[..., 0])
    # Where the state is known, its unknown only keeps the quadratic definite.
    on_boundary = form.derivative(DS).replaced([value], [held * state.lifting[0, 0] + free * value])
    on_boundary += held * value * value * lagrangian.unit(DS) / value.size**2
    form = form.derivative(DX) * DX + on_boundary * DS
    if sign := _sign(problem, free):
        form, lagrangian.signed = form.replaced([value], [sign * value]), value
        lagrangian.uses.append("sign")
    lagrangian.form += form
    diffusion = state.block(slice(1, None))
    lagrangian.spare = (
        _SPARE
        * theta
        * (
            gradient @ diffusion @ gradient
            + np.trace(diffusion) * (value * value) / problem.length**2
        )
    )
    return lagrangian


def _check(problem: Problem) -> None:
    (state,) = problem.states
    if len(pins := state.supports.places[1]):
        raise RefusalError(
            f"bcs fix the state at {problem.text(pins[0])} but on no facet around it, and "
            "that does not hold an exact state. Fix it on a stretch of the boundary."
        )
    if state.supports.is_inside:
        raise RefusalError(
            "bcs fix the state inside the domain. Cut that region out of the mesh, and fix the "
            "state on its boundary."
        )
    if not is_definite(problem.data, state.block(slice(1, None)), is_strict=True):
        raise RefusalError(
            f"The equation {state.text} is not elliptic for every control: its factor of "
            "grad(u)·grad(v) must be positive definite. Give it some diffusion everywhere."
        )


def _sign(problem: Problem, free: Datum) -> int:
    """The sign of every state by the weak maximum principle, or zero.

    That is Theorem 8.1 of Gilbarg and Trudinger. Its proof needs only that a constant cannot have
    zero energy: each connected part must be held, or absorb, somewhere.
    """
    (state,), data = problem.states, problem.data
    value, test, jets = state.jets[0, 0], state.tests[0, 0], state.jets[0]
    residual = state.residual.replaced([DS], [free * DS])
    if any(residual.derivative(t).replaced(jets[1:], 0 * jets[1:]) for t in state.tests[0, 1:]):
        return 0
    absorption, source = residual.derivative(test).derivative(value), -residual.derivative(test)
    source = source.of_degree(0, jets)

    def is_nonnegative(form: Polynomial) -> bool:
        least, most = data.extremes(form)
        return least >= -ROUNDING * most

    if not (is_nonnegative(absorption) and _is_anchored(problem, absorption + DS - free * DS)):
        return 0
    prescribed = (1 - free) * state.lifting[0, 0] * DS
    causes = source.derivative(DX) * DX, source.derivative(DS) * DS, prescribed
    return next((s for s in (1, -1) if all(is_nonnegative(s * cause) for cause in causes)), 0)


def _is_anchored(problem: Problem, form: Polynomial) -> bool:
    """Whether each connected part has a cell or a facet on which a form is positive."""
    cells = problem.layout.cells
    own = [patch.cells[least > 0] for patch, least, _ in problem.data.on_each(form)]
    anchors = np.concatenate(problem.team.gather(cells.of_cell[np.concatenate(own), 0]))
    edges = np.ones(len(cells.neighbours)), tuple(cells.neighbours.T)
    count, labels = connected_components(sp.coo_array(edges, (cells.size,) * 2), directed=False)
    return len(np.unique(labels[anchors])) == count
