"""`minimize` and its result, as a script sees them."""

import gc
import json

import numpy as np
import pytest
from firedrake import *

import fdrom
from catalog import CASES, conduction
from fdrom.models.full.point import FullPoint
from fdrom.models.reduced.galerkin import Galerkin


@pytest.fixture(scope="module")
def solved():
    problem = conduction()
    return problem, fdrom.minimize(problem)


def test_the_optimum_is_left_in_the_users_functions(solved):
    problem, result = solved
    assert [float(control.coefficient) for control in problem.controls] == result.controls.tolist()
    assert assemble(problem.objective) == pytest.approx(result.objective, rel=1e-9)
    assert np.abs(assemble(problem.residual, bcs=homogenize(problem.bcs)).dat.data_ro).max() < 1e-10
    assert result.history[-1]["full_solves"] == result.counts["full_solves"]


def test_a_multiplier_is_the_price_of_its_bound(solved):
    problem = conduction()
    problem.constraints[0].upper += 1e-6
    gain = (solved[1].objective - fdrom.minimize(problem).objective) / 1e-6
    assert gain == pytest.approx(solved[1].multipliers[0], rel=1e-3)


@pytest.mark.parametrize("method", ["sqp", "auglag", "slsqp", "ipopt"])
def test_a_start_at_the_optimum_ends_there(solved, method):
    problem, first = solved
    again = fdrom.minimize(problem, method)
    assert again.converged
    assert again.objective == pytest.approx(first.objective, rel=1e-7)
    assert again.counts.full_solves <= 3


@pytest.mark.parametrize("method", ["sqp", "auglag"])
@pytest.mark.parametrize("model", ["eqp", "full"])
def test_an_infeasible_problem_names_its_constraint(method, model):
    base = conduction()
    u, q = base.state, base.controls[1].coefficient
    constraints = [fdrom.Constraint(u * dx, upper=5, name="mild"), fdrom.Constraint(u * dx, lower=2, name="too hot")]
    controls = [base.controls[0], fdrom.Control(q, lower=0, upper=2)]
    problem = fdrom.Problem(
        base.residual, u, bcs=base.bcs, objective=base.objective, controls=controls, constraints=constraints
    )
    result = fdrom.minimize(problem, method, model)
    assert (result.converged, result.status) == (False, "infeasible: too hot")
    assert result.controls == pytest.approx([0.1, 2], abs=1e-3)


def test_two_problems_do_not_disturb_each_other(solved):
    outer, inner_results = conduction(), []
    result = fdrom.minimize(
        outer, callback=lambda row: inner_results.append(fdrom.minimize(CASES["algebraic_multigrid"]()))
    )
    assert result.controls.tolist() == pytest.approx(solved[1].controls.tolist(), rel=1e-6)
    assert len({round(other.objective, 12) for other in inner_results}) == 1


def test_limits_and_callbacks_are_statuses():
    assert fdrom.minimize(conduction(), max_iterations=1).status == "iteration limit"
    assert fdrom.minimize(conduction(), "slsqp", max_full_solves=3).counts.full_solves == 3
    result = fdrom.minimize(conduction(), callback=lambda row: row.iteration == 1)
    assert (result.converged, result.status, len(result.history)) == (False, "stopped by the callback", 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "sq"}, "did you mean 'sqp'"),
        ({"model": "hdm"}, "unknown model"),
        ({"max_iteration": 3}, "did you mean 'max_iterations'"),
        ({"optimality_tolerance": -1}, "above 0"),
        ({"preset": "paper", "method": "sqp"}, "cannot run sqp"),
    ],
)
def test_bad_arguments_are_named(solved, arguments, message):
    with pytest.raises(fdrom.InputError, match=message):
        fdrom.minimize(solved[0], **arguments)


def test_each_step_is_logged(caplog, capsys):
    with caplog.at_level("INFO", "fdrom"):
        result = fdrom.minimize(conduction())
    assert sum("objective" in record.message for record in caplog.records) == len(result.history)
    assert capsys.readouterr().out == ""


def test_a_result_is_saved_loaded_and_plotted(solved, tmp_path):
    result = solved[1]
    file = result.save(tmp_path)
    assert fdrom.load(tmp_path).to_record() == result.to_record()
    with pytest.raises(fdrom.InputError, match="force=True"):
        result.save(file)
    figure = result.plot(tmp_path / "plot.png")
    assert list(figure.axes[0].lines[0].get_ydata()) == [row.objective for row in result.history]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")

    record = json.loads(file.read_text())
    for text, message in [
        (json.dumps(record | {"format": 99}), "upgrade fdrom"),
        (json.dumps(record | {"controls": "none"}), "damaged"),
        (json.dumps(record)[:100], "damaged"),
    ]:
        file.write_text(text)
        with pytest.raises(fdrom.InputError, match=message):
            fdrom.load(file)


def test_a_long_run_keeps_few_states():
    def count(_):
        gc.collect()
        alive.append(sum(type(item) in (FullPoint, Galerkin) for item in gc.get_objects()))

    alive, small_steps = [], {"radius": 1e-3, "grow": 1, "look_ahead": False}
    gc.freeze()  # or each count would go through all that earlier tests have left
    try:
        fdrom.minimize(conduction(), trust_region=small_steps, max_iterations=12, callback=count)
    finally:
        gc.unfreeze()
    assert len(alive) == 13 and 0 < max(alive[8:]) <= max(alive[:5])
