"""Seeded random problems, checked against enumeration.

Run many with `python -m tests.generator FAMILY FIRST_SEED NUMBER`. The family `scalar` has one
state, `general` has the other kinds of state, control and objective, and `indefinite` adds terms to
those objectives that are not convex. `large` and `condensed` lower the sizes from which the methods
of those names apply. `limited` adds limits on the state, worst cases, `abs`, switches, and products
of components. `featured` has a smallest feature, and `ruled` mixes all rules of manufacture.
`spaces` has complex numbers, edge elements, Real states, periodic cells and submeshes, and may run
under `mpirun`. `mixed` draws each of its features independently. `energies` has energies of either
sign, squares and coupled states, and `modal` has eigenvalues. A last argument `once` leaves out the
restatements, which take half of the time.
"""

import sys
import traceback
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_mcc as mcc
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.bounds.compliance.responses import compliance_below, compliance_of
from dolfinx_mcc.search import heuristics
from dolfinx_mcc.settings import changed
from dolfinx_mcc.verification.certificate import checked
from tests.continuum_cases import check_continuum
from tests.energy_cases import COUPLED, RELAXED, SUPERPOSED, Structure
from tests.featured_cases import featured_case
from tests.form_cache import remembering_forms
from tests.general_cases import LOCAL_PHYSICS, general_case
from tests.limited_cases import limited_case
from tests.mixed_cases import mixed_case
from tests.modal_cases import check_modal
from tests.plain import flat
from tests.restating import WAYS, restated
from tests.ruled_cases import ruled_case
from tests.scalar_cases import random_case
from tests.sizes import as_if_large
from tests.space_cases import space_case, stated
from tests.spoiling import bounds_when_spoiled

CERTIFICATES = Counter()
REFUSALS = ("leaves a constant free", "must be finite")


def check_relaxation(case, method="auto"):
    """The envelope holds every state, and no bound exceeds the optimum. False if it was refused."""
    try:
        relaxation = mcc.Relaxation(case.problem)
    except ValueError as error:
        reasons = "No bounds on all states", "needs finite bounds", "J is not convex"
        assert any(reason in str(error) for reason in reasons)
        return False
    for _ in range(2):
        lower, upper = map(flat, relaxation.state_bounds)
        for _, state in case.enumerated:
            margin = 1e-11 * np.abs(state).max()
            assert np.all(lower - margin <= state) and np.all(state <= upper + margin)
        for iterations in (3, 100):
            assert (
                relaxation.solve(max_iterations=iterations).lower_bound <= case.optimum + case.noise
            )
        relaxation.tighten(method, max_rounds=4 if method == "auto" else 1)
    return True


def semidefinite_bound(case):
    # A large model would otherwise not start with so little work.
    with changed(work_limit=0.4, solves_for_semidefinite=(0, 0)):
        return mcc.SemidefiniteRelaxation(case.problem).solve(tolerance=1e-2)


def check_semidefinite(case, in_tree):
    """The bound alone lies below the optimum, and a tree on it alone never cuts that off."""
    try:
        solution = semidefinite_bound(case)
    except ValueError as error:
        assert "needs finite bounds that are not all equal" in str(error)
        return
    assert solution.lower_bound <= case.optimum + case.noise, (solution, case.optimum)
    model = discretisation_of(case.problem).model
    rank = np.linalg.matrix_rank(model.state_hessian.toarray(), hermitian=True)
    sees_all = model.is_convex and rank == model.num_states
    if case.is_complete and (sees_all or compliance_of(model)):
        assert solution.lower_bound > -np.inf, solution
    if in_tree:
        # With the optimum in hand from the start, a wrong fixing would go unnoticed.
        with changed(
            switched_off=("McCormick", "sheet"), heuristics=(heuristics.Constants,), work_limit=1
        ):
            result = mcc.solve(case.problem, node_limit=6)
        assert result.lower_bound <= case.optimum + case.noise, (result, case.optimum)


def check_solve(case, options):
    """`solve` brackets the enumerated optimum, and reaches it if it says so."""
    with TemporaryDirectory() as folder:
        is_bounded = discretisation_of(case.problem).model.admissible.is_finite
        path = Path(folder, "proof.npz") if is_bounded else None
        result = mcc.solve(case.problem, certificate=path, **options)
        if path:
            check_certificate(case, path)
    if result.control is not None:
        recomputed = case.plain.objective(result.control.x.array)
        assert abs(recomputed - result.upper_bound) <= 1e-8 * abs(recomputed) + case.noise, (
            result,
            recomputed,
        )
        assert case.extras is None or case.extras.are_met(1e-7), (case.extras.ranges(), result)
    check_result(case, result, options["rel_gap"])
    return result


