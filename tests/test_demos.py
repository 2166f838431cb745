import csv

import pytest

from tests.launch import ROOT, run

pytestmark = pytest.mark.slow

DEMOS = sorted(path.stem.removeprefix("demo_") for path in (ROOT / "demos").glob("demo_*.py"))


def table(folder, name):
    with (folder / f"{name}.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert (folder / f"{name}.md").read_text(encoding="utf-8").count("\n|") == len(rows) + 2
    return [dict(zip(header, row, strict=True)) for row in rows]


def column(rows, name):
    return [float(row[name]) for row in rows if row[name]]


def summary(folder, name, optimum, rel_gap):
    values = {row["quantity"]: row["value"] for row in table(folder, name)}
    assert values["status"] == "optimal" and float(values["gap"]) <= rel_gap
    assert float(values["upper_bound"]) == pytest.approx(optimum, rel=rel_gap)
    assert values.get("verified", "True") == "True"
    return values


def check_quickstart(folder):
    summary(folder, "quickstart", 7.621735e-2, 1e-6)
    return ["quickstart"]


def check_paper_1d(folder):
    slip, lbfgsb, tight, loose, tracking, *solved = column(table(folder, "1d_table_1"), "ours")
    assert (
        tracking < loose < tight < solved[3] < solved[2] <= lbfgsb and solved[2] < solved[0] <= slip
    )
    assert [tight, solved[0]] == pytest.approx([8.21096e-2, 8.227886e-2], rel=1e-5)
    conservative, sharp = column(table(folder, "1d_table_2"), "ours")
    assert conservative > 30 * sharp > 0
    assert len(table(folder, "1d_table_3")) == 5
    values = table(folder, "1d_table_4")
    assert column(values, "(McC_h)") == pytest.approx(column(values, "(McC_hh)"), rel=1e-5)
    assert max(column(values, "lower_bound")) < solved[2]
    assert column(table(folder, "1d_table_5"), "relative")[-1] < 1e-5
    return ["1d_figure"]


def check_paper_2d(folder):
    rounds = table(folder, "2d_table_7")
    assert [row["partition"] for row in rounds] == ["3x3", "6x6", "12x12", "(McC)"]
    assert column(rounds, "8 rounds by lp") == pytest.approx(column(rounds, "8 rounds")[:2], 1e-4)
    for row in rounds:
        values = [float(row[name]) for name in ("0 rounds", "7 rounds", "8 rounds", "converged")]
        assert values == sorted(values)
    slip, _, tight, _, upper, lower = column(table(folder, "2d_table_6"), "ours")
    assert tight < lower < upper <= slip * (1 + 1e-6)
    assert upper == pytest.approx(3.417443, rel=2e-6)
    return ["2d_envelope", "2d_control"]


def check_inclusion(folder):
    values = summary(folder, "inclusion", 2.5e-4, 1e-4)
    assert float(values["upper_bound"]) == pytest.approx(1e-4 * float(values["variation"]))
    return ["inclusion", "inclusion_control", "inclusion_envelope", "inclusion_history"]


def check_gmsh(folder):
    # The mesh, and so the optimum, depends a little on the version of Gmsh.
    values = {row["quantity"]: row["value"] for row in table(folder, "gmsh")}
    assert (values["status"], values["verified"]) == ("optimal", "True")
    assert float(values["upper_bound"]) == pytest.approx(0.1018, rel=0.05)
    assert 0 < float(values["cooled_area"]) <= 0.3
    return ["gmsh", "gmsh_control", "gmsh_envelope"]


def check_3d(folder):
    summary(folder, "3d", 8.907819e-2, 1e-4)
    return ["3d", "3d_control", "3d_envelope"]


def bracket(folder, name):
    values = {row["quantity"]: row["value"] for row in table(folder, name)}
    assert (values["status"], values["verified"]) == ("optimal", "True")
    return values, float(values["lower_bound"]), float(values["upper_bound"])


def check_cantilever(folder):
    _, lower, upper = bracket(folder, "cantilever")
    assert 0.85 * upper <= lower <= 68.28  # The best design known.
    assert (folder / "cantilever.stl").stat().st_size > 5000
    return ["cantilever", "cantilever_control", "cantilever_state"]


def check_lens(folder):
    _, lower, upper = bracket(folder, "lens")
    assert 0.8 * upper <= lower <= 8.034557e-2 <= upper * (1 + 1e-4)
    return ["lens", "lens_control", "lens_state"]


def check_complex_lens(folder):
    _, lower, upper = bracket(folder, "complex_lens")
    assert 1.4 * upper <= lower <= upper < -2  # Without a lens, the intensity is 1.
    return ["complex_lens", "complex_lens_state"]


def check_material_cell(folder):
    values, lower, upper = bracket(folder, "material_cell")
    assert 1.3 * upper <= lower <= upper < 0.9 * float(values["hashin_shtrikman"])
    return ["material_cell"]


def check_sources(folder):
    values, lower, upper = bracket(folder, "sources")
    assert 0.99 * upper <= lower <= float(values["true_sources"])
    assert float(values["misplaced_area"]) < 0.06
    return ["sources", "sources_control", "sources_state"]


# Loading the libraries takes as long as a small demo, so one process runs them all.
IN_TURN = """
import runpy, sys
folder, output, *demos = sys.argv[1:]
sys.path.insert(0, folder)
for demo in demos:
    sys.argv[1:] = ["--small", "--output", output]
    runpy.run_path(f"{folder}/demo_{demo}.py", run_name="__main__")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_all_demos(ranks, tmp_path, subtests):
    run("-c", IN_TURN, ROOT / "demos", tmp_path, *DEMOS, ranks=ranks, timeout=550)
    for demo in DEMOS:
        with subtests.test(demo):
            for picture in globals()[f"check_{demo}"](tmp_path):
                assert (tmp_path / f"{picture}.png").stat().st_size > 5000
