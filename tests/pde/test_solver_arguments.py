"""What works in Firedrake's `solve` works in a `Problem`, and gives the optimum that LU gives."""

import sys

import numpy as np
import pytest
from firedrake import *

import fdrom
from processes import run
from reference import plain
from small import SHIFTED, assert_optimum, square

LU = {"ksp_type": "preonly", "pc_type": "lu"}
ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
ARGUMENTS = {
    "J": lambda picard: {"J": picard},
    "J with cg": lambda picard: {"J": picard, "solver_parameters": {"ksp_type": "cg", "pc_type": "gamg"}},
    "J with cholesky": lambda picard: {
        "J": picard,
        "solver_parameters": {"ksp_type": "preonly", "pc_type": "cholesky"},
    },
    "Jp with lu": lambda picard: {"Jp": picard, "solver_parameters": {"ksp_type": "gmres", "pc_type": "lu"}},
    "Jp with icc": lambda picard: {"Jp": picard, "solver_parameters": {"ksp_type": "gmres", "pc_type": "icc"}},
    "appctx": lambda _: {"appctx": {"shift": 2.0}, "solver_parameters": SHIFTED},
    "form_compiler_parameters": lambda _: {"form_compiler_parameters": {"quadrature_degree": 1}},
    "matfree": lambda _: {"solver_parameters": {"mat_type": "matfree"}},
    "matfree, assembled": lambda _: {"solver_parameters": {"mat_type": "matfree", **ASSEMBLED}},
    "a rough preconditioner alone": lambda _: {"solver_parameters": {"ksp_type": "preonly", "pc_type": "ilu"}},
    "multigrid with one level": lambda _: {"solver_parameters": {"ksp_type": "gmres", "pc_type": "mg"}},
    "a fixed count": lambda _: {
        "solver_parameters": {"pc_type": "ilu", "ksp_max_it": 1, "ksp_convergence_test": "skip"}
    },
    "blocks": lambda _: {"solver_parameters": {"mat_type": "baij", "pc_type": "bjacobi"}},
    "another snes": lambda _: {"solver_parameters": {"snes_type": "newtontr", "snes_max_it": 3}},
    "another line search": lambda _: {"solver_parameters": {"snes_linesearch_type": "nleqerr"}},
    "errors on failure": lambda _: {
        "solver_parameters": {"snes_error_if_not_converged": None, "ksp_error_if_not_converged": True}
    },
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_an_argument_of_solve_leaves_the_derivatives_exact(name):
    mesh, V, u, v, x, y = square()
    k, bc, objective = Constant(1), DirichletBC(V, 0, 1), (u - 0.5) ** 2 * dx(degree=2)
    F = ((1 + u**2) * inner(grad(u), grad(v)) - k * exp(3 * x * y) * v / 4) * dx
    settings = ARGUMENTS[name]((1 + u**2) * inner(grad(TrialFunction(V)), grad(v)) * dx)
    problem = fdrom.Problem(F, u, bcs=bc, objective=objective, controls=fdrom.Control(k), **settings)
    rule = settings if name == "form_compiler_parameters" else {}
    report = fdrom.check(problem)
    assert all(finding.passed for finding in report.findings), str(report)
    assert_optimum(problem, k, lambda: plain(F, u, bc, objective, **rule))


def test_a_users_jacobian_solves_what_newton_cannot_start():
    """The exact derivative of |∇u| is NaN at a flat guess, and stays so where the solution is flat too."""
    mesh, V, u, v, x, y = square()
    k, bc, viscosity = Constant(1), DirichletBC(V, 0, 1), 1 + sqrt(inner(grad(u), grad(u)))
    F, J = (viscosity * inner(grad(u), grad(v)) - k * v) * dx, viscosity * inner(grad(TrialFunction(V)), grad(v)) * dx
    right = plain(F, u, bc, u * dx, J=J)
    found = fdrom.solve(fdrom.Problem(F, u, bcs=bc, J=J, objective=u * dx, controls=fdrom.Control(k)))
    assert found[0] == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("method", ["gmres", "cg", "bcgs"])
def test_a_lone_ksp_type_gets_lu_as_in_firedrake(method):
    mesh, V, u, v, x, y = square(16)
    k, bc = Constant(1), DirichletBC(V, 0, 1)
    F = (inner(grad(u), grad(v)) - (150 * u + k) * v) * dx
    problem = fdrom.Problem(
        F, u, bcs=bc, objective=u * dx, controls=fdrom.Control(k), solver_parameters={"ksp_type": method}
    )
    assert fdrom.solve(problem)[0] == pytest.approx(plain(F, u, bc, u * dx), rel=1e-8)


def schur(pressure, **more):
    split = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "lower"}
    return {
        "ksp_type": "fgmres",
        **split,
        "fieldsplit_0": LU,
        "fieldsplit_1": {"ksp_type": "preonly", **pressure},
    } | more


