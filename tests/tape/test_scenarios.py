"""Tapes of many like solves, which are read as scenarios. pyadjoint's own values and gradients are the reference."""

from types import SimpleNamespace

import firedrake.adjoint  # noqa: F401, as it tells pyadjoint of Firedrake's types
import numpy as np
import pyadjoint
import pytest
from firedrake import *
from pytest import approx

import fdrom

COUNT = 26


def variance(misses):
    mean = sum(misses) / len(misses)
    return mean + 50 * sum((miss - mean) ** 2 for miss in misses) / len(misses)


RISKS = {
    "unequal weights": lambda misses: sum((1 + n) * miss for n, miss in enumerate(misses)) / 100,
    "a variance": variance,
    "a norm": lambda misses: sum(miss**4 for miss in misses) ** 0.25,
}


def taped(risk, count=COUNT, is_filtered=False, has_own_states=True, is_chained=False):
    """A rod with a random conductivity, end temperature and target; and a plain number that changes with the case."""
    mesh = UnitIntervalMesh(100)
    V, R, (x,) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    v, u, k, end, source = TestFunction(V), Function(V), Function(V), Function(V), Function(V)
    powers = [Function(R, val=1.0), Function(R, val=2.0)]
    draws = np.random.default_rng(0).normal(size=(count, 3))
    fields = [Function(V, val=np.exp(0.3 * a * np.cos(3 * mesh.coordinates.dat.data_ro))) for a in draws[:, 0]]
    states, misses = [], []
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            controls = [pyadjoint.Control(power) for power in powers]
            heating = powers[0] * x + powers[1] * (1 - x)
            if is_filtered:
                solve((0.01 * source.dx(0) * v.dx(0) + (source - heating) * v) * dx == 0, source)
                heating = source
            for field, (_, b, c) in zip(fields, draws, strict=True):
                before = u.copy(deepcopy=True) if is_chained and len(states) == 5 else 0
                u = Function(V) if has_own_states else u
                k.assign(field)
                end.assign(0.05 * float(b))
                F = (k * (1 + u**2) * u.dx(0) * v.dx(0) + ((1.5 if c > 0 else 1.25) * u - heating - before) * v) * dx
                solve(F == 0, u, DirichletBC(V, end, 1), solver_parameters={"snes_rtol": 1e-12})
                states.append(u)
                misses.append(assemble((u - 0.3 * field * x) ** 2 * dx))
            cost = risk(misses) + 1e-4 * assemble(heating**2 * dx)
            functional = pyadjoint.ReducedFunctional(cost, controls)
        finally:
            pyadjoint.pause_annotation()
    return SimpleNamespace(**locals())


def gradient(case):
    return np.array([float(own.dat.data_ro[0]) for own in case.functional.derivative()])


@pytest.mark.parametrize("risk", RISKS)
def test_any_function_of_the_cases_integrals_reaches_pyadjoints_optimum(risk):
    case = taped(RISKS[risk], has_own_states=risk != "a norm")
    first = np.linalg.norm(gradient(case))
    problem = fdrom.from_pyadjoint(case.functional, replay=False)
    assert len(problem.scenarios) == COUNT and len(problem.equations) == 1 and len(problem.integrals) == 2
    result = fdrom.minimize(problem)
    assert result.converged and len(result.scenarios["quantities"]) == 2
    ours = [state.copy(deepcopy=True) for state in case.states]
    assert case.functional([power.copy(deepcopy=True) for power in case.powers]) == approx(result.objective, rel=1e-8)
    assert np.linalg.norm(gradient(case)) < 1e-5 * first
    for own, state in zip(ours, case.states, strict=True):
        assert own.dat.data_ro == approx(state.block_variable.saved_output.dat.data_ro, abs=1e-8)


def test_the_taped_states_spoil_no_common_basis():
    case = taped(sum, count=60)
    result = fdrom.minimize(fdrom.from_pyadjoint(case.functional, replay=False))
    assert result.converged and result.counts.full_solves < 1.5 * 60


