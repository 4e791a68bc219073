"""Optimized tapes, zero right sides and changing data. The script itself, run again, gives the optimum."""

import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation
from pytest import approx
from ufl import Form, ZeroBaseForm

import fdrom

MESH = UnitIntervalMesh(4)
V, R, (X,) = FunctionSpace(MESH, "CG", 1), FunctionSpace(MESH, "R", 0), SpatialCoordinate(MESH)
v, trial = TestFunction(V), TrialFunction(V)
left = (trial * v + trial.dx(0) * v.dx(0)) * dx


def taped(script, is_optimized=False):
    power = Function(R, val=0.2)
    with pyadjoint.set_working_tape() as tape:
        continue_annotation()
        try:
            control = pyadjoint.Control(power)
            functional = pyadjoint.ReducedFunctional(script(power), control, tape=tape)
        finally:
            pause_annotation()
    if is_optimized:
        functional.optimize_tape()
    return functional


def assert_scripts_optimum(script, is_optimized=False):
    """Each script is quadratic in its control."""
    a, b, c = (script(Function(R, val=value)) for value in (0.0, 1.0, 2.0))
    problem = fdrom.from_pyadjoint(taped(script, is_optimized), replay=False)
    assert fdrom.minimize(problem).controls == approx([1 - (c - a) / (2 * (a - 2 * b + c))], rel=1e-5)
    return problem


def heated(power, steps, condition):
    """`condition(t)` readies the step at the time t."""
    u, old = Function(V), Function(V)
    for n in range(steps):
        solve(left == (old + power * X) * v * dx, u, condition(0.1 * n))
        old.assign(u)
    return assemble((u - 1) ** 2 * dx)


def assigned(edge, data=lambda edge: edge):
    condition = DirichletBC(V, data(edge), 1)

    def at(t):
        edge.assign(t)
        return condition

    return at


def assigned_after_its_first_use(power, steps):
    edge = Constant(0.3)
    condition = DirichletBC(V, edge, 1)

    def at(t):
        if t:
            edge.assign(t)
        return condition

    return heated(power, steps, at)


def also_in_the_form(power, steps):
    edge = Constant(0.0)
    return heated(power + edge, steps, assigned(edge))


CHANGING = {
    "a constant": lambda power, steps: heated(power, steps, assigned(Constant(0.0))),
    "a constant that starts unassigned": assigned_after_its_first_use,
    "a constant that the form reads too": also_in_the_form,
    "a new constant": lambda power, steps: heated(power, steps, lambda t: DirichletBC(V, Constant(t), 1)),
    "a constant in an expression": lambda power, steps: heated(power, steps, assigned(Constant(0.0), sin)),
    "a function in an expression": lambda power, steps: heated(power, steps, assigned(Function(R), sin)),
}


@pytest.mark.parametrize("steps", [2, 13])
@pytest.mark.parametrize("name", CHANGING)
def test_boundary_data_may_change_in_each_step(name, steps):
    problem = assert_scripts_optimum(lambda power: CHANGING[name](power, steps))
    assert (problem.time is not None) == (steps > 2)


@pytest.mark.parametrize("steps", [1, 13])
@pytest.mark.parametrize("data", ["a number", "a constant"])
def test_a_tape_may_be_optimized(data, steps):
    def script(power):
        return heated(power, steps, (lambda t: DirichletBC(V, 0.5, 1)) if data == "a number" else assigned(Constant(0)))

    assert_scripts_optimum(script, is_optimized=True)


def test_an_optimized_tape_that_has_lost_a_path_from_the_control_is_refused():
    def script(power):
        half = Function(R, name="half").assign(power / 2)
        return heated(power, 1, lambda t: DirichletBC(V, sin(half), 1))

    with pytest.raises(fdrom.InputError, match="after optimize_tape.*'half'"):
        fdrom.from_pyadjoint(taped(script, is_optimized=True))


def test_an_optimized_tape_that_has_lost_a_constants_values_is_refused():
    with pytest.raises(fdrom.MismatchError, match="not optimized"):
        fdrom.from_pyadjoint(taped(lambda p: CHANGING["a constant in an expression"](p, 3), is_optimized=True))


ZEROS = {
    "number": 0,
    "empty form": Form([]),
    "zero form": ZeroBaseForm((v,)),
    "constant": Constant(0) * v * dx,
    "cofunction": Cofunction(V.dual()),
}


@pytest.mark.parametrize("name", ZEROS)
def test_a_right_side_may_be_zero(name):
    def script(edge):
        solve(left == ZEROS[name], u := Function(V), DirichletBC(V, Function(V).assign(edge), 1))
        return assemble((u - 1) ** 2 * dx)

    assert_scripts_optimum(script)
