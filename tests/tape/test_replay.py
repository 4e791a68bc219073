"""Tapes that pyadjoint replays. The optimum is that of the same tape when it is read, or is known."""

import pyadjoint
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import UFLInequalityConstraint
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from pytest import approx

import fdrom
from rerun import TIGHT, R, V, X, diffuser, left, taped, v

STATE = Function(V, name="temperature")


def heated(source):
    STATE.assign(0)
    solve((0.1 * STATE.dx(0) * v.dx(0) + (STATE + STATE**3 - source) * v) * dx == 0, STATE, solver_parameters=TIGHT)
    return assemble(((STATE - X) ** 2 + 0.01 * source**2) * dx)


def both(given, method=None, **settings):
    """The results of reading and of replaying. `given` makes the functional anew."""
    return [fdrom.minimize(fdrom.from_pyadjoint(given(), replay=own, **settings), method) for own in (False, True)]


@pytest.mark.parametrize("method", [None, "sqp", "auglag", "slsqp", "ipopt"])
def test_every_method_finds_the_optimum_within_bounds_and_a_limit_on_the_state(method, caplog):
    limit = fdrom.Constraint(STATE**2 * dx, upper=0.2)
    read, replayed = both(lambda: taped(heated, Function(V)), method, upper=1.0, constraints=limit)
    assert replayed.converged and replayed.model == "replay" and not caplog.text
    assert replayed.controls == approx(read.controls, abs=2e-4)
    assert [*replayed.constraints, *replayed.multipliers] == approx([0.2, *read.multipliers], rel=1e-3)
    assert assemble(STATE**2 * dx) == approx(0.2, rel=1e-5)


def test_check_takes_a_replay():
    assert fdrom.check(fdrom.from_pyadjoint(taped(heated, Function(V).assign(1)), replay=True)).passed


def test_what_cannot_be_read_is_replayed_with_one_warning_or_refused(caplog):
    k = Function(R, val=2.0)
    functional = taped(lambda k: abs(heated(Function(V).assign(k)) + 1), k)
    with pytest.raises(fdrom.InputError, match="cannot take this tape: it applies abs"):
        fdrom.from_pyadjoint(functional, replay=False)
    result = fdrom.minimize(fdrom.from_pyadjoint(functional))
    (record,) = caplog.records
    assert "abs" in record.message and "no reduced model" in record.message
    expected = fdrom.minimize(
        fdrom.from_pyadjoint(taped(lambda k: heated(Function(V).assign(k)), Function(R, val=2.0)))
    )
    assert result.converged and [float(k)] == approx(expected.controls, rel=1e-4)


def test_a_subclass_gets_its_own_objective():
    class Pulled(pyadjoint.ReducedFunctional):
        def __call__(self, values):
            self.at = float(values)
            return super().__call__(values) + self.at**2

        def derivative(self, *arguments, **settings):
            derivative = super().derivative(*arguments, **settings)
            derivative.dat.data[:] += 2 * self.at
            return derivative

    functional = taped(lambda k: assemble((k - 3) ** 2 * dx), Function(R, val=1.0), kind=Pulled)
    result = fdrom.minimize(fdrom.from_pyadjoint(functional))
    assert result.converged and result.controls == approx([1.5], rel=1e-5)


def test_a_checkpointed_tape_needs_no_hessian():
    def script(k):
        pyadjoint.get_working_tape().enable_checkpointing(Revolve(4, 2))
        solver, source, u = diffuser()
        for _ in pyadjoint.get_working_tape().timestepper(iter(range(4))):
            source.assign(u + k)
            solver.solve()
        return assemble((u - 2) ** 2 * dx) + 1

    for result in both(lambda: taped(script, Function(R, val=1.0))):
        assert result.converged and result.controls == approx([0.5], rel=1e-5)


@pytest.mark.parametrize("replay", [False, True])
def test_plain_numbers_need_no_solve_and_no_mesh(replay):
    numbers = [pyadjoint.AdjFloat(-1.2), pyadjoint.AdjFloat(1.0)]
    problem = fdrom.from_pyadjoint(taped(lambda a, b: (1 - a) ** 2 + 10 * (b - a**2) ** 2, *numbers), replay=replay)
    result = fdrom.minimize(problem)
    assert result.converged and result.controls == approx([1, 1], rel=1e-4)


@pytest.mark.parametrize("replay", [False, True])
def test_a_saddle_is_left(replay):
    functional = taped(lambda k: assemble((k**2 - 1) ** 2 * dx) + 1, Function(R))
    result = fdrom.minimize(fdrom.from_pyadjoint(functional, replay=replay))
    assert result.converged and abs(result.controls) == approx([1], rel=1e-4)


class Volume(pyadjoint.InequalityConstraint):
    weights = assemble(v * dx).dat.data_ro

    def function(self, m):
        return [0.4 - self.weights @ m]

    def jacobian(self, m):
        return [-self.weights]


