"""Every kind of problem, with every model and both methods, against an independent optimum."""

import inspect

import numpy as np
import pytest

import fdrom
import reference
from catalog import CASES


@pytest.mark.parametrize("name", CASES)
def test_reaches_the_independent_optimum(name):
    problem = CASES[name]()
    controls, objective = reference.optimum(problem.stated)
    for method in ("sqp", "auglag"):
        for model in ("eqp", "rom", "full"):
            with problem.restoring():
                result = fdrom.minimize(problem, method, model)
            label = f"{method}/{model}: {result.message}"
            assert result.converged, label
            assert result.objective == pytest.approx(objective, abs=1e-7 * abs(result.initial_objective)), label
            assert result.controls == pytest.approx(controls, abs=1e-3 * np.abs(controls).max()), label
            assert result.counts.full_solves <= (15 if method == "sqp" else 30), label
    report = fdrom.check(problem, pyadjoint=False)
    assert report.passed, str(report)


def test_the_reference_imports_nothing_of_what_it_judges():
    imports = [line for line in inspect.getsource(reference).splitlines() if "import " in line]
    assert imports and not [line for line in imports if "fdrom" in line or "catalog" in line]
