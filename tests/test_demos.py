import csv
import json
import shutil

import pytest

from tests.launch import ROOT, run

pytestmark = pytest.mark.extended

DEMOS = sorted(path.stem.removeprefix("demo_") for path in (ROOT / "demos").glob("demo_*.py"))


def table(folder, name):
    with (folder / f"{name}.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert (folder / f"{name}.md").read_text(encoding="utf-8").count("\n|") == len(rows) + 2
    return [dict(zip(header, row, strict=True)) for row in rows]


def column(rows, name):
    return [float(row[name]) for row in rows if row[name]]


def bracket(found):
    assert (found["status"], found["failures"]) == ("optimal", [])
    return found["lower"], found["upper"]


def is_solved(found, optimum, rel_gap):
    lower, upper = bracket(found)
    return upper - lower <= rel_gap * upper and upper == pytest.approx(optimum, rel=rel_gap)


def check_1d(_, found):
    assert is_solved(found, 7.621735e-2, 1e-6)
    return ["summary"]


def check_paper_1d(folder, _):
    slip, lbfgsb, tight, loose, tracking, *solved = column(table(folder, "table_1"), "ours")
    assert (
        tracking < loose < tight < solved[3] < solved[2] <= lbfgsb and solved[2] < solved[0] <= slip
    )
    assert [tight, solved[0]] == pytest.approx([8.21096e-2, 8.227886e-2], rel=1e-5)
    conservative, sharp = column(table(folder, "table_2"), "ours")
    assert conservative > 30 * sharp > 0
    assert len(table(folder, "table_3")) == 5
    values = table(folder, "table_4")
    assert column(values, "(McC_h)") == pytest.approx(column(values, "(McC_hh)"), rel=1e-5)
    assert max(column(values, "lower_bound")) < solved[2]
    assert column(table(folder, "table_5"), "relative")[-1] < 1e-5
    ours, theirs = column(table(folder, "table_8"), "value")
    assert theirs == pytest.approx(0.0826, abs=1e-5) and 0.995 * solved[2] < ours < slip
    return ["figure"]


def check_paper_2d(folder, _):
    rounds = table(folder, "table_7")
    assert [row["partition"] for row in rounds] == ["3x3", "6x6", "12x12", "(McC)"]
    assert column(rounds, "8 rounds by lp") == pytest.approx(column(rounds, "8 rounds")[:2], 1e-4)
    for row in rounds:
        values = [float(row[name]) for name in ("0 rounds", "7 rounds", "8 rounds", "converged")]
        assert values == sorted(values)
    slip, _, tight, _, upper, lower = column(table(folder, "table_6"), "ours")
    assert tight < lower < upper <= slip * (1 + 1e-6)
    assert upper == pytest.approx(3.417443, rel=2e-6)
    assert column(table(folder, "table_9"), "value") == pytest.approx([upper, upper], rel=0.05)
    return ["envelope", "control"]


def check_inclusion(_, found):
    assert is_solved(found, 2.5e-4, 1e-4)
    assert found["upper"] == pytest.approx(1e-4 * found["variation"])
    return ["summary", "control", "envelope", "history"]


def check_gmsh(_, found):
    # The mesh, and so the optimum, depends a little on the version of Gmsh.
    assert is_solved(found, 0.1018, 0.05) and 0 < found["area"] <= 0.3
    return ["summary", "control", "envelope"]


def check_3d(_, found):
    assert is_solved(found, 8.907819e-2, 1e-4)
    return ["summary", "control", "envelope"]


def check_mbb_beam(folder, found):
    lower, upper = bracket(found)
    assert 0.8 * upper <= lower <= upper < 240
    assert lower - (upper - lower) / 4 <= found["checked"] <= upper
    assert (folder / "design.stl").stat().st_size > 5000
    return ["summary"]


def check_cantilever(folder, found):
    lower, upper = bracket(found)
    assert 0.85 * upper <= lower <= 68.28  # The best design known.
    assert (folder / "design.stl").stat().st_size > 5000
    return ["summary", "state"]


def check_block(folder, found):
    lower, upper = bracket(found)
    assert 0.8 * upper <= lower <= 89.3  # The best design known, which has hinges.
    assert (folder / "design.stl").stat().st_size > 5000
    return ["summary"]


def check_inverter(_, found):
    lower, upper = bracket(found)
    assert 3 * upper <= lower <= upper < -0.45
    return ["summary"]


def check_frequency(_, found):
    lower, upper = bracket(found)
    assert 1.6 * upper <= lower < upper < -1.4e-4
    return ["summary"]


def check_diffuser(_, found):
    lower, upper = bracket(found)
    assert 0.4 * upper <= lower <= upper < 50
    return ["summary", "state"]


def check_lens(_, found):
    lower, upper = bracket(found)
    assert 0.8 * upper <= lower <= 8.034557e-2 <= upper * (1 + 1e-4)
    return ["summary", "state"]


def check_complex_lens(_, found):
    lower, upper = bracket(found)
    assert 1.4 * upper <= lower <= upper < -2  # Without a lens, the intensity is 1.
    return ["summary", "state"]


def check_material_cell(_, found):
    lower, upper = bracket(found)
    assert 1.3 * upper <= lower <= upper < 0.9 * found["hashin_shtrikman"]
    return ["summary"]


def check_sources(_, found):
    lower, upper = bracket(found)
    assert 0.99 * upper <= lower <= found["of_truth"] and found["misplaced"] < 0.06
    return ["summary", "state"]


# Loading the libraries takes as long as a small demo, so one process runs them all. It keeps
# each one's numbers.
IN_TURN = """
import json, runpy, sys
from pathlib import Path
from mpi4py import MPI
for script in sys.argv[1:]:
    sys.argv[1:] = ["--small"]
    names = runpy.run_path(script, run_name="__main__")
    found = {name: value for name, value in names.items() if isinstance(value, float)}
    result, report = names["result"], names.get("report")
    found |= {"status": result.status, "lower": result.lower_bound, "upper": result.upper_bound}
    if hasattr(report, "failures"):
        found |= {"checked": report.checked_bound, "failures": report.failures}
    if MPI.COMM_WORLD.rank == 0:
        (names["output"] / "found.json").write_text(json.dumps(found))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_demo_runs_as_a_download(ranks, tmp_path, subtests):
    scripts = [shutil.copy(ROOT / "demos" / f"demo_{demo}.py", tmp_path) for demo in DEMOS]
    run("-I", "-c", IN_TURN, *scripts, ranks=ranks, timeout=550, cwd=tmp_path)
    for demo in DEMOS:
        with subtests.test(demo):
            folder = tmp_path / "output" / demo
            found = json.loads((folder / "found.json").read_text())
            for picture in globals()[f"check_{demo}"](folder, found):
                assert (folder / f"{picture}.png").stat().st_size > 5000
