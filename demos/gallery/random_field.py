"""Heaters keep a plate near its target, whatever its random conductivity turns out to be."""

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

mesh = UnitSquareMesh(24, 24)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
u, v, k = Function(V, name="temperature"), TestFunction(V), Function(V, name="conductivity").assign(1)
places = [(Constant(a), Constant(b)) for a in (0.25, 0.5, 0.75) for b in (0.25, 0.5, 0.75)]
heaters = [Function(V).interpolate(exp(-20 * ((x - a) ** 2 + (y - b) ** 2))) for a, b in places]
source = Function(V, name="heating").assign(3 * sum(heaters))

X, Y = mesh.coordinates.dat.data_ro.T
modes = [np.cos(i * np.pi * X) * np.cos(j * np.pi * Y) / (1 + i + j) for i in range(3) for j in range(3)]


def fields(count, seed):
    return np.exp(0.4 * np.random.default_rng(seed).normal(size=(count, len(modes))) @ modes)


miss = (u - Function(V).interpolate(sin(pi * x) * sin(pi * y))) ** 2 * dx
problem = fdrom.Problem(
    (k * (1 + u**2) * inner(grad(u), grad(v)) - source * v) * dx,
    u,
    bcs=DirichletBC(V, 0, "on_boundary"),
    scenarios=fdrom.Scenarios({k: fields(300, seed=0)}),
    controls=fdrom.Control(source, basis=heaters, lower=0),
    objective=fdrom.mean(miss) + fdrom.std(miss) + 1e-6 * source**2 * dx,
)

if __name__ == "__main__":
    result = fdrom.minimize(problem)
    unseen = fdrom.evaluate(problem, miss, fdrom.Scenarios({k: fields(100, seed=1)}))

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(tripcolor(source, axes=left, cmap="inferno"))
    left.set(title="the best heating", aspect="equal")
    (misses,) = result.scenarios["quantities"]
    for label, values in (("before", misses["before"]), ("after", misses["after"]), ("after, on new fields", unseen)):
        right.ecdf(values, label=label)
    right.set(xlabel="squared miss", ylabel="share of the fields", xscale="log")
    right.legend(frameon=False)
    figure.savefig("random_field.png", dpi=80)

    print(result.message)
    assert (
        result.converged and result.counts.full_solves < 1.5 * 300 and unseen.mean() < 0.5 * np.mean(misses["before"])
    )
