"""Element contributions, on all cells and on samples, against Firedrake's `assemble`."""

import numpy as np
import pytest
from firedrake import *

from catalog import CASES, conduction
from fdrom.assembly import per_cell
from fdrom.pde.system import System

NAMES = ["conduction", "discontinuous_with_facet_functionals"]


def at_random_state(system, random):
    u = random.random(system.layout.owned)
    system.install(u, system.controls.start)
    return system.values(u, system.controls.start)


def weighted(form, weight):
    """The form with each cell's terms times its weight, written in UFL."""
    if form.arguments():  # the test function of a discontinuous space can carry the weight
        (test,) = form.arguments()
        if test.ufl_element().sobolev_space == L2:
            return replace(form, {test: weight * test})
    return Form(
        [
            i.reconstruct(i.integrand() * (avg(weight) if "interior" in i.integral_type() else weight))
            for i in form.integrals()
        ]
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_weighted_sample_equals_the_weighted_form(name):
    problem = CASES[name]()
    with System(problem) as system:
        cells = system.forms.cells
        weight = Function(cells.space)
        for seed in range(5):
            random = np.random.default_rng(seed)
            inputs, tests = at_random_state(system, random), random.random((system.layout.owned, 2))
            weights = (
                random.random(cells.owned) * (random.random(cells.owned) < 0.25 * seed)
                if seed
                else np.ones(cells.owned)
            )
            cells.write(weight, weights)
            residual = system.stages[0].layout.read(assemble(weighted(problem.residual, weight))) @ tests
            objective = assemble(weighted(problem.objective, weight))

            assert weights @ per_cell.residual(system.patch, inputs, tests) == pytest.approx(residual, rel=1e-12)
            assert weights @ per_cell.integrals(system.patch, inputs)[:, 0] == pytest.approx(objective, rel=1e-12)
            patch = system.patch.weighted(weights)
            sampled = patch.restrict_all(inputs)
            assert patch.residual(sampled) @ patch.restrict(problem.state, tests) == pytest.approx(residual, rel=1e-12)
            assert patch.integrals(sampled)[0] == pytest.approx(objective, rel=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_the_jacobian_is_firedrakes(name):
    problem, random = CASES[name](), np.random.default_rng(0)
    with System(problem) as system:
        jacobian = system.stages[0].solver.jacobian
        jacobian.update(at_random_state(system, random))
        vector = random.random(system.layout.owned)
        matrix = assemble(derivative(problem.residual, problem.state), bcs=problem.bcs).petscmat
        expected = matrix.convert("dense").getDenseArray() @ vector
        assert np.linalg.norm(jacobian.matrix.apply(vector) - expected) < 1e-12 * np.linalg.norm(expected)


def test_a_sample_reads_no_more_on_a_finer_mesh_and_compiles_nothing():
    for cells in (8, 32):
        with System(conduction(cells)) as system:
            inputs = at_random_state(system, np.random.default_rng(0))
            system.patch.residual(inputs)
            compiled = system.counters.times["compilation"]
            for first in range(3):
                patch = system.patch.weighted(1.0 * np.isin(np.arange(2 * cells**2), first + 20 * np.arange(5)))
                assert 3 < len(patch.residual(patch.restrict_all(inputs))) <= 5 * 3
            assert system.counters.times["compilation"] == compiled
