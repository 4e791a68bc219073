"""Problems with scenarios, and their optima by dense algebra and SciPy, which share no code with fdrom."""

from types import SimpleNamespace

import numpy as np
from firedrake import *
from scipy import optimize

import fdrom

PRICE = 1e-4
UPPER = 8.0


def plate(count=12, cells=8, is_field=False, is_nonlinear=False, seed=0, comm=COMM_WORLD):
    """Heaters bring a plate toward a target. Its conductivity and its wall's temperature vary."""
    mesh = UnitSquareMesh(cells, cells, comm=comm)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, k, f = Function(V, name="u"), TestFunction(V), Function(V, name="k").assign(1), Function(V, name="f")
    wall = Constant(0.0, name="wall")
    target = Function(V).interpolate(0.3 * sin(pi * x) * sin(pi * y))
    spots = [(a, b) for a in (0.3, 0.7) for b in (0.3, 0.7)]
    heaters = [Function(V).interpolate(exp(-15 * ((x - a) ** 2 + (y - b) ** 2))) for a, b in spots]
    X, Y = mesh.coordinates.dat.data_ro.T
    modes = np.array([np.cos(i * np.pi * X) * np.cos(j * np.pi * Y) / (1 + i + j) for i in range(3) for j in range(2)])
    draws = np.random.default_rng(seed).normal(size=(count, 7))
    values = {k: np.exp(0.4 * draws[:, 1:] @ modes), wall: 0.02 * draws[:, 0]}
    F = (k * (1 + 4 * u**2 if is_nonlinear else 1) * inner(grad(u), grad(v)) - f * v) * dx
    bcs = DirichletBC(V, wall, "on_boundary")
    control = fdrom.Control(f, lower=0, upper=UPPER, basis=None if is_field else heaters)

    def problem(objective, constraints=(), weights=None, **more):
        scenarios = fdrom.Scenarios(values, weights=weights, **more)
        return fdrom.Problem(
            F, u, bcs=bcs, scenarios=scenarios, controls=control, objective=objective, constraints=constraints
        )

    miss, heat, cost = (u - target) ** 2 * dx, u * dx, Constant(PRICE) * f**2 * dx
    return SimpleNamespace(**locals())


class DensePlate:
    """The linear plate's outputs in each scenario, from Firedrake's matrices."""

    def __init__(self, case):
        def matrix(form):
            return assemble(form).petscmat[:, :]

        trial = TrialFunction(case.V)
        self.mass, self.target = matrix(trial * case.v * dx), case.target.dat.data_ro
        self.sources = np.eye(len(self.mass)) if case.is_field else np.array([h.dat.data_ro for h in case.heaters]).T
        free = np.setdiff1d(np.arange(len(self.mass)), case.bcs.nodes)
        self.walls, k = case.values[case.wall], Function(case.V)
        self.responses = np.zeros((case.count, *self.sources.shape))
        stiffness = k * inner(grad(trial), grad(case.v)) * dx
        for response, k.dat.data[:] in zip(self.responses, case.values[case.k], strict=True):
            response[free] = np.linalg.solve(matrix(stiffness)[np.ix_(free, free)], (self.mass @ self.sources)[free])

    def states(self, x):
        return self.responses @ x + self.walls[:, None]

    def miss(self, x):
        errors = self.states(x) - self.target
        return np.einsum("si,si->s", errors @ self.mass, errors)

    def heat(self, x):
        return self.states(x) @ self.mass.sum(axis=0)

    def cost(self, x):
        return PRICE * (self.sources @ x) @ self.mass @ (self.sources @ x)

    def least(self, objective, rows=lambda x, z: np.zeros(0), extra=0):
        """Of objective(x, z), with rows(x, z) ≥ 0. The `extra` unknowns z are free."""
        size = self.sources.shape[1]
        found = optimize.minimize(
            lambda w: 100 * objective(w[:size], w[size:] / 100),
            np.r_[np.ones(size), np.full(extra, 3.0)],
            method="SLSQP",
            jac="3-point",
            bounds=[(0, UPPER)] * size + [(None, None)] * extra,
            constraints={"type": "ineq", "fun": lambda w: np.r_[1.0, 100 * rows(w[:size], w[size:] / 100)]},
            options={"ftol": 1e-14, "maxiter": 500},
        )
        return found.fun / 100, found.x[:size]


def tail_mean(values, weights, level):
    """Rockafellar and Uryasev's formula, whose least value is at one of the values."""
    return min(t + weights @ np.maximum(values - t, 0) / (1 - level) for t in values)


def goals(case, dense, weights):
    """For each measure: the objective, the constraints, and the arguments of `DensePlate.least` for the same."""
    w, count = weights / weights.sum(), case.count

    def variance(values):
        return w @ (values - w @ values) ** 2

    def average(x, _):
        return w @ dense.miss(x) + dense.cost(x)

    def tail(z, level):
        return z[0] + w @ z[1:] / (1 - level)

    mean = fdrom.mean(case.miss) + case.cost
    return {
        "mean": (mean, [], [average]),
        "variance": (
            mean + 300 * fdrom.variance(case.miss),
            [],
            [lambda x, z: average(x, z) + 300 * variance(dense.miss(x))],
        ),
        "std": (mean + 2 * fdrom.std(case.miss), [], [lambda x, z: average(x, z) + 2 * variance(dense.miss(x)) ** 0.5]),
        "cvar": (
            fdrom.cvar(case.miss, 0.7) + case.cost,
            [],
            [
                lambda x, z: tail(z, 0.7) + dense.cost(x),
                lambda x, z: np.r_[z[1:], z[1:] + z[0] - dense.miss(x)],
                count + 1,
            ],
        ),
        "worst": (
            fdrom.worst(case.miss) + case.cost,
            [],
            [lambda x, z: z[0] + dense.cost(x), lambda x, z: z[0] - dense.miss(x), 1],
        ),
        "a limit on cvar": (
            mean,
            [fdrom.Constraint(fdrom.cvar(case.heat, 0.6), upper=0.08)],
            [average, lambda x, z: np.r_[0.08 - tail(z, 0.6), z[1:], z[1:] + z[0] - dense.heat(x)], count + 1],
        ),
        "in every scenario": (
            mean,
            [fdrom.Constraint(fdrom.in_every_scenario(case.heat), upper=0.1)],
            [average, lambda x, z: 0.1 - dense.heat(x)],
        ),
        "in single scenarios": (
            mean + fdrom.in_scenario(case.miss, 0),
            [fdrom.Constraint(fdrom.in_scenario(case.heat, n), upper=0.07 + 0.01 * n) for n in (1, 2)],
            [lambda x, z: average(x, z) + dense.miss(x)[0], lambda x, z: [0.08, 0.09] - dense.heat(x)[1:3]],
        ),
        "functions within and without": (
            fdrom.Functional(lambda m: m**2, fdrom.mean(fdrom.Functional(lambda m: sqrt(m), case.miss))) + case.cost,
            [fdrom.Constraint(fdrom.in_every_scenario(fdrom.Functional(lambda h: exp(h), case.heat)), upper=1.1)],
            [lambda x, z: (w @ dense.miss(x) ** 0.5) ** 2 + dense.cost(x), lambda x, z: 1.1 - np.exp(dense.heat(x))],
        ),
    }
