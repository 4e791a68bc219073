"""What "converged" promises, from any start and in any units."""

import sys

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from drawn import Draw, draw, fault
from fdrom.api.driver import Optimization
from fdrom.assembly.assembler import Assembler
from fdrom.models.model import ScaledModel
from fdrom.models.policy import Choice
from fdrom.runs.checkpoint import Checkpoints
from fdrom.runs.manifest import read_manifest
from processes import ROOT, run

METHODS = ["sqp", "auglag", "pqn", "slsqp", "ipopt"]
THINNEST = (1 - 1 / 1600) ** (1 / 3)  # of the beam, whose linear elements have the mean deflection (1/3 − h²/12) / t³


def rod(cells):
    mesh = UnitIntervalMesh(cells)
    V = FunctionSpace(mesh, "CG", 1)
    return mesh, V, Function(V), TestFunction(V)


TWO_OFFSETS = [1510, 1519, 1713, 1771, 2668, 2786]


@pytest.mark.parametrize("seed", [*range(53), 103, 153, 198, 559, 944, 993, 1137, *TWO_OFFSETS])
def test_a_drawn_problem_ends_at_its_optimum_or_is_found_infeasible(seed):
    assert fault(draw(seed))[0] == ""


@pytest.mark.parametrize(
    ("method", "disguise"),
    [
        (None, {"contrast": 1e8}),
        ("pqn", {"contrast": 1e6}),
        ("pqn", {"offsets": {"state": 1e7}}),
        ("ipopt", {"contrast": 1e6}),
    ],
)
def test_a_field_ends_at_the_least_squares_optimum(method, disguise):
    assert fault(Draw(0, True, False, "none", "none", 1e-6, **disguise), method)[0] == ""