def check_certificate(case, path):
    """It is tied to the problem, and no bound is above the optimum, also once it is spoiled."""
    model = discretisation_of(case.problem).model
    bound, fault = checked(path, model, 1e10)
    # A finite semidefinite bound is finite in the checker too, within the manual's two limits.
    is_cubic, is_resonant = np.any(model.responses.rows.degrees > 2), abs(case.optimum) > 1e6
    assert bound > -np.inf or is_cubic or is_resonant or "multipliers0_gram" not in np.load(path)
    spoiled = bounds_when_spoiled(path, np.random.default_rng(path.stat().st_size))
    assert not fault and max([bound, *spoiled]) <= case.optimum + case.noise, (
        fault,
        bound,
        spoiled,
        case.optimum,
    )
    CERTIFICATES.update(
        [
            "all",
            *["finite"] * int(bound > -np.inf),
            *["spoiled, finite"] * int(np.isfinite(spoiled).sum()),
        ]
    )


def check_result(case, result, rel_gap):
    optimum = case.optimum
    assert result.lower_bound <= optimum + case.noise, (result, optimum)
    if case.is_complete:
        assert (
            result.upper_bound >= optimum - 1e-9 * abs(optimum) - case.noise
            or optimum == result.upper_bound
        )
        assert (result.status == "infeasible") == (optimum == np.inf), (result, optimum)
        assert result.status in ("optimal", "infeasible", "precision_limit")
    if result.status == "optimal":
        assert result.upper_bound <= optimum + rel_gap * abs(result.upper_bound) + 1e4 * case.noise


def check_restatements(case, first, options, seed):
    """Each way to restate the problem is in one of two runs. Both must end like the first."""
    rng = np.random.default_rng([seed, 3])
    some = {way for way in WAYS if rng.random() < 0.5}
    for ways in filter(None, (some, set(WAYS) - some)):
        problem, offset = restated(case, ways, rng)
        result, noise = mcc.solve(problem, **options), case.noise * (1 + offset)
        message = ways, result, first, case.optimum
        assert result.lower_bound <= case.optimum + noise, message
        # A continuous design may use the slack of a constraint, which is relative to its limit.
        overlap = noise + (not case.is_discrete) * 1e-5 * min(abs(first.upper_bound), 1e300)
        assert result.lower_bound <= first.upper_bound + overlap, message
        assert first.lower_bound <= result.upper_bound + overlap, message
        if {first.status, result.status} & {"node_limit", "time_limit"}:
            continue
        assert result.status == first.status, message
        if result.status == "optimal":
            allowed = 2 * options["rel_gap"] * abs(first.upper_bound) + 1e4 * noise
            assert abs(result.upper_bound - first.upper_bound) <= allowed, message
            assert abs(result.lower_bound - first.lower_bound) <= allowed, message


def check_case(seed, make=random_case, work_limit=3):
    """Run all checks on one problem, and return how it ended."""
    try:
        case = make(seed)
        assert case.problem
        check_relaxation(case, "lp" if seed % 7 == 0 else "auto")
        check_semidefinite(case, in_tree=seed % 4 == 0)
        options = {"rel_gap": 1e-6 if case.is_discrete else 1e-3}
        options |= {} if case.is_complete else {"node_limit": 300}
        with changed(work_limit=np.inf if case.is_complete else work_limit):
            result = check_solve(case, options)
            check_restatements(case, result, options, seed)
        return result.status
    except ValueError as error:
        if any(reason in str(error) for reason in REFUSALS):
            return "refused"
        raise


