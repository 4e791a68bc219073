"""Small problems that cover the spaces, meshes, forms, conditions, controls and solvers which fdrom takes."""

import inspect

import numpy as np
from firedrake import *

import fdrom
from fdrom import boundary_modes, free_form_box

CASES = {}


def remembering(kind):
    """Keeps the arguments as `stated`, so that a reference need not trust what fdrom makes of them."""

    def build(*arguments, **settings):
        made = kind(*arguments, **settings)
        made.stated = inspect.signature(kind).bind(*arguments, **settings).arguments
        return made

    return build


Constraint, Control, Functional, Problem, ShapeControl = map(
    remembering, (fdrom.Constraint, fdrom.Control, fdrom.Functional, fdrom.Problem, fdrom.ShapeControl)
)


def case(build):
    CASES[build.__name__] = build
    return build


def real(mesh, value):
    return Function(FunctionSpace(mesh, "R", 0), val=value)


def unknown(space):
    return Function(space), TestFunction(space)


@case
def conduction(cells=8, **settings):
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (u, v), k, q = unknown(V), real(mesh, 1.0), Constant(1.0)
    F = k * (1 + 20 * u**2) * inner(grad(u), grad(v)) * dx - (1 + q * x) * v * dx
    return Problem(
        F,
        u,
        bcs=[DirichletBC(V, 0, "on_boundary")],
        objective=((u - 0.3 * x * y) ** 2 + 1e-4 * q**2) * dx,
        controls=[Control(k, lower=0.1, upper=10), Control(q)],
        constraints=[Constraint(u * dx, upper=0.04)],
        **settings,
    )


@case
def interval_with_controlled_boundary_data():
    mesh = UnitIntervalMesh(12)
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    (u, v), left, right, free = unknown(V), Constant(0.5), real(mesh, 0.2), Constant(0.3)
    bcs = [DirichletBC(V, left**2 + left, 1), DirichletBC(V, right, 2)]
    objective = (u - sin(2 * x)) ** 2 * dx + (free - 1) ** 2 * u * dx + 0.1 * (free - 0.5) ** 2 * dx(mesh)
    controls = [Control(left, lower=-0.4), Control(right), Control(free, lower=0, upper=2)]
    return Problem((u.dx(0) * v.dx(0) + (u**3 - 1) * v) * dx, u, bcs=bcs, objective=objective, controls=controls)


def interior_penalty(u, v, k, facets=dS):
    mesh = u.function_space().mesh()
    n, h = FacetNormal(mesh), CellDiameter(mesh)
    flux = -inner(avg(k * grad(u)), jump(v, n)) - inner(avg(k * grad(v)), jump(u, n))
    return k * inner(grad(u), grad(v)) * dx + (flux + 20 / avg(h) * jump(u) * jump(v)) * facets


@case
def discontinuous_with_facet_functionals():
    mesh = UnitSquareMesh(5, 5)
    (u, v), (x, y) = unknown(FunctionSpace(mesh, "DG", 1)), SpatialCoordinate(mesh)
    k, flux = real(mesh, 1.0), Constant(0.5)
    F = interior_penalty(u, v, k) + (u + u**3) * v * ds((1, 3), degree=4) - flux * y * v * ds(2) - x * v * dx
    objective = (u - y) ** 2 * ds(2) + (jump(u) ** 2 + 0.01 * (u("+") + u("-")) ** 2) * dS + 0.1 * (k - 1) ** 2 * ds(4)
    return Problem(F, u, objective=objective, controls=[Control(k, lower=0.2, upper=2), Control(flux)])


