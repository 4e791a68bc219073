"""Run under mpiexec by test_ranks.py. It asserts what holds on any partition, and prints the optima."""

import itertools
import json
import sys

import numpy as np
import pytest
from firedrake import *

import fdrom
import other_meshes
from catalog import CASES, distributed_source
from fdrom.api.driver import Optimization
from fdrom.assembly import per_cell
from fdrom.base.parallel import total
from fdrom.pde.matrix import Presumming
from fdrom.pde.system import System
from fdrom.reduction.gram_schmidt import gram_schmidt
from fdrom.reduction.quadrature import train
from scripts import SCRIPTS, Stating, Taping
from timed_cases import TIMED, backward_euler

comm = COMM_WORLD
random = np.random.default_rng(comm.rank)
TIGHT = {"optimality_tolerance": 1e-8, "violation_tolerance": 1e-11}
RUNS = [
    ("conduction", "sqp", "eqp"),
    ("conduction", "auglag", "rom"),
    ("conduction", "slsqp", "full"),
    ("conduction", "ipopt", "full"),
    ("algebraic_multigrid", "sqp", "eqp"),
    ("interval_with_controlled_boundary_data", "sqp", "eqp"),
    ("navier_stokes_cavity", "sqp", "eqp"),
    ("mixed_poisson", "sqp", "full"),
    ("real_block_in_the_state", "sqp", "eqp"),
    ("discontinuous_with_facet_functionals", "auglag", "eqp"),
    ("shape_of_a_curved_disk", "sqp", "eqp"),
    ("shape_of_a_periodic_channel", "sqp", "eqp"),
    ("with_the_arguments_of_solve", "sqp", "eqp"),
    ("field_in_the_boundary_data", "sqp", "eqp"),
]


def sampled_cells():
    """The places of those that are taken from a random pool."""
    run = Optimization(CASES["conduction"](), "sqp", "eqp", fdrom.Options(reduction=fdrom.ReductionOptions(pool=40)))
    run.run(lambda row: row.iteration == 1)
    return np.sort(np.concatenate(comm.allgather(run.system.step.cell_places[run.weights > 0]))).tolist()


def sums_basis_and_training():
    problem = CASES["discontinuous_with_facet_functionals"]()
    assert fdrom.check(problem).passed
    with System(problem) as system:
        owned = system.layout.owned
        basis, _ = gram_schmidt(system.masses[0], random.random((owned, 2)) @ [[1, 0, 2], [0, 1, 3]])
        assert total(comm, basis.T @ system.mass_times(basis)) == pytest.approx(np.eye(2), abs=1e-12)
        assert comm.size == 1 or owned < problem.state.function_space().dim()

        inputs, tests = (
            system.values(random.random(owned), system.controls.start),
            system.stages[0].layout.expand(basis),
        )
        rows = per_cell.residual(system.patch, inputs, tests)
        exact = total(comm, rows.sum(axis=0))
        trained = train(comm, rows.copy(), np.full(2, 1e-4))
        assert comm.allreduce(np.count_nonzero(trained)) <= 2
        assert total(comm, trained @ rows) == pytest.approx(exact, abs=1.01e-4)
        for weights in (trained, random.random(len(rows)) * (comm.rank == comm.size - 1)):
            patch = system.patch.weighted(weights)
            sampled = patch.residual(patch.restrict_all(inputs)) @ patch.restrict(problem.state, tests)
            assert total(comm, sampled) == pytest.approx(total(comm, weights @ rows), rel=1e-11)


def on_two_cells(**parameters):
    """With three ranks, one has nothing."""
    u, mu = Function(VectorFunctionSpace(UnitIntervalMesh(2), "DG", 1, dim=2)), Constant(1.0)
    v = TestFunction(u.function_space())
    residual = (mu * inner(u, v) + u[0] * v[1] - v[0]) * dx + inner(jump(u), v("+")) * dS
    controls, objective = fdrom.Control(mu), (u[1] + 0.25) ** 2 * dx
    return fdrom.Problem(residual, u, objective=objective, controls=controls, solver_parameters=parameters or None)


def unequal_shares():
    """A rank may have no cells, and only one may be past the size at which a matrix is filled by blocks."""
    krylov = {"ksp_type": "gmres", "pc_type": "jacobi"}
    for parameters, is_large in (({}, False), (krylov, False), (krylov, comm.rank == 0)):
        with pytest.MonkeyPatch.context() as patch:
            if is_large:
                patch.setattr("fdrom.pde.matrix.PRESUMMING", Presumming(largest_table=-1))
            result = fdrom.minimize(on_two_cells(**parameters), model="eqp", **TIGHT)
        assert result.controls == pytest.approx([2])  # as u = (1 / mu, -1 / mu²)


def blocks_of_columns(problem):
    """Products and solves with several columns at once, against PETSc's product with each."""
    with System(problem) as system:
        jacobian, owned = system.stages[0].solver.jacobian, system.layout.owned
        for width, transpose in itertools.product((1, 2, 5), (False, True)):
            # The matrix changes a little each time, so that old factors serve too.
            jacobian.update(system.values(system.guess, system.controls.start + 1e-3 * (width + transpose)))
            columns = system.homogeneous(random.random((owned, width)))
            products = np.column_stack([jacobian.matrix.apply(column, transpose) for column in columns.T])
            assert jacobian.matrix.apply(columns, transpose) == pytest.approx(products, abs=1e-11)
            assert jacobian.solve(products, 1e-11, transpose) == pytest.approx(columns, abs=1e-7)


