"""What is refused when a problem is built."""

from types import SimpleNamespace

import pytest
from firedrake import *

from fdrom import Constraint, Control, Functional, InputError, Problem, ShapeControl


@pytest.fixture(scope="module")
def s():
    mesh = UnitSquareMesh(2, 2)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, k = Function(V), TestFunction(V), Constant(1.0)
    F = (k * inner(grad(u), grad(v)) + u * v - v) * dx

    def build(residual=F, **changes):
        return Problem(residual, u, **{"objective": u**2 * dx, "controls": [Control(k)]} | changes)

    return SimpleNamespace(**locals())


REFUSED = {
    "several meshes": lambda s: s.build(objective=Function(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)) * dx(s.mesh)),
    "complex scalars": lambda s: s.build(objective=1j * s.u * dx),
    r"leave out `\* dx`": lambda s: s.build(objective=s.u**2),
    "test or trial function": lambda s: s.build(objective=s.v * dx),
    "not as an equation": lambda s: s.build(s.F == 0),
    "no trial function": lambda s: s.build(TrialFunction(s.V) * s.v * dx),
    "does not depend on the state": lambda s: s.build(s.k * s.v * dx),
    "appears in no form": lambda s: s.build(controls=[Control(Constant(2.0))]),
    "listed twice": lambda s: s.build(controls=[Control(s.k), Control(s.k)]),
    "at least one control": lambda s: s.build(controls=[]),
    "wrapped in fdrom.Control": lambda s: s.build(controls=[s.k]),
    "state cannot also be a control": lambda s: s.build(controls=[Control(s.u)]),
    "depend on the state": lambda s: s.build(bcs=[DirichletBC(s.V, 2 * s.u, 1)]),
    "another space": lambda s: s.build(bcs=[DirichletBC(FunctionSpace(s.mesh, "CG", 2), 0, 1)]),
    "subdomain": lambda s: s.build(objective=s.u * ds(9)),
    "no per-cell derivative": lambda s: s.build(objective=interpolate(s.u**2, s.V) * dx),
    "no value lies between": lambda s: Control(s.k, lower=2, upper=1),
    "has 2 entries": lambda s: Control(s.k, lower=[0, 1]),
    "NaN": lambda s: Constraint(s.u * dx, upper=float("nan")),
    "needs `lower`": lambda s: Constraint(s.u * dx),
    "`equals` and also": lambda s: Constraint(s.u * dx, equals=1, upper=2),
    "of shape": lambda s: ShapeControl(s.mesh, [s.u]),
    "nothing but its integrals": lambda s: Functional(lambda a: a * s.u, s.u * dx),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_is_refused_with_the_reason(s, reason):
    with pytest.raises(InputError, match=reason):
        REFUSED[reason](s)
