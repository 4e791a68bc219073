"""Slots in a channel's walls blow or suck, to cool a hot body in the stream."""

from firedrake import *
from firedrake.pyplot import streamplot, tripcolor
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import fdrom

mesh = RectangleMesh(60, 20, 3, 1)
x, y = SpatialCoordinate(mesh)
V, T = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 2)
W = V * FunctionSpace(mesh, "CG", 1)
body = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
    conditional(And(abs(x - 1.4) < 0.2, abs(y - 0.4) < 0.15), 1, 0)
)

# The flow. A large drag holds it still within the body.
w, (v, q) = Function(W, name="flow"), TestFunctions(W)
u, p = split(w)
blowing = Function(V, name="blowing")
inflow = Function(V).interpolate(as_vector([4 * y * (1 - y), 0]))
navier_stokes = 0.02 * inner(grad(u), grad(v)) + dot(grad(u) * u + 1e4 * body * u, v) - p * div(v) - q * div(u)
flow = fdrom.Equation(
    navier_stokes * dx, w, bcs=[DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), blowing, (3, 4))], name="flow"
)

# The heat that it carries. All fluid enters at the temperature zero, and the walls have it too.
temperature, s = Function(T, name="temperature"), TestFunction(T)
transport = (0.01 + body) * inner(grad(temperature), grad(s)) + (dot(u, grad(temperature)) - body) * s
heat = fdrom.Equation(transport * dx, temperature, bcs=DirichletBC(T, 0, (1, 3, 4)), name="heat")

slots = [
    as_vector([0, max_value(1 - ((x - at) / 0.15) ** 2, 0) * inward])
    for at in (0.5, 0.8, 1.1, 1.4, 1.7, 2.0)
    for inward in (1 - y, -y)
]
effort = dot(blowing, blowing) * ds((3, 4))
problem = fdrom.Problem(
    [flow, heat],
    objective=body / assemble(body * dx) * temperature * dx,
    controls=fdrom.Control(blowing, basis=slots, lower=-2, upper=2),
    constraints=fdrom.Constraint(effort, upper=1, name="effort"),
)

if __name__ == "__main__":
    figure, grey = Figure(figsize=(8, 5.2), layout="constrained"), ListedColormap(["0.3"])
    before, after = figure.subplots(2, 1, subplot_kw={"aspect": "equal"})

    def draw(axes, title):
        streamplot(w.subfunctions[0], axes=axes, resolution=0.08, seed=0, cmap=grey, start_width=0.3, end_width=0.8)
        axes.set(title=title, xlim=(0, 3), ylim=(0, 1))
        return tripcolor(temperature, axes=axes, vmin=0, vmax=0.9, cmap="YlOrRd")

    fdrom.solve(problem)
    draw(before, "the slots closed")
    result = fdrom.minimize(problem)
    figure.colorbar(draw(after, "the best blowing"), ax=[before, after], label="temperature")
    figure.savefig("cooling.png", dpi=80)

    print(result.message)
    assert result.converged and abs(assemble(effort) - 1) < 1e-6 and result.objective < 0.9 * result.initial_objective
    assert result.counts.full_solves <= 12
