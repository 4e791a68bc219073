"""The reduced models against the full one, against each other, and against differences."""

import numpy as np
import pytest

from catalog import CASES
from fdrom.base.options import Options
from fdrom.models.full.solver import FullModel
from fdrom.models.model import ScaledModel
from fdrom.models.reduced import paper
from fdrom.models.reduced.defect import defect_of
from fdrom.models.reduced.equations import ReducedEquations
from fdrom.models.reduced.galerkin import Galerkin
from fdrom.optimize.protocol import Accuracy
from fdrom.pde.trajectory import Trajectory
from fdrom.reduction.quadrature import train


@pytest.fixture(
    scope="module",
    params=["conduction", "discontinuous_with_facet_functionals", "shape_of_a_curved_disk", "navier_stokes_cavity"],
)
def local(request):
    # The disk needs more cells than the paper's program has rows, or every weight would be one.
    with Trajectory(CASES[request.param](*[3] * ("disk" in request.param))) as system:
        full = FullModel(system)
        point = full.start()
        design = ScaledModel(full, point, "rom", Options(), None)
        accuracy = Accuracy(np.ones(len(point.values) - 1), penalty=10.0, tolerance=1e-2)
        model = design.expand(point, accuracy)
        model.exact = ScaledModel(full, point, "full", Options(), design.scaling).expand(point, accuracy)
        model.accuracy, model.scaling, model.steps = accuracy, design.scaling, model.hessian.frame.basis
        model.step = 0.05 * model.steps.mean(axis=1)
        yield model


def on_sample(local, weights, exact):
    equations = ReducedEquations(local.iterate.model.basis, local.point.system.patch.weighted(weights), exact)
    if exact:
        equations = equations.with_defect(defect_of(equations, local.scaling))
    return Galerkin(equations)


def solved(model, delta):
    """The reduced state, the integrals, and the derivatives."""
    y = model.solve(model.centre, delta, model.predicted(model.centre, delta), 1e-12)
    return y, model.outputs(delta, y)[0], model.linearize(delta, y)


def test_the_galerkin_gradient_and_hessian_are_exact_at_the_centre(local):
    steps = local.steps
    assert local.quadratic.gradients @ steps == pytest.approx(local.point.gradients @ steps, abs=1e-9)
    assert steps.T @ local.quadratic.hessian.times(steps) == pytest.approx(
        steps.T @ local.exact.quadratic.hessian.times(steps), abs=1e-4
    )


@pytest.mark.parametrize("exact", [False, True])
def test_with_all_weights_one_eqp_equals_rom(local, exact):
    eqp = on_sample(local, np.ones(local.point.system.forms.cells.owned), exact)
    y, our_integrals, ours = solved(eqp, local.step)
    z, their_integrals, theirs = solved(local.iterate.model, local.step)
    assert y == pytest.approx(z, abs=1e-10)
    assert our_integrals == pytest.approx(their_integrals, rel=1e-9)
    assert ours.gradients == pytest.approx(theirs.gradients, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("exact", [False, True])
def test_the_hyperreduced_model_passes_taylor_tests(local, exact):
    random, cells = np.random.default_rng(0), local.point.system.forms.cells.owned
    model, step = on_sample(local, random.uniform(1, 1.2, cells) * (random.random(cells) < 0.9), exact), local.step
    _, integrals, here = solved(model, step)
    factors = np.ones(len(integrals))
    rate = factors @ here.gradients @ step
    curvature = model.curvature(here, factors, np.zeros(len(local.point.outputs)), step[:, None])[0, 0, 0]
    lengths = np.array([0.4, 0.2])
    changes = np.array([factors @ (solved(model, (1 + h) * step)[1] - integrals) for h in lengths])
    first, second = changes - lengths * rate, changes - lengths * rate - lengths**2 * curvature / 2
    assert np.log2(first[0] / first[1]) == pytest.approx(2, abs=0.1)
    assert np.log2(second[0] / second[1]) > 2.7 or abs(second[0]) < 1e-4 * abs(first[0])


def test_the_indicator_grows_with_the_step(local):
    near, far = (local.estimate(local.point.x + length * local.step).indicator for length in (0.1, 1))
    assert 0 < near < far / 5 < 0.1


def test_the_papers_rows_reproduce_the_galerkin_model_at_the_centre(local):
    families = paper.families(local.iterate.model.basis, local.steps, local.accuracy, local.scaling, 1e-6)
    assert list(families) == ["dv", "rp", "lra", "lga", "c", "dcy", "dcmu", "rs", "lq"]
    shares, _, tolerances = (np.hstack(part) for part in zip(*families.values(), strict=True))
    weights = train(local.point.system.comm, shares, tolerances)
    assert 0 < np.count_nonzero(weights) <= min(len(tolerances), len(weights) / 2)
    factors = local.point.factors(local.accuracy.multipliers)
    exact = np.r_[factors @ local.point.integrals, factors @ local.point.integral_gradients]

    def error(sample):
        _, integrals, linear = solved(on_sample(local, sample, False), 0 * local.step)
        return np.abs(np.r_[factors @ integrals, factors @ linear.gradients] - exact).max()

    assert error(weights) < 1e-5 < error(weights * np.random.default_rng(0).uniform(0.99, 1.01, len(weights)))


def test_a_recentred_model_leaves_no_trace_in_the_first(local):
    x, multipliers = local.point.x + local.step, local.accuracy.multipliers
    model, size, estimate = local.quadratic, local.iterate.model.size, local.estimate(x)
    moved = local.recentred(x, multipliers)
    assert moved.iterate.model.size > size and moved.estimate(x).indicator < estimate.indicator / 2
    assert local.quadratic is model and local.iterate.model.size == size
    assert np.array_equal(local.estimate(x).values, estimate.values)
