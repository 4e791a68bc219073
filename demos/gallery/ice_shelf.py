"""An ice shelf's fluidity from its velocities, and the ice that it discharges. In metres, years and MPa."""

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

SIDE = 20e3
NOISE = 2.0
BUOYANT_WEIGHT = 917 * 9.81e-6 * (1 - 917 / 1024)

mesh = SquareMesh(24, 24, SIDE)
V, Q = VectorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh) / SIDE
u, v, theta = Function(V, name="velocity"), TestFunction(V), Function(Q, name="log fluidity")
u.interpolate(as_vector([100 + 200 * x, 0]))
thickness = 500 - 100 * x

# The shallow-shelf equations, with Glen's law.
strain = sym(grad(u))
squared_rate = (inner(strain, strain) + tr(strain) ** 2) / 2 + 1e-10
membrane = (4.6 * exp(theta) * squared_rate) ** (-1 / 3) * (strain + tr(strain) * Identity(2))
F = thickness * (inner(membrane, grad(v)) - BUOYANT_WEIGHT * thickness / 2 * div(v)) * dx(degree=2)
bcs = [DirichletBC(V, Constant((100, 0)), 1), DirichletBC(V.sub(1), 0, (3, 4))]
discharge = 1e-9 * thickness * u[0] * ds(2)  # km³ a year

# A satellite sees the upstream three quarters of a shelf with a weak patch.
sensors = fdrom.Sensors(
    mesh, [(a * SIDE, b * SIDE) for a in np.linspace(0.03, 0.75, 19) for b in np.linspace(0, 1, 25)]
)
theta.interpolate(0.5 * exp(-25 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)))
solve(F == 0, u, bcs, solver_parameters={"snes_linesearch_type": "bt"})
seen = sensors.data(np.random.default_rng(0).normal(sensors.values(u), NOISE))
true_discharge = assemble(discharge)
theta.assign(0)

misfit = ((sensors(u) - seen) / NOISE) ** 2 / 2 * sensors.dx
prior = fdrom.GaussianField(Q, deviation=0.2, length=8e3)
fit = fdrom.Problem(F, u, bcs=bcs, objective=misfit, controls=fdrom.Control(theta, prior=prior))
problem = fdrom.Study(fit, predictions={"discharge": discharge})

if __name__ == "__main__":
    result = fdrom.minimize(fit)
    value, deviation = fdrom.laplace(fit).predict(discharge)
    draws = fdrom.sample(fit, 1000, outputs={"discharge": discharge})
    discharges = draws.outputs["discharge"].ravel()

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for axes, field in ((left, draws.mean(theta)), (middle, draws.deviation(theta))):
        figure.colorbar(tripcolor(field, axes=axes))
        axes.set(title=field.name(), aspect="equal", xticks=[], yticks=[])
    _, edges, _ = right.hist(discharges, 25, density=True, color="0.8", label="draws")
    bell = np.exp(-(((edges - value) / deviation) ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))
    right.plot(edges, bell, label="Laplace")
    right.axvline(true_discharge, color="k", label="the truth")
    right.set(xlabel="discharge, km³ a year", yticks=[])
    right.legend(frameon=False)
    figure.savefig("ice_shelf.png", dpi=80)

    print(draws, f"\n\nLaplace gives {value:.3f} ± {deviation:.3f}, and the truth is {true_discharge:.3f}.")
    assert result.converged and draws.reliable and abs(discharges.mean() - true_discharge) < 3 * discharges.std()