def check_as_if_large(seed):
    """Each family in turn, by the methods for large and for huge problems."""
    with as_if_large(huge=seed % 4 > 1):
        return check_case(seed // 2, general_case if seed % 2 else random_case)


def check_condensed(seed):
    """Self-weights, loads alone and small slabs. Every other seed does without the dense solver."""
    make = partial(general_case, indefinite=seed // 30 % 2 == 1, kinds=LOCAL_PHYSICS)
    with changed(condensed_from=(1, 0.0), dense_work=3.0 * (seed // 60 % 2 == seed % 2)):
        return check_case(seed, make)


def check_featured(seed):
    """Also: each solver's design keeps the rule, and `certify` brackets the local solver's."""
    case, rule = featured_case(seed)
    outcome = check_case(seed, lambda _: case)
    if outcome != "optimal":
        return outcome
    designs = [mcc.solve(case.problem, node_limit=1).control]
    try:
        designs.append(mcc.solve_local(case.problem).control)
    except ValueError as error:
        assert "solve() tells" in str(error) or "singular at start" in str(error)
    for design in filter(None, designs):
        assert rule.are_kept(design.x.array.reshape(1, -1, design.function_space.dofmap.bs))
    if designs[-1] is not None:
        result = mcc.certify(case.problem, designs[-1], rel_gap=1e-6)
        value, best = case.plain.objective(designs[-1].x.array), result.better or result
        assert np.array_equal(result.control.x.array, designs[-1].x.array)
        assert abs(result.upper_bound - value) <= 1e-6 * abs(value) + case.noise, (result, value)
        assert result.lower_bound <= case.optimum + case.noise, (result, case.optimum)
        assert best.upper_bound <= case.optimum + 2e-6 * abs(case.optimum) + 1e4 * case.noise
    return outcome


def check_ruled(seed):
    """Also: each solver's design keeps the rules, a file opens, and `certify` refuses a breach."""
    case, rules = ruled_case(seed)
    try:
        assert case.problem
    except ValueError as error:
        # A symmetry may tie cells that are fixed at different values.
        assert "tie" in str(error) and case.optimum == np.inf
        return "infeasible"
    check_semidefinite(case, in_tree=seed % 4 == 0)
    with changed(work_limit=np.inf):
        result = check_solve(case, {"rel_gap": 1e-6})
    if result.control is None:
        return result.status
    with TemporaryDirectory() as folder:
        result.save(path := f"{folder}/result")
        loaded = mcc.load_result(path, case.problem)
    assert (report := mcc.verify(case.problem, loaded, samples=5)), report
    for found in (result, mcc.solve_local(case.problem, start=result.control)):
        assert rules.are_kept(found.control.x.array.reshape(1, -1, 1))
    design = result.control.copy()
    for design.x.array[:] in rules.breaches:
        with pytest.raises(ValueError, match=r"breaks|constraint|budget"):
            mcc.certify(case.problem, design, node_limit=0)
    return result.status


def check_spaces(seed):
    """Also: `verify`, the local solver, `certify`, and files across numberings and ranks."""
    case, comm = space_case(seed), MPI.COMM_WORLD
    options = {"rel_gap": 1e-6} if case.is_complete else {"rel_gap": 1e-3, "node_limit": 100}
    with changed(work_limit=np.inf if case.is_complete else 1):
        if comm.size == 1:
            check_relaxation(case)
            check_semidefinite(case, in_tree=seed % 4 == 0)
            problem, result = case.problem, check_solve(case, options)
        else:
            result = mcc.solve(problem := stated(seed, comm), **options)
            check_result(case, result, options["rel_gap"])
    # The certificate has been checked, and is gone.
    result = replace(result, _record=replace(result._record, certificate=None))
    assert (report := mcc.verify(problem, result, samples=2)), report
    if result.control is None:
        return result.status
    with TemporaryDirectory() as folder:
        result.save(path := comm.bcast(f"{folder}/result"))
        loaded = mcc.load_result(path, case.problem)
        comm.barrier()
    value = case.plain.objective(loaded.control.x.array)
    assert abs(value - result.upper_bound) <= 1e-8 * abs(value) + case.noise, (value, result)
    state = flat(case.plain.states)
    assert np.allclose(flat(loaded.state), state, 0, 1e-6 * np.abs(state).max() + case.noise)
    local = mcc.solve_local(problem, start=result.control)
    certified = mcc.certify(problem, local.control, node_limit=1)
    assert certified.lower_bound <= case.optimum + case.noise, (certified, case.optimum)
    assert result.lower_bound - case.noise <= local.value <= value + 1e-6 * abs(value) + case.noise
    return result.status


def check_mixed(seed):
    """Also: `verify`, files, and `certify` on a design within the limits and on one beyond them."""
    case, within, beyond = mixed_case(seed)
    options = {"rel_gap": 1e-6} if case.is_complete else {"rel_gap": 1e-3, "node_limit": 100}
    check_relaxation(case)
    check_semidefinite(case, in_tree=seed % 4 == 0)
    with changed(work_limit=np.inf if case.is_complete else 1):
        result = check_solve(case, options)
    assert result.status in ("optimal", "infeasible") or not case.is_complete, result
    with TemporaryDirectory() as folder:
        result.save(path := f"{folder}/result")
        loaded = mcc.load_result(path, case.problem)
    assert (report := mcc.verify(case.problem, loaded, samples=5)), report
    design = case.arguments["w"].copy()
    for design.x.array[:] in (values.ravel() for values in within[-1:]):
        value = mcc.certify(case.problem, design, node_limit=0).upper_bound
        assert value == pytest.approx(case.plain.objective(design.x.array), rel=1e-8, abs=1e-12)
    for design.x.array[:] in (values.ravel() for values in beyond[-1:]):
        with pytest.raises(ValueError, match="not admissible"):
            mcc.certify(case.problem, design, node_limit=0)
    return result.status


def check_energy(seed):
    """The root's bound is finite without any branching, and a whole search finds the optimum."""
    kinds = (*SUPERPOSED, *RELAXED, *COUPLED, "fined", "motion", "two motions")
    kind, turn = kinds[seed % len(kinds)], seed // len(kinds)
    # The square of a displacement in the softest void would have no digits left.
    voids = (1e-1, 1e-3) if kind in (*COUPLED, "fined mean") else (1e-1, 1e-9, 1e-4)
    s = Structure(kind, seed, void=voids[turn % len(voids)])
    problem, optimum = s.problem(), s.optimum()
    # A stiffness is rounded like the solid's, and a compliance loses the digits of the contrast.
    noise = 1e-12 + 1e-14 / s.void.value * abs(optimum) * (abs(optimum) > 1e3)
    model = discretisation_of(problem).model
    assert kind in COUPLED or (compliance_below if kind in RELAXED else compliance_of)(model), kind
    for off in (("McCormick", "semidefinite"), ("McCormick",)):
        with changed(
            few_controls=0, parameters=0, switched_off=off, work_limit=1, enumerated_switches=0
        ):
            root = mcc.solve(problem, node_limit=1)
        assert -np.inf < root.lower_bound <= optimum + noise, (kind, root, optimum)
    with TemporaryDirectory() as folder:
        result = mcc.solve(problem, rel_gap=1e-6, certificate=Path(folder, "proof.npz"))
        report = mcc.verify(problem, result, samples=2)
    assert report, (kind, report)
    assert max(result.lower_bound, report.checked_bound) <= optimum + noise, (kind, result, optimum)
    assert result.upper_bound == pytest.approx(optimum, rel=1e-5, abs=noise), (kind, result)
    is_exact = kind not in (*RELAXED, *COUPLED) and optimum < np.inf
    assert report.checked_bound > -np.inf or not is_exact, kind
    CERTIFICATES.update(["all", *["finite"] * (report.checked_bound > -np.inf)])
    return result.status


def main(family, first, number):
    outcomes = Counter()
    check = {
        "scalar": check_case,
        "general": partial(check_case, make=general_case),
        "indefinite": partial(check_case, make=partial(general_case, indefinite=True)),
        "large": check_as_if_large,
        "condensed": check_condensed,
        "limited": partial(check_case, make=limited_case),
        "featured": check_featured,
        "ruled": check_ruled,
        "modal": check_modal,
        "spaces": check_spaces,
        "mixed": check_mixed,
        "energies": check_energy,
        "continuum": lambda seed: check_continuum(seed)[0].status.replace(
            "degree_limit", "optimal"
        ),
    }[family]
    for seed in range(first, first + number):
        try:
            outcome = check(seed)
        except Exception:
            outcome = "FAILED"
            traceback.print_exc(limit=-3)
        if outcome not in ("optimal", "infeasible"):
            print(f"seed {seed}: {outcome}", flush=True)
        outcomes[outcome] += 1
    print(dict(outcomes), "certificates:", dict(CERTIFICATES))
    return bool(outcomes["FAILED"])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The design rests on|Only a crude")
    with remembering_forms():
        WAYS = () if sys.argv[4:] == ["once"] else WAYS
        sys.exit(main(sys.argv[1], *map(int, sys.argv[2:4])))