@pytest.mark.parametrize("model", ["full", "rom", "eqp"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_model_goes_on_from_a_far_start(method, model):
    assert fault(Draw(1, False, False, "lower", "active", 1e-4, start=1e9), method, model=model)[0] == ""


def beam(start, upper):
    """The mean deflection is 1 / (3 t³), so the thinnest beam that keeps it to 1/3 has t = 1."""
    mesh, V, u, v = rod(20)
    t = Constant(start)
    return fdrom.Problem(
        (t**3 * u.dx(0) * v.dx(0) - v) * dx,
        u,
        bcs=DirichletBC(V, 0, 1),
        objective=t * dx(mesh),
        controls=fdrom.Control(t, lower=min(start, 1e-3), upper=upper),
        constraints=fdrom.Constraint(u * dx, upper=1 / 3),
    )


@pytest.mark.parametrize(("method", "start"), [*((method, 1e-3) for method in METHODS), (None, 1e-9), (None, 1e9)])
def test_a_start_far_from_a_constraint_ends_on_it(method, start):
    result = fdrom.minimize(beam(start, 1e10), method)
    assert (result.status, result.controls[0]) == ("converged", pytest.approx(THINNEST, rel=1e-7))


@pytest.mark.parametrize("method", METHODS)
def test_a_start_far_outside_a_constraint_that_cannot_be_met(method):
    result = fdrom.minimize(beam(1e-3, 0.6), method)
    assert result.status.startswith("infeasible") and result.controls[0] == pytest.approx(0.6)


@pytest.mark.parametrize("method", [None, "sqp", "pqn", "ipopt"])
@pytest.mark.parametrize("lower", [-1, 0])
def test_a_field_leaves_a_maximum(lower, method):
    mesh, V, u, v = rod(240)
    m = Function(FunctionSpace(mesh, "DG", 0))
    pde = {"residual": (u.dx(0) * v.dx(0) - m * v) * dx, "state": u, "bcs": DirichletBC(V, 0, "on_boundary")}
    problem = fdrom.Problem(**pde, objective=-(u**2) * dx, controls=fdrom.Control(m, lower=lower, upper=1))
    result = fdrom.minimize(problem, method)
    assert (result.status, result.objective) == ("converged", pytest.approx(-1 / 120, rel=1e-4))


def algebraic(start, objective, limit=None, continuation=None, **bound):
    """The state is the first of two controls."""
    mesh = UnitIntervalMesh(2)
    u, x = Function(FunctionSpace(mesh, "DG", 0)), Constant(start)
    constraints = fdrom.Constraint(limit(u, x[1]) * dx, **bound) if limit else ()
    residual = (u - x[0]) * TestFunction(u.function_space()) * dx
    return fdrom.Problem(
        residual,
        u,
        objective=objective(u, x[1]) * dx,
        controls=fdrom.Control(x),
        constraints=constraints,
        continuation=continuation,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [[0.0, 0.0], [5.0, 0.0]])
def test_a_saddle_is_left_even_if_the_path_leads_straight_to_it(start, method):
    result = fdrom.minimize(algebraic(start, lambda u, y: (u - 1) ** 2 + (y**2 - 1) ** 2), method)
    assert (result.status, np.abs(result.controls)) == ("converged", pytest.approx([1, 1], abs=1e-5))


@pytest.mark.parametrize("method", METHODS)
def test_a_maximum_along_a_constraint_is_left(method):
    result = fdrom.minimize(algebraic([1.0, 0.0], lambda u, y: u, lambda u, y: u**2 + y**2, equals=1), method)
    assert (result.status, result.controls) == ("converged", pytest.approx([-1, 0], abs=1e-5))


@pytest.mark.parametrize("method", METHODS)
def test_a_maximum_of_the_violation_is_not_called_infeasible(method):
    problem = algebraic([0.0, 0.0], lambda u, y: u**2 + 2 * y**2, lambda u, y: u**2 + y**2, lower=1)
    result = fdrom.minimize(problem, method)
    assert (result.status, np.abs(result.controls)) == ("converged", pytest.approx([1, 0], abs=1e-5))


@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_at_which_everything_is_zero(method):
    result = fdrom.minimize(algebraic([1.0, 2.0], lambda u, y: u**2 + (u + y) ** 2), method)
    assert (result.status, result.controls) == ("converged", pytest.approx([0, 0], abs=1e-9))


@pytest.mark.parametrize("method", METHODS)
def test_a_line_of_optima(method):
    result = fdrom.minimize(algebraic([1.0, 2.0], lambda u, y: (u * y - 6) ** 2), method)
    assert (result.status, result.controls.prod()) == ("converged", pytest.approx(6, abs=1e-6))


@pytest.mark.parametrize("unit", [1e-11, 1.0, 1e11])
@pytest.mark.parametrize(("sign", "least"), [(1, -1), (-1, -5)])
def test_negative_curvature_is_found_beside_a_control_of_another_size(sign, least, unit):
    """A double well beside a parabola; or the top of a dome in a box."""
    mesh = UnitIntervalMesh(2)
    u, a, b = Function(FunctionSpace(mesh, "DG", 0)), Constant(0.0), Constant(300.0)
    objective = (Constant(sign > 0) * (u**4 - u**2) - u**2 + Constant(sign) * (b / 100 - 3) ** 2) * dx
    controls = [fdrom.Control(a, lower=-2 / unit, upper=2 / unit), fdrom.Control(b, lower=200, upper=400)]
    residual = (u - Constant(unit) * a) * TestFunction(u.function_space()) * dx
    result = fdrom.minimize(fdrom.Problem(residual, u, objective=objective, controls=controls))
    assert (result.status, result.objective) == ("converged", pytest.approx(least))


@pytest.mark.parametrize("film", [1e7, 1e9])
def test_a_plateau_on_which_the_state_hardly_feels_a_control_is_left(film):
    """A strong film coefficient h pins the temperature to 300 K, whatever the source q."""
    mesh, V, u, v = rod(8)
    q, h = Constant(2e6), Constant(25.0)
    F, bc = (6e3 * u.dx(0) * v.dx(0) + (1e3 * h * (u - 300) - q) * v) * dx, DirichletBC(V, 300, 1)
    solve(F == 0, u, bc)
    misfit, controls = (u - u.copy(deepcopy=True)) ** 2 * dx, [fdrom.Control(own, lower=0) for own in (q, h)]
    q.assign(0), h.assign(film)
    result = fdrom.minimize(fdrom.Problem(F, u, bcs=bc, objective=misfit, controls=controls))
    assert (result.status, result.controls) == ("converged", pytest.approx([2e6, 25], rel=1e-5))


@pytest.mark.parametrize("power", [1, 2])
def test_an_objective_that_falls_without_end(power):
    result = fdrom.minimize(algebraic([1.0, 2.0], lambda u, y: (y - 1) ** 2 - u**power))
    assert result.status == "unbounded" and "Bound the controls" in result.message


def test_a_test_that_cannot_be_carried_out_has_not_passed(monkeypatch):
    def fail(*_):
        raise fdrom.SolveError("the matrix is singular")

    monkeypatch.setattr(ScaledModel, "judge", fail)
    result = fdrom.minimize(beam(2.0, 10))
    assert result.status == "stalled" and "test of convergence could not be carried out" in result.message


def test_a_run_resumes_with_its_renewed_scales(tmp_path):
    first = Optimization(problem := beam(1e-3, 10), None, "full", fdrom.Options())
    checkpoints, scalings = Checkpoints(tmp_path, problem), []

    def keep(snapshot):
        checkpoints.write(snapshot)
        scalings.append(snapshot.scaling)

    first.keep = keep
    first.run(lambda _: scalings[-1] is not scalings[0])
    snapshot = Checkpoints(tmp_path, problem := beam(1e-3, 10)).read(read_manifest(tmp_path))
    assert snapshot.scaling.scales == pytest.approx(scalings[-1].scales)
    assert snapshot.scaling.scales[1] < 1e-3 * scalings[0].scales[1]
    resumed = Optimization(problem, None, "full", fdrom.Options()).run(None, snapshot)
    assert (resumed.status, resumed.controls[0]) == ("converged", pytest.approx(THINNEST, rel=1e-7))


def test_the_method_may_change_at_the_start_of_a_later_stage(monkeypatch):
    def has_switched(choice, point, scaling, progress):
        if switches := progress.state.stage == 1 and choice.method != "auglag":
            choice.method = "auglag"
        return switches

    monkeypatch.setattr(Choice, "has_switched", has_switched)
    target = Constant(0.0)
    problem = algebraic([0.0, 0.0], lambda u, y: (u - target) ** 2 + (y - u) ** 2, continuation={target: [1, 2]})
    result = fdrom.minimize(problem)
    assert (result.status, result.method, result.controls) == ("converged", "auglag", pytest.approx([2, 2]))


def test_a_badly_conditioned_field_within_bounds_on_two_ranks(tmp_path):
    assert "0 faults in 1 problems" in run([sys.executable, ROOT / "tests" / "drawn.py", 25, 26], tmp_path, ranks=2)


def curved_boundary_data(offset=0.0, constant=0.0):
    """In plain units u = (exp(a) + b³ + sinh(b)) (1 − x), and the least is at (a, b) = (0.3, 0.8)."""
    mesh, offset, constant = UnitIntervalMesh(4), Constant(offset), Constant(constant)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    state, controls = Function(V).assign(offset), [Constant(float(offset)) for _ in range(2)]
    u, a, b = (stated - offset for stated in (state, *controls))
    wanted = np.exp(0.3) + 0.8**3 + np.sinh(0.8)
    return fdrom.Problem(
        u.dx(0) * TestFunction(V).dx(0) * dx,
        state,
        bcs=[DirichletBC(V, offset + exp(a) + b**3 + sinh(b), 1), DirichletBC(V, offset, 2)],
        objective=((u - wanted * (1 - x)) ** 2 + 0.1 * (a - 0.3) ** 2 + constant) * dx(mesh, degree=2),
        controls=[fdrom.Control(control) for control in controls],
    )


@pytest.mark.parametrize(("offset", "constant"), [(293.15, 0), (101325, 0), (1e6, 0), (0, -1e13), (0, 1e14)])
def test_offsets_hide_no_descent_of_a_nonlinear_problem(offset, constant):
    result = fdrom.minimize(curved_boundary_data(offset, constant))
    assert result.converged and result.controls - offset == approx([0.3, 0.8], abs=1e-3)


@pytest.mark.parametrize("offset", [3e7, 1e8])
def test_an_offset_near_the_solves_error_gives_no_false_convergence(offset):
    result = fdrom.minimize(curved_boundary_data(offset))
    assert not result.converged or result.objective < 1e-3


@pytest.mark.parametrize("offset", [293.15, 1e4, 1e5])
def test_check_passes_nonlinear_boundary_data_with_an_offset(offset):
    report = fdrom.check(curved_boundary_data(offset), pyadjoint=False)
    assert report.passed, str(report)


@pytest.mark.parametrize("offset", [293.15, 1e4])
def test_check_finds_a_wrong_gradient_beside_an_offset(offset, monkeypatch):
    right = Assembler.gradients
    monkeypatch.setattr(Assembler, "gradients", lambda *a: {key: 1.1 * value for key, value in right(*a).items()})
    findings = fdrom.check(curved_boundary_data(offset), pyadjoint=False).findings
    assert any(finding.passed is False and finding.name.startswith("gradient") for finding in findings)


def test_a_limit_at_every_step_is_as_exact_as_the_same_limit_at_the_end():
    def run(marked):
        V = FunctionSpace(UnitIntervalMesh(240), "CG", 1)
        u, old, start, v = Function(V), Function(V), Function(V), TestFunction(V)
        (x,), measure = SpatialCoordinate(V.mesh()), dx(degree=5)
        problem = fdrom.Problem(
            ((2 * (u - old) + u**3) * v + 0.01 * u.dx(0) * v.dx(0)) * measure,
            u,
            time=fdrom.TimeSteps([0, 0.5], previous={u: old}, initial={u: start}),
            objective=((u - 0.5 - sin(2 * pi * x)) ** 2 + 1e-2 * start**2) * measure,
            controls=fdrom.Control(start, lower=0),
            constraints=fdrom.Constraint(marked(u * measure), upper=0.45),
        )
        return fdrom.minimize(problem)

    stepwise, last = run(fdrom.at_every_step), run(lambda form: form)
    assert stepwise.converged and stepwise.objective == approx(last.objective, rel=1e-7)
    assert stepwise.counts.full_solves <= last.counts.full_solves + 4
