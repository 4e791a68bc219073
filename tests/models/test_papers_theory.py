"""Wen and Zahr's Corollary 2: the model's gradient is off by no more than a multiple of the error indicator φ."""

import numpy as np
import pytest

import fdrom
from catalog import CASES
from fdrom.base.options import preset_options
from fdrom.base.settings import updated
from fdrom.models.full.solver import FullModel
from fdrom.models.model import ScaledModel
from fdrom.models.reduced import paper
from fdrom.optimize.merit import AugmentedLagrangian
from fdrom.optimize.protocol import Accuracy
from fdrom.pde.trajectory import Trajectory

KAPPAS = 10.0 ** -np.arange(1, 6)
PENALTY, ACCURACY = 10.0, 0.5
FACTORS = {"rp": 1, "lra": 1, "lga": 1, "c": PENALTY, "dcy": PENALTY, "dcmu": PENALTY}


@pytest.fixture(
    scope="module",
    params=["conduction", "discontinuous_with_facet_functionals", "ratio_with_redundant_and_two_sided_constraints"],
)
def sweep(request):
    """For each κ̂: φ from what the weights really miss, and the error in the augmented Lagrangian's gradient."""
    with Trajectory(CASES[request.param]()) as system:
        full, scaling, rows = FullModel(system), None, []
        point = full.start()
        for kappa in KAPPAS:
            design = ScaledModel(
                full, point, "eqp", updated(preset_options("paper"), {"reduction.kappa": kappa}), scaling
            )
            scaling, merit = (
                design.scaling,
                AugmentedLagrangian(design.limits, np.full(len(point.values) - 1, 0.3), PENALTY),
            )
            accuracy = Accuracy(merit.multipliers(point.values), merit.estimates, PENALTY, ACCURACY)
            local = design.expand(point, accuracy)
            assert local.sampled_fraction < 0.7 and local.quadratic.values == pytest.approx(point.values, abs=1e-13)
            exact, sampled = (np.r_[1, merit.multipliers(at.values)] @ at.gradients for at in (point, local.quadratic))
            _, tangents = design.reducer.bases(point, accuracy)
            families = paper.families(local.iterate.model.basis, tangents.steps, accuracy, scaling, kappa)
            misses = {name: np.abs((design.weights - 1) @ of.shares) for name, of in families.items()}
            indicator = sum(factor * misses[name].max(initial=0.0) for name, factor in FACTORS.items())
            rows.append((indicator, np.linalg.norm((sampled - exact) @ tangents.steps)))
        return np.transpose(rows)


def test_the_tolerances_add_up_to_the_papers_condition():
    allowed = paper.tolerances(Accuracy(np.zeros(0), penalty=PENALTY, tolerance=ACCURACY), 1e-3)
    assert sum(factor * allowed[name] for name, factor in FACTORS.items()) == pytest.approx(1e-3 * ACCURACY)


def test_the_indicator_follows_the_tolerances_down(sweep):
    indicators, _ = sweep
    assert (indicators <= 1.01 * KAPPAS * ACCURACY).all()
    assert indicators[0] > 1e3 * indicators[-1] > 0


def test_one_multiple_of_the_indicator_bounds_the_gradients_error(sweep):
    indicators, errors = sweep
    assert (errors <= 10 * indicators).all()
    assert errors[0] > 1e3 * errors[-1]


def test_the_sensitivities_are_those_of_each_major_iterations_first_centre(monkeypatch):
    used, families = [], paper.families

    def watched(basis, steps, accuracy, *others):
        exact = basis.point.tangents.track(steps, 1e-12)[1]
        reduced = basis.vectors @ basis.projection.sensitivities @ steps
        used.append((accuracy.major, basis.size, np.linalg.norm(reduced - exact) / np.linalg.norm(exact)))
        return families(basis, steps, accuracy, *others)

    monkeypatch.setattr(paper, "families", watched)
    result = fdrom.minimize(CASES["discontinuous_with_facet_functionals"](), preset="paper")
    firsts = {major: (size, miss) for major, size, miss in reversed(used)}
    assert result.converged and len(firsts) > 2
    assert all(size <= len(result.controls) + 2 and miss < 2e-3 for size, miss in firsts.values())


@pytest.mark.parametrize("name", ["conduction", "navier_stokes_cavity", "field_in_the_boundary_data"])
def test_the_preset_finds_the_default_methods_optimum(name):
    ours, theirs = fdrom.minimize(CASES[name]()), fdrom.minimize(CASES[name](), preset="paper")
    assert theirs.converged and abs(theirs.objective - ours.objective) < 1e-6 * abs(ours.initial_objective)
