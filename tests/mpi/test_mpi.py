import json
import signal

from mpi4py import MPI

import pytest

import dolfinx_mcc as mcc
from benchmarks import designs, structures
from dolfinx_mcc.enclosures.first_bounds import prove_bounds
from dolfinx_mcc.runtime import Runtime
from tests.bounds.test_large import by_solver
from tests.launch import run, started
from tests.models import random_model

pytestmark = pytest.mark.slow


def same_on_all_ranks(output, ranks):
    gathered = json.loads(output.splitlines()[-1])
    assert gathered == [gathered[0]] * ranks
    return gathered[0]


def scenario(*arguments, ranks, **options):
    return same_on_all_ranks(
        run("-m", "tests.mpi.scenarios", *arguments, ranks=ranks, **options), ranks
    )


@pytest.fixture(scope="module")
def serial():
    return scenario("agreement", ranks=1)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_each_other_and_with_one(serial, ranks):
    for name, values in scenario("agreement", ranks=ranks).items():
        assert values == pytest.approx(serial[name], rel=2e-6, abs=1e-9), name


@pytest.mark.extended
@pytest.mark.parametrize("program", ["limited", "buildable", "modes"])
def test_limits_and_features_give_the_same_results_and_files_on_any_ranks(program, tmp_path):
    one, three = (
        same_on_all_ranks(run("-m", f"tests.mpi.{program}", str(tmp_path), ranks=ranks), ranks)
        for ranks in (1, 3)
    )
    for name, values in three.items():
        assert values == pytest.approx(one[name], rel=1e-6), name


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.extended)])
def test_the_distributed_mesh_gives_the_same_brackets_and_files_on_any_ranks(ranks, tmp_path):
    one, more = (
        same_on_all_ranks(run("-m", "tests.mpi.on_mesh", str(tmp_path), ranks=count), count)
        for count in (1, ranks)
    )
    for name, values in more.items():
        # Multigrid's rough solves depend on the ranks.
        assert values == pytest.approx(one[name], rel=0.01 if name == "multigrid" else 1e-5), name


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_fault_on_one_rank_ends_the_same_way_on_all(ranks):
    found = scenario("faults", ranks=ranks)
    status, _, optimum = found["afterwards"]
    assert status == "optimal"
    for name in ("assembly", "sweep", "node", "lp"):
        assert found[name] == "MemoryError: injected"
    for name, expected in (
        ("qp", "optimal"),
        ("sigint", "interrupted"),
        ("sigterm", "interrupted"),
    ):
        assert found[name][0] == expected and found[name][1] <= optimum
    assert found["argument"].startswith("ValueError: rel_gap")
    assert found["alpha"].startswith("ValueError: alpha")
    assert found["nan"].startswith("ValueError: J assembles to NaN")
    assert found["file"].startswith("FileNotFoundError")


def test_a_callback_runs_on_every_rank_and_any_can_stop_the_search(tmp_path):
    for seen, result, stored, failed in scenario("watched", tmp_path, ranks=2).values():
        assert len(seen) > 2 and all(upper == pytest.approx(value) for _, upper, value in seen)
        assert result == ["interrupted", *seen[-1][:2]] and stored == pytest.approx(result)
        assert failed == "MemoryError: injected"


def test_a_checkpoint_moves_between_numbers_of_ranks(tmp_path):
    steps = [scenario("step", tmp_path / "search", ranks=ranks) for ranks in (2, 3)]
    assert [nodes for nodes, _, _ in steps] == [4, 8] and steps[0][1] < steps[1][1]
    problem = mcc.reference.inclusion(8, alpha=3e-3)
    loaded = mcc.load_result(tmp_path / "search.result", problem)
    assert loaded.lower_bound == steps[1][1] and mcc.verify(problem, loaded)
    resumed = mcc.solve(problem, resume=tmp_path / "search")
    assert resumed.upper_bound == pytest.approx(mcc.solve(problem).upper_bound, rel=1e-4)


@pytest.mark.extended
def test_a_search_on_two_ranks_repeats_exactly():
    first, second = scenario("repeated", ranks=2)
    assert first == second and len(first) > 3


def test_the_semidefinite_bound_on_two_ranks(tmp_path):
    paused, alone, status, lower, upper = scenario("semidefinite", tmp_path / "search", ranks=2)
    expected = mcc.solve(designs.blobs(1e-2, designs.squares(12, MPI.COMM_SELF)))
    assert status == expected.status == "optimal"
    assert upper == pytest.approx(expected.upper_bound, rel=1e-4)
    assert 0.8 * upper < min(paused, alone) and max(paused, alone, lower) <= expected.upper_bound


