import re

import pytest

import dolfinx_mcc as mcc
from tests.launch import ROOT, run

pytestmark = pytest.mark.slow

PAGES = {path.name: path for path in [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def code(name):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("name", [name for name in PAGES if code(name)])
def test_the_code_of_a_page_runs_and_prints_what_it_says(name, tmp_path):
    output = run("-c", code(name), cwd=tmp_path, ranks=2 if name == "mpi.md" else 1)
    promised = re.findall(r"# prints: (.*)", code(name))
    assert promised and not unkept(promised, output.splitlines()), output


def unkept(promised, lines):
    """The promises that no line keeps, if each takes a later line. `...` stands for any words."""
    left = iter(lines)
    patterns = {each: ".*".join(map(re.escape, each.split("..."))) for each in promised}
    return [each for each in promised if not any(re.fullmatch(patterns[each], x) for x in left)]


def test_a_promise_is_kept_only_by_a_whole_line_of_its_own():
    assert not unkept(["True", "optimal ..."], ["log", "True", "optimal 1 2"])
    assert unkept(["True", "True"], ["True", "False"]) and unkept(["True"], ["True False"])
    assert unkept(["a", "b"], ["b", "a"])


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", text(name))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_every_public_name_is_documented():
    names = [*mcc.__all__, *mcc.plot.__all__, *mcc.reference.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text("interface.md"))] == []
