"""Small problems with time steps: each scheme, and each kind of control."""

import numpy as np
from firedrake import *

from fdrom import Constraint, Control, Equation, Functional, Problem, ShapeControl, TimeSteps, at_every_step, over_time

TIMED = {}
DX = dx(degree=4)


def case(build):
    TIMED[build.__name__] = build
    return build


def scalar(cells=4, family="CG"):
    mesh = UnitSquareMesh(cells, cells)
    V = FunctionSpace(mesh, family, 1)
    return mesh, *SpatialCoordinate(mesh), Function(V, name="u"), Function(V), TestFunction(V)


def diffusion(u, v):
    return 0.1 * (1 + u**2) * inner(grad(u), grad(v))


@case
def backward_euler(cells=4, steps=8, limit=0.55, **settings):
    mesh, x, y, u, old, v = scalar(cells)
    q, k, t, dt = Constant([0.1, 0.1]), Constant(1.0), Constant(0.0), Constant(0.0)
    F = (((u - old) / dt - q[0] * x - q[1] * y * (1 + sin(3 * t))) * v + k * diffusion(u, v)) * DX
    effort = (1e-2 * dot(q, q) + 1e-2 * (k - 1) ** 2) * DX(mesh)
    return Problem(
        F,
        u,
        bcs=DirichletBC(u.function_space(), 0, 1),
        time=TimeSteps(np.linspace(0, 1, steps + 1), previous={u: old}, time=t, step=dt),
        objective=over_time((u - 1) ** 2 * DX + effort) + 0.1 * u**2 * ds(2),
        controls=[Control(q, knots=[0, 0.4, 1], lower=0, name="q"), Control(k, lower=0.2)],
        constraints=Constraint(at_every_step(u * DX), upper=limit, name="mean"),
        **settings,
    )


@case
def crank_nicolson_with_uneven_steps_and_data():
    mesh, x, y, u, old, v = scalar()
    V, t, dt, gain = u.function_space(), Constant(0.0), Constant(0.0), Constant(0.0)
    q, q_old, wanted = Function(V), Function(V), Function(V)

    def update(n, now):
        wanted.interpolate(x * (1 + t))
        gain.assign(1 + n % 2)

    F = (((u - old) / dt - gain * (q + q_old) / 2) * v + (diffusion(u, v) + diffusion(old, v)) / 2) * DX
    times, previous = np.linspace(0, 1, 7) ** 1.5, {u: old, q: q_old}
    return Problem(
        F,
        u,
        bcs=DirichletBC(V, y * sin(2 * t), 2),
        time=TimeSteps(times, previous=previous, initial={u: 0.3 * (1 - x)}, time=t, step=dt, update=update),
        objective=over_time(((u - wanted) ** 2 + 1e-2 * q**2) * DX),
        controls=Control(q, basis=[x, 1 - x, y * y], knots=[0, 1], upper=[3, 3, 0.1]),
        constraints=Constraint(over_time(q**2 * DX), upper=0.5),
    )


@case
def bdf2_with_a_control_in_the_initial_state():
    mesh, x, y, u, old, v = scalar()
    older, a, b = Function(u.function_space()), Constant(0.5), Constant(0.2)
    F = (((3 * u - 4 * old + older) / 0.2 - b * x) * v + diffusion(u, v)) * DX
    miss = over_time((u - y) ** 2 * DX) + 0.01 * (a**2 + b**2) * DX(mesh)
    return Problem(
        F,
        u,
        time=TimeSteps(np.linspace(0, 0.6, 7), previous={u: [old, older]}, initial={u: sin(a) * y + a * b}),
        objective=Functional(lambda miss, size: miss / size, miss, (1 + u**2) * DX),
        controls=[Control(a), Control(b)],
    )


