"""The reduced trajectory against the full one and against differences, and the parts that build it."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fdrom
from fdrom.models.full.indicator import OverTime
from fdrom.models.full.solver import FullModel
from fdrom.models.model import ScaledModel
from fdrom.models.reduced import sample
from fdrom.optimize.protocol import Accuracy
from fdrom.optimize.secant import bfgs_update
from fdrom.pde.trajectory import Trajectory
from fdrom.reduction.nnls_weights import greedy_weights
from timed_cases import TIMED, backward_euler, scalar

SEEDS = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module", params=sorted(set(TIMED) - {"bdf2_with_a_control_in_the_initial_state"}))
def models(request):
    """The local model of each kind, with a multiplier on every row."""
    problem = TIMED[request.param]()
    with Trajectory(problem) as system:
        full = FullModel(system, every_gradient=True)
        point = full.start()
        scaling = ScaledModel(full, point, "full", fdrom.Options()).scaling
        accuracy = Accuracy(np.full(len(point.outputs) - 1, 0.1))
        found = {
            m: ScaledModel(full, point, m, fdrom.Options(), scaling).expand(point, accuracy)
            for m in ("full", "rom", "eqp")
        }
        step = np.random.default_rng(0).uniform(0.2, 1, len(point.x)) * scaling.step_scales
        yield found, step / np.sqrt(step @ found["full"].quadratic.metric.times(step)), accuracy.multipliers


@pytest.mark.parametrize("kind", ["rom", "eqp"])
def test_values_and_gradients_are_exact_at_the_centre_and_the_hessian_is_near(models, kind):
    found, step, _ = models
    full, reduced = found["full"].quadratic, found[kind].quadratic
    assert found[kind].basis_size > 0
    assert found[kind].estimate(full.x).values == approx(full.values, abs=1e-12)
    assert reduced.gradients @ step == approx(full.gradients @ step, abs=1e-9)
    assert step @ reduced.hessian.times(step) == approx(step @ full.hessian.times(step), rel=0.1)


@pytest.mark.parametrize("kind", ["rom", "eqp"])
def test_away_from_the_centre_the_derivatives_are_those_of_the_models_values(models, kind):
    found, step, multipliers = models
    local = found[kind]
    x, mix = local.quadratic.x + 0.1 * step, np.r_[1, multipliers]
    moved = local.recentred(x, multipliers)
    there = moved.quadratic
    ahead, behind = (moved.estimate(x + sign * 5e-3 * step).values for sign in (1, -1))
    assert there.gradients @ step == approx((ahead - behind) / 1e-2, abs=1e-4)
    assert step @ there.hessian.times(step) == approx(mix @ (ahead - 2 * there.values + behind) / 5e-3**2, rel=0.02)


def test_a_recentred_model_leaves_no_trace_in_the_first(models):
    found, step, multipliers = models
    local = found["eqp"]
    near, far = (local.quadratic.x + length * step for length in (0.02, 0.2))
    model, predicted, estimate = local.quadratic, local.predict(near / 2 + far / 2)(1), local.estimate(near)
    assert local.recentred(far, multipliers).quadratic.x == approx(far)
    assert local.quadratic is model and np.array_equal(local.predict(near / 2 + far / 2)(1), predicted)
    assert np.array_equal(local.estimate(near).values, estimate.values)


def test_the_indicator_of_a_linear_prediction_falls_with_the_step(models):
    found, step, _ = models
    local = found["full"]
    long, short = (local.estimate(local.quadratic.x + length * step).indicator for length in (0.1, 0.05))
    assert 0 < short < 0.6 * long < 0.3


def test_the_indicator_tells_a_poor_prediction_from_a_good_one(models):
    found, step, _ = models
    local = found["rom"]
    point, x = local.point, local.quadratic.x + 0.05 * step
    indicator, solved = OverTime(point), FullModel(point.system).precisely_near(point, x, 1e-12).states
    assert indicator(x, solved.__getitem__) < 1e-6

    def overshot(n):
        """With the right initial and boundary values."""
        return solved[n] + 2 * (solved[n] - point.states[n]) * (~point.system.is_fixed & (n > 0))

    assert local.estimate(x).indicator < 0.2 < indicator(x, overshot)


def test_exact_derivatives_come_from_the_full_model():
    with Trajectory(backward_euler()) as system:
        full = FullModel(system)
        point = full.start()
        design, accuracy = ScaledModel(full, point, "eqp", fdrom.Options()), Accuracy(np.zeros(len(point.outputs) - 1))
        assert design.expand(point, accuracy).basis_size > 0
        assert design.expand(point, accuracy).reduced is not None
        exact = design.expand(point, Accuracy(accuracy.multipliers, is_exact=True))
        assert exact.basis_size == 0 and exact.reduced is None
        assert ScaledModel(full, point, "full", fdrom.Options()).expand(point, accuracy).reduced is None


def test_a_sample_is_a_small_part_of_a_fine_mesh_and_the_trajectories_stay_few():
    coarse, fine = (fdrom.minimize(backward_euler(cells)) for cells in (12, 48))
    assert coarse.converged and fine.converged and fine.counts.full_solves <= coarse.counts.full_solves + 1 <= 6
    assert max(row.sampled_fraction for row in fine.history) < 0.1


@pytest.mark.parametrize("build", [partial(backward_euler, 8), TIMED["splitting_with_a_state_in_the_boundary_data"]])
def test_a_sample_from_a_pool_aims_at_the_sums_of_the_whole_mesh(build, monkeypatch):
    trainings = []

    def noted(comm, shares, target, tolerance, places):
        trainings.append((len(shares), target))
        return greedy_weights(comm, shares, target, tolerance, places)

    monkeypatch.setattr(sample, "greedy_weights", noted)
    for pool in (10, 800):
        fdrom.minimize(build(), reduction={"pool": pool}, callback=lambda row: row.iteration > 0)
    (few, aimed_at), (cells, sums) = trainings
    assert few < cells / 2 and aimed_at == approx(sums, abs=1e-6)


def test_a_basis_and_its_sample_serve_several_centres():
    result = fdrom.minimize(backward_euler(12), reduction={"steps": 0})
    assert result.converged and 0 < result.counts.trainings <= sum(row.basis_size > 0 for row in result.history) - 2


def test_stored_tangents_serve_every_step_in_their_span():
    with Trajectory(backward_euler()) as system:
        point, counts = FullModel(system).start(), system.counters.counts
        steps = np.random.default_rng(0).normal(size=(len(point.x), 3)) * (
            np.arange(len(point.x))[:, None] % 3 == range(3)
        )
        steps[:, 0] += steps[:, 1]
        gram, solves = point.tangents.keep(steps).gram, counts["linear_solves"]
        assert point.tangents.gram(2 * steps[:, 1:2]) == approx(4 * gram[1, 1]) and counts["linear_solves"] == solves
        point.tangents.gram(np.ones((len(point.x), 1)))
        assert counts["linear_solves"] > solves


def test_where_no_basis_can_follow_the_full_model_takes_over_and_few_are_tried():
    full, starved = (
        fdrom.minimize(backward_euler(), model="full"),
        fdrom.minimize(backward_euler(), reduction={"time_modes": 1}),
    )
    assert starved.converged and not any(row.basis_size for row in starved.history)
    assert starved.counts.full_solves == full.counts.full_solves > 2 * starved.counts.trainings - 2


@given(SEEDS)
def test_an_update_keeps_a_hessian_positive_and_meets_a_fair_secant(seed):
    random = np.random.default_rng(seed)
    root, (step, found) = random.normal(size=(5, 5)), random.normal(size=(2, 5))
    hessian = root @ root.T + 0.1 * np.eye(5)
    for change in (found, (hessian + np.outer(found, found)) @ step):
        rows, signs = bfgs_update(step, hessian @ step, change)
        updated = hessian + (signs * rows.T) @ rows
        assert np.linalg.eigvalsh(updated).min() > 0
    assert updated @ step == approx(change)


def test_a_shape_has_a_reduced_hessian_where_a_form_reads_the_cells_size():
    mesh, x, y, u, old, v = scalar(3)
    problem = fdrom.Problem(
        (((u - old) / 0.25 - 1 - x) * v + CellDiameter(mesh) * inner(grad(u), grad(v))) * dx,
        u,
        time=fdrom.TimeSteps(np.linspace(0, 1, 5), previous={u: old}),
        objective=fdrom.over_time((u - 1) ** 2 * dx),
        controls=fdrom.ShapeControl(mesh, [as_vector([x, 0]), as_vector([0, x * y])]),
    )
    with Trajectory(problem) as system:
        full = FullModel(system)
        point = full.start()
        scaling = ScaledModel(full, point, "full", fdrom.Options()).scaling
        designs = (ScaledModel(full, point, model, fdrom.Options(), scaling) for model in ("full", "rom"))
        full, reduced = (design.expand(point, Accuracy(np.zeros(0))) for design in designs)
        assert reduced.basis_size > 0 and reduced.quadratic.hessian.matrix == approx(
            full.quadratic.hessian.matrix, rel=0.05
        )


@pytest.mark.parametrize("model", ["full", "eqp"])
def test_the_metric_has_the_curvature_of_a_limit_on_a_signals_energy(model):
    mesh, x, _, u, old, v = scalar(3)
    power, times, knots = Constant(1.0), np.linspace(0, 1, 9), np.linspace(0, 1, 3)

    def metric(constraints):
        problem = fdrom.Problem(
            (((u - old) / 0.125 - power * x) * v + inner(grad(u), grad(v))) * dx,
            u,
            time=fdrom.TimeSteps(times, previous={u: old}),
            objective=fdrom.over_time((u - 1) ** 2 * dx),
            controls=fdrom.Control(power, knots=knots),
            constraints=constraints,
        )
        with Trajectory(problem) as system:
            full = FullModel(system)
            point = full.start()
            design = ScaledModel(full, point, model, fdrom.Options())
            local = design.expand(point, Accuracy(np.zeros(len(constraints))))
            gram = design.scaling.region_metric(point.tangents.gram(), fdrom.Options())
            return local.quadratic.metric.times(np.eye(3)) - gram, point.scales[-1]

    added, scale = metric([fdrom.Constraint(fdrom.over_time(power**2 * dx(mesh)), upper=2)])
    hats = np.array([np.interp(times[1:], knots, unit) for unit in np.eye(3)])
    assert added * scale == approx(2 * 0.125 * hats @ hats.T, abs=2e-3)
