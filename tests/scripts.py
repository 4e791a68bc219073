"""Scripts with several equations or with point data. Each runs in two ways, which share nothing else.

`Stating` collects an fdrom problem. `Taping` solves with plain Firedrake on a tape, for pyadjoint and SciPy.
"""

import numpy as np
import pyadjoint
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation
from scipy import optimize
from ufl.algorithms import extract_coefficients

import fdrom

SCRIPTS = {}
TIGHT = {"snes_rtol": 1e-12, "snes_atol": 1e-13, "snes_stol": 1e-12}


def script(run):
    SCRIPTS[run.__name__] = run
    return run


class Running:
    def __init__(self, run):
        self.controls, self.limits, self.equations = [], [], []
        self.objective = run(self)

    def control(self, function, lower=-np.inf, upper=np.inf):
        self.controls.append((function, lower, upper))
        return function

    def number(self, mesh, value, lower=-np.inf, upper=np.inf):
        return self.control(Function(FunctionSpace(mesh, "R", 0), val=value), lower, upper)

    def at_most(self, form, bound):
        self.limits.append((form, bound))

    @property
    def constraints(self):
        return [fdrom.Constraint(form, upper=bound) for form, bound in self.limits]


class Stating(Running):
    def solve(self, residual, state, bcs=(), **settings):
        self.equations.append(fdrom.Equation(residual, state, bcs=bcs, **settings))

    def at(self, expression, points):
        return interpolate(expression, values_at(points, expression))

    def data(self, expression, space):
        return expression

    def total(self, *forms):
        return sum(forms)

    def problem(self):
        """The equations go in last first."""
        controls = [fdrom.Control(function, lower=low, upper=high) for function, low, high in self.controls]
        return fdrom.Problem(
            self.equations[::-1], objective=self.objective, controls=controls, constraints=self.constraints
        )


class Taping(Running):
    def __init__(self, run):
        self.marked = []
        with pyadjoint.set_working_tape() as self.tape:
            continue_annotation()
            try:
                super().__init__(run)
                outputs = [self.objective, *(assemble(form) for form, _ in self.limits)]
            finally:
                pause_annotation()
        self.functionals = [pyadjoint.ReducedFunctional(value, self.marked, tape=self.tape) for value in outputs]

    def control(self, function, *bounds):
        self.marked.append(pyadjoint.Control(function))
        return super().control(function, *bounds)

    def solve(self, residual, state, bcs=(), solver_parameters=None, name=None):
        solve(residual == 0, state, bcs, solver_parameters=TIGHT)

    def at(self, expression, points):
        """Firedrake cannot differentiate a gradient of one field alone, so the other fields come in with a zero."""
        mixed = [f for f in extract_coefficients(expression) if len(f.subfunctions) > 1]
        zero = sum(dot(f, f) for f in mixed) * Constant(np.zeros(expression.ufl_shape))
        return assemble(interpolate(expression + zero, values_at(points, expression)))

    def data(self, expression, space):
        return Function(space.collapse()).interpolate(expression)

    def total(self, *forms):
        return sum(map(assemble, forms))

    def problem(self):
        _, lower, upper = map(list, zip(*self.controls, strict=True))
        return fdrom.from_pyadjoint(self.functionals[0], lower=lower, upper=upper, constraints=self.constraints)

    def optimum(self):
        """The least objective that SLSQP finds with pyadjoint's gradients. On one rank."""
        functions = [function.copy(deepcopy=True) for function, *_ in self.controls]
        sizes = [function.dat.data_ro.size for function in functions]
        first, known = abs(float(self.objective)), {}

        def evaluated(x):
            if x.tobytes() not in known:
                for function, entries in zip(functions, np.split(x, np.cumsum(sizes)[:-1]), strict=True):
                    function.dat.data[...] = entries.reshape(function.dat.data.shape)
                self.functionals[0](functions)  # replays the whole tape
                values = [float(each.functional.block_variable.saved_output) for each in self.functionals]
                slopes = [np.concatenate([d.dat.data_ro.ravel() for d in f.derivative()]) for f in self.functionals]
                known[x.tobytes()] = np.array(values), np.array(slopes)
            return known[x.tobytes()]

        bounds = np.array([bound for _, bound in self.limits])
        limits = optimize.NonlinearConstraint(
            lambda x: evaluated(x)[0][1:], -np.inf, bounds, lambda x: evaluated(x)[1][1:]
        )
        with pyadjoint.set_working_tape(self.tape):
            found = optimize.minimize(
                lambda x: evaluated(x)[0][0] / first,
                np.concatenate([function.dat.data_ro.ravel() for function in functions]),
                jac=lambda x: evaluated(x)[1][0] / first,
                method="SLSQP",
                bounds=np.repeat([limits for _, *limits in self.controls], sizes, axis=0),
                constraints=[limits] if self.limits else [],
                options={"ftol": 1e-13, "maxiter": 200},
            )
        return found.fun * first


