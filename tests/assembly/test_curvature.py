"""Differenced Hessians, along directions and along a cell's entries, against UFL's second derivatives."""

import gc
import weakref

import numpy as np
import pytest
from firedrake import *

import fdrom
from catalog import CASES
from fdrom.assembly import element_hessian, hessians, kernels
from fdrom.assembly.tuning import SweepCosts
from fdrom.pde.system import System

WIDTH = 30


def conduction_by_zones(cells):
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, k = Function(V).interpolate(x + y**2), TestFunction(V), Function(V).interpolate(1 + x * y)
    F = (k**2 * sqrt(1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - v) * dx(degree=2)
    return fdrom.Problem(F, u, objective=k * u**3 * dx(degree=2), controls=fdrom.Control(k))


def hessian_by_ufl(problem, adjoint, state, change):
    (control,) = problem.controls
    lagrangian = problem.objective - action(problem.residual, adjoint)
    for _ in range(2):
        lagrangian = derivative(lagrangian, problem.state, state) + derivative(lagrangian, control.coefficient, change)
    return assemble(lagrangian)


@pytest.mark.parametrize("cells", [2, 150])
@pytest.mark.parametrize("entry_cost", [0, np.inf])
def test_smooth_directions_have_their_hessian_however_fine_the_mesh(cells, entry_cost, monkeypatch):
    """A step of one size for each node would bend the gradient more on a finer mesh, and miss by the square of that."""
    monkeypatch.setattr(element_hessian, "SWEEPS", SweepCosts(by_entry=entry_cost))
    problem = conduction_by_zones(cells)
    (x, y), space = problem.mesh.coordinates.dat.data_ro.T, problem.state.function_space()
    random, waves = np.random.default_rng(cells), np.column_stack([np.ones_like(x), np.sin(3 * x), x * y, np.cos(y)])
    states, changes, adjoints = waves @ random.normal(size=(3, 4, 3))
    with System(problem) as system:
        inputs = system.values(system.guess, system.controls.start, adjoints[:, 0])
        found = system.patch.curvature(inputs, system.directions(states, changes), np.ones(1), 1e-6)[0]
    for mix in random.normal(size=(3, 3)):
        given = (Function(space, val=own.copy()) for own in (adjoints[:, 0], states @ mix, changes @ mix))
        assert mix @ found @ mix == pytest.approx(hessian_by_ufl(problem, *given), abs=1e-4 * np.abs(found).max())


@pytest.mark.parametrize(
    "name", ["discontinuous_with_facet_functionals", "shape_with_cell_sizes", "several_kinds_of_control"]
)
def test_both_ways_agree_on_a_weighted_sample(name, monkeypatch):
    random = np.random.default_rng(0)
    with System(CASES[name]()) as system:
        size, count = system.layout.owned, system.controls.size
        patch = system.patch.weighted(random.random(system.patch.owned_cells).round(1) * 2)
        inputs = patch.restrict_all(system.values(random.random(size), system.controls.start, random.random(size)))
        directions = patch.restrict_all(system.directions(random.random((size, 3)), random.random((count, 3))))
        found = []
        for entry_cost in (0, np.inf):
            monkeypatch.setattr(element_hessian, "SWEEPS", SweepCosts(by_entry=entry_cost))
            found.append(patch.curvature(inputs, directions, np.ones(patch.integral_count), 1e-6))
    assert found[0] == pytest.approx(found[1], abs=1e-3 * np.abs(found[1]).max()) and found[1].all()


@pytest.mark.parametrize("entry_cost", [0, np.inf])
@pytest.mark.parametrize("name", ["discontinuous_with_facet_functionals", "several_kinds_of_control"])
def test_a_batch_of_steps_sums_their_hessians(name, entry_cost, monkeypatch):
    """The last step does not count in the integrals, and its adjoint is zero."""
    monkeypatch.setattr(element_hessian, "SWEEPS", SweepCosts(by_entry=entry_cost))
    random = np.random.default_rng(0)
    with System(CASES[name]()) as system:
        size, count = system.layout.owned, system.controls.size
        patch = system.patch.weighted(random.random(system.patch.owned_cells).round(1) * 2)
        steps = [system.values(random.random(size), system.controls.start, random.random(size)) for _ in range(3)]
        moves = [system.directions(random.random((size, 3)), random.random((count, 3))) for _ in range(3)]
        steps, moves = ([patch.restrict_all(own) for own in given] for given in (steps, moves))
        steps[2][patch.adjoints[0]][:] = 0.0
        factors = random.random((3, patch.integral_count)) * [[1], [1], [0]]
        expected = sum(patch.curvature(*given, 1e-6) for given in zip(steps[:2], moves, factors, strict=False))
        batch = ({key: np.array([own[key] for own in given]) for key in given[0]} for given in (steps, moves))
        assert patch.curvature(*batch, factors, 1e-6) == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())


def test_the_three_forms_of_the_hessian_agree():
    random = np.random.default_rng(0)
    with System(CASES["several_kinds_of_control"]()) as system:
        size, patch, factors = system.layout.owned, system.patch, np.ones(system.patch.integral_count)
        inputs = system.values(random.random(size), system.controls.start, random.random(size))
        along = system.directions(random.random((size, 2)), random.random((system.controls.size, 2)))
        products = patch.hessian_products(inputs, along, factors, 1e-7)
        blocks = {(a, b): hessians.sparse_block(patch, inputs, factors, a, b, 1e-5) for a in along for b in along}
        expected = sum(along[a].T @ block @ along[b] for (a, b), block in blocks.items())
        assert sum(along[a].T @ products[a] for a in along) == pytest.approx(expected, rel=1e-4)
        assert patch.curvature(inputs, along, factors, 1e-7)[0] == pytest.approx(expected, rel=1e-4)


def test_the_kernels_run_no_more_often_for_many_directions_than_a_cell_has_entries(monkeypatch):
    runs, run = [], kernels.Kernel.__call__
    monkeypatch.setattr(kernels.Kernel, "__call__", lambda *given: runs.append(1) or run(*given))
    with System(conduction_by_zones(2)) as system:
        inputs, counts = system.values(system.guess, system.controls.start, system.guess), []
        for width in (WIDTH, 3 * WIDTH):
            runs.clear()
            system.patch.curvature(
                inputs, system.directions(*np.random.default_rng(0).random((2, 9, width))), np.ones(1), 1e-6
            )
            counts.append(len(runs))
    assert counts[0] == counts[1] < WIDTH


def test_the_directions_are_freed_without_a_garbage_collection():
    with System(conduction_by_zones(2)) as system:
        inputs = system.values(system.guess, system.controls.start, system.guess)
        directions = system.directions(np.ones((9, 2)), np.ones((9, 2)))
        kept = [weakref.ref(columns) for columns in directions.values()]
        gc.disable()
        try:
            system.patch.curvature(inputs, directions, np.ones(1), 1e-6)
            del directions
            assert [reference() is None for reference in kept] == [True, True]
        finally:
            gc.enable()
