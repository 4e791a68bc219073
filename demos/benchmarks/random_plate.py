"""A nonlinear plate in a random wind, with a random conductivity: ten random numbers, and nine heaters."""

from types import SimpleNamespace

import numpy as np
from firedrake import *

import fdrom

UPPER = 5.0
START = 0.2
LEVEL = 0.9
PRICE = 1e-3


def random_plate(cells: int, count: int, seed: int = 0) -> SimpleNamespace:
    mesh = UnitSquareMesh(cells, cells)
    V = FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    u, v, k, wind = Function(V, name="temperature"), TestFunction(V), Function(V, name="conductivity"), Constant([1, 0])
    spots = [(Constant(a), Constant(b)) for a in (0.2, 0.5, 0.8) for b in (0.2, 0.5, 0.8)]
    heaters = [Function(V).interpolate(10 * exp(-30 * ((x - a) ** 2 + (y - b) ** 2))) for a, b in spots]
    source = Function(V, name="heating").assign(START * sum(heaters))
    X, Y = mesh.coordinates.dat.data_ro.T
    waves = sorted(np.ndindex(4, 4), key=lambda wave: np.dot(wave, wave))[:8]
    modes = [np.cos(np.pi * i * X) * np.cos(np.pi * j * Y) / (1 + (i * i + j * j) / 2) ** 0.75 for i, j in waves]
    draws = np.random.default_rng(seed).standard_normal((count, 10))
    values = {k: 0.3 * np.exp(0.5 * draws[:, 2:] @ modes), wind: [1, 0] + 0.3 * draws[:, :2]}
    F = (k * (1 + u**2) * inner(grad(u), grad(v)) + (dot(wind, grad(u)) - source) * v) * dx
    bcs = DirichletBC(V, 0, 1)
    miss = (u - Function(V).interpolate(sin(pi * x / 2))) ** 2 / 2 * dx
    cost = PRICE * source**2 * dx

    def problem(measure: str) -> fdrom.Problem:
        source.assign(START * sum(heaters))
        u.assign(0)
        return fdrom.Problem(
            F,
            u,
            bcs=bcs,
            scenarios=fdrom.Scenarios(values),
            controls=fdrom.Control(source, lower=0, upper=UPPER, basis=heaters),
            objective=(fdrom.mean(miss) if measure == "mean" else fdrom.cvar(miss, LEVEL)) + cost,
        )

    return SimpleNamespace(**locals())