def python_pc(name, **more):
    return {"pc_type": "python", "pc_python_type": f"firedrake.{name}", **more}


MATFREE = {"mat_type": "matfree", "fieldsplit_0": {"ksp_type": "preonly", **ASSEMBLED, "assembled_pc_type": "lu"}}
PCD = python_pc("PCDPC", pcd_Mp=LU, pcd_Kp={"ksp_type": "preonly", "pc_type": "gamg"}, pcd_Fp_mat_type="matfree")
SPLITS = {
    "pcd": lambda Jp: {"solver_parameters": schur(PCD, **MATFREE), "appctx": {"Re": 5.0, "velocity_space": 0}},
    "mass": lambda Jp: {"solver_parameters": schur(python_pc("MassInvPC", Mp=LU), **MATFREE), "appctx": {"mu": 0.2}},
    "mass in Jp": lambda Jp: {"solver_parameters": schur(LU, pc_fieldsplit_schur_precondition="a11"), "Jp": Jp},
}


@pytest.mark.parametrize("name", SPLITS)
def test_a_field_split_for_navier_stokes(name):
    mesh = UnitSquareMesh(4, 4)
    W, (x, y) = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    w, k, (v, q) = Function(W), Constant(1.0), TestFunctions(W)
    u, p = split(w)
    F = (0.2 * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) + q * div(u)) * dx
    bcs = [DirichletBC(W.sub(0), as_vector([4 * k * x * (1 - x), 0]), 4), DirichletBC(W.sub(0), 0, (1, 2, 3))]
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    objective, Jp = (u[0] - y + 0.5) ** 2 * dx, derivative(F, w) + 5 * TrialFunctions(W)[1] * q * dx
    problem = fdrom.Problem(
        F, w, bcs=bcs, objective=objective, controls=fdrom.Control(k), nullspace=nullspace, **SPLITS[name](Jp)
    )
    assert fdrom.check(problem).passed
    direct = {"snes_rtol": 1e-12, "mat_mumps_icntl_24": 1}
    assert_optimum(problem, k, lambda: plain(F, w, bcs, objective, nullspace=nullspace, solver_parameters=direct))


