"""Seeded random problems with one scalar state, in many elements, scales and offsets."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_mcc as mcc
from tests.plain import (
    CELL_TYPES,
    QUICK_JIT,
    Case,
    Plain,
    boundary_dofs,
    labels_of,
    unit_mesh,
    unknowns,
)

ELEMENTS = [(cell, degree) for cell in CELL_TYPES for degree in (1, 2)] + [("interval", 3)]


def unusual_element(cell, degree):
    """The same functions as Lagrange's, with other nodes or another order of them."""
    kind = getattr(basix.CellType, cell)
    if cell in ("quadrilateral", "hexahedron"):
        variant = basix.LagrangeVariant.gll_warped
        return basix.ufl.wrap_element(
            basix.create_tp_element(basix.ElementFamily.P, kind, degree, variant)
        )
    return basix.ufl.element("P", kind, degree, lagrange_variant=basix.LagrangeVariant.equispaced)


def at_quadrature_points(function, degree):
    domain = function.function_space.mesh
    element = basix.ufl.quadrature_element(domain.basix_cell(), degree=degree)
    data = fem.Function(fem.functionspace(domain, element))
    points = data.function_space.element.interpolation_points
    data.interpolate(fem.Expression(function, points, jit_options=QUICK_JIT))
    return data


def sensors(w, rng):
    """Weights on some cells, and a place in each cell that is often at or near an edge."""
    domain, here = w.function_space.mesh, w.copy()
    dim, corners = domain.geometry.dim, domain.geometry.x[domain.geometry.dofmaps[0]]
    here.x.array[:] = 3.0 * (rng.random(len(corners)) < 0.3)
    shares = rng.random(corners.shape[:2]) * rng.choice([1, 1e-4, 1e-9, 0], corners.shape[:2])
    shares[:, 0] += 0.1
    spot = fem.Function(fem.functionspace(domain, ("DG", 0, (dim,))))
    places = np.einsum("cv,cvx->cx", shares / shares.sum(axis=1, keepdims=True), corners)
    spot.x.array[:] = places[:, :dim].ravel()
    return here, spot