@pytest.mark.parametrize("is_a_form", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_optimization_problem_brings_its_bounds_and_constraints(is_a_form, sign):
    source = Function(V)
    limit = fdrom.Constraint(source * dx, upper=0.4)
    expected = fdrom.minimize(fdrom.from_pyadjoint(taped(heated, source), lower=0, upper=1, constraints=limit))
    functional = taped(heated, Function(V), scale=sign)
    (control,) = functional.controls
    own = UFLInequalityConstraint((0.4 - control.control) * dx, control) if is_a_form else Volume()
    kind = pyadjoint.MinimizationProblem if sign > 0 else MaximizationProblem
    result = fdrom.minimize(fdrom.from_pyadjoint(kind(functional, bounds=(0.0, 1.0), constraints=own)))
    assert result.converged and (result.model == "replay") != is_a_form
    assert result.controls == approx(expected.controls, abs=2e-4)


@pytest.mark.parametrize("replay", [False, True])
def test_a_displacement_of_the_mesh_needs_no_solve(replay):
    """The length is 1 + s(1) − s(0), which should be 1.2."""
    mesh = UnitIntervalMesh(4)
    s = Function(mesh.coordinates.function_space())

    def script(s):
        mesh.coordinates.assign(mesh.coordinates + s)
        return (assemble(1 * dx(mesh)) - 1.2) ** 2 + 1

    result = fdrom.minimize(fdrom.from_pyadjoint(taped(script, s), replay=replay, lower=-0.12, upper=0.12))
    assert result.converged and [assemble(s[0] * FacetNormal(mesh)[0] * ds), assemble(1 * dx(mesh))] == approx(
        [0.2, 1.2], rel=1e-4
    )


def test_a_mesh_that_a_solve_moves_is_left_at_the_optimum():
    mesh = UnitIntervalMesh(4)
    S, k = mesh.coordinates.function_space(), Function(FunctionSpace(mesh, "R", 0), val=0.1)

    def script(k):
        mesh.coordinates.assign(mesh.coordinates + project(k * SpatialCoordinate(mesh), S))
        return (assemble(1 * dx(mesh)) - 1.5) ** 2 + 1

    assert fdrom.minimize(fdrom.from_pyadjoint(taped(script, k))).converged
    assert [float(k), assemble(1 * dx(mesh))] == approx([0.5, 1.5], rel=1e-4)


def stale_boundary(edge):
    u = Function(V)
    LinearVariationalSolver(
        LinearVariationalProblem(left, v * dx, u, DirichletBC(V, Function(V).assign(edge), 1))
    ).solve()
    return assemble(u**2 * dx)


def unseen_boundary(edge):
    solve(left == edge * v * dx, u := Function(V), DirichletBC(V, edge * edge, 1))
    return assemble(u**2 * dx)


def missed_step(k):
    solve(left == k * v * dx, u := Function(V))
    u.dat.data[:] *= 2
    return assemble(u**2 * dx)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (stale_boundary, "gradient does not fit"),
        (unseen_boundary, "expression in boundary data"),
        (missed_step, "replay gives 4, where the tape has 16"),
    ],
)
def test_a_replay_that_would_be_wrong_is_refused(script, cause):
    with pytest.raises(fdrom.InputError, match=cause):
        fdrom.from_pyadjoint(taped(script, Function(R, val=2.0)), replay=True)


def test_a_tape_that_misses_a_step_is_neither_read_nor_replayed():
    with pytest.raises(fdrom.MismatchError, match="disagree.*Nor can it be replayed"):
        fdrom.from_pyadjoint(taped(missed_step, Function(R, val=2.0)))


@pytest.mark.parametrize("replay", [False, True])
def test_an_objective_whose_terms_cancel_at_the_start_is_taken(replay):
    def balanced(source):
        solver, right, u = diffuser()
        for _ in range(4):
            right.assign(0.3 * u + source)
            solver.solve()
        return assemble((X - 0.5) * u * dx)

    source = Function(V).assign(0.7)
    functional = taped(balanced, source)
    assert abs(functional.functional) < 1e-15
    result = fdrom.minimize(fdrom.from_pyadjoint(functional, lower=0, upper=1, replay=replay))
    assert result.converged and source.at([[0.0], [1.0]]) == approx([1, 0])


def test_a_control_with_fields_on_two_meshes_is_replayed():
    other = FunctionSpace(UnitIntervalMesh(3), "CG", 1)

    def pulled(pair):
        return assemble((pair[0] - 1) ** 2 * dx(V.mesh()) + (pair[1] - 2) ** 2 * dx(other.mesh()))

    pair = Function(V * other)
    assert fdrom.minimize(fdrom.from_pyadjoint(taped(pulled, pair))).converged
    assert [*pair.dat[0].data_ro, *pair.dat[1].data_ro] == approx([1] * 5 + [2] * 4, rel=1e-4)


def test_a_functional_that_no_control_reaches_is_refused():
    with pytest.raises(fdrom.InputError, match="depends on no control"):
        fdrom.from_pyadjoint(taped(lambda source: heated(source.interpolate(X)), Function(V)))


def test_a_sound_replay_is_confirmed_by_one_evaluation():
    assert fdrom.from_pyadjoint(taped(heated, Function(V).assign(1)), replay=True).replay.evaluations == 1


@pytest.mark.parametrize("replay", [False, True])
def test_the_scripts_functions_end_with_the_last_step_of_the_optimum(replay):
    u, old = Function(V), Function(V)

    def filled(rate):
        step = ((u - old - rate) * v + 0.1 * (1 + u**2) * u.dx(0) * v.dx(0)) * dx
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(step, u))
        for _ in range(3):
            solver.solve()
            old.assign(u)
        return assemble((u - 3) ** 2 * dx)

    problem = fdrom.from_pyadjoint(taped(filled, Function(R, val=0.2)), replay=replay)
    for _ in range(2):
        result = fdrom.minimize(problem)
        assert [*result.controls, assemble(u * dx), assemble(old * dx)] == approx([1, 3, 3], rel=1e-5)
    assert ("pyadjoint's replay" in str(result)) == replay