@pytest.mark.parametrize("parameters", [{}, {"ksp_type": "gmres", "pc_type": "jacobi"}], ids=["direct", "iterative"])
def test_a_transpose_nullspace_that_differs_from_the_nullspace(parameters):
    """u′ + 3u = flux on an insulated rod. The null vector is the discrete exp(−3x), and that of the transpose is 1."""
    mesh = UnitIntervalMesh(10)
    V, (x,), k = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(1.0)
    u, v, trial = Function(V), TestFunction(V), TrialFunction(V)
    a, load = (trial.dx(0) + 3 * trial) * v.dx(0) * dx, x**2 * v * dx
    matrix, mass = (assemble(form).petscmat[:, :] for form in (a, trial * v * dx))
    null = Function(V, val=np.linalg.svd(matrix)[2][-1].copy())
    response = np.linalg.pinv(matrix, rcond=1e-10) @ assemble(load).dat.data_ro
    problem = fdrom.Problem(
        action(a, u) - k * load,
        u,
        objective=(u - 0.1) ** 2 * dx,
        controls=fdrom.Control(k),
        nullspace=VectorSpaceBasis([null]),
        transpose_nullspace=VectorSpaceBasis(constant=True, comm=mesh.comm),
        solver_parameters=parameters,
    )
    assert fdrom.check(problem).passed
    assert fdrom.minimize(problem).converged
    assert float(k) == pytest.approx(0.1 * (mass @ response).sum() / (response @ mass @ response), rel=1e-6)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"pc_type": "no such thing"}, "no such thing"),
        (SHIFTED, "shift"),
        ({"pc_type": "python", "pc_python_type": "nowhere.Nothing"}, "nowhere"),
        ({"pc_type": "lu", "pc_factor_mat_solver_type": "nothing"}, "nothing"),
    ],
)
def test_a_solver_that_cannot_run_is_named_and_the_next_one_runs(parameters, cause):
    mesh, V, u, v, x, y = square()
    k, bc = Constant(1), DirichletBC(V, 0, 1)
    F = (inner(grad(u), grad(v)) - k * v) * dx
    problem = fdrom.Problem(F, u, bcs=bc, objective=u * dx, controls=fdrom.Control(k), solver_parameters=parameters)
    with pytest.raises(fdrom.InputError, match=f"(?s)solver_parameters.*{cause}"):
        fdrom.solve(problem)
    problem.solver_parameters = {}
    assert fdrom.solve(problem)[0] == pytest.approx(plain(F, u, bc, u * dx))


def test_ksponly_on_a_nonlinear_residual_gets_a_warning(caplog):
    mesh, V, u, v, x, y = square()
    k = Constant(1)
    for power in (1, 3):
        F = (inner(grad(u), grad(v)) + (u**power - k) * v) * dx
        fdrom.Problem(F, u, objective=u * dx, controls=fdrom.Control(k), solver_parameters={"snes_type": "ksponly"})
        assert ("ksponly" in caplog.text) == (power == 3)


SLAB = """
from firedrake import *
import fdrom

mesh = MeshHierarchy(UnitSquareMesh(2, 24), 2)[-1]
V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
u, v = Function(V), TestFunction(V)
F, bc = ((1 + u) * inner(grad(u), grad(v)) - v) * dx, DirichletBC(V, 0, (3, 4))
multigrid = {"ksp_type": "gmres", "pc_type": "mg"}
# u + u²/2 = y (height - y) / 2, whose integral is height³ / 12.
for wanted in (0.25, 0.02):
    objective = fdrom.Functional(lambda total: (total - wanted) ** 2, (u + u**2 / 2) * dx)
    shape = fdrom.ShapeControl(mesh, [as_vector([0, y])], lower=-0.8, upper=1)
    problem = fdrom.Problem(F, u, bcs=bc, objective=objective, controls=shape, solver_parameters=multigrid)
    assert fdrom.check(problem).passed and fdrom.minimize(problem).converged
    assert abs(assemble(1 * dx(mesh)) - (12 * wanted) ** (1 / 3)) < 1e-3
# The coarser meshes have followed, so the user's own multigrid still works.
solve(F == 0, u.assign(0), bc, solver_parameters=multigrid)
assert abs(assemble((u + u**2 / 2) * dx) - wanted) < 1e-6
print("done")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_multigrid_on_a_mesh_that_moves_far(tmp_path, ranks):
    """In a process of its own, as Firedrake's transfers abort where they fail."""
    (tmp_path / "slab.py").write_text(SLAB)
    assert "done" in run([sys.executable, "-m", "mpi4py", "slab.py"], tmp_path, ranks=ranks)