@pytest.mark.extended
def test_condensed_models_give_the_same_brackets_on_one_rank_and_two():
    for one, two in zip(
        scenario("condensed", ranks=1), scenario("condensed", ranks=2), strict=True
    ):
        assert one[0] == two[0] == "optimal" and max(one[1], two[1]) <= min(one[2], two[2])


def test_all_kinds_of_state_and_control_move_between_numbers_of_ranks(tmp_path):
    serial = scenario("kinds", tmp_path, ranks=1)
    for name, (*words, upper, stored, local) in scenario("kinds", tmp_path, ranks=3).items():
        assert words == [True, True, "optimal"] and stored == serial[name][3]
        assert [upper, local] == pytest.approx([stored, stored], rel=2e-6)


@pytest.mark.extended
def test_factors_that_are_spread_over_the_ranks_prove_what_one_rank_does(tmp_path):
    found = scenario("crew", tmp_path, ranks=2, timeout=550)
    blobs = designs.blobs(1e-2, designs.squares(6, MPI.COMM_SELF))
    problems = {
        "blobs": blobs,
        "sources": designs.sources(4, MPI.COMM_SELF),
        "sink": structures.heat_sink(8, MPI.COMM_SELF),
    }
    problems["sink"].integer = False
    for name, problem in problems.items():
        is_sound, status, lower, upper, local = found[name]
        alone = mcc.solve(problem, rel_gap=0.05, resume=tmp_path / name)
        assert is_sound and status == alone.status == "optimal" and local <= upper * (1 + 1e-9)
        assert lower <= mcc.solve(problem, rel_gap=0.05).upper_bound <= upper / 0.95
    assert found["envelopes"] == pytest.approx(mcc.Relaxation(blobs).solve().lower_bound, abs=1e-7)
    assert 0.9 * found["blobs"][2] < found["lifted"] <= found["blobs"][3]
    assert found["signal"] == "interrupted" and found["fault"] == "MemoryError: injected"
    assert found["left"] == 0


@pytest.fixture(scope="module")
def shares():
    return scenario("shares", ranks=3)


@pytest.mark.extended
def test_the_barrier_on_three_ranks_proves_what_piqp_does(shares):
    for seed, bound in enumerate(shares["qp"]):
        model = random_model(seed, chain=False, constrained=seed % 2 == 1)
        expected = by_solver(model, prove_bounds(model, Runtime()), "piqp").bound
        assert bound == pytest.approx(expected, rel=1e-6)
    assert max(shares["sloppy qp"], shares["failed qp"]) <= shares["qp"][0] * (1 + 1e-6)
    assert shares["failed qp"] < shares["qp"][0] - 1


@pytest.mark.parametrize("blocks", [2, 4])
def test_blocks_that_are_dealt_to_the_ranks_take_the_steps_of_one_rank(shares, blocks):
    alone, together = shares[f"{blocks} blocks"]
    assert together == pytest.approx(alone, rel=1e-3, abs=1e-3)


def test_a_shared_semidefinite_bound_holds_and_a_helper_s_error_reaches_all(shares):
    optimum = mcc.solve(designs.blobs(1e-2, designs.squares(5, MPI.COMM_SELF))).upper_bound
    assert 0.9 * optimum < shares["lifted"] <= optimum
    for name in ("__init__", "_along"):
        assert shares[name] == "MemoryError: injected"


def test_values_too_long_for_one_exchange_arrive():
    assert scenario("long_messages", ranks=3) == [0, 5000 * 5001 // 2, 0, 9000]


@pytest.mark.extended
def test_cold_compiler_caches(tmp_path):
    caches = {"XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    status, _, upper = scenario("cold", ranks=2, env=caches)
    assert status == "optimal" and upper == pytest.approx(7.6217e-2, rel=1e-4)
    assert list(tmp_path.glob("fenics/*.so")) and list(tmp_path.glob("numba/*/*.nbi"))


@pytest.mark.parametrize(
    ("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGINT), (2, signal.SIGTERM)]
)
def test_a_signal_from_outside_returns_the_bracket(ranks, number):
    with started("-m", "tests.mpi.scenarios", "endless", ranks=ranks) as process:
        assert process.stdout.readline() == "running\n"
        process.send_signal(number)
        status, lower, upper = same_on_all_ranks(process.communicate(timeout=30)[0], ranks)
    assert status == "interrupted" and lower < upper