@case
def splitting_with_a_state_in_the_boundary_data():
    mesh, x, y, u, old, v = scalar()
    W = FunctionSpace(mesh, "CG", 2)
    w, w_old, s, q, q_old = Function(W, name="w"), Function(W), TestFunction(W), Constant(0.3), Constant(0.0)
    reacting = Equation(((u - old) / 0.2 + u**3 + 0.5 * w_old - q * x) * v * DX, u)
    spreading = Equation((((w - w_old) / 0.2 - u) * s + diffusion(w, s)) * DX, w, bcs=DirichletBC(W, u * y, 2))
    return Problem(
        [spreading, reacting],
        time=TimeSteps(np.linspace(0, 1, 6), previous={u: old, w: w_old, q: q_old}, initial={w: 0.1 * x}),
        objective=over_time(((w - 0.3) ** 2 + 1e-2 * q**2 + 0.1 * (w - w_old) ** 2 + 0.1 * (q - q_old) ** 2) * DX),
        controls=Control(q, knots=[0, 0.5, 1]),
    )


@case
def flow_with_a_signal_in_the_boundary_data():
    mesh = UnitSquareMesh(4, 4)
    Z, (_, y) = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    z, old, speed, t = Function(Z, name="flow"), Function(Z), Constant(0.5), Constant(0.0)
    (u, p), (v, q) = split(z), TestFunctions(Z)
    momentum = dot((u - split(old)[0]) / 0.2 + grad(u) * u, v) + 0.05 * inner(grad(u), grad(v)) - p * div(v)
    inflow = as_vector([speed * (1 + t) * 4 * y * (1 - y), 0])
    return Problem(
        (momentum - q * div(u)) * dx(degree=5),
        z,
        bcs=[DirichletBC(Z.sub(0), inflow, 1), DirichletBC(Z.sub(0), 0, (3, 4))],
        time=TimeSteps(np.linspace(0, 1, 6), previous={z: old}, initial={z: as_vector([y * (1 - y), 0, 0])}, time=t),
        objective=over_time(((u[0] - 1) ** 2 + u[1] ** 2 + 1e-2 * p**2) * DX),
        controls=Control(speed, knots=[0, 0.5, 1]),
    )


@case
def initial_field_from_sensors():
    mesh, x, y, u, old, v = scalar(3)
    points = VertexOnlyMesh(mesh, np.random.default_rng(0).random((5, 2)))
    P0, start = FunctionSpace(points, "DG", 0), Function(u.function_space())
    readings = Function(P0, name="readings")

    def update(n, now):
        readings.dat.data[:] = np.sin(points.coordinates.dat.data_ro.reshape(-1, 2) @ [1, 2]) * np.exp(-now)

    return Problem(
        ((u - old) / 0.1 * v + diffusion(u, v)) * DX,
        u,
        time=TimeSteps(np.linspace(0, 0.5, 6), previous={u: old}, initial={u: start}, update=update),
        objective=over_time((interpolate(u, P0) - readings) ** 2 * dx(points)) + 1e-2 * start**2 * DX,
        controls=Control(start),
    )


@case
def field_with_knots_on_discontinuous_cells():
    mesh, x, y, u, old, v = scalar(2, "DG")
    q, normal = Function(FunctionSpace(mesh, "CG", 1)), FacetNormal(mesh)
    facets = (2 + avg(u) ** 2) * dot(jump(u, normal), jump(v, normal)) * dS(degree=4)
    return Problem(
        (((u - old) / 0.25 - q) * v + diffusion(u, v)) * DX + facets,
        u,
        time=TimeSteps(np.linspace(0, 1, 5), previous={u: old}),
        objective=over_time(((u - x * y) ** 2 + 1e-2 * q**2) * DX),
        controls=Control(q, knots=[0, 1], lower=0.1 * x),
        constraints=Constraint(at_every_step(u * ds(2)), lower=-1, upper=0.4),
    )


@case
def shape():
    mesh, x, y, u, old, v = scalar()
    return Problem(
        (((u - old) / 0.25 - 1 - x) * v + diffusion(u, v)) * DX,
        u,
        bcs=DirichletBC(u.function_space(), 0, "on_boundary"),
        time=TimeSteps(np.linspace(0, 1, 5), previous={u: old}),
        objective=over_time(-u * DX),
        controls=ShapeControl(mesh, [as_vector([x, 0]), as_vector([0, y]), as_vector([0, x * y])], lower=-0.4),
        constraints=Constraint(Constant(1) * DX(mesh), equals=1),
    )
