"""Slips in stating a problem with time steps."""

from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *

import fdrom
from fdrom import Constraint, Control, Functional, InputError, Problem, TimeSteps, at_every_step, over_time

MESH = UnitIntervalMesh(3)
V, (X,) = FunctionSpace(MESH, "CG", 1), SpatialCoordinate(MESH)
u, old, f, v, q = Function(V, name="u"), Function(V), Function(V), TestFunction(V), Constant(1.0)
F, EDGE = (u - old - q - f) * v * dx, DirichletBC(V, 0.5, 1)


def solved(steps=None, **changes):
    given = {"times": [0, 1, 2], "previous": {u: old}} | (steps or {})
    usual = {"residual": F, "state": u, "time": TimeSteps(**given), "objective": u * dx, "controls": Control(q)}
    return fdrom.solve(Problem(**usual | changes))


def sensors():
    points = VertexOnlyMesh(MESH, [[0.25], [0.5]])
    readings = Function(FunctionSpace(points, "DG", 0), name="readings")
    misfit = over_time((interpolate(u, readings.function_space()) - readings) ** 2 * dx(points))
    return solved({"update": lambda n, t: readings.assign(np.nan if n == 2 else 1)}, objective=misfit)


SLIPS = {
    "later than the one before": lambda: solved({"times": [0, 1, 1]}),
    "at least two times": lambda: solved({"times": 5}),
    "a dictionary whose keys are states": lambda: solved({"previous": old}),
    "which is no state": lambda: solved({"previous": {old: u}}),
    "and no control with knots": lambda: solved({"previous": {u: old, q: Constant(0.0)}}),
    "`previous` has no state": lambda: solved({"previous": {}}),
    "Constants of its own shape": lambda: solved({"previous": {u: old, q: Constant([0.0, 0.0])}}),
    "its previous values follow its knots": lambda: solved(
        {"previous": {u: old, f: (g := Function(V))}, "initial": {f: 1}},
        objective=g * dx,
        controls=Control(f, knots=[0, 2]),
    ),
    "in its own space": lambda: solved({"previous": {u: Function(FunctionSpace(MESH, "CG", 2))}}),
    "must be its own": lambda: solved({"previous": {u: u}}),
    "appears in no form": lambda: solved({"previous": {u: Function(V)}}),
    "pass initial=": lambda: solved(controls=Control(old)),
    "and no state or control": lambda: solved({"time": q}),
    "a scalar Constant": lambda: solved({"step": 0.1}),
    "of shape": lambda: solved({"initial": {u: as_vector([X, X])}}),
    "which the run changes": lambda: solved({"initial": {u: q * old}}),
    "initial value of 'u' is not finite": lambda: solved({"initial": {u: sqrt(X - 2)}}),
    "must be an fdrom.TimeSteps": lambda: solved(time=SimpleNamespace()),
    "over_time needs time steps": lambda: solved(time=None, objective=over_time(u * dx)),
    "at_every_step needs time steps": lambda: solved(time=None, constraints=Constraint(at_every_step(u * dx), upper=1)),
    "has knots, and so needs time steps": lambda: solved(time=None, controls=Control(q, knots=[0, 2])),
    "must cover the steps": lambda: solved(controls=Control(q, knots=[0, 1.5])),
    "it needs 1 or 2": lambda: Control(q, knots=[0, 2], lower=[0, 0, 0]),
    "a shape cannot have knots": lambda: solved(controls=Control(MESH.coordinates, knots=[0, 2])),
    "use over_time": lambda: solved(objective=at_every_step(u * dx)),
    "a constraint's whole form": lambda: solved(constraints=Constraint(at_every_step(u * dx) + u * ds, upper=1)),
    "cannot go into a Functional": lambda: solved(
        constraints=Constraint(Functional(sqrt, at_every_step(u * dx)), upper=1)
    ),
    "already": lambda: over_time(over_time(u * dx)),
    "leave out `\\* dx`": lambda: over_time(u**2),
    "must not read a state": lambda: solved({"update": lambda n, t: f.assign(u)}),
    "not read a state, a control": lambda: solved({"update": lambda n, t: f.assign(2 * q)}),
    "fdrom sets those itself": lambda: solved({"update": lambda n, t: old.assign(1)}),
    "gives a DirichletBC a new value": lambda: solved({"update": lambda n, t: EDGE.set_value(t)}, bcs=EDGE),
    r"step 2 \(t = 2\), the point data 'readings' have missing values": sensors,
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named_and_nothing_is_lost(message):
    for function, value in ((u, 3), (old, 4), (f, 5), (q, 6)):
        function.assign(value)
    with pytest.raises(InputError, match=message):
        SLIPS[message]()
    assert [set(function.dat.data_ro) for function in (u, old, f, q)] == [{3}, {4}, {5}, {6}]


def test_a_part_of_a_previous_value_must_be_read_through_split():
    W = V * V
    w, w_old = Function(W), Function(W)
    residual = (inner(w, TestFunction(W)) - (q + w_old.sub(0)) * TestFunctions(W)[0]) * dx
    with pytest.raises(InputError, match="use split"):
        Problem(residual, w, time=TimeSteps([0, 1], previous={w: w_old}), objective=w[0] * dx, controls=Control(q))


def test_a_plain_assemble_of_a_sum_over_time_is_no_number():
    assert np.isnan(assemble(over_time(Constant(1) * dx(MESH))))
