import threading

import pytest

from benchmarks import pages, scaling
from benchmarks.measure import side_by_side
from benchmarks.store import Store, fingerprint


def test_a_run_goes_on_where_it_stopped_and_only_under_the_same_conditions(tmp_path):
    path = tmp_path / "results.json"
    first = Store(path, {"Code": "a"}, "laptop")
    first.get("kept", lambda: {"lower": -float("inf")})
    with pytest.raises(ZeroDivisionError):
        first.get("failed", lambda: {"lower": 1 / 0})
    again = Store(path, {"Code": "a"}, "laptop")
    assert again.get("kept", dict) == {"lower": -float("inf")}
    assert again.get("failed", lambda: {"lower": 1}) == {"lower": 1}
    assert Store(path, {"Code": "b"}, "laptop").get("kept", dict) == {}


def test_another_machine_measures_for_itself_and_loses_nothing(tmp_path):
    def on(machine):
        return Store(tmp_path / "results.json", {"Code": "a"}, machine)

    on("laptop").get("key", lambda: {"time": 2})
    on("laptop").finish("gaps")
    assert on("server").get("key", lambda: {"time": 1}) == {"time": 1}
    on("server").finish("sizes")
    assert on("laptop").get("key", dict) == {"time": 2}
    tables = "gaps", "sizes", "ranks"
    assert [on("server").machine_of(table) for table in tables] == ["laptop", "server", None]


def test_tables_that_need_the_same_measurement_share_it(tmp_path):
    store, calls = Store(tmp_path / "results.json", {}, "laptop"), []
    all_there = threading.Barrier(4)

    def ask(_):
        all_there.wait()
        return store.get("key", lambda: calls.append(1) or {"count": len(calls)})

    assert side_by_side(ask, range(4)) == [{"count": 1}] * 4


def test_the_fingerprint_follows_the_code_and_not_its_words(tmp_path):
    def of(text):
        (tmp_path / "module.py").write_text(text)
        return fingerprint(tmp_path)

    first = of('"""One."""\nx = "a"')
    assert of('"""Two."""\nx = (\n"a")  # Why.') == first != of('"""One."""\nx = "b"')


def test_the_readme_has_the_figures_of_the_benchmarks():
    for name, table in pages.headlines().items():
        assert pages.read(pages.README, name) == table


@pytest.mark.parametrize("name", scaling._ROOTS)
def test_the_timings_that_call_the_inner_layers_still_run(name):
    make, _, timing = scaling._ROOTS[name]
    assert min(timing(make(4)).values()) > 0
