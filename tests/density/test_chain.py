from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from benchmarks.standard import flexures, mechanics
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.density.chain import Chain
from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Levels

SELF = MPI.COMM_SELF


def difference(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


@pytest.fixture(scope="module")
def chain():
    """Three levels, a smallest feature, some fixed cells, and some that soften as they rise."""
    problem = mechanics.beam(4, comm=SELF)
    problem.min_feature = 3
    admissible = discretisation_of(problem).refresh().admissible
    upper = np.resize([5.0, 5.0, 1.0, 5.0, 0.0], 48)
    levels = Levels(np.array([0.0, 1.0, 5.0]))
    return Chain(replace(admissible, upper=upper, levels=levels), np.resize([1.0, 1.0, -1.0], 48))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("filtered", [2.6]), ("projected", [5, 0.6]), ("interpolated", [3]), ("painted", [])],
)
def test_each_link_has_the_adjoint_of_its_derivative(chain, name, arguments):
    generator, link = np.random.default_rng(0), getattr(chain, name)
    point = generator.uniform(0.02, 0.98, len(chain.free))
    point = chain.on_discs(point) if name == "painted" else point
    (values, adjoint), direction = link(point, *arguments), generator.normal(size=len(point))
    rows = generator.normal(size=(2, len(values)))
    change = difference(lambda x: link(x, *arguments)[0], point, direction)
    assert adjoint(rows) @ direction == pytest.approx(rows @ change, rel=1e-6)


def test_a_sharp_projection_leaves_only_levels(chain):
    densities = np.random.default_rng(0).uniform(size=len(chain.free))
    control = chain.interpolated(chain.projected(densities, 1e6, 0.5)[0], 3)[0]
    assert set(control) == {0, 1, 5} and not control[4::5].any()
    assert chain.densities(chain.interpolated(densities)[0]) == pytest.approx(densities)


@pytest.mark.parametrize(
    "make",
    [
        lambda: flexures.flexure(6, SELF),
        lambda: flexures.periodic_cell("auxetic", 6, SELF),
        lambda: mechanics.light_beam(4, comm=SELF),
    ],
    ids=["flexure", "auxetic", "light beam"],
)
def test_an_analysis_has_the_values_of_a_design_and_their_gradients(make):
    model, generator = discretisation_of(make()).refresh(), np.random.default_rng(0)
    controls, change = generator.uniform(0.3, 0.9, (2, 2, model.num_controls))
    evaluator, design = ModelEvaluator(model), Evaluation(model, controls[0])
    expected = [design.value, *design.responses]
    assert evaluator.analyse(controls[0], controls[0]).values == pytest.approx(expected)
    found = evaluator.analyse(*controls)
    slopes = found.by_material @ change[0] + found.by_amount @ change[1]
    assert slopes == pytest.approx(
        difference(lambda pair: evaluator.analyse(*pair).values, controls, change), rel=1e-5
    )


def test_a_mass_is_paid_in_full_and_an_energy_is_that_of_the_material():
    light, joint = (
        ModelEvaluator(discretisation_of(problem).model)
        for problem in (mechanics.light_beam(4, comm=SELF), flexures.flexure(6, SELF))
    )
    assert light.analyse(np.full(48, 0.125), np.full(48, 0.5)).values[0] == pytest.approx(24)
    thinned, solid = (joint.analyse(np.full(36, w), np.ones(36)).values[0] for w in (0.125, 1))
    assert thinned == pytest.approx(solid / 8)
