"""A field's norm, and fields that act on a boundary alone."""

import numpy as np
import pytest
from firedrake import *
from pyadjoint import taylor_test
from pytest import approx

import fdrom
from fdrom.pde.system import System
from field_cases import on_the_edge, smooth_source


@pytest.mark.parametrize("is_flux", [False, True])
def test_a_boundary_control_has_unknowns_on_its_boundary_alone(is_flux):
    problem, whole = on_the_edge(is_flux=is_flux), on_the_edge(is_flux=is_flux, whole=True)
    with System(problem) as system, System(whole) as other:
        assert (system.controls.size, other.controls.size) == (17 + 1, 17**2 + 1)
    expected, g = fdrom.minimize(whole, optimality_tolerance=1e-8), problem.controls[0].coefficient
    edge = DirichletBC(g.function_space(), 0, 1).nodes
    for method in (None, "pqn", "slsqp"):
        with problem.restoring():
            result = fdrom.minimize(problem, method, optimality_tolerance=1e-7)
            assert np.array_equal(result.controls[:-1], g.dat.data_ro)
        assert result.converged and result.controls[edge] == approx(expected.controls[edge], abs=1e-3)
        assert (np.delete(result.controls[:-1], edge) == 7).all()


def test_entries_that_no_form_reads_are_moved_inside_their_bounds_too():
    problem = on_the_edge()
    problem.controls[0].coefficient.assign(-1)
    assert fdrom.minimize(problem).controls[:-1].min() == problem.controls[0].coefficient.dat.data_ro.min() == 0.05


def test_a_boundary_control_passes_the_checks_and_is_a_whole_function_to_pyadjoint():
    problem = on_the_edge()
    assert fdrom.check(problem).passed
    functional = problem.reduced_functional()
    point = [control.control for control in functional.controls]
    direction = [Function(point[0].function_space()).assign(1), type(point[1])(1.0)]
    assert taylor_test(functional, point, direction) > 1.9


def test_a_gradient_on_the_boundary_or_a_mark_inside_the_mesh_brings_in_more_unknowns():
    square = UnitSquareMesh(4, 4)
    middle = Function(FunctionSpace(square, "HDiv Trace", 0))
    mesh = RelabeledMesh(
        square, [middle.interpolate(conditional(abs(SpatialCoordinate(square)[0] - 0.5) < 0.01, 1, 0))], [1]
    )
    for own, roughness, count in ((square, 1, 9), (mesh, 0, 25)):
        V = FunctionSpace(own, "CG", 1)
        u, g = Function(V), Function(V)
        F, objective = (
            inner(grad(u), grad(TestFunction(V))) * dx,
            u * dx + roughness * inner(grad(g), grad(g)) * ds(1, domain=own),
        )
        with System(
            fdrom.Problem(F, u, bcs=DirichletBC(V, g, 1), objective=objective, controls=fdrom.Control(g))
        ) as system:
            assert system.controls.size == count


@pytest.mark.parametrize("bounds", [{}, {"lower": 0, "upper": 0.4}])
def test_the_norm_changes_the_way_and_not_the_optimum(bounds):
    expected = fdrom.minimize(smooth_source(**bounds))
    for method in (None, "sqp", "pqn"):
        result = fdrom.minimize(smooth_source(norm="H1", **bounds), method)
        assert result.converged and result.controls == approx(expected.controls, abs=1e-3)


def test_in_the_h1_norm_the_count_does_not_grow_with_the_mesh():
    def solves(cells, **norm):
        return fdrom.minimize(smooth_source(cells, **norm), "pqn", optimality_tolerance=1e-4).counts.full_solves

    assert solves(64, norm="H1", length=0.3) <= solves(16, norm="H1", length=0.3) + 2 < solves(64) / 3


def test_bad_norms_are_named():
    mesh = UnitSquareMesh(2, 2)
    smooth, broken = (Function(FunctionSpace(mesh, family, 1)) for family in ("CG", "DG"))
    for coefficient, settings, words in [
        (smooth, {"norm": "H2"}, "must be"),
        (broken, {"norm": "H1"}, "helmholtz_filter"),
        (Constant(1.0), {"norm": "H1"}, "whole field"),
        (smooth, {"norm": "H1", "knots": [0, 1]}, "knots"),
        (smooth, {"length": 1}, "goes with"),
        (smooth, {"norm": "H1", "length": -1}, "positive"),
    ]:
        with pytest.raises(fdrom.InputError, match=words):
            fdrom.Control(coefficient, **settings)
