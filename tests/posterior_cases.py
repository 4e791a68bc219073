"""Linear problems with priors, and their posteriors by dense algebra on plain Firedrake's solves.

A case's `forward(x)` gives the misses in units of the noise, and then the `prediction`, for all controls' entries.
"""

from types import SimpleNamespace

import firedrake.adjoint as pyadjoint
import numpy as np
from firedrake import *
from scipy import linalg

import fdrom
from fdrom.assembly.priors.matern import matern_normal

NOISE = 0.002
POINTS = np.random.default_rng(0).uniform(0.1, (0.9, 0.6), (15, 2))
DATA = 0.05 + 0.01 * np.sin(5 * POINTS[:, 0])


def covariance_of(field):
    """Other tests hold it against Matérn's."""
    root = matern_normal(field).covariance.root(np.eye(field.space.dim()))
    return root @ root.T


def inverse_hessian_of(form, m):
    return np.linalg.inv(assemble(derivative(derivative(form, m), m)).petscmat[:, :])


def plate(comm):
    mesh = UnitSquareMesh(8, 8, comm=comm)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, m, wall = Function(V, name="u"), TestFunction(V), Function(V, name="m"), Constant(0.0, name="wall")
    sensors = fdrom.Sensors(mesh, POINTS)
    F, bc = (inner(grad(u), grad(v)) - m * v) * dx, DirichletBC(V, wall, (1, 2))
    misfit = ((sensors(u) - sensors.data(DATA)) / NOISE) ** 2 / 2 * sensors.dx
    field = fdrom.GaussianField(V, deviation=0.5, length=0.6, mean=0.3)
    prediction = u * ds(4)

    def read():
        return np.r_[(sensors.values(u) - DATA) / NOISE, assemble(prediction)]

    def solved():
        solve(F == 0, u, bc)
        return read()

    def forward(x):
        m.dat.data[:] = x
        return solved()

    def state(*controls, **more):
        return fdrom.Problem(F, u, bcs=bc, objective=misfit, controls=controls, **more)

    def priors():
        return [(np.full(V.dim(), 0.3), covariance_of(field))]

    return SimpleNamespace(**locals())


def a_field(comm=COMM_WORLD):
    c = plate(comm)
    c.problem = c.state(fdrom.Control(c.m, prior=c.field))
    return c


def a_form(comm=COMM_WORLD):
    c = plate(comm)
    form = ((c.m - 0.2) ** 2 + 0.1 * grad(c.m) ** 2) * dx
    c.problem = c.state(fdrom.Control(c.m, prior=form))
    c.priors = lambda: [(np.full(c.V.dim(), 0.2), inverse_hessian_of(form, c.m))]
    return c


def a_field_and_a_number(comm=COMM_WORLD, deviation=0.02):
    c = plate(comm)
    c.problem = c.state(fdrom.Control(c.m, prior=c.field), fdrom.Control(c.wall, prior=fdrom.Gaussian(0.01, deviation)))
    of_field, by_field = c.priors, c.forward
    c.priors = lambda: [*of_field(), ([0.01], [[deviation**2]])]
    c.forward = lambda x: (c.wall.assign(x[-1]), by_field(x[:-1]))[1]
    return c


def a_very_wide_prior(comm=COMM_WORLD):
    return a_field_and_a_number(comm, 1e3)


def amplitudes(comm=COMM_WORLD):
    c = plate(comm)
    x, y = SpatialCoordinate(c.mesh)
    basis = [Function(c.V).interpolate(shape) for shape in (Constant(1), x, y**2)]
    c.problem = c.state(fdrom.Control(c.m, basis=basis, prior=fdrom.Gaussian(0.1, [1.0, 0.1, 0.02])))
    c.priors = lambda: [(np.full(3, 0.1), np.diag([1.0, 0.1, 0.02]) ** 2)]
    by_field = c.forward
    c.forward = lambda x: by_field(x @ [own.dat.data_ro for own in basis])
    return c


def two_equations(comm=COMM_WORLD):
    c = plate(comm)
    w = Function(c.V)
    first = (0.05 * inner(grad(w), grad(c.v)) + (w - c.m) * c.v) * dx
    second = replace(c.F, {c.m: w})
    equations = [fdrom.Equation(second, c.u, bcs=c.bc), fdrom.Equation(first, w)]
    c.problem = fdrom.Problem(equations, objective=c.misfit, controls=fdrom.Control(c.m, prior=c.field))

    def forward(x):
        c.m.dat.data[:] = x
        solve(first == 0, w)
        solve(second == 0, c.u, c.bc)
        return c.read()

    c.forward = forward
    return c