def price_of_a_second_sweep():
    """It decides when to factor again, and so which steps a run takes."""
    with System(on_two_cells(pc_type="lu", pc_factor_mat_solver_type="mumps")) as system:
        jacobian = system.stages[0].solver.jacobian
        for change in (0.0, 1e-7):
            jacobian.update(system.values(system.guess, system.controls.start + change))
            jacobian.solve(random.random((system.layout.owned, 8)), 1e-11)
        assert system.counters.counts["factorizations"] == 1 and jacobian.inverse._spent > 0
        return jacobian.inverse._spent


def failures_on_one_rank():
    mesh = UnitIntervalMesh(12)
    u, (x,), mu = Function(FunctionSpace(mesh, "DG", 0)), SpatialCoordinate(mesh), Constant(2.0)
    v = TestFunction(u.function_space())
    # Below μ = 0.96 the residual is NaN in the last cell alone.
    problem = fdrom.Problem((u - sqrt(mu - x)) * v * dx, u, objective=(u - 0.66) ** 2 * dx, controls=fdrom.Control(mu))
    result = fdrom.minimize(problem, trust_region={"look_ahead": False, "radius": 10.0})
    assert result.converged and not all(row.accepted for row in result.history)

    shape = fdrom.ShapeControl(mesh, [as_vector([conditional(x > 0.99, 1, 0)])])
    result = fdrom.minimize(fdrom.Problem((u - x) * v * dx, u, objective=u * ds(2), controls=shape), max_iterations=8)
    assert -1 / 12 < result.controls[0] < -1 / 14
    assert "near (0.9" in result.message

    weight = Function(u.function_space()).assign(1)

    def spoil_one_rank(_):
        weight.dat.data[:1] = 1 + (comm.rank == comm.size - 1)

    with pytest.raises(fdrom.MismatchError, match="the residual"):
        spoiled = fdrom.Problem((u - mu * weight) * v * dx, u, objective=u**2 * dx + u * dx, controls=fdrom.Control(mu))
        fdrom.minimize(spoiled, callback=spoil_one_rank)
    mu.assign(2.0)

    with pytest.raises((ZeroDivisionError, fdrom.FdromError)):
        fdrom.minimize(problem, callback=lambda row: 1 / (comm.size - 1 - comm.rank) < 0)


def on_its_own_communicator():
    own = comm.Split(comm.rank > 0)
    u, wanted, mu = (
        Function(FunctionSpace(UnitIntervalMesh(6, comm=own), "DG", 0)),
        2.0 + (comm.rank > 0),
        Constant(1.0),
    )
    residual = (u - mu**3) * TestFunction(u.function_space()) * dx
    result = fdrom.minimize(
        fdrom.Problem(residual, u, objective=(u - Constant(wanted)) ** 2 * dx, controls=fdrom.Control(mu))
    )
    assert result.controls**3 == pytest.approx([wanted], rel=1e-5)


def several_equations_and_time():
    results = {}
    for name, script in SCRIPTS.items():
        problem = Stating(script).problem()
        assert fdrom.check(problem, pyadjoint=False).passed, name
        results[name] = fdrom.minimize(problem, model="eqp", **TIGHT)
        # At 1e-8, this small objective is known to only about 1e-8 of itself.
        tight = TIGHT | ({"optimality_tolerance": 1e-9} if name == "field_from_sensors" else {})
        results[f"{name}, from its tape"] = fdrom.minimize(Taping(script).problem(), "auglag", dense_limit=0, **tight)
    for name, build in TIMED.items():
        results[name] = fdrom.minimize(build(), memory_budget=0.002, **TIGHT)
    results["many controls in time"] = fdrom.minimize(TIMED["initial_field_from_sensors"](), dense_limit=0, **TIGHT)
    results["other meshes"] = fdrom.minimize(other_meshes.steady(), model="eqp", **TIGHT)
    results["a pool in time"] = fdrom.minimize(backward_euler(cells=8), reduction={"pool": 20}, **TIGHT)
    return results


sums_basis_and_training()
for build in (on_two_cells, CASES["discontinuous_with_facet_functionals"], CASES["real_block_in_the_state"]):
    blocks_of_columns(build())
unequal_shares()
failures_on_one_rank()
on_its_own_communicator()
results = {" ".join(run): fdrom.minimize(CASES[run[0]](), *run[1:], **TIGHT) for run in RUNS}
results["many controls"] = fdrom.minimize(distributed_source(16, budget=3.0), **TIGHT)
if "--one-equation" not in sys.argv:
    results |= several_equations_and_time()
for name, result in results.items():
    assert result.converged, f"{name}: {result.message}"
    assert len(set(comm.allgather((result.objective, result.controls.tobytes(), result.counts.full_solves)))) == 1
sample, price = sampled_cells(), price_of_a_second_sweep()
assert 1 < len(sample) < 40
if comm.rank == 0:
    with open(sys.argv[1], "w") as file:
        optima = {name: result.objective for name, result in results.items()} | {"price of a sweep": price}
        json.dump(optima | {f"sampled cell {i}": place for i, place in enumerate(sample)}, file)
