"""The comparison with plain Firedrake notices a fault in each thing that it compares."""

import pytest
from firedrake import *

import fdrom
from fdrom.assembly.kernels import Kernel
from small import square


@pytest.fixture
def parts():
    mesh, V, u, v, x, y = square()
    k, load, weight, limit, edge = (Constant(1.0) for _ in range(5))
    problem = fdrom.Problem(
        (inner(grad(u), grad(v)) + (u**3 - k * load * exp(x * y)) * v) * dx,
        u,
        bcs=DirichletBC(V, edge / 10, 1),
        objective=weight * (u - 1) ** 2 * dx,
        controls=fdrom.Control(k),
        constraints=fdrom.Constraint(limit * u * ds(2), upper=1.0, name="rim"),
    )
    return problem, {
        "the residual": load,
        "the objective": weight,
        "the constraint 'rim'": limit,
        "boundary values": edge,
    }


@pytest.mark.parametrize("name", ["the residual", "the objective", "the constraint 'rim'", "boundary values"])
def test_data_that_change_during_a_run_are_named(parts, name):
    problem, data = parts
    with pytest.raises(fdrom.MismatchError, match=f"at the end.*{name}"):
        fdrom.minimize(problem, callback=lambda row: data[name].assign(1 + 1e-7) is None)


@pytest.mark.parametrize(("rank", "name"), [(0, "the objective"), (1, "the residual")])
def test_a_wrong_loop_is_caught_before_the_first_step(parts, monkeypatch, rank, name):
    run, rows = Kernel.__call__, []

    def skipping_a_cell(kernel, *arguments):
        tensors = run(kernel, *arguments)
        tensors[-1:] *= len(kernel.shape) != rank
        return tensors

    monkeypatch.setattr(Kernel, "__call__", skipping_a_cell)
    with pytest.raises(fdrom.MismatchError, match=f"at the start.*{name}"):
        fdrom.minimize(parts[0], callback=rows.append)
    assert not rows
    with pytest.raises(fdrom.MismatchError, match=name):
        fdrom.solve(parts[0])
    assert fdrom.minimize(parts[0], cross_check=False, max_iterations=1).history


def test_a_global_quadrature_degree_set_too_late_is_caught(parts, monkeypatch):
    monkeypatch.setitem(parameters["form_compiler"], "quadrature_degree", 1)
    with pytest.raises(fdrom.MismatchError, match="the residual"):
        fdrom.minimize(parts[0])


def test_a_replaced_objective_or_condition_is_caught(parts):
    problem, _ = parts
    problem.objective, objective = problem.state * dx, problem.objective
    with pytest.raises(fdrom.MismatchError, match="the objective"):
        fdrom.solve(problem)
    problem.objective = objective
    problem.bcs = [*problem.bcs, DirichletBC(problem.state.function_space(), 0, 2)]
    with pytest.raises(fdrom.MismatchError, match="other nodes"):
        fdrom.solve(problem)


def test_terms_that_cancel_inside_a_cell_raise_no_alarm():
    mesh, V, u, v, x, y = square()
    k, offset = Constant(1.0), Constant(1e7)
    F = (inner(grad(u), grad(v)) - k * v) * dx
    objective = ((u - 1) ** 2 + (offset + x) ** 2 - offset**2 - 2 * offset * x) * dx
    found = fdrom.solve(fdrom.Problem(F, u, bcs=DirichletBC(V, 0, 1), objective=objective, controls=fdrom.Control(k)))
    assert found[0] == pytest.approx(assemble(((u - 1) ** 2 + x**2) * dx), abs=0.05)
