"""Energies of either sign, through the algebraic model."""

import numpy as np
import pytest

import dolfinx_mcc as mcc
from benchmarks import standard
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.bounds.compliance.responses import compliance_of
from dolfinx_mcc.settings import changed
from tests.energy_cases import Structure

pytestmark = pytest.mark.filterwarnings("ignore:The design rests on")
MOTIONS = "motion", "motion and load", "two motions"


def check(kind, seed, path, offset=0.0):
    """The sheet alone and a whole search, beside enumeration."""
    s = Structure(kind, seed, void=10.0 ** -(1 + 4 * (seed % 3)))
    for bc in s.bcs * bool(offset):
        bc.g.value[:] += offset
    problem, optimum = s.problem(), s.optimum()
    noise = 1e-12 * (1 + offset) * abs(optimum)
    assert compliance_of(discretisation_of(problem).model) is not None
    with changed(switched_off=("McCormick", "semidefinite")):
        assert -np.inf < mcc.solve(problem, node_limit=1).lower_bound <= optimum + noise
    result = mcc.solve(problem, certificate=path)
    assert result.lower_bound <= optimum + noise and result.upper_bound == pytest.approx(
        optimum, 1e-4
    )
    return mcc.verify(problem, result, samples=2), optimum + noise


@pytest.mark.parametrize("offset", [0, 300])
@pytest.mark.parametrize("seed", range(3))
def test_a_prescribed_motion_has_a_sheet_and_a_certificate(seed, offset, tmp_path):
    report, optimum = check("motion", seed, tmp_path / "proof.npz", offset)
    assert report and -np.inf < report.checked_bound <= optimum


@pytest.mark.extended
@pytest.mark.parametrize("kind", MOTIONS)
def test_prescribed_motions_against_enumeration(kind, tmp_path):
    for seed in range(3, 23):
        assert check(kind, seed, tmp_path / "proof.npz")[0]


def test_the_sheet_of_a_motion_is_the_best_mixture():
    s = Structure("motion", shape=(8, 6), void=1e-9)
    result = mcc.solve(s.problem(levels=None, bounds=(0, 1)), rel_gap=1e-5)
    assert result.status == "optimal" and result.nodes == 1


def test_a_dissipation_becomes_a_work_though_it_lacks_the_pressure():
    source = discretisation_of(standard.diffuser(6))
    assert source.model.num_states == len(source.discrete.free)
