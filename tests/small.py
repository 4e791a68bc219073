"""Problems with one control on a coarse square, and their comparison with plain Firedrake."""

from firedrake import *
from pytest import approx

import fdrom
from reference import keeping, least, plain


def square(cells=4):
    mesh = UnitSquareMesh(cells, cells)
    V = FunctionSpace(mesh, "CG", 1)
    return mesh, V, Function(V), TestFunction(V), *SpatialCoordinate(mesh)


def assert_optimum(problem, k, value, **settings):
    """`value()` is the true objective at the present k, the one control, whose best value lies between 0.1 and 10."""

    def at(number):
        with keeping(k):
            k.dat.data[...] = number
            return value()

    best = least(at, 0.1, 10)
    objectives = [at(best), value()]
    result = fdrom.minimize(problem, **settings)
    assert (result.status, float(k)) == ("converged", approx(best, rel=1e-3))
    assert [result.objective, result.initial_objective] == approx(objectives, rel=1e-5)
    return result


def assert_shape_optimum(mesh, motion, residual, state, conditions, objective):
    """The one control, between 0 and 1, moves the mesh by `motion`. `conditions()` makes the boundary conditions."""
    start = mesh.coordinates.copy(deepcopy=True)
    motion = Function(start.function_space()).interpolate(motion)

    def at(amplitude):
        with keeping(mesh.coordinates):
            mesh.coordinates.assign(start + float(amplitude) * motion)
            return plain(residual, state, conditions(), objective)

    best = least(at, 0, 1)
    assert 0.01 < best < 0.99
    shape = fdrom.ShapeControl(mesh, [motion], lower=0, upper=1)
    result = fdrom.minimize(fdrom.Problem(residual, state, bcs=conditions(), objective=objective, controls=shape))
    assert (result.status, result.controls[0]) == ("converged", approx(best, abs=1e-3))
    assert result.objective == approx(assemble(objective), rel=1e-8)


class Shifted(AuxiliaryOperatorPC):
    """A preconditioner that cannot do without its appctx."""

    def form(self, pc, test, trial):
        shift, V = self.get_appctx(pc)["shift"], test.function_space()
        return (inner(grad(trial), grad(test)) + shift * trial * test) * dx, DirichletBC(V, 0, 1)


SHIFTED = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_type": "python", "pc_python_type": "small.Shifted"}