def values_at(points, expression):
    shape = expression.ufl_shape
    return TensorFunctionSpace(points, "DG", 0, shape=shape) if shape else FunctionSpace(points, "DG", 0)


def unknown(space, name=None):
    return Function(space, name=name), TestFunction(space)


def stiffness(u, v):
    return 2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)


def sensors(mesh, count, seed=0):
    places = np.random.default_rng(seed).uniform(0.1, 0.9, (count, mesh.geometric_dimension))
    return VertexOnlyMesh(mesh, places)


def readings(points, expression):
    """Data at the points, from an expression in their coordinates."""
    values = expression(*SpatialCoordinate(points))
    return Function(values_at(points, values), name="readings").interpolate(values)


@script
def filter_then_elasticity(do):
    mesh = RectangleMesh(6, 3, 2, 1, quadrilateral=True)
    design = do.control(Function(FunctionSpace(mesh, "DG", 0)).assign(0.5), 0.05, 1)
    (rho, w), (u, v) = unknown(FunctionSpace(mesh, "CG", 1), "density"), unknown(VectorFunctionSpace(mesh, "CG", 1))
    do.solve((0.02 * inner(grad(rho), grad(w)) + (rho - design) * w) * dx, rho, name="filter")
    do.solve(rho * stiffness(u, v) * dx + v[1] * ds(2), u, [DirichletBC(u.function_space(), 0, 1)], name="elasticity")
    do.at_most(rho * dx, 1.0)
    return do.total(-u[1] * ds(2), 5 * design**2 * dx)


@script
def load_cases(do, count=3):
    mesh = RectangleMesh(8, 4, 2, 1)
    V, (x, y) = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    a, b, c = (do.number(mesh, 0.0, -1, 1) for _ in range(3))
    thickness, works = 1 + 0.4 * a * (x - 1) + 0.4 * b * (2 * y - 1) + 0.15 * c * x * y, []
    for number in range(count):
        (u, v), load = unknown(V, f"case {number}"), Constant([np.cos(number), np.sin(number)])
        do.solve(thickness * stiffness(u, v) * dx - x * dot(load, v) * ds(2 + number % 3), u, [DirichletBC(V, 0, 1)])
        works.append(x * dot(load, u) * ds(2 + number % 3))
    do.at_most(thickness * dx, 2.02)
    do.at_most(u[0] ** 2 * dx, 1e3)
    return do.total(*works, 3 * (a**2 + b**2 + c**2) * dx)


def flow(do, mesh, lid):
    W, y = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[1]
    w, (v, q) = Function(W, name="flow"), TestFunctions(W)
    u, p = split(w)
    residual = (0.05 * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    inflow = do.data(as_vector([y * (1 - y) * (2 + lid * y), 0]), W.sub(0))
    do.solve(residual, w, [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))])
    return u, p


@script
def flow_then_heat(do):
    mesh = UnitSquareMesh(4, 4)
    y, skew, insulation = SpatialCoordinate(mesh)[1], do.number(mesh, 0.5, -3, 6), do.number(mesh, 1.0, 0.2, 5)
    u, p = flow(do, mesh, skew)
    t, s = unknown(FunctionSpace(mesh, "CG", 2), "temperature")
    residual = (0.1 * insulation * (1 + t**2) * inner(grad(t), grad(s)) + dot(u, grad(t)) * s - y * s) * dx(degree=6)
    iterative = {"ksp_type": "gmres", "pc_type": "bjacobi"}
    do.solve(residual, t, [DirichletBC(t.function_space(), 0, 1)], solver_parameters=iterative)
    do.at_most(p * u[0] * ds(1), 0.5)
    return do.total(t**2 * dx, 0.01 * insulation**2 * dx)


