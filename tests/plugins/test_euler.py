"""The Euler discretization against exact solutions."""

import numpy as np
import pytest
from firedrake import *

import fdrom
from fdrom_euler import physics


def test_the_roe_flux_is_consistent_conservative_and_upwind():
    def flux(function, *states, normal=(0.6, 0.8)):
        vector = function(*(as_vector(list(state)) for state in states), as_vector(normal))
        return np.array([vector[i](()) for i in range(4)])

    left, right = physics.free_stream(0.5, 10), physics.free_stream(0.7, -20) * 1.2
    assert flux(physics.roe_flux, left, left) == pytest.approx(flux(physics.normal_flux, left))
    assert flux(physics.roe_flux, left, right) == pytest.approx(
        -flux(physics.roe_flux, right, left, normal=(-0.6, -0.8))
    )
    left, right = physics.free_stream(5, 50), physics.free_stream(5.5, 55) * 1.1
    assert flux(physics.roe_flux, left, right) == pytest.approx(flux(physics.normal_flux, left), rel=1e-4)


def vortex_error(cells, degree):
    """The supersonic vortex between two circular walls, with Mach 2.25 on the inner one."""
    square = UnitSquareMesh(cells, 3 * cells)
    s, t = SpatialCoordinate(square)
    ring = (1 + 0.384 * s) * as_vector([cos(pi / 2 * t), sin(pi / 2 * t)])
    mesh = Mesh(Function(VectorFunctionSpace(square, "CG", degree + 1)).interpolate(ring))
    x, mach, gamma = SpatialCoordinate(mesh), Constant(2.25), physics.GAMMA
    density = (1 + (gamma - 1) / 2 * mach**2 * (1 - 1 / dot(x, x))) ** (1 / (gamma - 1))
    velocity = mach * as_vector([-x[1], x[0]]) / dot(x, x)
    exact = as_vector(
        [density, *(density * velocity), density**gamma / (gamma * (gamma - 1)) + density * dot(velocity, velocity) / 2]
    )

    space, rule = VectorFunctionSpace(mesh, "DG", degree, dim=4), {"degree": 2 * degree + 1}
    state, outside = (
        Function(space).interpolate(exact),
        Function(VectorFunctionSpace(mesh, "CG", degree + 1, dim=4)).interpolate(exact),
    )
    measures = dx(**rule), dS(**rule), ds((1, 2), **rule), ds((3, 4), **rule)
    residual = physics.residual(state, TestFunction(space), FacetNormal(mesh), outside, *measures)
    error = (state[0] - density) ** 2 * dx(degree=2 * degree + 4)
    return np.sqrt(fdrom.solve(fdrom.Problem(residual, state, objective=error, controls=fdrom.Control(mach)))[0])


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_converges_at_order_p_plus_one(degree):
    assert np.log2(vortex_error(8, degree) / vortex_error(16, degree)) == pytest.approx(degree + 1, abs=0.3)
