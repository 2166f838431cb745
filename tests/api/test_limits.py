"""How a search starts, what it reports on the way, and what ends it early."""

import logging
import signal
from itertools import pairwise

import numpy as np
import pytest

import dolfinx_mcc as mcc
from dolfinx_mcc.backends import qp


@pytest.fixture(scope="module")
def hard():
    return mcc.reference.inclusion(8, alpha=3e-3), mcc.solve(
        mcc.reference.inclusion(8, alpha=3e-3)
    ).upper_bound


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"time_limit": 0}, "time_limit"),
        ({"node_limit": 0}, "node_limit"),
        ({"node_limit": 3}, "node_limit"),
    ],
)
def test_a_limit_leaves_a_valid_bracket(hard, limit, status):
    result = mcc.solve(hard[0], **limit)
    assert result.status == status and result.nodes == limit.get("node_limit", 0)
    assert result.lower_bound <= hard[1] <= result.upper_bound * (1 + 1e-4) < np.inf


def test_an_absolute_gap_ends_the_search(hard):
    result = mcc.solve(hard[0], abs_gap=0.2 * hard[1])
    assert result.status == "optimal" and result.gap > 1e-4
    assert result.upper_bound - result.lower_bound <= 0.2 * hard[1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("moment", [1, 6])
def test_a_signal_returns_the_bracket_after_the_current_qp(hard, number, moment, monkeypatch):
    calls, solve_qp = [], qp.solve_qp

    def signalling(*arguments):
        calls.append(None)
        if len(calls) == moment:
            signal.raise_signal(number)
        return solve_qp(*arguments)

    monkeypatch.setattr(qp, "solve_qp", signalling)
    result = mcc.solve(hard[0])
    assert (result.status, len(calls)) == ("interrupted", moment)
    assert -np.inf < result.lower_bound <= hard[1]


def test_a_start_is_used(hard):
    best = mcc.solve(hard[0])
    assert mcc.solve(hard[0], node_limit=0, start=best.control).upper_bound == best.upper_bound


def test_the_log_and_the_history_follow_the_bounds(hard, caplog, capsys):
    with caplog.at_level(logging.INFO, "dolfinx_mcc"):
        result = mcc.solve(hard[0])
    assert caplog.messages[1].split() == [
        "time",
        "nodes",
        "open",
        "lower",
        "bound",
        "upper",
        "bound",
        "gap",
    ]
    assert float(caplog.messages[-2].split()[3]) == pytest.approx(result.lower_bound)
    assert capsys.readouterr().out == ""
    assert len(result.history) > 3 and result.history[-1][2:] == (
        result.lower_bound,
        result.upper_bound,
    )
    for old, new in pairwise(result.history):
        assert (
            old.time <= new.time
            and old.lower_bound <= new.lower_bound
            and old.upper_bound >= new.upper_bound
        )
    mcc.solve(hard[0], node_limit=1, verbose=True)
    assert "Status: node_limit" in capsys.readouterr().out
