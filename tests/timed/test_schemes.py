"""Runge-Kutta schemes, stated and taped. Irksome's own steppers give the truth."""

import irksome
import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from pytest import approx

import fdrom
from rerun import TIGHT, R, V, X, assert_scripts_values, taped, v

TIMES = np.linspace(0, 0.3, 7)
HEUN = irksome.SSPButcherTableau(2, 2)


def heat(u, k, t, tableau):
    t = Constant(0.1) if tableau.is_explicit else t  # Irksome's explicit stepper gives each stage the next one's time
    return (Dt(u) * v + 0.05 * (1 + u**2) * u.dx(0) * v.dx(0) - k * (1 + sin(5 * t)) * X * v) * dx(degree=4)


def stepped(k, tableau, **kind):
    u, t, dt, total = Function(V), Function(R), Function(R, val=TIMES[1]), 0.0
    edge = DirichletBC(V, sin(3 * t), 1)
    stepper = irksome.TimeStepper(
        heat(u, k, t, tableau), tableau, t, dt, u, bcs=edge, solver_parameters=dict(TIGHT), **kind
    )
    for time in TIMES[1:]:
        stepper.advance()
        t.assign(time)
        total += TIMES[1] * assemble((u - 1) ** 2 * dx)
    return total


def stated(k, tableau):
    u, t = Function(V), Constant(0.0)
    return fdrom.Problem(
        heat(u, k, t, tableau),
        u,
        bcs=DirichletBC(V, sin(3 * t), 1),
        time=fdrom.TimeSteps(TIMES, scheme=tableau, time=t),
        objective=fdrom.over_time((u - 1) ** 2 * dx),
        controls=fdrom.Control(k),
    )


# Each with the arguments of Irksome's stepper, and the number of equations that fdrom makes of it.
SCHEMES = {
    "Radau": (irksome.RadauIIA(2), {}, 2),
    "Gauss": (irksome.GaussLegendre(1), {}, 2),
    "DIRK": (irksome.Alexander(), {"stage_type": "dirk"}, 3),
    "explicit": (HEUN, {"stage_type": "explicit"}, 2),
    "Lobatto": (irksome.LobattoIIIA(2), {"bc_type": "ODE"}, 3),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_a_scheme_has_the_values_of_irksomes_stepper(name):
    tableau, kind, count = SCHEMES[name]
    k = Function(R, val=1.0)
    problem = stated(k, tableau)
    assert_scripts_values(problem, lambda k: stepped(k, tableau, **kind), k)
    assert len(problem.equations) == count


@pytest.mark.parametrize("name", ["Radau", "DIRK"])
def test_a_tape_of_irksomes_stepper_is_read_and_both_ways_are_hyperreduced(name):
    tableau, kind, _ = SCHEMES[name]
    k = Function(R, val=1.0)
    problem = fdrom.from_pyadjoint(taped(lambda k: stepped(k, tableau, **kind), k), replay=False)
    assert problem.time.count == len(TIMES) - 1
    assert_scripts_values(problem, lambda k: stepped(k, tableau, **kind), k)
    read, own = (fdrom.minimize(p, model="eqp") for p in (problem, stated(Function(R, val=1.0), tableau)))
    assert read.converged and own.converged and read.counts.reduced_solves and own.counts.reduced_solves
    assert read.controls == approx(own.controls, rel=1e-5)
    assert read.objective == approx(stepped(k, tableau, **kind), rel=1e-8)


@pytest.mark.parametrize("tableau", [irksome.GaussLegendre(1), HEUN])
def test_a_signal_and_an_algebraic_equation_keep_the_schemes_order(tableau):
    """u' = w, with w = q + t, and q = t."""
    u, w, q, t = Function(V), Function(V), Constant(0.0), Constant(0.0)
    signal = fdrom.Control(q, knots=TIMES)
    signal.signal = TIMES
    problem = fdrom.Problem(
        [fdrom.Equation((Dt(u) - w) * v * dx, u), fdrom.Equation((w - q - t) * v * dx, w)],
        time=fdrom.TimeSteps(TIMES, scheme=tableau, time=t),
        objective=u * dx,
        controls=signal,
    )
    for _ in range(2):  # the last state is not the next start
        assert fdrom.solve(problem)[0] == approx(TIMES[-1] ** 2)
    assert w.dat.data_ro == approx(2 * TIMES[-1])


def test_a_mixed_state_with_a_multiplier():
    """u' + p = k and u = t², so that p = k − 2t. Two Radau stages are exact for that."""
    W, k, t = V * V, Constant(3.0), Constant(0.0)
    w, (a, b) = Function(W), TestFunctions(W)
    u, p = split(w)
    steps = fdrom.TimeSteps(TIMES, scheme=irksome.RadauIIA(2), time=t)
    problem = fdrom.Problem(
        ((Dt(u) + p - k) * a + (u - t * t) * b) * dx,
        w,
        time=steps,
        objective=(p - 1) ** 2 * dx,
        controls=fdrom.Control(k),
    )
    assert fdrom.minimize(problem).controls == approx([1 + 2 * TIMES[-1]])
    assert problem.state is w


@pytest.mark.parametrize(
    ("cause", "rate", "settings"),
    [
        ("needs time=fdrom.TimeSteps", Dt, {"previous": {}}),
        ("must hold the rate", lambda u: u, {"scheme": HEUN}),
        ("first derivative", lambda u: Dt(u) + Dt(u, 2), {"scheme": HEUN}),
        ("must be a Runge-Kutta tableau", Dt, {"scheme": "radau"}),
        ("must be a Runge-Kutta tableau", Dt, {"scheme": irksome.BDF(2)}),
        ("needs `previous`", Dt, {}),
    ],
)
def test_slips_are_named(cause, rate, settings):
    u, k = Function(V), Constant(1.0)
    with pytest.raises(fdrom.InputError, match=cause):
        steps = fdrom.TimeSteps(TIMES, **settings)
        fdrom.Problem((rate(u) + u - k) * v * dx, u, time=steps, objective=u * dx, controls=fdrom.Control(k))


def test_a_coefficient_takes_quasi_newton_steps_first_and_a_source_does_not():
    def fitted(is_coefficient):
        u, old, field = Function(V), Function(V), Function(V)
        spread, source = (exp(field), 1) if is_coefficient else (1, field)
        step = ((u - old - source * X) * v + 0.1 * spread * u.dx(0) * v.dx(0)) * dx(degree=3)
        misfit = fdrom.over_time((u - sin(3 * X)) ** 2 * dx(degree=3)) + 1e-5 * field**2 * dx
        time = fdrom.TimeSteps(TIMES, previous={u: old})
        return fdrom.Problem(step, u, time=time, objective=misfit, controls=fdrom.Control(field))

    assert fdrom.minimize(fitted(False), dense_limit=0, max_iterations=1).method == "auglag"
    assert fdrom.minimize(fitted(True), dense_limit=0, max_iterations=1).method == "pqn"
    result = fdrom.minimize(fitted(True), dense_limit=0)
    assert result.converged and result.method == "auglag"
    assert result.objective == approx(fdrom.minimize(fitted(True), "slsqp").objective, rel=1e-6)