def random_case(seed):
    rng, other_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    # Each way to write the forms costs their compilation, so all the unusual ones come together.
    is_unusual = seed // len(ELEMENTS) % 2 == 1

    def sometimes(chance, value, rng=rng):
        return value if rng.random() < chance else 0 * value

    def scale(decades):
        return 10.0 ** sometimes(0.4, rng.uniform(-decades, decades))

    cell, degree = ELEMENTS[seed % len(ELEMENTS)]
    dim = CELL_TYPES[cell]
    domain = unit_mesh(cell, rng.integers(*{1: (6, 17), 2: (3, 6), 3: (2, 4)}[dim], size=dim))
    length, state_size, objective_size = scale(3), scale(9), scale(9)
    equation_size = scale(9) * rng.choice([1, 1, 1, -1])
    x = domain.geometry.x
    x[:] = x ** rng.choice([1.0, 1.0, 2.0])
    x[:, 0] += sometimes(0.3, 0.2) * x[:, dim - 1] * (1 - x[:, 0])
    x *= length
    state, w, v = unknowns(domain, unusual_element(cell, degree) if is_unusual else degree)

    def constant(value):
        return fem.Constant(domain, np.asarray(value, dtype=float))

    offset = constant(state_size * sometimes(0.25, 10 ** other_rng.uniform(1, 6), other_rng))
    u = state - offset

    def wave(mean, amplitude):
        direction, phase = rng.uniform(-7, 7, 3) / length, rng.uniform(0, 7)
        function = fem.Function(state.function_space)
        function.interpolate(lambda x: mean + amplitude * np.sin(direction @ x + phase))
        return function

    def piecewise(values):
        function = fem.Function(w.function_space)
        function.x.array[:] = values
        return function

    integer = bool(rng.random() < 0.75)
    num_parts = int(rng.integers(1, 7 if integer else 4))
    partition = mcc.Partition.automatic(domain, num_parts)
    labels = labels_of(partition)
    control_size = 1.0 if integer else scale(6)
    lower = np.full(num_parts, float(rng.integers(-2, 2)))
    upper = lower + rng.integers(1, 2 if num_parts > 4 else 4)
    upper = np.where(rng.random(num_parts) < sometimes(0.25, 0.4), lower, upper)
    lower, upper = lower * control_size, upper * control_size

    # In units of the domain, the state and the control, the diffusion coefficient is one.
    strength = rng.choice([1, 3, 10, 30, 300], p=[0.25, 0.3, 0.25, 0.15, 0.05]) * rng.choice(
        [1, 1, -1]
    )
    coefficient = np.full(len(labels), strength * rng.uniform(0.5, 1.5))
    coefficient *= np.where(rng.random(len(labels)) < sometimes(0.3, 0.4), rng.choice([0, -1]), 1)
    boundary = rng.choice(["dirichlet", "mixed", "robin"], p=[0.5, 0.3, 0.2])
    robin = rng.uniform(1, 10) if boundary == "robin" else sometimes(0.3, 2.0)
    volume, surface = equation_size / length**2, equation_size / length
    source = wave(
        *state_size * volume * sometimes(0.95, np.array([sometimes(0.7, 10), sometimes(0.6, 30)]))
    )
    in_F, in_J = dx(degree=2 * degree + 1), dx(degree=2 * degree)
    if is_unusual:
        in_F, in_J, source = dx, dx, at_quadrature_points(source, 2 * degree)
    F = (
        constant(equation_size) * inner(grad(u), grad(v))
        + inner(
            constant(surface * sometimes(0.4, rng.normal(size=dim) * rng.choice([2, 30]))), grad(u)
        )
        * v
        + constant(volume * sometimes(0.3, rng.uniform(-15, 15))) * u * v
        + piecewise(volume * coefficient / control_size) * u * w * v
        + constant(volume * state_size / control_size * sometimes(0.25, rng.normal() * 5)) * w * v
        - source * v
    ) * in_F + (
        constant(surface * robin) * u * v
        + constant(surface / control_size * sometimes(0.15, rng.uniform(-1, 2))) * u * w * v
        - constant(surface * state_size * sometimes(0.3, rng.normal())) * v
    ) * ds(degree=2 * degree + 1)

    dofs = boundary_dofs(state.function_space)
    if boundary == "mixed":
        heights = state.function_space.tabulate_dof_coordinates()[dofs, 1 if dim > 1 else 0]
        dofs = dofs[heights < 1e-12 * length]
    values = wave(*state_size * sometimes(0.5, rng.normal(size=2)))
    values.x.array[:] += offset.value
    bcs = [] if boundary == "robin" else [fem.dirichletbc(values, dofs)]

    density = objective_size / length**dim
    target = wave(*state_size * rng.uniform(-0.3, 0.8, 2))
    observed = piecewise(
        density / state_size**2 * (rng.random(len(labels)) >= sometimes(0.25, 0.6))
    )
    misfit = u + constant(state_size / control_size * sometimes(0.15, rng.normal())) * w - target
    wide = sometimes(0.15, 1.0, other_rng) and other_rng.choice([1e4, 1e8, 1e20, np.inf])
    weight = at_quadrature_points(observed, min(degree, 2)) if is_unusual else observed
    J = (
        0.5 * weight * misfit**2
        + constant(density / control_size**2 * (sometimes(0.2, 0.02) or 0.02 * bool(wide))) * w**2
        + constant(density / control_size * sometimes(0.2, 0.05 * rng.normal())) * w
        + constant(density / state_size * sometimes(0.15, rng.normal())) * u
        - constant(density * sometimes(0.15, 3.0))
    ) * in_J + constant(density * length / state_size**2 * sometimes(0.2, 0.3)) * (
        u - target
    ) ** 2 * ds(degree=2 * degree)
    alpha = density * length / control_size * sometimes(0.8, 10 ** rng.uniform(-4, -1.5))

    if is_unusual:
        # Only the first integral of each form has the tags, and the second borrows them.
        tags = 1 + (other_rng.random(len(labels)) < 0.5).astype(np.int32)
        cells = np.arange(len(labels), dtype=np.int32)
        tagged = dx(domain, subdomain_data=mesh.meshtags(domain, dim, cells, tags))
        load, product, slope = other_rng.normal(size=3) * (other_rng.random(3) < 0.6)
        F += constant(5 * volume * state_size * load) * v * tagged(1)
        F += constant(3 * volume / control_size * product) * u * w * v * dx(2)
        J += constant(0.05 * density / control_size * slope) * w * tagged(1)
        here, spot = sensors(w, other_rng)
        here.x.array[:] *= sometimes(0.6, density / state_size**2, other_rng)
        reading = u + inner(grad(u), spot - ufl.SpatialCoordinate(domain))
        J += here * (reading - constant(0.3 * state_size)) ** 2 * dx(2, degree=2 * degree)
        weight.x.array[:] *= sometimes(0.7, 1.0, other_rng)

    plain = Plain(F, J, state, w, bcs, alpha)
    if rng.random() < 0.1:  # A target that some control reaches.
        plain.objective(np.where(rng.random(num_parts) < 0.5, lower, upper)[labels])
        target.x.array[:] = state.x.array - offset.value

    constraints, budget, limits = [], None, (-np.inf, np.inf)
    if rng.random() < 0.35:
        least, most = partition.volumes @ lower, partition.volumes @ upper
        # An equation holds at an enumerated control. Other limits may leave no control at all.
        exactly = partition.volumes @ np.where(rng.random(num_parts) < 0.5, lower, upper)
        low, high = np.sort(least + (most - least) * rng.uniform(-0.1, 1.1, 2))
        limits = [(low, np.inf), (-np.inf, high), (low, high), (exactly, exactly)][rng.integers(4)]
        constraints = [mcc.Constraint(w * dx, lower=limits[0], upper=limits[1])]
    if rng.random() < 0.25:
        budget = sometimes(0.9, rng.uniform(0.2, 3)) * control_size * length ** (dim - 1)
    total = fem.form(w * dx, jit_options=QUICK_JIT)

    def admissible():
        margin = 1e-11 * control_size * length**dim
        in_limits = limits[0] - margin <= fem.assemble_scalar(total) <= limits[1] + margin
        return in_limits and (budget is None or plain.variation() <= budget)

    # With a product, a wide lower bound mostly admits a resonance.
    more = np.where(upper > lower, wide * control_size, 0.0)
    less = more if other_rng.random() < 0.3 else 0.0
    bounds = piecewise((lower - less)[labels]), piecewise((upper + more)[labels])
    arguments = {"F": F, "J": J, "u": state, "w": w, "bcs": bcs, "bounds": bounds, "alpha": alpha}
    arguments |= {"integer": integer, "partition": partition, "constraints": constraints}
    arguments |= {"tv_budget": budget, "jit_options": QUICK_JIT}
    counts = (upper - lower + 1).astype(int) if integer else np.where(upper > lower, 5, 1)
    choices = [np.linspace(*ends) for ends in zip(lower, upper, counts, strict=True)]
    enumerated = plain.enumerate(labels, choices, admissible)
    best_state = min(enumerated, key=lambda entry: entry[0])[1] if enumerated else offset.value
    size = max(np.max(np.abs(best_state - offset.value)), np.abs(target.x.array).max())
    size = 1 + size / state_size
    # What an offset costs DOLFINx: the state's last digit, magnified by the solve.
    noise = 1e-12 * objective_size * size**2 * (1 + offset.value / state_size)
    return Case(arguments, plain, enumerated, noise, integer and not wide, state_size)
