"""A newcomer's slips, each with what its message must tell them to write."""

import re

import numpy as np
import pyadjoint
import pytest
from firedrake import *

import fdrom
from fdrom import Constraint, Control, Problem, TimeSteps, minimize
from small import square

SLIPS = {
    "build(k * inner(grad(u), grad(v)) - v)": "`* dx`",
    "build(TrialFunction(V) * v * dx)": "action(a, u) - L",
    "Problem(u, F, objective=J, controls=Control(k))": "give the residual first",
    "Problem(F, u, [], objective=J, controls=Control(k))": "all after `state` go by keyword. Write fdrom.Problem(F, u,",
    "Problem(F, u, J=J, controls=Control(k))": "`J` is the Jacobian",
    "Problem(F, u, objective=J)": "'controls'. Write fdrom.Problem(",
    "build(bc=[])": "the nearest is `bcs`",
    "build(bcs=[[DirichletBC(V, 0, 1)]])": "one flat list",
    "build(bcs=DirichletBC(V, 0, 9))": "it has [1, 2, 3, 4]",
    "build(objective=assemble(J))": "without `assemble`",
    "build(objective=[J, J])": "Add the forms up",
    "build(objective=lambda: 1)": "fdrom.Functional(function",
    "build(controls=k)": "write [fdrom.Control(k",
    "build(controls=pyadjoint.Control(Function(V)))": "pyadjoint's Control is another class",
    "build(constraints=u * dx)": "write [fdrom.Constraint(",
    "build(time=np.linspace(0, 1, 3))": "time=fdrom.TimeSteps(times",
    "build(controls=Control(Function(V)))": "list that among the equations",
    "Control(1.0)": "k = Constant(value)",
    "Control([k, k])": "[fdrom.Control(a), fdrom.Control(b)]",
    "Control(2 * k)": "the whole Constant or Function",
    "Control(mesh)": "fdrom.FreeShape(mesh",
    "Control(k, 0, 1)": "Write fdrom.Control(k, lower=0, upper=1)",
    "Control(k, bounds=(0, 1))": "`lower` and `upper`",
    "Constraint(u * dx == 1)": "its bound as upper=",
    "Constraint(u * dx, upper=u * dx)": "upper=assemble(form)",
    "TimeSteps([0, 1], previous={}, dt=k)": "`step` takes the Constant",
    "TimeSteps([0, 1], previous={}, update=lambda t: 0)": "def update(n, t)",
    "fdrom.Functional(np.sqrt, J)": "not NumPy's",
    "fdrom.FreeShape(mesh)": "fdrom.FreeShape(mesh, marker",
    "fdrom.smooth_projection(fdrom.helmholtz_filter(u, 0.1), 4)": "filter.state",
    "fdrom.solve(F == 0, u)": "Write fdrom.solve(problem)",
    "fdrom.check(F)": "check(fdrom.Problem(",
    "minimize(pyadjoint.ReducedFunctional(pyadjoint.AdjFloat(1), pyadjoint.Control(u)))": "fdrom.from_pyadjoint(",
    "minimize(build(), 'eqp')": "write model='eqp'",
    "minimize(build(), model='sqp')": "write method='sqp'",
    "minimize(build(), 'L-BFGS-B')": "'pqn'",
    "minimize(build(), tol=1e-3)": "write optimality_tolerance",
    "minimize(build(), bounds=(0, 1))": "each fdrom.Control",
    "minimize(build(), radius=1)": "'trust_region.radius'",
    "minimize(build(), options={'maxiter': 3})": "as keywords",
    "minimize(build(), callback=lambda: 1)": "def callback(row)",
}


@pytest.fixture(scope="module")
def names():
    mesh, V, u, v, *_ = square(2)
    k, J = Constant(1.0), u**2 * dx
    F = (k * inner(grad(u), grad(v)) + u * v - v) * dx

    def build(residual=F, **changes):
        return Problem(residual, u, **{"objective": J, "controls": Control(k)} | changes)

    own = {"np": np, "pyadjoint": pyadjoint, "Constraint": Constraint, "TimeSteps": TimeSteps, "minimize": minimize}
    return globals() | own | locals()


@pytest.mark.parametrize("slip", SLIPS)
def test_the_message_says_what_to_write(names, slip):
    with pytest.raises(fdrom.InputError, match=re.escape(SLIPS[slip])):
        eval(slip, names)


def test_a_call_that_does_not_fit_is_still_a_type_error():
    with pytest.raises(TypeError):
        Control(Constant(1), 0, 1)


@pytest.mark.parametrize(("name", "advice"), [("minimise", "fdrom.minimize"), ("maximize", "the negative")])
def test_a_wrong_name_in_the_package(name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(fdrom, name)
