"""Seeded convex problems with known optima, in disguises that must not matter. `drawn.py 0 3000` runs many.

In plain units, w' - w'' + w = Σ zᵢ fᵢ on (0, 1), with w(0) = 0 and no w' if steady. The objective is a weighted misfit
plus a price on z. NumPy builds the same finite elements, and SciPy's bounded least squares finds the optimum.
"""

import sys
from dataclasses import dataclass, field

import numpy as np
from firedrake import *
from scipy.optimize import lsq_linear

import fdrom

STEPS, DT = 3, 0.25
DISGUISED = ("objective", "constraint", "control", "state", "coordinates")


@dataclass
class Draw:
    """A quantity is its offset plus its plain value, times its unit."""

    seed: int
    is_field: bool
    is_timed: bool
    bounds: str
    constraint: str
    price: float
    contrast: float = 1.0
    start: float = 1.0
    units: dict = field(default_factory=dict)
    offsets: dict = field(default_factory=dict)
    felt: float = 1.0  # a factor on the last number's source

    def disguised(self, name, plain):
        return (self.offsets.get(name, 0.0) + plain) * self.units.get(name, 1.0)

    def plain(self, name, value):
        return value / self.units.get(name, 1.0) - self.offsets.get(name, 0.0)

    def plain_form(self, name, value):
        return value / Constant(self.units.get(name, 1.0)) - Constant(self.offsets.get(name, 0.0))

    def disguised_form(self, name, plain):
        return (Constant(self.offsets.get(name, 0.0)) + plain) * Constant(self.units.get(name, 1.0))


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    is_field = random.random() < 0.3
    bounds, constraint = (
        pick("none", "lower", "both"),
        pick("none", "none", "slack", "active", "equality", "infeasible"),
    )
    price = 10 ** random.uniform(-6, -2) if is_field or random.random() < 0.7 else 0.0
    drawn = Draw(
        seed, is_field, random.random() < 0.25, "both" if constraint == "infeasible" else bounds, constraint, price
    )
    if random.random() < 0.3:
        drawn.contrast = 10 ** pick(4.0, 6.0, 8.0, 8.0)
    if random.random() < 0.6:
        drawn.start = 10.0 ** int(random.integers(-9, 10))
    drawn.units = {name: 10.0 ** int(random.integers(-9, 10)) for name in DISGUISED if random.random() < 0.4}
    drawn.offsets = {
        name: pick(1, -1) * 10.0 ** int(random.integers(3, 7)) for name in DISGUISED if random.random() < 0.15
    }
    if not is_field and random.random() < 0.5:  # each number has a unit and a start of its own
        drawn.units["control"], drawn.start = 10.0 ** random.integers(-9, 10, (2, 3))
    if not is_field and price and random.random() < 0.3:
        drawn.felt = pick(0.0, 1e-12, 1e-6)
    return drawn


class Plain:
    """The problem in plain units, as least squares: the objective is ‖matrix z − right‖²."""

    def __init__(self, drawn):
        random = np.random.default_rng([drawn.seed, 1])
        self.cells = cells = 210 if drawn.is_field else 12
        nodes, middles = np.linspace(0, 1, cells + 1), (np.arange(cells) + 0.5) / cells
        left, right = np.eye(cells + 1)[:-1], np.eye(cells + 1)[1:]
        self.weights = np.where(middles < 0.5, drawn.contrast, 1.0)
        # The midpoint's and the difference's squares add up to the exact integral over a cell.
        roots = np.vstack([(left + right) / 2, (left - right) / np.sqrt(12)]) / np.sqrt(cells)
        mass, stiffness = roots.T @ roots, cells * (left - right).T @ (left - right)
        self.sources = np.eye(cells) if drawn.is_field else np.cos(np.outer(middles, np.pi * np.arange(3)))
        self.sources[:, -1] *= drawn.felt
        loads, count = (left + right).T @ self.sources / (2 * cells), self.sources.shape[1]
        rate, states = drawn.is_timed / DT, np.zeros((cells + 1, count))
        for _ in range(STEPS if drawn.is_timed else 1):
            states[1:] = np.linalg.solve((stiffness + (1 + rate) * mass)[1:, 1:], (loads + rate * mass @ states)[1:])
        truth = (
            1 + np.sin(np.outer(middles, [3, 7])) @ random.normal(size=2) if drawn.is_field else random.normal(size=3)
        )
        self.usual = (drawn.felt < 1) * truth  # the price is on the distance from these
        # Without a price, the target can be met exactly.
        self.target = states @ truth + 0.02 * bool(drawn.price) * nodes * np.sin(9 * nodes)
        weighted = np.sqrt(np.tile(self.weights, 2))[:, None] * roots
        self.matrix = np.vstack([weighted @ states, np.sqrt(drawn.price / count) * np.eye(count)])
        self.right, self.row = (
            np.r_[weighted @ self.target, np.sqrt(drawn.price / count) * self.usual],
            mass.sum(axis=0) @ states,
        )
        self.lower = -np.inf if drawn.bounds == "none" else min(np.quantile(truth, 0.25), 0.0) - 0.01
        self.upper = max(np.quantile(truth, 0.75), 0.0) + 0.01 if drawn.bounds == "both" else np.inf
        self.start = np.clip(drawn.start * random.uniform(0.5, 2, count), self.lower, self.upper)
        self._find_the_optimum(drawn.constraint)

    def _find_the_optimum(self, constraint):
        """A penalty on the constraint moves the optimum. Where it comes to lie is then made the bound."""
        self.best = self._least(self.matrix, self.right)
        self.bound = self.row @ self.best + 0.1
        if constraint in ("active", "equality"):
            self.best = self._least(np.vstack([self.matrix, self.row]), np.r_[self.right, self.bound - 0.15])
            self.bound = self.row @ self.best
        elif constraint == "infeasible":
            self.bound = np.minimum(self.lower * self.row, self.upper * self.row).sum() - 0.05

    def _least(self, matrix, right):
        return lsq_linear(matrix, right, (self.lower, self.upper), method="bvls", tol=1e-15, max_iter=5000).x

    def objective(self, z):
        return float(np.sum((self.matrix @ z - self.right) ** 2))


