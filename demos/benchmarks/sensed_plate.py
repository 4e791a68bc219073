"""A log-conductivity from 300 sensors in the lower half of a plate, after the tutorial of hIPPYlib."""

from types import SimpleNamespace

import numpy as np
from firedrake import *

import fdrom

NOISE = 0.005  # 1 % of the largest reading
DEVIATION = 0.6
LENGTH = 1.25


def sensed_plate(cells, sensor_count=300):
    """The truth is the same on every mesh."""
    mesh = UnitSquareMesh(cells, cells)
    V = FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    u, v, m = Function(V, name="temperature"), TestFunction(V), Function(V, name="log conductivity")
    F = exp(m) * inner(grad(u), grad(v)) * dx(degree=1)
    bcs = [DirichletBC(V, 0, 3), DirichletBC(V, 1, 4)]
    random = np.random.default_rng(0)
    sensors = fdrom.Sensors(mesh, random.uniform((0.05, 0.05), (0.95, 0.5), (sensor_count, 2)))
    m.interpolate(0.5 * sin(5 * x + 1) * cos(4 * y) + 0.2 * cos(9 * x * y))
    solve(F == 0, u, bcs)
    readings = sensors.data(sensors.values(u) + random.normal(0, NOISE, sensor_count))
    m.assign(0)

    def misfit_of(read):
        return ((read - readings) / NOISE) ** 2 / 2 * sensors.dx

    prior = fdrom.GaussianField(V, deviation=DEVIATION, length=LENGTH)
    problem = fdrom.Problem(F, u, bcs=bcs, objective=misfit_of(sensors(u)), controls=fdrom.Control(m, prior=prior))
    flux = exp(m) * u.dx(1) * ds(3)
    return SimpleNamespace(**locals())
