"""The oven plugin's mesh, equations and problem. All is without units."""

import firedrake as fd
import numpy as np
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure
from ufl.core.expr import Expr

import fdrom
from fdrom_heat.options import OvenOptions

DURATION = 2.0
WANTED = 0.8  # the temperature
PRICE = 1e-3  # of the heaters' effort
HEATERS = ((0.2, 0.25), (0.25, 0.8), (0.7, 0.3), (0.65, 0.7))


def conductivity(temperature: Expr) -> Expr:
    """k = 0.02 (1 + 2T²)"""
    return 0.02 * (1 + 2 * temperature**2)


def reaction(temperature: Expr) -> Expr:
    """The heat that the medium releases: 2T² (1 − T)"""
    return 2 * temperature**2 * (1 - temperature)


def study(options: OvenOptions) -> fdrom.Study:
    stated = problem(options)

    def files() -> dict[str, Figure]:
        if stated.comm.size > 1:  # Firedrake draws only a mesh that one rank holds
            return {}
        figure = Figure(figsize=(5, 3.8), layout="constrained")
        axes = figure.subplots(subplot_kw={"aspect": "equal", "title": "Temperature at the end, and the heaters"})
        figure.colorbar(tripcolor(stated.state, axes=axes, cmap="inferno"))
        axes.plot(*np.transpose(HEATERS), "c+", markersize=12)
        return {"temperature.png": figure}

    return fdrom.Study(stated, files)


def problem(options: OvenOptions) -> fdrom.Problem:
    cells = round(32 * 2.0**options.refine)
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 2)
    x, y = fd.SpatialCoordinate(mesh)
    dx = fd.dx(mesh, degree=6)
    temperature = fd.Function(space, name="temperature")
    before = fd.Function(space)
    test = fd.TestFunction(space)
    powers = fd.Constant(np.zeros(len(HEATERS)))
    step = fd.Constant(0.0)
    offsets = [fd.as_vector([x, y]) - fd.Constant(place) for place in HEATERS]
    heaters = [fd.Function(space).interpolate(8 * fd.exp(-40 * fd.dot(offset, offset))) for offset in offsets]
    heated = fd.Function(space).assign(sum(heaters) / fd.assemble(sum(heaters) * dx))

    # Backward Euler. The medium turns about the middle, and the walls lose heat.
    rate = (temperature - before) / step + fd.dot(fd.as_vector([0.5 - y, x - 0.5]), fd.grad(temperature))
    sources = reaction(temperature) + sum(power * heater for power, heater in zip(powers, heaters, strict=True))
    conduction = conductivity(temperature) * fd.inner(fd.grad(temperature), fd.grad(test))
    knots = np.linspace(0, DURATION, options.knots)
    return fdrom.Problem(
        ((rate - sources) * test + conduction) * dx + 0.1 * temperature * test * fd.ds,
        temperature,
        time=fdrom.TimeSteps(np.linspace(0, DURATION, options.steps + 1), previous={temperature: before}, step=step),
        objective=fdrom.over_time(((temperature - WANTED) ** 2 + PRICE * fd.dot(powers, powers)) / 2 * dx),
        controls=fdrom.Control(powers, knots=knots, name="heaters' power"),
        constraints=fdrom.Constraint(
            fdrom.at_every_step(heated * temperature * dx), upper=options.limit, name="temperature over the heaters"
        ),
    )