@case
def vector_on_quadrilaterals_with_component_conditions():
    mesh = UnitSquareMesh(4, 4, quadrilateral=True)
    V, x = VectorFunctionSpace(mesh, "Q", 2), SpatialCoordinate(mesh)
    (u, v), load, pull = unknown(V), Constant([0.1, -0.1]), Constant(0.05)
    F = (inner(sym(grad(u)), grad(v)) + div(u) * div(v) + dot(u, u) * dot(u, v) - dot(load, v)) * dx(degree=5)
    bcs = [DirichletBC(V.sub(1), pull * (1 + x[0]), 3), DirichletBC(V, as_vector([0.02 * x[1], 0]), 1)]
    wanted = as_vector([0.2 * x[0] * x[1], 0.1 * x[0]])
    controls = [Control(load, lower=[-1, -0.02], upper=1), Control(pull)]
    return Problem(F, u, bcs=bcs, objective=dot(u - wanted, u - wanted) * dx, controls=controls)


@case
def tensor_valued():
    mesh = UnitSquareMesh(3, 3)
    (u, v), (x, y) = unknown(TensorFunctionSpace(mesh, "CG", 1)), SpatialCoordinate(mesh)
    a, b = Constant(1.0), Constant(0.5)
    F = (0.1 * inner(grad(u), grad(v)) + inner(u + 0.2 * u * u - as_matrix([[a * x, b], [a * b, y]]), v)) * dx
    objective = inner(u - Identity(2) * x, u - Identity(2) * x) * dx
    return Problem(
        F, u, objective=objective, controls=[Control(a), Control(b)], constraints=[Constraint(u[0, 1] * dx, equals=0.3)]
    )


@case
def curl_conforming_on_tetrahedra():
    mesh = UnitCubeMesh(2, 2, 2)
    V, (x, y, z) = FunctionSpace(mesh, "N1curl", 1), SpatialCoordinate(mesh)
    (u, v), sigma, current = unknown(V), Constant(1.0), Constant(1.0)
    F = (inner(curl(u), curl(v)) + sigma * inner(u, v) - current * inner(as_vector([y, z, 1]), v)) * dx
    miss = u - as_vector([0.1 * y, 0.2, 0.3 * x])
    bcs = [DirichletBC(V, Constant([0, 0.1, 0]), 1)]
    controls = [Control(sigma, lower=0.1, upper=20), Control(current)]
    return Problem(F, u, bcs=bcs, objective=(inner(miss, miss) + 1e-3 * current**2) * dx, controls=controls)


@case
def hexahedra_with_subdomains():
    plain = UnitCubeMesh(4, 2, 2, hexahedral=True)
    left = Function(FunctionSpace(plain, "DQ", 0)).interpolate(conditional(SpatialCoordinate(plain)[0] < 0.5, 1, 0))
    mesh = RelabeledMesh(plain, [left], [7])
    V, (x, y, _) = FunctionSpace(mesh, "Q", 1), SpatialCoordinate(mesh)
    (u, v), k, q = unknown(V), Constant(1.0), Constant(1.0)
    source = Function(FunctionSpace(mesh, "DQ", 0)).interpolate(1 + y)
    F = (inner(grad(u), grad(v)) - q * source * v) * dx(degree=2) + k * exp(u) * v * dx(7, degree=3)
    objective = (u - 0.3 * x**2) ** 2 * dx(degree=2) + 1e-3 * k**2 * dx(7, domain=mesh)
    return Problem(F, u, bcs=DirichletBC(V, 0, 1), objective=objective, controls=[Control(k, lower=0), Control(q)])


def _mixed_poisson(mesh, fluxes, potentials, **settings):
    W, x = FunctionSpace(mesh, fluxes, 1) * FunctionSpace(mesh, potentials, 0), SpatialCoordinate(mesh)
    w, k, q = Function(W), Constant(1.0), Constant(1.0)
    (s, p), (t, r) = split(w), TestFunctions(W)
    F = (inner(s, t) / (k + x[0] ** 2) - p * div(t) - (div(s) - q * (1 + x[1])) * r) * dx(degree=3)
    objective = ((p - 0.2) ** 2 + 0.02 * inner(s, s) + 1e-3 * (k - 1) ** 2) * dx
    return F, w, {"objective": objective, "controls": [Control(k, lower=0.2, upper=5), Control(q)], **settings}


