"""What the backend reads of pyadjoint's blocks, on tapes of one statement each."""

import pyadjoint
import pytest
import sympy
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import *
from firedrake.adjoint import AdjFloat
from pytest import approx

from fdrom.backend import tape as backend


@pytest.fixture(scope="module")
def space():
    return FunctionSpace(UnitIntervalMesh(2), "DG", 0)


@pytest.fixture
def tape(space):
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        yield tape
        pyadjoint.pause_annotation()


def only(tape, kind):
    (block,) = [block for block in tape.get_blocks() if isinstance(block, kind)]
    return block


def test_a_solve_has_its_arguments_and_is_replayed_with_the_tapes_values(tape, space):
    u, source = Function(space), Function(space).assign(2.0)
    residual, parameters = (u - source) * TestFunction(space) * dx, {"snes_rtol": 1e-9}
    problem = NonlinearVariationalProblem(residual, u, DirichletBC(space, 0, 1))
    NonlinearVariationalSolver(problem, solver_parameters=parameters).solve(adj_cb=print)
    block = only(tape, backend.SolveBlock)
    recorded = backend.solve_of(block)
    assert recorded.left.equals(residual) and recorded.right == 0 and recorded.unknown is u
    assert len(recorded.conditions) == 1 and recorded.settings["solver_parameters"] == parameters
    assert len(recorded.jacobian.arguments()) == 2 and backend.adjoint_callbacks(block) == ["adj_cb"]
    source.assign(5.0)
    left, _, unknown = backend.replayed_solve(block)
    assert unknown is not u and assemble(replace(left, {unknown: u})).dat.data_ro == approx(0)


def test_a_projection_is_a_solve(tape, space):
    project(Function(space) + 1, space)
    recorded = backend.solve_of(only(tape, backend.ProjectBlock))
    assert len(recorded.left.arguments()) == 2 and len(recorded.right.arguments()) == 1 and recorded.jacobian is None


def test_an_assembly_has_its_form(tape, space):
    field = Function(space).assign(2.0)
    assemble(form := field * dx)
    block = only(tape, backend.AssembleBlock)
    field.assign(5.0)
    assert backend.assembled(block).equals(form) and assemble(backend.replayed_assembly(block)) == approx(2)


def test_a_solve_has_the_compiler_parameters_of_its_variational_problem(tape, space):
    u, rule = Function(space), {"quadrature_degree": 3}
    problem = NonlinearVariationalProblem((u - 1) * TestFunction(space) * dx, u, form_compiler_parameters=rule)
    NonlinearVariationalSolver(problem).solve()
    settings = backend.solve_of(only(tape, backend.SolveBlock)).settings
    assert settings["form_compiler_parameters"]["quadrature_degree"] == 3


def test_an_interpolation_may_be_partial(space):
    assert not backend.is_partial(interpolate(Function(space), space))
    assert backend.is_partial(interpolate(Function(space), space, access=INC))
    assert backend.is_partial(interpolate(Function(space), space, subset=space.mesh().cell_subset(1)))


def test_an_assignment_has_an_expression_unless_it_is_a_copy(tape, space):
    source = Function(space)
    Function(space).assign(source)
    Function(space).assign(expression := 2 * source)
    assert [backend.assigned(block) for block in tape.get_blocks()] == [None, expression]
    assert all(isinstance(block, backend.AssignBlock) for block in tape.get_blocks())


def test_a_field_is_a_view_that_is_merged_and_taken_out(tape, space):
    whole = Function(space * space)
    field = whole.subfunctions[1]
    field.assign(Function(space))
    Function(space).assign(field)
    assert backend.is_view(field) and not backend.is_view(whole)
    assert backend.whole_of(field) == (whole, 1) and backend.whole_of(whole) == (whole, 0)
    assert backend.is_component(Function(VectorFunctionSpace(space.mesh(), "DG", 0, dim=2)).sub(1))
    assert not backend.is_component(field)
    for kind in (backend.MergeBlock, backend.SubfunctionBlock):
        assert {backend.field_number(block) for block in tape.get_blocks() if isinstance(block, kind)} == {1}


def test_arithmetic_has_a_formula(tape):
    AdjFloat(2.0) * AdjFloat(3.0)
    AdjFloat(2.0) ** AdjFloat(3.0)
    a, b = sympy.symbols("a b")
    product, power = (backend.formula(block)(a, b) for block in tape.get_blocks())
    assert product == a * b and power.func.__name__ == backend.POWER
    assert all(isinstance(block, backend.ArithmeticBlock) for block in tape.get_blocks())


def test_the_block_of_a_condition_can_be_made_again(tape, space):
    u, data = Function(space), Function(space)
    solve((u - data) * TestFunction(space) * dx == 0, u, DirichletBC(space, data, 1))
    recorded = only(tape, backend.ConditionBlock)
    again = backend.block_of_condition(*recorded.get_outputs())
    assert again is not recorded and again.get_outputs() == recorded.get_outputs()
    assert again.get_dependencies() == recorded.get_dependencies() != []
    assert isinstance(again.get_outputs()[0], backend.BlockVariable)


def test_a_checkpoint_schedule_shows(tape):
    assert not backend.has_checkpoint_schedule(tape)
    tape.enable_checkpointing(SingleMemoryStorageSchedule())
    assert backend.has_checkpoint_schedule(tape)


def test_a_schedule_keeps_the_first_values(tape, space):
    tape.enable_checkpointing(Revolve(3, 1))
    u = Function(space, val=[1.0, 2.0])
    first = u.block_variable
    for _ in tape.timestepper(iter(range(3))):
        u.assign(2 * u.copy(deepcopy=True))
    assert backend.kept_by_the_schedule(tape)[first].dat.data_ro == approx([1, 2])