def stated(drawn, plain):
    mesh = UnitIntervalMesh(plain.cells)
    mesh.coordinates.dat.data[:] = drawn.disguised("coordinates", mesh.coordinates.dat.data_ro)
    V, Q, length = (
        FunctionSpace(mesh, "CG", 1),
        FunctionSpace(mesh, "DG", 0),
        Constant(drawn.units.get("coordinates", 1)),
    )
    base, start = drawn.disguised("state", 0.0), drawn.disguised("control", plain.start)
    u, old, v, measure = Function(V).assign(base), Function(V), TestFunction(V), dx(mesh, degree=2)
    middles = drawn.plain("coordinates", Function(Q).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro)
    nodes = np.rint(plain.cells * drawn.plain("coordinates", mesh.coordinates.dat.data_ro)).astype(int)
    cells = (plain.cells * middles).astype(int)

    def function(space, numbers, values):
        made = Function(space)
        made.dat.data[:] = values[numbers]
        return made

    def controls():
        if not drawn.is_field:
            return drawn.plain("control", control.values())
        return drawn.plain("control", mesh.comm.allreduce(np.bincount(cells, control.dat.data_ro, plain.cells)))

    if drawn.is_field:
        control = function(Q, cells, start)
        source = drawn.plain_form("control", control)
        squares = source**2
    else:
        control = Constant(start)
        units = Constant(np.ones(3) * drawn.units.get("control", 1.0))
        z = [control[i] / units[i] - Constant(drawn.offsets.get("control", 0.0)) for i in range(3)]
        source = sum(z[i] * function(Q, cells, plain.sources[:, i]) for i in range(3))
        squares = sum((entry - Constant(usual)) ** 2 for entry, usual in zip(z, plain.usual, strict=True)) / 3
    w, rest = drawn.plain_form("state", u), {}
    residual = length**2 * w.dx(0) * v.dx(0) + (w - source) * v
    if drawn.is_timed:
        residual += (w - drawn.plain_form("state", old)) / DT * v
        rest["time"] = fdrom.TimeSteps(DT * np.arange(STEPS + 1), previous={u: old}, initial={u: Constant(base)})
    misfit = function(Q, cells, plain.weights) * (w - function(V, nodes, plain.target)) ** 2
    if drawn.constraint != "none":
        # An offset of the coordinates rounds the mesh's length, over which the constraint's offset is integrated.
        rounding = assemble(1 / length * measure) - 1
        limit = drawn.disguised("constraint", plain.bound + rounding * drawn.offsets.get("constraint", 0.0))
        bound = {"equals" if drawn.constraint == "equality" else "upper": limit}
        rest["constraints"] = fdrom.Constraint(drawn.disguised_form("constraint", w) / length * measure, **bound)
    lower, upper = (drawn.disguised("control", b) if np.isfinite(b) else None for b in (plain.lower, plain.upper))
    problem = fdrom.Problem(
        residual * measure,
        u,
        bcs=DirichletBC(V, Constant(base), 1),
        objective=drawn.disguised_form("objective", misfit + Constant(drawn.price) * squares) / length * measure,
        controls=fdrom.Control(control, lower=lower, upper=upper),
        **rest,
    )
    return problem, controls


def fault(drawn, method=None, **options):
    """What is wrong with a run, if anything; and its result."""
    plain = Plain(drawn)
    problem, controls = stated(drawn, plain)
    result = fdrom.minimize(problem, method, **options)
    if drawn.constraint == "infeasible":
        return "" if result.status.startswith("infeasible") else f"not found infeasible: {result.message}", result
    if not result.converged:
        return result.message, result
    z, least = controls(), plain.objective(plain.best)
    excess = {"none": 0.0, "equality": abs(plain.row @ z - plain.bound)}.get(
        drawn.constraint, plain.row @ z - plain.bound
    )
    # An offset costs digits, which no optimizer can bring back.
    digits = 1e-12 * max(map(abs, drawn.offsets.values()), default=1.0)
    if excess > 1e-7 + 10 * digits:
        return f"converged {excess:.2g} outside the constraint", result
    if plain.objective(z) - least > 1e-4 * least + 1e-12 + drawn.contrast * max(digits, 1e-9) ** 2:
        return f"converged at {plain.objective(z):.6g}, where the least is {least:.6g}", result
    return "", result


if __name__ == "__main__":
    seeds, faults = range(*map(int, sys.argv[1:3])), 0
    for drawn in map(draw, seeds):
        try:
            found, result = fault(drawn, *sys.argv[3:])
        except (fdrom.SolveError, fdrom.InputError) as error:
            found, result = repr(error), None
        faults += bool(found)
        cost = f"{result.counts.full_solves} solves, {result.seconds:.1f} s" if result else ""
        print(f"FAULT {found} {drawn}" if found else f"ok {drawn.seed}", cost, flush=True)
    print(f"{faults} faults in {len(seeds)} problems")
