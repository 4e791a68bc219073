"""Scripts with a time loop on pyadjoint's tape. The tape's own replay and gradient judge the optimum."""

from functools import partial
from itertools import pairwise

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation
from pytest import approx

import fdrom

TIGHT = {"snes_rtol": 1e-12, "snes_atol": 1e-13}
MESH = UnitSquareMesh(4, 4)
V, R, (X, Y) = FunctionSpace(MESH, "CG", 1), FunctionSpace(MESH, "R", 0), SpatialCoordinate(MESH)
DX, v = dx(MESH, degree=4), TestFunction(V)


def taped(script, **settings):
    with pyadjoint.set_working_tape() as tape:
        continue_annotation()
        try:
            objective, controls = script(**settings)
        finally:
            pause_annotation()
    return pyadjoint.ReducedFunctional(objective, controls, tape=tape)


def marked(function):
    return function, pyadjoint.Control(function)


def heat(u, old, source):
    return (((u - old) / 0.2 - source) * v + 0.1 * (1 + u**2) * inner(grad(u), grad(v))) * DX


def trapezoids_with_time_and_data(steps=5, clock=None, finish=lambda total: total):
    (k, control), t = marked(Function(R, val=0.5)), Function(R) if clock is None else clock
    u, old, wanted, edge = Function(V), Function(V).interpolate(0.1 * X), Function(V), Function(V)
    misfit = (u - wanted) ** 2 * DX
    total = 0.1 * assemble((old - 1) ** 2 * DX)
    for n in range(1, steps + 1):
        t.assign(0.2 * n)
        wanted.interpolate(t * X)
        edge.interpolate(t * Y)
        solve(heat(u, old, k * (1 + t)) == 0, u, DirichletBC(V, edge, 1), solver_parameters=TIGHT)
        total += (0.1 if n == steps else 0.2) * assemble(misfit)
        old.assign(u)
    return finish(total + assemble(0.01 * k**2 * DX + u**2 * ds(2))), control


def a_control_for_each_step(steps=4, penalty=None):
    pairs = [marked(Function(R, val=0.1 * n)) for n in range(steps)]
    u, source, total = Function(V), Function(R), 0.0
    left = (TrialFunction(V) * v / 0.2 + 0.1 * inner(grad(TrialFunction(V)), grad(v))) * DX
    for n, (own, _) in enumerate(pairs):
        source.assign(own)
        solve(left == (u / 0.2 + source * X) * v * DX, u)
        total += assemble(((u - Constant(np.sin(n))) ** 2 + 0.01 * own**2) * DX)
    if penalty:
        total += assemble(penalty([own for own, _ in pairs]))
    return total, [control for _, control in pairs]


def changes_in_one_assembly(steps=6):
    def penalty(q):
        bends = sum((q[n] - 2 * q[n - 1] + q[n - 2]) ** 2 for n in range(2, steps))
        return Constant(0.1) / 2 * sum((b - a) ** 2 * DX for a, b in pairwise(q)) + 0.02 * bends / 3 * ds(MESH)

    return a_control_for_each_step(steps, penalty)


def bdf2_and_a_second_equation_from_a_controlled_start(steps=4):
    start, control = marked(Function(V).assign(0.2))
    u, old, older, mixed, w = (Function(V) for _ in range(5))
    points = VertexOnlyMesh(MESH, [(0.2, 0.3), (0.7, 0.6)])
    old.interpolate(start * (1 + X))
    older.assign(old)
    total = assemble(0.01 * start**2 * DX)
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(heat(u, mixed, -w), u), solver_parameters=TIGHT)
    for _ in range(steps):
        mixed.assign(4 / 3 * old - older / 3)
        solver.solve()
        solve(heat(w, Function(V), u) == 0, w, solver_parameters=TIGHT)
        total += assemble((Function(FunctionSpace(points, "DG", 0)).interpolate(u + w) - 1) ** 2 * dx)
        older.assign(old)
        old.assign(u)
    return total, control


def slope(functional, values):
    objective = float(functional(values))
    return objective, np.concatenate(
        [d.dat.data_ro.ravel() for d in pyadjoint.enlisting.Enlist(functional.derivative())]
    )


@pytest.mark.parametrize(
    ("script", "steps", "equations"),
    [
        (trapezoids_with_time_and_data, 5, 1),
        (a_control_for_each_step, 4, 1),
        (changes_in_one_assembly, 6, 1),
        (partial(trapezoids_with_time_and_data, finish=lambda total: total**2), 5, 1),
        (partial(a_control_for_each_step, steps=6, penalty=lambda q: (q[0] - q[-1]) ** 2 * DX), 6, 1),
        (bdf2_and_a_second_equation_from_a_controlled_start, 4, 2),
    ],
)
def test_a_loop_becomes_time_steps_and_reaches_the_tapes_optimum(script, steps, equations):
    functional = taped(script)
    start = [control.tape_value().copy(deepcopy=True) for control in functional.controls]
    problem = fdrom.from_pyadjoint(functional, replay=False)
    assert (problem.time.count, len(problem.equations)) == (steps, equations)
    result = fdrom.minimize(problem, optimality_tolerance=1e-8)
    end = [control.control.copy(deepcopy=True) for control in functional.controls]
    (first, steep), (last, flat) = slope(functional, start), slope(functional, end)
    assert result.converged and [result.initial_objective, result.objective] == approx([first, last], rel=1e-8)
    assert np.abs(flat).max() < 1e-6 * np.abs(steep).max()


def test_a_constraint_may_hold_at_every_step_of_a_tapes_loop():
    functional = taped(trapezoids_with_time_and_data)
    free = fdrom.from_pyadjoint(functional)
    with free.restoring():
        fdrom.minimize(free)
        limit = 0.9 * assemble(free.states[0] * DX)
    constraint = fdrom.Constraint(fdrom.at_every_step(free.states[0] * DX), upper=limit)
    result = fdrom.minimize(fdrom.from_pyadjoint(functional, constraints=constraint))
    assert result.converged and max(result.series["constraints"][0]["values"]) == approx(limit, rel=1e-7)


def test_a_constraint_over_the_loop_does_not_silently_read_the_last_steps_data():
    t = Function(R, name="clock")
    functional = taped(trapezoids_with_time_and_data, clock=t)
    with pytest.raises(fdrom.InputError, match="'clock', which changes from step to step"):
        fdrom.from_pyadjoint(functional, constraints=fdrom.Constraint(fdrom.at_every_step(t * DX), upper=1))


def test_a_constant_that_the_tape_does_not_record_is_found_out():
    clock = Constant(0.0)
    clock.assign = partial(clock.assign, annotate=False)
    with pytest.raises(fdrom.MismatchError, match="in step 1.*a later change of a Constant"):
        fdrom.from_pyadjoint(taped(trapezoids_with_time_and_data, clock=clock))


def test_the_time_may_be_a_constant():
    t = Constant(0.0, name="clock")
    functional = taped(trapezoids_with_time_and_data, clock=t)
    with pytest.raises(fdrom.InputError, match="'clock', which changes from step to step"):
        fdrom.from_pyadjoint(functional, constraints=fdrom.Constraint(fdrom.at_every_step(t * DX), upper=1))
    ours, theirs = fdrom.from_pyadjoint(functional).reduced_functional(), taped(trapezoids_with_time_and_data)
    assert ours(Function(R, val=0.9)) == approx(theirs(Function(R, val=0.9)), rel=1e-8)