def annotated(script):
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            return script()
        finally:
            pyadjoint.pause_annotation()


def test_mixed_states_with_controlled_boundary_data_and_readings_at_points():
    mesh = UnitIntervalMesh(10)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    P = FunctionSpace(VertexOnlyMesh(mesh, [[0.55], [0.25]]), "DG", 0)
    w, wall, level, rates, parts = Function(V * V), Function(V), Function(R, val=1.0), np.linspace(1, 2, COUNT), []
    (a, b), (p, q) = split(w), TestFunctions(V * V)

    def script():
        control, cost = pyadjoint.Control(level), 0
        wall.interpolate(level**2)
        for rate in rates:
            F = (a.dx(0) * p.dx(0) + (a - b) * p + (b - Function(R, val=rate)) * q) * dx
            solve(F == 0, w, DirichletBC((V * V).sub(0), wall, 1))
            parts.append(w.subfunctions[0].copy(deepcopy=True))
            cost += assemble((assemble(interpolate(parts[-1], P)) - Function(P, val=[rate, 2.0])) ** 2 * dx)
        return pyadjoint.ReducedFunctional(cost, control)

    problem = fdrom.from_pyadjoint(annotated(script), replay=False)
    assert len(problem.scenarios) == COUNT and not problem.warnings and fdrom.minimize(problem).converged
    top, x = float(level) ** 2, mesh.coordinates.dat.data_ro
    assert abs(top - 1) > 0.5
    for rate, part in zip(rates, parts, strict=True):
        assert part.dat.data_ro == approx(rate + (top - rate) * np.cosh(1 - x) / np.cosh(1), abs=1e-3)


@pytest.mark.filterwarnings("ignore:Could not find overloaded")
def test_a_mean_by_numpy_leaves_the_tape_and_is_noticed():
    problem = fdrom.from_pyadjoint(taped(lambda misses: float(np.mean(misses)), count=3).functional)
    assert "reads none of its solves" in problem.warnings[0]


def test_a_constant_that_pyadjoint_cannot_assign_again_is_named():
    V, load = FunctionSpace(UnitIntervalMesh(2), "DG", 0), Constant(0.0)
    u, source = Function(V), Function(V)

    def script():
        cost = 0
        for value in (1.0, 2.0):
            load.assign(Constant(value))
            solve((u - load - source) * TestFunction(V) * dx == 0, u)
            cost += assemble(u**2 * dx)
        return pyadjoint.ReducedFunctional(cost, pyadjoint.Control(source))

    with pytest.raises(fdrom.InputError, match="Assign a Constant a float"):
        fdrom.from_pyadjoint(annotated(script))


def test_a_solve_before_all_cases_is_shared_and_a_constraint_may_read_it():
    case = taped(sum, is_filtered=True)
    limit = fdrom.Constraint(case.source * dx, upper=0.3)
    problem = fdrom.from_pyadjoint(case.functional, constraints=limit, replay=False)
    assert len(problem.scenarios) == COUNT and len(problem.equations) == 2
    result = fdrom.minimize(problem)
    assert result.converged and assemble(case.source * dx) == approx(0.3)
    assert case.functional([power.copy(deepcopy=True) for power in case.powers]) == approx(result.objective, rel=1e-8)
    one, other = gradient(case)
    assert one == approx(other, rel=1e-4) and one < 0  # as both add the same to the constraint


@pytest.mark.parametrize("kind", ["few", "one reads another", "a constraint on one"])
def test_other_cases_stay_equations(kind):
    case = taped(sum, count=4 if kind == "few" else COUNT, is_chained=kind == "one reads another")
    limits = [fdrom.Constraint(case.states[3] * dx, upper=1)] * (kind == "a constraint on one")
    problem = fdrom.from_pyadjoint(case.functional, constraints=limits, replay=False)
    assert problem.scenarios is None and len(problem.equations) == case.count
