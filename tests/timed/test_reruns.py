"""A second run or stage solves the problem that the user has stated, and not what the first one left."""

import signal
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from fdrom import Constraint, Control, Functional, InputError, Problem, TimeSteps, at_every_step

MESH = UnitIntervalMesh(2)
V = FunctionSpace(MESH, "CG", 1)
v = TestFunction(V)


@pytest.fixture
def s():
    """Each step adds k · load + field to u, and the objective is (u − wanted)² at the end."""
    u, old, field = Function(V), Function(V), Function(V)
    load, k, wanted = Constant(0.0), Constant(1.0), Constant(0.0)

    def build(update=None, times=range(4), initial=0, t=None, **changes):
        time = TimeSteps(times, previous={u: old}, initial={u: initial}, update=update, time=t)
        usual = {"objective": (u - wanted) ** 2 * dx, "controls": Control(k)}
        return Problem((u - old - k * load - field) * v * dx, u, time=time, **usual | changes)

    def count(n, t):
        load.assign(float(load) + 1)

    def end(problem):
        fdrom.solve(problem)
        return u.dat.data_ro.mean()

    return SimpleNamespace(**locals())


def test_other_data_may_change_between_runs(s):
    problem = s.build(s.count)
    for wanted in (3, 12):
        s.wanted.assign(wanted)
        assert fdrom.minimize(problem).controls == approx([wanted / (1 + 2 + 3)])
        assert float(s.load) == 3


@pytest.mark.parametrize("value", [10, 3], ids=["another value", "the value that the run left"])
def test_what_the_user_assigns_between_runs_stays(s, value):
    problem = s.build(s.count)
    assert s.end(problem) == approx(6)
    s.load.assign(value)
    assert [s.end(problem), s.end(problem)] == approx([6 + 3 * value] * 2)


def test_a_field_that_update_switches_off_is_on_again(s):
    last = [1]
    problem = s.build(lambda n, t: n > last[0] and s.field.assign(0))
    s.field.assign(2)
    assert s.end(problem) == approx(2) and not s.field.dat.data.any()
    last[0] = 9
    assert s.end(problem) == approx(6)


def test_new_steps_with_the_same_update_start_from_the_data_of_their_first_time(s):
    windows = [range(4), range(4), range(3, 6), range(3, 6), range(4)]
    assert [s.end(s.build(lambda n, t: s.count(n, t), times)) for times in windows] == approx([6, 6, 9, 9, 6])


def test_another_update_finds_the_data_as_they_stand(s):
    s.end(s.build(s.count))
    assert s.end(s.build(lambda n, t: s.field.assign(1))) == approx(3 * (3 + 1))


@pytest.mark.parametrize("kind", ["function", "helper", "method", "partial"])
def test_a_clock_that_no_form_reads_is_taken_back(s, kind):
    clock = Constant(0.0)

    def advance(own, n, t):
        s.field.assign(own.assign(float(own) + 1))

    def function(n, t):
        advance(clock, n, t)

    class Loads:
        def __init__(self):
            self.clock = Constant(0.0)

        def update(self, n, t):
            advance(self.clock, n, t)

    updates = {"function": function, "helper": lambda n, t: function(n, t), "partial": partial(advance, clock)}
    problem = s.build(updates.get(kind, Loads().update))
    assert [s.end(problem), s.end(problem)] == approx([6, 6])


def test_other_calls_between_two_runs_leave_the_data_alone(s):
    problem = s.build(s.count, initial=s.u)
    s.u.assign(1)
    assert s.end(problem) == approx(7)
    functional = problem.reduced_functional()
    assert [functional(2.0), float(functional.derivative())] == approx([13**2, 2 * 13 * 6])
    assert fdrom.check(problem).passed
    with problem.restoring():
        fdrom.minimize(problem)
    with pytest.raises(ZeroDivisionError):
        fdrom.solve(problem, each_step=lambda n, t: 1 / 0)
    assert s.end(problem) == approx(7)


def test_all_stages_share_one_record(s):
    rows = iter([1, 2, 3])
    result = fdrom.minimize(s.build(lambda n, t: s.load.assign(next(rows)), continuation={s.wanted: [3, 12]}))
    assert result.converged and result.controls == approx([2])


@pytest.mark.parametrize("way", ["in Python", "in a kernel"])
def test_an_update_that_reads_the_stages_constant_follows_it(s, way):
    """With wanted = 12, the loads add 6 k and the field 3 · 2."""
    step = conditional(s.wanted > 5, 2, 0)

    def update(n, t):
        s.count(n, t)
        s.field.interpolate(step) if way == "in a kernel" else s.field.assign(2 * (float(s.wanted) > 5))

    assert fdrom.minimize(s.build(update, continuation={s.wanted: [3, 12]})).controls == approx([1])


@pytest.mark.parametrize("factor", [1, 2])
def test_the_last_state_does_not_become_the_initial_one(s, factor):
    s.load.assign(1)
    s.u.assign(3 / factor)
    problem = s.build(initial=factor * s.u, continuation={s.wanted: [6, 9]})
    assert [fdrom.minimize(problem).controls[0] for _ in range(2)] == approx([2, 2])
    assert s.end(problem) == approx(9)
    s.u.assign(0)
    assert [s.end(problem), s.end(problem)] == approx([6, 6])
    assert s.end(s.build(initial=factor * s.u)) == approx(6 * factor + 6)


def test_a_signal_that_the_user_sets_or_edits_is_used(s):
    s.load.assign(1)
    control = Control(s.k, knots=[1, 2, 3])
    problem = s.build(controls=control)
    control.signal = [3, 1, 0.5]
    assert [s.end(problem), s.end(problem)] == approx([4.5, 4.5])
    control.signal[-1] = 2
    with problem.restoring():
        control.signal[0] = 0
        assert s.end(problem) == approx(3)
    assert s.end(problem) == approx(6) and float(s.k) == 2
    s.k.assign(5)
    assert s.end(problem) == approx(15)


SLIPS = {
    "a row for each, but has the shape": lambda s: setattr(Control(s.k, knots=[0, 3]), "signal", [1, 2, 3]),
    "no knots": lambda s: setattr(Control(s.k), "signal", [1]),
    "changes a coefficient in a bound": lambda s: s.end(s.build(s.count, controls=Control(s.k, upper=9 + s.load))),
    "reads `time` or `step`": lambda s: s.build(
        t=(t := Constant(0.0)), constraints=Constraint(at_every_step(s.u * dx), upper=1 + t)
    ),
    "in a Functional's function": lambda s: s.end(
        s.build(s.count, objective=Functional(lambda mean: s.load * mean, s.u * dx))
    ),
    "constant of `continuation`": lambda s: s.end(s.build(s.count, continuation={s.load: [1, 2]})),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(s, message):
    with pytest.raises(InputError, match=message):
        SLIPS[message](s)
    assert float(s.load) == 0


def test_an_interrupt_ends_the_recording_and_takes_the_data_back(s):
    steps = []

    def update(n, t):
        s.count(n, t)
        steps.append(n)
        if n == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        fdrom.minimize(s.build(update, np.arange(1000)))
    assert steps == [1, 2] and float(s.load) == 0
