"""Write into each integral what DOLFINx would infer from the whole form.

The parts of a form are compiled one by one. Each must keep the tags and the quadrature rule of the
whole, or they would not add up to the form that DOLFINx assembles.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, exterior_facet_indices
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.core.expr import Expr
from ufl.utils.sorting import canonicalize_metadata

from dolfinx_mcc.fem import compat
from dolfinx_mcc.fem.stating.submeshes import Submeshes
from dolfinx_mcc.model import Ints, Mask


def self_contained(form: ufl.Form) -> ufl.Form:
    """A copy of a form, of which any integral, or any term of one, can be assembled alone."""
    parts = (with_fixed_quadrature(with_own_tags(part)) for part in by_mesh(form))
    return ufl.Form([integral for part in parts for integral in part.integrals()])


def by_mesh(form: ufl.Form) -> list[ufl.Form]:
    """The integrals over each mesh, since DOLFINx takes one at a time."""
    groups: dict[ufl.Mesh, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        groups[integral.ufl_domain()].append(integral)
    return [form] if len(groups) == 1 else [ufl.Form(group) for group in groups.values()]


def with_own_tags(form: ufl.Form) -> ufl.Form:
    """Give the tags of one integral to all of its type, as DOLFINx does.

    DOLFINx takes only one set of tags for a type. Several are merged into one, with new numbers.
    """
    integrals = []
    for kind in sorted({integral.integral_type() for integral in form.integrals()}):
        group = form.integrals_by_type(kind)
        tags = _distinct_tags(group)
        if len(tags) > 1:
            integrals += _with_merged_tags(group)
        else:
            integrals += [part.reconstruct(subdomain_data=next(iter(tags), None)) for part in group]
    return ufl.Form(integrals)


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Give each integral the quadrature rule that the form compiler would choose for the form."""
    groups: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
    for integral in expand_derivatives(form).integrals():
        for subdomain in _subdomains(integral):
            key = (integral.integral_type(), subdomain, canonicalize_metadata(integral.metadata()))
            groups[key].append(integral.reconstruct(subdomain_id=subdomain))
    integrals = []
    for group in groups.values():
        metadata = group[0].metadata() | _quadrature(group)
        integrals += [part.reconstruct(metadata=metadata) for part in group]
    return ufl.Form(integrals)


def as_given(form: ufl.Form, stand_ins: Mapping[Expr, Expr]) -> ufl.Form:
    """A form in other Functions, otherwise untouched if DOLFINx accepts its tags."""
    integrals = []
    for part in by_mesh(form):
        rows = [row for by_type in part.subdomain_data().values() for row in by_type.values()]
        has_several = any(tags is not None and tags is not row[0] for row in rows for tags in row)
        integrals += (with_own_tags(part) if has_several else part).integrals()
    # `ufl.replace` of the whole form would drop an integral of zero, and with it its tags.
    return ufl.Form([i.reconstruct(ufl.replace(i.integrand(), stand_ins)) for i in integrals])


def within_arguments(form: ufl.Form, submeshes: Submeshes) -> ufl.Form:
    """A form over one mesh, without the entities that the submesh of an argument lacks.

    DOLFINx takes a Function to be zero there, but would write out of bounds for an argument.
    """
    meshes = {argument.ufl_function_space().ufl_domain() for argument in form.arguments()}
    meshes = {mesh for mesh in meshes if not submeshes.is_whole(mesh)}
    if not meshes or not submeshes.is_whole(form.integrals()[0].ufl_domain()):
        return form
    (submesh,) = meshes
    return restricted(form, submeshes.mesh, partial(submeshes.holds, submesh))


def restricted(form: ufl.Form, mesh: Mesh, keeps: Callable[[str, Ints], Mask]) -> ufl.Form:
    """A form on some of its entities. Each is a row that begins with its cell."""
    integrals = []
    tags: dict[str, list[tuple[int, Ints]]] = defaultdict(list)
    for integral, entities in with_entities(form, mesh):
        own = tags[kind := integral.integral_type()]
        integrals.append(integral.reconstruct(subdomain_id=len(own), subdomain_data=own))
        own.append((len(own), entities[keeps(kind, entities)].ravel()))
    return ufl.Form(integrals)


def with_entities(form: ufl.Form, mesh: Mesh) -> Iterator[tuple[ufl.Integral, Ints]]:
    """Each integral with the entities of each of its subdomains."""
    for part in form.integrals():
        for where in _subdomains(part):
            yield part, _entities(mesh, part.integral_type(), part.subdomain_data(), where)


def untagged_subdomains(form: ufl.Form) -> list[ufl.Integral]:
    """The integrals over a numbered subdomain, for which the form has no tags."""
    return [
        integral
        for integral in form.integrals()
        if integral.subdomain_id() != "everywhere"
        and not _distinct_tags(form.integrals_by_type(integral.integral_type()))
    ]


def _subdomains(integral: ufl.Integral) -> tuple[int | str, ...]:
    where = integral.subdomain_id()
    return where if isinstance(where, tuple) else (where,)


def _entities(mesh: Mesh, kind: str, tags: Any, where: int | str) -> Ints:  # noqa: ANN401
    """The integration entities of one subdomain, with a row for each."""
    topology, dim = mesh.topology, mesh.topology.dim
    if isinstance(where, str):
        dim = {"cell": dim, "vertex": 0, "ridge": dim - 2}.get(kind, dim - 1)
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        every = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        every = exterior_facet_indices(topology) if kind == "exterior_facet" else every
        found = [compat.integration_entities(mesh, kind, every)]
    else:
        domains = get_integration_domains(fem.IntegralType[kind], tags, [where])
        found = [entities for name, entities in domains if name == where]
    width = {"cell": 1, "interior_facet": 4}.get(kind, 2)
    return np.concatenate([[], *found]).astype(np.int32).reshape(-1, width)


def _distinct_tags(integrals: tuple[ufl.Integral, ...]) -> list[object]:
    given = (integral.subdomain_data() for integral in integrals)
    return list({id(tags): tags for tags in given if tags is not None}.values())


def _with_merged_tags(integrals: tuple[ufl.Integral, ...]) -> list[ufl.Integral]:
    kind = fem.IntegralType[integrals[0].integral_type()]
    merged: list[tuple[int, Any]] = []
    numbers: dict[tuple[int, int], int] = {}
    renumbered = []
    for integral in integrals:
        tags = integral.subdomain_data()
        for where in _subdomains(integral):
            if isinstance(where, str):
                renumbered.append(integral.reconstruct(subdomain_data=merged))
                continue
            if tags is None:
                raise ValueError(
                    f"An integral over subdomain {where} has no subdomain_data, and its form has "
                    "several sets of tags. Give its measure the tags that are meant."
                )
            if (id(tags), where) not in numbers:
                found = get_integration_domains(kind, tags, [where])
                merged += [(len(numbers), entities) for name, entities in found if name == where]
            number = numbers.setdefault((id(tags), where), len(numbers))
            renumbered.append(integral.reconstruct(subdomain_id=number, subdomain_data=merged))
    return renumbered


def _quadrature(group: list[ufl.Integral]) -> dict[str, Any]:
    """The rule of a group of integrals that the form compiler adds up."""
    for element in (element for part in group for element in extract_elements(part)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            return rule | {"quadrature_rule": "custom"}
    if group[0].metadata().get("quadrature_degree", -1) >= 0:
        return {}
    degree = max(estimate_total_polynomial_degree(part.integrand()) for part in group)
    # On cells that are not affine, the Jacobian determinant adds to the degree.
    return {"quadrature_degree": degree + compute_integrand_scaling_factor(group[0])[1]}
