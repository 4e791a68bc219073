"""The wake plugin's equations and problem. Lengths are in diameters, and speeds in the stream's."""

from functools import partial

import firedrake as fd
import numpy as np
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom
from fdrom_flow.options import WakeOptions
from fdrom_flow.stream import BODY, STREAM, momentum, ring_mesh

DURATION = 12.0
PRICE = 0.1  # of the forces' effort
PLACES = ((0.8, 0.6), (0.8, -0.6))  # of the forces
# The vortex street is set off by a sideways push for a short time, and then grows by itself.
PUSH = 3.0
PUSH_TIME = 1.5
GROWTH_TIME = 60.0
GROWTH_STEPS = 240


def study(options: WakeOptions) -> fdrom.Study:
    stated = problem(options)
    first = stated.state.copy(deepcopy=True)

    def files() -> dict[str, Figure]:
        if stated.comm.size > 1:  # Firedrake draws only a mesh that one rank holds
            return {}
        figure = Figure(figsize=(8, 5.4), layout="constrained")
        scalars = fd.FunctionSpace(stated.mesh, "CG", 1)
        panels = figure.subplots(2, subplot_kw={"aspect": "equal"})
        for axes, flow, title in zip(panels, (first, stated.state), ("At the start", "At the end"), strict=True):
            vorticity = fd.project(fd.curl(fd.split(flow)[0]), scalars)
            colours = tripcolor(vorticity, axes=axes, vmin=-3, vmax=3, cmap="RdBu_r")
            axes.plot(*np.transpose(PLACES), "k+")
            axes.set(title=title, xlim=(-1.5, 7.5), ylim=(-2, 2))
        figure.colorbar(colours, ax=panels, label="vorticity")
        return {"vorticity.png": figure}

    return fdrom.Study(stated, files)


def problem(options: WakeOptions) -> fdrom.Problem:
    mesh = ring_mesh(round(64 * 2.0**options.refine), round(20 * 2.0**options.refine))
    scalars = fd.FunctionSpace(mesh, "CG", 1, name="pressure")
    dx = fd.dx(mesh, degree=5)
    space = fd.VectorFunctionSpace(mesh, "CG", 2, name="velocity") * scalars
    flow = fd.Function(space, name="flow")
    before = fd.Function(space)
    calm = fd.Function(space)
    velocity, pressure = fd.split(flow)
    test, weight = fd.TestFunctions(space)
    earlier = fd.split(before)[0]
    viscosity = fd.Constant(0.0)
    step = fd.Constant(0.0)
    forces = fd.Constant(np.zeros((len(PLACES), 2)))
    offsets = [fd.SpatialCoordinate(mesh) - fd.Constant(place) for place in PLACES]
    spots = fd.as_vector([fd.Function(scalars).interpolate(fd.exp(-16 * fd.dot(at, at))) for at in offsets])
    pushed = (fd.dot(fd.dot(spots, forces), test) + weight * fd.div(velocity)) * dx

    miss = velocity - fd.split(calm)[0]
    conditions = [fd.DirichletBC(space.sub(0), fd.Constant([1, 0]), STREAM), fd.DirichletBC(space.sub(0), 0, BODY)]
    stated = partial(fdrom.Problem, state=flow, bcs=conditions)

    # The steady flow, which is unstable, is what we aim for. Newton's method reaches it from higher viscosities.
    steady = stated(
        momentum(velocity, pressure, viscosity, test) * dx - pushed,
        objective=fd.dot(miss, miss) * dx,
        controls=fdrom.Control(forces),
    )
    for factor in (10, 3, 1):
        viscosity.assign(factor / options.reynolds)
        fdrom.solve(steady)
    calm.assign(flow)

    # Crank-Nicolson, by the midpoint rule.
    middle = (velocity + earlier) / 2
    residual = (fd.dot(velocity - earlier, test) / step + momentum(middle, pressure, viscosity, test)) * dx - pushed
    effort = PRICE * fd.inner(forces, forces) / fd.Constant(fd.assemble(1 * dx))
    objective = fdrom.over_time((fd.dot(miss, miss) + effort) / 2 * dx)

    def timed(duration: float, steps: int, control: fdrom.Control) -> fdrom.Problem:
        before.assign(flow)
        time = fdrom.TimeSteps(np.linspace(0, duration, steps + 1), previous={flow: before}, step=step)
        return stated(residual, objective=objective, controls=control, time=time)

    for push, duration in ((PUSH, PUSH_TIME), (0.0, GROWTH_TIME)):
        forces.assign([[0, push]] * len(PLACES))
        fdrom.solve(timed(duration, round(GROWTH_STEPS * duration / GROWTH_TIME), fdrom.Control(forces)))
    control = fdrom.Control(forces, knots=np.linspace(0, DURATION, options.knots), name="forces")
    return timed(DURATION, options.steps, control)
