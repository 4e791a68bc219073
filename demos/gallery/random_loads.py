"""A cantilever's thickness, for the loads that are worst among many."""

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

mesh = RectangleMesh(24, 12, 2, 1, quadrilateral=True)
W, T = VectorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
u, v = Function(W, name="displacement"), TestFunction(W)
knots = [(Constant(a), Constant(b)) for a in np.linspace(0, 2, 5) for b in np.linspace(0, 1, 5)]
hats = [Function(T).interpolate(max_value(1 - 2 * abs(x - a), 0) * max_value(1 - 4 * abs(y - b), 0)) for a, b in knots]
thickness = Function(T, name="thickness").assign(sum(hats))

# Mostly the tip is pulled. Now and then it is also pushed sideways, which bends the plate far more.
random = np.random.default_rng(0)
loads = np.column_stack([random.normal(1, 0.05, 200), 0.05 * random.standard_t(3, 200)])
load = Constant([1.0, 0.0], name="load")

strain = sym(grad(u))
stress = thickness * (2 * strain + tr(strain) * Identity(2))
compliance = dot(load, u) * ds(2)


def design(measure):
    return fdrom.Problem(
        inner(stress, grad(v)) * dx - dot(load, v) * ds(2),
        u,
        bcs=DirichletBC(W, 0, 1),
        scenarios=fdrom.Scenarios({load: loads}),
        controls=fdrom.Control(thickness, basis=hats, lower=0.1),
        objective=measure,
        constraints=fdrom.Constraint(thickness * dx, upper=2, name="volume"),
    )


problem = design(fdrom.cvar(compliance, 0.95))

if __name__ == "__main__":
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, 2, subplot_kw={"aspect": "equal"})
    tails = []
    for axes, title, own in zip(panels, ("mean", "cvar"), (design(fdrom.mean(compliance)), problem), strict=True):
        result = fdrom.minimize(own)
        tails.append(np.sort(result.scenarios["quantities"][0]["after"])[-10:].mean())
        picture = tripcolor(thickness, axes=axes, vmin=0, vmax=3)
        axes.set_title(f"least {title}: the worst 5 % have {tails[-1]:.2f}")
        print(result.message)
        assert result.converged
    figure.colorbar(picture, label="thickness")
    figure.savefig("random_loads.png", dpi=80)
    assert tails[1] < 0.99 * tails[0] and abs(tails[1] - result.objective) < 1e-9