def time_steps(comm=COMM_WORLD):
    """An initial field, and a signal."""
    c = plate(comm)
    old, power, times = Function(c.V), Constant(0.0), np.linspace(0, 0.15, 4)
    F = (inner(grad(c.u), grad(c.v)) + ((c.u - old) / 0.05 - power) * c.v) * dx
    c.problem = fdrom.Problem(
        F,
        c.u,
        bcs=c.bc,
        time=fdrom.TimeSteps(times, previous={c.u: old}, initial={c.u: 0.1 * c.m}),
        objective=fdrom.over_time(20 * c.misfit),
        controls=[fdrom.Control(c.m, prior=c.field), fdrom.Control(power, knots=[0, 0.15], prior=fdrom.Gaussian(0, 1))],
    )
    of_field = c.priors
    c.priors = lambda: [*of_field(), (np.zeros(2), np.eye(2))]

    def forward(x):
        c.u.dat.data[:] = 0.1 * x[:-2]
        rows = []
        for t in times[1:]:
            old.assign(c.u)
            power.assign(np.interp(t, [0, 0.15], x[-2:]))
            solve(F == 0, c.u, c.bc)
            rows.append(c.read())
        return np.r_[np.array(rows)[:, :-1].ravel(), rows[-1][-1]]

    c.forward = forward
    return c


def experiments(comm=COMM_WORLD):
    """Each is a scenario."""
    c = plate(comm)
    walls = [0.0, 0.01, 0.03]
    c.problem = fdrom.Problem(
        c.F,
        c.u,
        bcs=c.bc,
        scenarios=fdrom.Scenarios({c.wall: walls}),
        objective=3 * fdrom.mean(c.misfit),
        controls=fdrom.Control(c.m, prior=c.field),
    )
    by_field = c.forward

    def forward(x):
        rows = np.array([(c.wall.assign(wall), by_field(x))[1] for wall in walls])
        return np.r_[rows[:, :-1].ravel(), rows[:, -1].mean()]

    c.forward = forward
    c.prediction = fdrom.mean(c.prediction)
    return c


def a_tape(comm=COMM_WORLD, replay=False):
    c = plate(comm)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        control = pyadjoint.Control(c.m)
        solve(c.F == 0, c.u, c.bc)
        misses = (assemble(c.sensors(c.u)) - c.sensors.data(DATA)) / NOISE
        functional = pyadjoint.ReducedFunctional(assemble(misses**2 / 2 * c.sensors.dx), control)
        pyadjoint.pause_annotation()
    c.problem = fdrom.from_pyadjoint(functional, prior=c.field, replay=replay)
    return c


def a_replay(comm=COMM_WORLD):
    c = a_tape(comm, replay=True)
    c.prediction = None
    return c


CASES = [
    a_field,
    a_form,
    a_field_and_a_number,
    a_very_wide_prior,
    amplitudes,
    two_equations,
    time_steps,
    experiments,
    a_tape,
    a_replay,
]


def dense_posterior(case):
    means, covariances = zip(*case.priors(), strict=True)
    mean, root = np.concatenate(means), np.linalg.cholesky(linalg.block_diag(*covariances))
    with case.problem.restoring():
        rows = np.array([case.forward(mean + change) for change in (0 * mean, *root.T)])
    misses, slopes = rows[0, :-1], (rows[1:] - rows[0]).T
    jacobian, gradient = slopes[:-1], slopes[-1]
    covariance = np.linalg.inv(np.eye(len(mean)) + jacobian.T @ jacobian)
    step = -covariance @ jacobian.T @ misses
    return SimpleNamespace(
        mean=mean + root @ step,
        deviations=np.sqrt(np.diag(root @ covariance @ root.T)),
        eigenvalues=linalg.svdvals(jacobian) ** 2,
        prediction=(rows[0, -1] + gradient @ step, np.sqrt(gradient @ covariance @ gradient)),
    )


def entries(problem, of):
    """Of all controls, from a method such as `deviation`."""
    values = [of(control) for control in problem.controls]
    return np.concatenate([np.ravel(own.dat.data_ro if isinstance(own, Function) else own) for own in values])


