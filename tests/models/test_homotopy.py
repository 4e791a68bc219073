"""A solve that fails is continued in the controls."""

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from fdrom.models.full.solver import FullModel
from fdrom.models.model import ScaledModel
from fdrom.pde.trajectory import Trajectory


def ridge(is_timed):
    """Its solution is u = 1 + k³, and no residual exists where u ≤ k³."""
    V, k = FunctionSpace(UnitIntervalMesh(3), "DG", 0), Constant(0.0)
    u, old, v = Function(V).assign(1), Function(V).assign(1), TestFunction(V)
    steps = fdrom.TimeSteps([0, 1, 2], previous={u: old}) if is_timed else None
    F = (ln(u - k**3) + 1e-9 * (u - old)) * v * dx(degree=0)
    return fdrom.Problem(F, u, objective=(u + k) * dx, controls=fdrom.Control(k), time=steps)


@pytest.mark.parametrize("is_timed", [False, True])
def test_a_far_point_is_reached_in_parts_and_a_hopeless_one_says_how_far(is_timed):
    with Trajectory(ridge(is_timed)) as system:
        full = FullModel(system)
        design = ScaledModel(full, full.start(), "full", fdrom.Options())
        assert design.evaluate(np.array([1.3])).u == approx(1 + 1.3**3)
        assert system.counters.counts["full_solves"] == 2 and system.counters.counts["partial_solves"] > 1
        with pytest.raises(fdrom.SolveError, match="shorter steps in the controls got 0% of the way"):
            design.evaluate(np.array([1e3]))


def test_a_trust_region_takes_a_shorter_step_in_the_place_of_parts():
    V, k = FunctionSpace(UnitIntervalMesh(3), "DG", 0), Constant(0.0)
    u, v = Function(V).assign(1), TestFunction(V)
    F = ln(u - k**3) * v * dx(degree=0)
    problem = fdrom.Problem(F, u, objective=((u - 9) ** 2 + (k - 2) ** 2) * dx, controls=fdrom.Control(k))
    result = fdrom.minimize(problem, trust_region={"look_ahead": False})
    assert result.converged and float(k) == approx(2) and not all(row.accepted for row in result.history)
    assert "partial_solves" not in result.counts
