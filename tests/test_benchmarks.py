import re
import threading

import numpy as np
import pytest

from benchmarks import pages, regression, scaling
from benchmarks.measure import side_by_side
from benchmarks.store import Store


def test_a_run_goes_on_where_it_stopped_and_only_on_the_same_commit_and_machine(tmp_path):
    path = tmp_path / "results.json"
    first = Store(path, "a on a laptop")
    first.get("kept", lambda: {"lower": -float("inf")})
    with pytest.raises(ZeroDivisionError):
        first.get("failed", lambda: {"lower": 1 / 0})
    again = Store(path, "a on a laptop")
    assert again.get("kept", dict) == {"lower": -float("inf")}
    assert again.get("failed", lambda: {"lower": 1}) == {"lower": 1}
    assert Store(path, "b on a laptop").get("kept", dict) == {}


def test_a_finished_run_is_measured_anew(tmp_path):
    (first := Store(tmp_path / "results.json", "a")).get("key", lambda: {"time": 2})
    first.finish()
    assert Store(tmp_path / "results.json", "a").get("key", lambda: {"time": 1}) == {"time": 1}


def test_writing_a_table_leaves_the_others_with_their_captions(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "<!-- a -->\n\n<!-- end -->\n<!-- b -->\n\n<!-- end -->"
    )
    for name, commit in ("a1", "b2", "a3"):
        pages.write(page, name, [["Gap"], [commit]], f"Commit {commit}")
    assert re.findall(r"Commit (.)", page.read_text()) == ["3", "2"]
    assert pages.read(page, "b") == [["Gap"], ["2"]]


@pytest.mark.parametrize("page", [pages.MANUAL, pages.DETAILS])
def test_each_table_names_its_commit_and_its_machine(page):
    *tables, _ = page.read_text(encoding="utf-8").split("<!-- end -->")
    assert tables and all(re.search(r"\*Commit [0-9a-f]{7,} on .+\*\s*$", each) for each in tables)


@pytest.mark.parametrize(
    ("lower", "upper", "sides"),
    [
        ([8, 8.6, 1], [10, 10.05, 99], []),
        ([7.5, 7.5, 9], [10, 10, 10], ["bound"]),
        ([-np.inf, -np.inf, 9], [10.5, 10.5, 10], ["bound", "design"]),
    ],
)
def test_the_regression_set_tells_a_worse_median_from_one_unlucky_seed(lower, upper, sides):
    accepted = {"lower": [8, 8.5, 9], "upper": [10, 10, 10]}
    assert regression.worse({"lower": lower, "upper": upper}, accepted) == sides


def test_tables_that_need_the_same_measurement_share_it(tmp_path):
    store, calls = Store(tmp_path / "results.json", "laptop"), []
    all_there = threading.Barrier(4)

    def ask(_):
        all_there.wait()
        return store.get("key", lambda: calls.append(1) or {"count": len(calls)})

    assert side_by_side(ask, range(4)) == [{"count": 1}] * 4


def test_the_readme_has_the_figures_of_the_benchmarks():
    for name, table in pages.headlines().items():
        assert pages.read(pages.README, name) == table


@pytest.mark.parametrize("name", scaling._ROOTS)
def test_the_timings_that_call_the_inner_layers_still_run(name):
    make, _, timing = scaling._ROOTS[name]
    assert min(timing(make(4)).values()) > 0
