from mpi4py import MPI

import pytest

import dolfinx_mcc as mcc
from dolfinx_mcc.settings import changed
from tests.generator import check_spaces
from tests.launch import run
from tests.sizes import as_if_large
from tests.space_cases import KINDS, space_case, stated
from tests.test_docs import code

pytestmark = pytest.mark.extended


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=[kind.__name__ for kind in KINDS])
def test_each_kind_agrees_with_enumeration(seed):
    is_complete = space_case(seed).is_complete
    assert check_spaces(seed) in {"optimal", "infeasible", *["time_limit"] * (not is_complete)}


def test_each_kind_does_on_two_ranks():
    assert "FAILED" not in run(
        "-m", "tests.generator", "spaces", 13, len(KINDS), ranks=2, timeout=550
    )


@pytest.mark.parametrize("seed", [2, 11])
def test_the_methods_for_large_problems_do(seed):
    with as_if_large(huge=True):
        assert check_spaces(seed) == "optimal"


@pytest.mark.parametrize("seed", [1, 2, 6, 8, 10, 12], ids=lambda seed: KINDS[seed].__name__)
def test_each_kind_is_drawn(seed, tmp_path):
    with changed(work_limit=1):
        result = mcc.solve(stated(seed, MPI.COMM_SELF))
    for draw in (mcc.plot.summary, mcc.plot.control, mcc.plot.envelope):
        draw(result, path := tmp_path / f"{draw.__name__}.png")
        assert path.stat().st_size > 5000
    mcc.plot.to_paraview(result, tmp_path / "result.pvd")
    is_apart = result.control.function_space.mesh is not result._source.mesh
    assert len(list(tmp_path.glob("*.pvd"))) == 1 + is_apart


def test_the_first_example_and_the_paper_s_problem_run_unchanged():
    assert "optimal" in run("-c", code("README.md"))
    result = mcc.solve(mcc.reference.inclusion(8, alpha=1e-5))
    assert result.status == "optimal" and result.lower_bound > 0