def rod(reading=0.15, noise=0.02, comm=COMM_WORLD, **bounds):
    """A skewed posterior of a log-conductivity and a power. Its nodal values are exactly those of `temperature`."""
    mesh = UnitIntervalMesh(8, comm=comm)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, a, b = Function(V), TestFunction(V), Constant(0.0, name="a"), Constant(1.0, name="b")
    sensors = fdrom.Sensors(mesh, [0.5])
    problem = fdrom.Problem(
        (exp(a) * u.dx(0) * v.dx(0) - b * v) * dx,
        u,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((sensors(u) - reading) / noise) ** 2 / 2 * sensors.dx,
        controls=[
            fdrom.Control(a, prior=fdrom.Gaussian(0, 0.6), **bounds),
            fdrom.Control(b, prior=fdrom.Gaussian(1, 0.4)),
        ],
    )

    def temperature(a, b):
        return b * np.exp(-a) / 8

    def density(a, b):
        return np.exp(-(((temperature(a, b) - reading) / noise) ** 2 + (a / 0.6) ** 2 + ((b - 1) / 0.4) ** 2) / 2)

    middle = sensors(u) * sensors.dx
    return SimpleNamespace(**locals())


def saturating():
    """A Robin coefficient, whose reading 1 / (1 + h) no longer changes once it is large. With the exact moments."""
    mesh = UnitIntervalMesh(4)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, a = Function(V), TestFunction(V), Constant(3.0, name="a")
    problem = fdrom.Problem(
        u.dx(0) * v.dx(0) * dx + exp(a) * u * v * ds(2),
        u,
        bcs=DirichletBC(V, 1, 1),
        objective=((u - 0.1) / 0.035) ** 2 / 2 * ds(2),
        controls=fdrom.Control(a, prior=fdrom.Gaussian(3, 5)),
    )
    values = np.linspace(-5, 30, 7000)
    return problem, moments(values, ((1 / (1 + np.exp(values)) - 0.1) / 0.035) ** 2 / 2 + ((values - 3) / 5) ** 2 / 2)


def funnel():
    """A source field and a log-conductivity `a`, whose exact moments follow as the field integrates out."""
    mesh = UnitSquareMesh(8, 8)
    V, random = FunctionSpace(mesh, "CG", 1), np.random.default_rng(1)
    u, v, m, a = Function(V), TestFunction(V), Function(V), Constant(0.0, name="a")
    F, bc = (exp(a) * inner(grad(u), grad(v)) - m * v) * dx, DirichletBC(V, 0, "on_boundary")
    sensors, form = fdrom.Sensors(mesh, random.uniform(0.1, 0.9, (40, 2))), (m**2 + 0.05 * grad(m) ** 2) / 2 * dx
    columns = []
    for column in np.linalg.cholesky(inverse_hessian_of(form, m)).T:
        m.dat.data[:] = column
        solve(F == 0, u, bc)
        columns.append(sensors.values(u))
    m.assign(0)
    data = random.normal(size=V.dim()) @ columns + random.normal(0, 5e-4, 40)
    misfit = ((sensors(u) - sensors.data(data)) / 5e-4) ** 2 / 2 * sensors.dx
    controls = [fdrom.Control(m, prior=form), fdrom.Control(a, prior=fdrom.Gaussian(0, 0.05))]
    _, sizes, turn = np.linalg.svd(columns, full_matrices=False)
    values = np.linspace(-1, 1, 2001)
    variances = np.outer(np.exp(-2 * values), sizes**2) + 5e-4**2
    rises = ((turn @ data) ** 2 / variances + np.log(variances)).sum(axis=1) / 2 + (values / 0.05) ** 2 / 2
    return fdrom.Problem(F, u, bcs=bc, objective=misfit, controls=controls), moments(values, rises)


def unknown_noise():
    """Five readings leave its level open, which gives the log-conductivity `a` long tails."""
    mesh = UnitIntervalMesh(10)
    V, points = FunctionSpace(mesh, "CG", 1), np.array([0.1, 0.3, 0.5, 0.6, 0.8])
    u, v, a, level = Function(V), TestFunction(V), Constant(0.0, name="a"), Constant(-4.0)
    sensors, shape = fdrom.Sensors(mesh, points), points * (1 - points) / 2
    data = 1.2 * shape + np.random.default_rng(1).normal(0, 0.01, 5)
    problem = fdrom.Problem(
        (exp(a) * u.dx(0) * v.dx(0) - v) * dx,
        u,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((sensors(u) - sensors.data(data)) ** 2 * exp(-2 * level) / 2 + level) * sensors.dx,
        controls=[fdrom.Control(a, prior=fdrom.Gaussian(0, 1)), fdrom.Control(level, prior=fdrom.Gaussian(-4, 1))],
    )
    assert not problem.warnings
    A, L = (own.ravel() for own in np.meshgrid(np.linspace(-5, 5, 3001), np.linspace(-9, 1, 201)))
    squares = ((np.outer(np.exp(-A), shape) - data) ** 2).sum(axis=1)
    return problem, moments(A, squares * np.exp(-2 * L) / 2 + 5 * L + A**2 / 2 + (L + 4) ** 2 / 2)


def moments(values, rises):
    weights = np.exp(rises.min() - rises)
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))