@case
def mixed_poisson():
    F, w, rest = _mixed_poisson(UnitSquareMesh(4, 4), "RT", "DG")
    return Problem(F, w, bcs=[DirichletBC(w.function_space().sub(0), Constant([0, 0.1]), 3)], **rest)


@case
def mixed_poisson_on_a_sphere():
    mesh = UnitCubedSphereMesh(1)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    F, w, rest = _mixed_poisson(mesh, "RTCF", "DQ")
    return Problem(F - split(w)[1] * TestFunctions(w.function_space())[1] * dx, w, **rest)


def _cavity(inertia, cells=4, declare=True, **settings):
    mesh = UnitSquareMesh(cells, cells)
    W, (x, y) = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    w, lid, force = Function(W), Constant(1.0), real(mesh, 0.0)
    (u, p), (v, q) = split(w), TestFunctions(W)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - force * x * v[1]) * dx
    F += inertia * inner(grad(u) * u, v) * dx if inertia else 0
    bcs = [DirichletBC(W.sub(0), as_vector([4 * lid * x * (1 - x), 0]), 4), DirichletBC(W.sub(0), 0, (1, 2, 3))]
    miss = u - as_vector([y - 0.5, 0.5 - x])
    if declare:
        settings["nullspace"] = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    objective = (inner(miss, miss) + 1e-6 * force**2) * dx
    return Problem(F, w, bcs=bcs, objective=objective, controls=[Control(lid), Control(force)], **settings)


@case
def navier_stokes_cavity():
    return _cavity(30)


@case
def stokes_with_a_field_split():
    blocks = {
        "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
        "fieldsplit_1": {"ksp_type": "gmres", "pc_type": "none"},
    }
    return _cavity(
        0, solver_parameters={"ksp_type": "fgmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", **blocks}
    )


@case
def real_block_in_the_state():
    mesh = UnitSquareMesh(5, 5)
    W, (x, y) = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    w, a, mean = Function(W), Constant(1.0), Constant(0.1)
    (u, c), (v, d) = split(w), TestFunctions(W)
    F = ((1 + u**2) * inner(grad(u), grad(v)) + c * v + (u - mean) * d - a * x * v) * dx + 0.1 * u * v * ds(1)
    return Problem(F, w, objective=((u - x * y) ** 2 + 1e-3 * c**2) * dx, controls=[Control(a), Control(mean)])


@case
def periodic_advection():
    mesh = PeriodicUnitSquareMesh(5, 4)
    (u, v), (x, y), n = unknown(FunctionSpace(mesh, "DG", 1)), SpatialCoordinate(mesh), FacetNormal(mesh)
    speed, gain = Constant(0.5), Constant(1.0)
    wind = as_vector([speed, 0.3])
    F = (-u * dot(wind, grad(v)) + (u - gain * sin(2 * pi * x)) * v) * dx(degree=3)
    F += (dot(wind, n("+")) * avg(u) + jump(u)) * jump(v) * dS
    objective = ((u - sin(2 * pi * x - 1) * (1 + y)) ** 2 + 0.01 * gain**2) * dx(degree=3)
    return Problem(F, u, objective=objective, controls=[Control(speed, lower=0, upper=2), Control(gain)])


@case
def extruded():
    mesh = ExtrudedMesh(UnitIntervalMesh(4), 3)
    (u, v), (x, z) = unknown(FunctionSpace(mesh, "DQ", 1)), SpatialCoordinate(mesh)
    n, top, side = FacetNormal(mesh), Constant(1.0), Constant(0.5)
    F = inner(grad(u), grad(v)) * dx + (20 * jump(u) * jump(v) - inner(avg(grad(u)), jump(v, n))) * (dS_h + dS_v)
    F += (u + u**3) * v * ds_b - top * x * v * ds_t - side * v * ds_v(1)
    return Problem(F, u, objective=(u - x * z) ** 2 * dx + 0.1 * u**2 * ds_t, controls=[Control(top), Control(side)])


