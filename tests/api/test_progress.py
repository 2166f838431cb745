import re

import pytest

import dolfinx_mcc as mcc
from tests.launch import on_a_terminal

pytestmark = pytest.mark.slow

PROGRAM = """
import sys, dolfinx_mcc as mcc
import pytest
problem = mcc.reference.inclusion(20, alpha=1e-2)
mcc.solve(problem, rel_gap=0, time_limit=1, verbose=True)
problem.mesh.comm.rank or print("without a log", file=sys.stderr, flush=True)
mcc.solve(problem, rel_gap=0, time_limit=3)
"""


def test_a_long_solve_shows_its_bracket_on_a_terminal_and_then_clears_it():
    with_log, without = on_a_terminal(PROGRAM, 1).split("without a log")
    assert "Solving" not in with_log
    lower, upper = re.findall(r"Solving, \d+ s: gap \S+%, \[(\S+), (\S+)\]", without)[-1]
    assert float(lower) < float(upper) and without.rstrip("\r\n").endswith(" " * 30)


def test_a_solve_is_silent_without_a_terminal(capfd):
    mcc.solve(mcc.reference.inclusion(12, alpha=1e-2), rel_gap=0, time_limit=1)
    assert capfd.readouterr() == ("", "")
