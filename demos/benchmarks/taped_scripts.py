"""pyadjoint scripts with time loops, as their users would write them. Each gives its functional and its bounds."""

from typing import NamedTuple

import numpy as np
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation
from irksome import Dt, RadauIIA, TimeStepper

LINEAR = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}


class Taped(NamedTuple):
    functional: ReducedFunctional
    lower: float = -np.inf
    upper: float = np.inf


def split_physics() -> Taped:
    """Six jets bend the edge of a heavy dye. Each of 20 steps solves for the flow, and then for the transport."""
    mesh = UnitSquareMesh(16, 16)
    V, R, (x, y) = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    stream, dye, old, v = Function(V), Function(V), Function(V).interpolate(tanh(8 * (x - 0.5))), TestFunction(V)
    jets = [Function(R) for _ in range(6)]
    spin = sum(40 * jet * sin((1 + n % 3) * pi * x) * sin((1 + n // 3) * pi * y) for n, jet in enumerate(jets))
    flow = (inner(grad(stream), grad(v)) - (spin + old.dx(0)) * v) * dx(degree=4)
    transport = ((dye - old) / 0.05 + dot(curl(stream), grad(dye))) * v + 0.01 * inner(grad(dye), grad(v))
    problems = [
        NonlinearVariationalProblem(flow, stream, DirichletBC(V, 0, "on_boundary")),
        NonlinearVariationalProblem(transport * dx, dye),
    ]
    continue_annotation()
    controls = [Control(jet) for jet in jets]
    solvers = [NonlinearVariationalSolver(problem, solver_parameters=LINEAR) for problem in problems]
    cost = assemble(0.01 * sum(jet**2 for jet in jets) * dx)
    for _ in range(20):
        for solver in solvers:
            solver.solve()
        old.assign(dye)
        cost += 0.05 * assemble((dye - tanh(8 * (x - 0.5 + 0.2 * cos(4 * y)))) ** 2 * dx(degree=4))
    return Taped(ReducedFunctional(cost, controls), -2, 2)


def stages() -> Taped:
    """A source field steers a reacting species, which Irksome steps 15 times by Radau's method."""
    mesh = UnitSquareMesh(16, 16)
    V, R, (x, y) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    u, source, v, t, dt = Function(V), Function(V), TestFunction(V), Function(R), Function(R, val=0.1)
    residual = ((Dt(u) + u**3 - source) * v + 0.05 * inner(grad(u), grad(v))) * dx(degree=4)
    continue_annotation()
    control = Control(source)
    stepper = TimeStepper(residual, RadauIIA(2), t, dt, u, bcs=DirichletBC(V, 0, 1))
    cost = assemble(1e-3 * source**2 * dx)
    for _ in range(15):
        stepper.advance()
        cost += 0.1 * assemble((u - sin(3 * x) * cos(4 * y)) ** 2 * dx(degree=4))
    return Taped(ReducedFunctional(cost, control))


def waveforms() -> Taped:
    """The speed of sound from two shots, one after the other, of 45 steps each."""
    mesh = UnitSquareMesh(14, 14)
    V, R, (x, y) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    ring = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    heard = FunctionSpace(VertexOnlyMesh(mesh, 0.5 + 0.42 * np.column_stack([np.cos(ring), np.sin(ring)])), "DG", 0)
    speed = Function(V).interpolate(1 - 0.2 * exp(-30 * ((x - 0.5) ** 2 + (y - 0.55) ** 2)))
    v, pulse, dt = TestFunction(V), Function(R), 0.033

    def readings() -> list[Function]:
        found = []
        for place in (0.1, 0.9):
            u, old, older = Function(V), Function(V), Function(V)
            inertia = (u - 2 * old + older) / (speed * dt) ** 2 - pulse * exp(
                -200 * ((x - place) ** 2 + (y - 0.2) ** 2)
            )
            residual = (inertia * v + inner(grad(u + 2 * old + older), grad(v)) / 4) * dx(degree=3)
            solver = NonlinearVariationalSolver(NonlinearVariationalProblem(residual, u), solver_parameters=LINEAR)
            for n in range(1, 46):
                phase = (np.pi * (2 * n * dt - 1)) ** 2
                pulse.assign(600 * (1 - 2 * phase) * np.exp(-phase))
                solver.solve()
                older.assign(old)
                old.assign(u)
                found.append(assemble(interpolate(u, heard)))
        return found

    records = readings()
    speed.assign(1)
    continue_annotation()
    control = Control(speed)
    cost = sum(dt * assemble((own - record) ** 2 * dx) for own, record in zip(readings(), records, strict=True))
    return Taped(ReducedFunctional(cost + assemble(0.02 * inner(grad(speed), grad(speed)) * dx), control), 0.5, 1.5)


SCRIPTS = {"split physics": split_physics, "stages": stages, "waveforms": waveforms}
