import itertools

import numpy as np
import pytest
from ufl import dx

import dolfinx_mcc as mcc
from benchmarks.standard import beam, light_beam
from dolfinx_mcc.api.problem import discretisation_of
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.fem.functions import control_function
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local import brush
from dolfinx_mcc.search.local.brush import BrushAnnealer
from dolfinx_mcc.search.local.flips import Annealer
from tests.densities import designed
from tests.rule import keep_the_rule
from tests.simple import Simple


@pytest.mark.parametrize(
    ("cell", "cells", "size"),
    [
        ("quadrilateral", 20, 0.25),
        ("triangle", 10, 0.3),
        ("hexahedron", 7, 0.43),
        ("tetrahedron", 3, 0.5),
    ],
)
def test_rounding_keeps_the_rule_and_all_limits_and_stays_near(cell, cells, size):
    s = Simple(cell, cells)
    upper, volume = s.function(lambda x: 2.0 * (x[0] < 0.85)), mcc.Constraint(s.w * dx, upper=0.6)
    problem = s.problem(partition=None, bounds=(0, upper), min_feature=size, constraints=[volume])
    source, rng = discretisation_of(problem), np.random.default_rng(0)
    model, x = source.model, source.cells.points
    target = np.clip(
        2.2 - 2.5 * x[:, 0] - x[:, 1] + rng.normal(0, 0.3, len(x)), 0, model.admissible.upper
    )
    found = brush.BrushAnnealer(model.admissible, model.volumes, 0).nearest(target, Clock())
    local = control_function(source, found).x.array
    assert keep_the_rule(s.mesh, size, local, upper.x.array > 0) and np.all(local <= upper.x.array)
    assert model.volumes @ found <= 0.6 + 1e-9 and len(np.unique(found)) > 1
    assert np.mean((found - target) ** 2) < 0.4 * np.mean(target**2)


def tracking():
    return Simple("triangle", 6, coefficient=30, source=30).problem(partition=None, alpha=1e-4)


@pytest.mark.parametrize(
    ("make", "size"),
    [(lambda: beam(12, alpha=0.1), 3), (lambda: light_beam(6, 260), 3), (tracking, 0.3)],
)
def test_a_window_knows_the_exact_gain_of_its_moves(make, size, monkeypatch):
    problem = make()
    problem.min_feature = size
    model, runs, on_window = discretisation_of(problem).refresh(), [], brush.BrushAnnealer.on_window

    def recording(*arguments):
        runs.append(on_window(*arguments))
        return runs[-1]

    monkeypatch.setattr(brush.BrushAnnealer, "on_window", recording)
    start = designed(model)[0] if size == 3 else model.admissible.upper
    start = brush.BrushAnnealer(model.admissible, model.volumes, 0).nearest(start, Clock())
    current, annealer, checked = Evaluation(model, start), Annealer(model), 0
    for _ in range(8):
        before, current = current, annealer.step(current)
        (designs, gains), which = runs[-1], int(bool(model.responses))
        if designs[which] is not None and abs(before.value) < 1e4:
            gain = before.value - Evaluation(model, designs[which]).value
            assert gains[which] == pytest.approx(gain, rel=1e-2, abs=1e-4 * abs(before.value))
            checked += gain > 0
        assert model.admissible.violation(current.control) is None
    assert checked


def grey_plate(count, size):
    problem = Simple("quadrilateral", count).problem(
        partition=None, bounds=(0, 1), min_feature=size
    )
    model = discretisation_of(problem).model
    return BrushAnnealer(model.admissible, model.volumes, 0.0), np.random.default_rng(0).random(
        count**2
    )


def test_pauses_change_neither_the_design_nor_the_work(monkeypatch):
    (annealer, grey), found = grey_plate(12, 0.25), []
    for first, seconds in ((1e12, 0.1), (1, 1e-4)):
        monkeypatch.setattr(brush, "_FIRST_BURST", first)
        monkeypatch.setattr(brush, "_BURST", seconds)
        clock = Clock()
        found.append((annealer.nearest(grey, clock).tolist(), clock.spent))
    assert found[0] == found[1]


def test_a_signal_cuts_a_long_run_short(change):
    change(paints_per_part=(10**9, 10**9))
    (annealer, grey), clock, looks = grey_plate(12, 0.25), Clock(), itertools.count()
    with clock.listening(lambda: next(looks) > 2):
        assert annealer.nearest(grey, clock) is not None
    assert clock.interrupted