@case
def extruded_prisms():
    mesh = ExtrudedMesh(UnitSquareMesh(2, 2), 3)
    V, (x, _, z) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (u, v), top, q = unknown(V), Constant(1.0), Constant(0.5)
    bcs = [DirichletBC(V, top * x, "top"), DirichletBC(V, 0, "bottom")]
    F = (inner(grad(u), grad(v)) + (u**3 - q) * v) * dx(degree=3)
    return Problem(F, u, bcs=bcs, objective=(u - z**2) ** 2 * dx, controls=[Control(top), Control(q)])


@case
def shape_of_a_curved_disk(refinements=1):
    straight = UnitDiskMesh(refinements)
    coordinates = Function(VectorFunctionSpace(straight, "CG", 2)).interpolate(SpatialCoordinate(straight))
    rim = DirichletBC(coordinates.function_space(), 0, 1).nodes
    points = coordinates.dat.data_with_halos
    points[rim] /= np.linalg.norm(points[rim], axis=1)[:, None]
    mesh = Mesh(coordinates)
    V, (x, y), dy = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), dx(domain=mesh, degree=4)
    u, v = unknown(V)
    F = (inner(grad(u), grad(v)) + (u**2 - 1 - 0.3 * x) * v) * dy
    return Problem(
        F,
        u,
        bcs=[DirichletBC(V, 0, 1)],
        objective=(0.3 * (x**2 + 2 * y**2) - u) * dy,
        controls=[ShapeControl(mesh, boundary_modes(mesh, 1, 5))],
        constraints=[Constraint(1 * dy, equals=2.8, name="area")],
    )


@case
def shape_with_cell_sizes():
    mesh = RectangleMesh(4, 3, 1.1, 0.7)
    (u, v), (x, y) = unknown(FunctionSpace(mesh, "DG", 1)), SpatialCoordinate(mesh)
    F = interior_penalty(u, v, 1) + (u - x) * v * ds - v * dx
    shape = ShapeControl(mesh, free_form_box(mesh, (0, 0.3), (1.1, 0.7), (2, 1), axes=[1]), lower=-0.2, upper=0.5)
    return Problem(F, u, objective=(u - 0.8) ** 2 * dx + (y - 0.8) ** 2 * ds(4), controls=shape)


@case
def several_kinds_of_control():
    mesh = UnitSquareMesh(4, 4)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (u, v), source, k = unknown(V), Function(V).assign(1.0), Constant(1.0)
    F = (k * inner(grad(u), grad(v)) + (u**3 - source) * v) * dx
    objective = ((u - y * (1 - y)) ** 2 + 1e-3 * source**2 + 1e-2 * (k - 1) ** 2) * dx + 0.1 * (x - 1) ** 2 * ds(2)
    controls = [
        Control(source, basis=[Constant(1.0), x]),
        Control(k, lower=0.5),
        ShapeControl(mesh, [as_vector([x * y, 0])], lower=-0.5),
    ]
    return Problem(F, u, bcs=[DirichletBC(V, 0.1 * x**2, (3, 4))], objective=objective, controls=controls)


@case
def field_in_the_boundary_data():
    mesh = UnitSquareMesh(2, 2)
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    (u, v), data = unknown(V), Function(FunctionSpace(mesh, "CG", 1))
    F = (inner(grad(u), grad(v)) + (u**3 - data) * v) * dx
    objective = ((u - x * y - 0.2) ** 2 + 0.05 * data**2) * dx
    return Problem(
        F, u, bcs=[DirichletBC(V, 2 * data, (1, 4))], objective=objective, controls=[Control(data, upper=0.3)]
    )