@script
def state_in_boundary_data(do):
    mesh = UnitSquareMesh(4, 4)
    S, V, (x, y) = FunctionSpace(mesh, "CG", 2), VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    k, q = do.number(mesh, 1.0, 0.2, 5), do.number(mesh, 0.5, -3, 3)
    (t, s), (u, v) = unknown(S, "temperature"), unknown(V, "displacement")
    do.solve((k * inner(grad(t), grad(s)) + t**3 * s - (1 + q * y) * s) * dx, t, [DirichletBC(S, 0, 1)])
    pushed = DirichletBC(V, do.data(as_vector([k * t**2, t * y]), V), 2)
    do.solve((stiffness(u, v) - 0.1 * t * div(v)) * dx, u, [DirichletBC(V, 0, 1), pushed])
    return do.total(((u[0] - 0.2 * x * y) ** 2 + (u[1] - 0.15 * x) ** 2 + 1e-4 * (q**2 + k**2)) * dx)


@script
def equation_that_no_control_reaches(do):
    mesh = UnitSquareMesh(5, 5)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    a, b = do.number(mesh, 0.0), do.number(mesh, 0.0)
    (wind, w), (u, v), (idle, z) = unknown(V), unknown(V), unknown(V)
    do.solve(((1 + wind**2) * inner(grad(wind), grad(w)) - 3 * w) * dx, wind, [DirichletBC(V, 0, 3)])
    residual = (inner(grad(u), grad(v)) + wind * u.dx(0) * v - (exp(a) * x + b * y) * v) * dx(degree=3)
    do.solve(residual, u, [DirichletBC(V, 0, 1)])
    do.solve((idle - u**2) * z * dx, idle)  # and one that reaches no output
    return do.total((u - x * wind) ** 2 * dx, 1e-3 * a**2 * dx)


@script
def field_from_sensors(do):
    mesh = UnitSquareMesh(4, 4)
    V, points = FunctionSpace(mesh, "CG", 1), sensors(mesh, 12)
    log_k, (u, v) = do.control(Function(V)), unknown(FunctionSpace(mesh, "CG", 2))
    do.solve((exp(log_k) * inner(grad(u), grad(v)) - v) * dx(degree=4), u, [DirichletBC(u.function_space(), 0, 1)])
    misfit = (do.at(u, points) - readings(points, lambda x, y: x * (0.7 - 0.3 * x + 0.05 * y))) ** 2 * dx(points)
    probe = sensors(mesh, 1, seed=4)
    do.at_most(do.at(-log_k, probe) * dx(probe), -0.5)
    return do.total(misfit, 1e-2 * (inner(grad(log_k), grad(log_k)) + log_k**2) * dx)


@script
def parts_and_gradients_at_sensors(do):
    mesh = UnitSquareMesh(4, 4)
    skew, push = do.number(mesh, 0.5, -3, 6), do.number(mesh, 0.1, -1, 1)
    (u, p), points, others = flow(do, mesh, skew), sensors(mesh, 5), sensors(mesh, 3, seed=1)
    t, s = unknown(FunctionSpace(mesh, "CG", 1))
    do.solve((inner(grad(t), grad(s)) + t * s - push * u[0] * s) * dx, t)
    miss = do.at(u, points) - readings(points, lambda x, y: as_vector([3 * y * (1 - y), 0 * x]))
    shear, weight = do.at(grad(u), others), SpatialCoordinate(others)[0]
    do.at_most(do.at(p, points) ** 2 * dx(points), 0.08)
    warmth = (do.at(t + 0.1 * push, points) - 0.2) ** 2 * dx(points)
    return do.total(inner(miss, miss) * dx(points), 1e-3 * weight * inner(shear, shear) * dx(others), warmth)
