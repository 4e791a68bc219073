"""Where a wall bracket should be thick, to carry eight loads that come one at a time."""

from math import comb

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

mesh = UnitSquareMesh(64, 32)
s, t = SpatialCoordinate(mesh)
S, V = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 2)


def bump(number, count, coordinate):
    """One of `count` Bernstein polynomials, which add up to one."""
    return comb(count - 1, number) * coordinate**number * (1 - coordinate) ** (count - 1 - number)


bumps = [Function(S).interpolate(bump(i, 6, s) * bump(j, 5, t)) for i in range(6) for j in range(5)]
mesh.coordinates.interpolate(as_vector([2 * s, (t - 1) * (1 - 0.7 * s)]))  # the square becomes a tapered plate
x, y = SpatialCoordinate(mesh)
thickness, v, wall, top = Function(S, name="thickness").assign(1), TestFunction(V), DirichletBC(V, 0, 1), ds(4)

# Each load presses on a short stretch of the top edge: its place, and its angle from the vertical.
CASES = [(1.9, 0), (1.9, 80), (1.5, -40), (1.2, 20), (1.0, -70), (0.8, 0), (0.6, 50), (0.4, -20)]
loads = [
    Function(V).interpolate(exp(-200 * (x - at) ** 2) * as_vector([sin(angle * pi / 180), -cos(angle * pi / 180)]) / at)
    for at, angle in CASES
]


def stiffness(u):
    """Plane stress, with a Young's modulus of one and a Poisson's ratio of 0.3."""
    return thickness * (inner(sym(grad(u)), sym(grad(v))) / 1.3 + 0.3 / (1 - 0.3**2) * div(u) * div(v)) * dx


def bracket(loads):
    cases = [(load, Function(V, name=f"displacement {number}")) for number, load in enumerate(loads, start=1)]
    return fdrom.Problem(
        [fdrom.Equation(stiffness(u) - dot(load, v) * top, u, bcs=wall) for load, u in cases],
        objective=sum(dot(load, u) * top for load, u in cases),
        controls=fdrom.Control(thickness, basis=bumps, lower=0.1, upper=4),
        constraints=fdrom.Constraint(thickness * dx, upper=1.3, name="material"),
    )


problem = bracket(loads)

if __name__ == "__main__":
    result = fdrom.minimize(problem)
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots(subplot_kw={"aspect": "equal", "ylim": (-1.05, 0.25), "xlim": (-0.05, 2.1)})
    figure.colorbar(tripcolor(thickness, axes=axes), label="thickness")
    places, angles = np.array(CASES).T
    across, down = np.sin(np.radians(angles)), -np.cos(np.radians(angles))
    axes.quiver(places, 0 * places, across, down, pivot="tip", scale=12, width=0.004)
    figure.savefig("bracket.png", dpi=80)

    print(result.message, f"It took {result.counts.factorizations} factorizations.")
    assert result.converged and result.counts.factorizations <= result.counts.full_solves
    assert abs(assemble(thickness * dx) - 1.3) < 1e-6 and result.objective < 0.8 * result.initial_objective
