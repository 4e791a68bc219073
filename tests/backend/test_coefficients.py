"""What the backend reads of functions, constants, boundary conditions and null spaces."""

import numpy as np
import pytest
from firedrake import *

from fdrom.backend import coefficients, solver_arguments
from fdrom.statement.boundary import held_part, indices_of


@pytest.fixture(scope="module")
def mixed():
    mesh = UnitSquareMesh(2, 2)
    scalars = FunctionSpace(mesh, "CG", 1)
    return scalars * VectorFunctionSpace(mesh, "CG", 1) * scalars


def test_fields_and_components_share_the_storage_of_their_function(mixed):
    whole = Function(mixed)
    assert coefficients.storage(whole.sub(1).sub(0)) == coefficients.storage(whole.sub(1)) < coefficients.storage(whole)
    assert not coefficients.storage(whole) & (coefficients.storage(Function(mixed)) | coefficients.storage(Constant(1)))


@pytest.mark.parametrize("fields", [[2], [2, 0]])
def test_a_new_function_can_share_some_fields(mixed, fields):
    whole = Function(mixed)
    shared = coefficients.sharing_memory([whole.subfunctions[field] for field in fields], "shared")
    for part in shared.subfunctions:
        part.dat.data_wo[:] = 1.0
    assert [part.dat.data_ro.all() for part in whole.subfunctions] == [field in fields for field in range(3)]


def test_a_read_only_view_becomes_writable(mixed):
    view = np.zeros(9)[:]
    view.setflags(write=False)
    function = Function(mixed.sub(0).collapse(), val=view)
    coefficients.make_writable(function)
    with function.dat.vec as vector:
        vector.array[:] = 2.0
    assert (view == 2).all()


def test_writes_to_a_constant_are_counted_and_reads_are_not():
    constant = Constant(1.0)
    assert coefficients.write_count(constant) == 0 and float(constant) == 1 and coefficients.write_count(constant) == 0
    constant.assign(1.0)
    assert coefficients.write_count(constant) > 0


def test_a_use_of_a_constant_is_seen_in_python_and_in_a_kernel(mixed):
    constant, other = Constant(1.0), Constant(1.0)
    measure = dx(domain=mixed.sub(0).mesh())
    kind, seen = type(constant.dat), []
    for action in (lambda: float(constant), lambda: assemble(constant * measure), lambda: assemble(other * measure)):
        with coefficients.watching([constant], uses := set()):
            action()
        seen.append(bool(uses))
    assert seen == [True, True, False] and type(constant.dat) is kind


def test_a_condition_gives_back_its_latest_expression(mixed):
    space = mixed.sub(0).collapse()
    constant, function = Constant(1.0), Function(space)
    condition = DirichletBC(space, expression := 2 * constant, 1)
    assert solver_arguments.given_data(condition) is expression
    for data in (function, constant):
        condition.function_arg = data
        assert solver_arguments.given_data(condition) is data


def test_a_projected_condition_gives_back_its_expression():
    space = FunctionSpace(UnitIntervalMesh(2), "Bernstein", 2)
    constant = Constant(1.0)
    assert solver_arguments.given_data(DirichletBC(space, constant, 1)) is constant


def test_a_condition_leads_to_the_entries_that_it_sets(mixed):
    condition, function = DirichletBC(mixed.sub(1).sub(0), 0, 1), Function(mixed)
    condition.nodes = np.array([4], dtype=np.int32)  # fdrom chooses nodes in this way
    condition.set(function, 1.0)
    assert indices_of(condition) == (1, 0) and indices_of(DirichletBC(mixed.sub(0).collapse(), 0, 1)) == ()
    assert np.flatnonzero(held_part(function, condition).dat.data_ro).tolist() == [4]


def test_a_null_space_gives_back_its_vectors(mixed):
    vector = Function(mixed.sub(0).collapse())
    assert solver_arguments.null_vectors(VectorSpaceBasis([vector])) == ([vector], False)
    assert solver_arguments.null_vectors(VectorSpaceBasis(constant=True, comm=COMM_WORLD)) == ([], True)
