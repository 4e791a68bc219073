"""A plate's conductivity from 300 noisy thermometers, and how well they fix it."""

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom

NOISE = 0.01

mesh = UnitSquareMesh(64, 64)
V = FunctionSpace(mesh, "CG", 1)
u, v, m = Function(V, name="temperature"), TestFunction(V), Function(V, name="log conductivity")
F = exp(m) * inner(grad(u), grad(v)) * dx(degree=1)
bcs = [DirichletBC(V, 0, 3), DirichletBC(V, 1, 4)]

random = np.random.default_rng(0)
prior = fdrom.GaussianField(V, deviation=0.25, length=0.6)
sensors = fdrom.Sensors(mesh, random.uniform((0.05, 0.05), (0.95, 0.5), (300, 2)))
m.dat.data[:] = prior.draw(1, seed=3)[0]
truth = m.copy(deepcopy=True)
solve(F == 0, u, bcs)
readings = sensors.data(sensors.values(u) + random.normal(0, NOISE, len(sensors)))
flux = exp(m) * u.dx(1) * ds(3)
true_flux = assemble(flux)
m.assign(0)

misfit = ((sensors(u) - readings) / NOISE) ** 2 / 2 * sensors.dx
fit = fdrom.Problem(F, u, bcs=bcs, objective=misfit, controls=fdrom.Control(m, prior=prior))
problem = fdrom.Study(fit, predictions={"flux": flux})

if __name__ == "__main__":
    result = fdrom.minimize(fit)
    gaussian = fdrom.laplace(fit)
    spread = gaussian.deviation(m)
    value, deviation = gaussian.predict(flux)

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    plots = figure.subplots(1, 3)
    for axes, field, title in zip(plots, (truth, m), ("the truth", "the optimum"), strict=False):
        figure.colorbar(tripcolor(field, axes=axes, vmin=-0.6, vmax=0.6, cmap="coolwarm"))
        axes.set(title=title, aspect="equal")
    figure.colorbar(tripcolor(spread, axes=plots[2]))
    plots[2].plot(*sensors.points.T, "w.", markersize=2)
    plots[2].set(title="its deviation, and the sensors", aspect="equal")
    figure.savefig("sensed_field.png", dpi=80)

    covered = assemble(conditional(abs(m - truth) < 2 * spread, 1, 0) * dx)
    print(gaussian, f"\n\nflux: {value:.3f} ± {deviation:.3f}, and truly {true_flux:.3f}")
    print(f"On {covered:.0%} of the plate, the truth is within two deviations.")
    assert result.converged and gaussian.reliable and covered > 0.85 and abs(value - true_flux) < 3 * deviation
