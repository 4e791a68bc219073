"""Bounds are read when a run or a stage begins; labels and names are checked when they are given."""

from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from fdrom import Constraint, Control, Functional, InputError, Problem


@pytest.fixture
def s():
    """u = k, which wants to be 5. The cells of the left half have the label 1, and the middle node the marker 3."""
    plain = UnitIntervalMesh(4)
    (x,) = SpatialCoordinate(plain)
    left = Function(FunctionSpace(plain, "DG", 0)).interpolate(conditional(x < 0.5, 1, 0))
    middle = Function(FunctionSpace(plain, "CG", 1)).interpolate(conditional(abs(x - 0.5) < 0.1, 1, 0))
    mesh = RelabeledMesh(plain, [left, middle], [1, 3])
    V = FunctionSpace(mesh, "CG", 1)
    u, v, k, limit = Function(V), TestFunction(V), Constant(0.0), Constant(3.0)

    def build(more=0, source=k, **changes):
        usual = {"objective": (u - 5) ** 2 * dx, "controls": Control(source)}
        return Problem((u - source) * v * dx + more, u, **usual | changes)

    return SimpleNamespace(**locals())


BOUNDED = {
    "control": lambda s: s.build(controls=Control(s.k, upper=s.limit), **s.stages),
    "control, in a list": lambda s: s.build(controls=Control(s.k, upper=[2 * s.limit - s.limit]), **s.stages),
    "field": lambda s: s.build(source=(f := Function(s.V)), controls=Control(f, upper=s.limit), **s.stages),
    "field, in space": lambda s: s.build(
        source=(f := Function(s.V)), controls=Control(f, upper=s.limit * Function(s.V).assign(1)), **s.stages
    ),
    "constraint": lambda s: s.build(constraints=Constraint(s.u * dx, upper=s.limit), **s.stages),
    "equality": lambda s: s.build(constraints=Constraint(2 * s.u * dx, equals=2 * s.limit), **s.stages),
}


@pytest.mark.parametrize("kind", BOUNDED)
def test_a_bound_is_read_at_each_run(s, kind):
    s.stages = {}
    problem = BOUNDED[kind](s)
    for value in (3, 1, 4):
        s.limit.assign(value)
        assert fdrom.minimize(problem).converged and s.u.dat.data_ro == approx(value, rel=1e-5)


@pytest.mark.parametrize("values", [[3, 2, 1], [0, 1, 4]])
@pytest.mark.parametrize("kind", BOUNDED)
def test_a_bound_is_read_at_each_stage(s, kind, values):
    s.stages, ends = {"continuation": {s.limit: values}}, {}
    result = fdrom.minimize(BOUNDED[kind](s), callback=lambda row: ends.update({row.stage: s.u.dat.data_ro.mean()}))
    assert result.converged and s.u.dat.data_ro == approx(values[-1], rel=1e-5)
    assert list(ends.values()) == approx(values, abs=0.05)


def test_a_function_of_another_space_is_read_at_each_run(s):
    field, ceiling = Function(s.V), Function(FunctionSpace(s.mesh, "CG", 2)).assign(1)
    problem = s.build(source=field, controls=Control(field, upper=ceiling))
    ceiling.assign(2)
    assert fdrom.minimize(problem).controls == approx(2, rel=1e-6)


def test_a_bound_can_be_replaced(s):
    problem = s.build(constraints=Constraint(s.u * dx, upper=1))
    problem.constraints[0].upper = s.limit
    assert fdrom.minimize(problem).constraint_bounds == [[None, 3]] and float(s.k) == approx(3)
    problem.controls[0].upper = 2
    assert fdrom.minimize(problem).controls == approx([2])


@pytest.mark.parametrize("of", ["control", "constraint"])
def test_bounds_that_have_come_to_cross_are_refused(s, of):
    bounds = {"lower": 2, "upper": s.limit, "name": "mine"}
    own = {"controls": Control(s.k, **bounds)} if of == "control" else {"constraints": Constraint(s.u * dx, **bounds)}
    problem = s.build(**own)
    s.limit.assign(1)
    with pytest.raises(InputError, match=f"no value lies between .* {of} 'mine'"):
        fdrom.minimize(problem)


def test_a_constraints_bound_cannot_be_a_control(s):
    with pytest.raises(InputError, match="depends on the state or a control"):
        s.build(constraints=Constraint(s.u * dx, upper=2 * s.k))


MISSING = {
    "objective": lambda s: s.build(objective=s.u * dx(7)),
    "one of several": lambda s: s.build(objective=s.u * dx((1, 7))),
    "a facet's marker": lambda s: s.build(objective=s.u * dx(2)),
    "residual": lambda s: s.build(s.v * dx(7)),
    "constraint": lambda s: s.build(constraints=Constraint(s.u * dx(7), upper=1)),
    "functional": lambda s: s.build(objective=Functional(lambda a, b: a * b, s.u * dx, s.u * dx(7))),
    "preconditioner": lambda s: s.build(Jp=TrialFunction(s.V) * s.v * dx(7)),
    "inner facets": lambda s: s.build(objective=avg(s.u) * dS(7)),
}


@pytest.mark.parametrize("place", MISSING)
def test_a_label_that_the_mesh_lacks_is_refused(s, place):
    with pytest.raises(InputError, match=r"which the mesh lacks: its (cells .* \[1\]|facets .* \[1, 2, 3\])"):
        MISSING[place](s)


@pytest.mark.parametrize("is_extruded", [False, True])
def test_a_mesh_without_labels_has_no_subdomain(is_extruded):
    mesh = ExtrudedMesh(UnitIntervalMesh(2), 2) if is_extruded else UnitIntervalMesh(2)
    u, k = Function(FunctionSpace(mesh, "CG", 1)), Constant(1.0)
    with pytest.raises(InputError, match="cells have no labels"):
        Problem((u - k) * TestFunction(u.function_space()) * dx, u, objective=u * dx(1), controls=Control(k))


def test_a_marker_under_the_wrong_measure_is_warned_of(s):
    assert "marked 3" in s.build(objective=s.u * ds(3)).warnings[0]
    assert "marked 1" in s.build(objective=avg(s.u) * dS(1) + s.u * dx(1)).warnings[0]
    assert not s.build(objective=s.u * ds((1, 3)) + avg(s.u) * dS((1, 3))).warnings


def test_a_name_becomes_text(s, tmp_path):
    limits = [Constraint(s.u * dx, upper=0.1, name=name) for name in (0, np.int64(1))]
    result = fdrom.minimize(s.build(controls=Control(s.k, lower=1, name=2), constraints=limits))
    result.save(tmp_path)
    assert result.status == "infeasible: 0, 1" and fdrom.load(tmp_path)["2"] == approx(1)