@case
def ratio_with_redundant_and_two_sided_constraints():
    base = conduction()
    u, q = base.state, base.controls[1].coefficient
    controls = [base.controls[0], Control(q, lower=0.5)]  # negative loads hold a second optimum
    mean, energy = u * dx, inner(grad(u), grad(u)) * dx
    constraints = [
        Constraint(mean, equals=0.08),
        Constraint(2 * u * dx, equals=0.16),
        Constraint(Functional(lambda a, b: sqrt(b) / a, mean, energy), lower=5.53, upper=6),
    ]
    objective = Functional(lambda a, b: -a / b, SpatialCoordinate(base.mesh)[0] * u * dx, (u + 1e-3 * q**2) * dx)
    return Problem(base.residual, u, bcs=base.bcs, objective=objective, controls=controls, constraints=constraints)


@case
def algebraic_multigrid():
    return conduction(16, solver_parameters={"ksp_type": "gmres", "pc_type": "gamg"})


@case
def geometric_multigrid():
    mesh = MeshHierarchy(UnitSquareMesh(3, 3), 1)[-1]
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (u, v), a, b = unknown(V), Constant(1.0), Constant(1.0)
    F = (inner(grad(u), grad(v)) + (u**3 - a - b * x) * v) * dx
    return Problem(
        F,
        u,
        bcs=[DirichletBC(V, 0, 1)],
        objective=(u - x * y) ** 2 * dx,
        controls=[Control(a), Control(b)],
        solver_parameters={"ksp_type": "cg", "pc_type": "mg"},
    )


@case
def shape_of_a_periodic_channel():
    mesh = PeriodicUnitSquareMesh(6, 3, direction="x")
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = unknown(V)
    F = (inner(grad(u), grad(v)) - cell_avg(1 + y**2) * v) * dx
    objective = (u - 0.5) ** 2 * dx + 3 * (y - 1 - 0.1 * sin(2 * pi * x)) ** 2 * ds(4, degree=4)
    shape = ShapeControl(mesh, boundary_modes(mesh, 4, 3, fixed=3), lower=-0.3, upper=0.3)
    return Problem(F, u, bcs=DirichletBC(V, 0, 3), objective=objective, controls=shape)


@case
def with_the_arguments_of_solve():
    mesh = UnitSquareMesh(4, 4)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (u, v), k, q = unknown(V), Constant(1.0), Constant(1.0)
    picard = (k + u**2) * inner(grad(TrialFunction(V)), grad(v)) * dx
    return Problem(
        action(picard, u) - q * exp(x * y) * v * dx,
        u,
        bcs=DirichletBC(V, 0, 1),
        objective=((u - 0.5) ** 2 + 0.01 * (k - 1) ** 2) * dx,
        controls=[Control(k, lower=0.2), Control(q)],
        J=picard,
        form_compiler_parameters={"quadrature_degree": 1},
        solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"},
    )


def distributed_source(cells, **settings):
    """One control a node."""
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (u, v), source = unknown(V), Function(V)
    F = (inner(grad(u), grad(v)) + (u**3 - source) * v) * dx
    objective = ((u - 4 * x * y * (1 - y)) ** 2 + 1e-3 * source**2) * dx
    controls = [Control(source, lower=0, upper=settings.pop("upper", 8))]
    constraints = [Constraint(source * dx, upper=settings.pop("budget"), name="budget")] if "budget" in settings else []
    return Problem(
        F,
        u,
        bcs=[DirichletBC(V, 0, "on_boundary")],
        objective=objective,
        controls=controls,
        constraints=constraints,
        **settings,
    )


def coefficient_field(cells, smoothing=1e-7):
    """Recover a conductivity from the temperature that it causes."""
    mesh = UnitSquareMesh(cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (u, v), log_k = unknown(V), Function(V).interpolate(sin(4 * x) * cos(3 * y))
    F, bcs = (exp(log_k) * inner(grad(u), grad(v)) - v) * dx, [DirichletBC(V, 0, "on_boundary")]
    solve(F == 0, u, bcs)
    objective = (
        (u - u.copy(deepcopy=True)) ** 2 + 1e-5 * log_k**2 + Constant(smoothing) * inner(grad(log_k), grad(log_k))
    ) * dx
    log_k.assign(0)
    return Problem(F, u, bcs=bcs, objective=objective, controls=[Control(log_k)])
