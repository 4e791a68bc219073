"""The mean and the standard deviation of the states over the scenarios, for pictures and files."""

from typing import TypeAlias

import firedrake as fd
import numpy as np

from fdrom.api.problem import Problem
from fdrom.models.full.point import FullPoint
from fdrom.statement.names import named_fields

Named: TypeAlias = list[tuple[str, fd.Function]]


def mean_and_deviation(problem: Problem, point: FullPoint) -> Named:
    """Of each field, after the last step. A deviation is that of each entry, and so needs entries that are values."""
    if problem.scenarios is None:
        return []
    system = point.system
    sums = np.zeros((2, len(point.u)))
    for scenario in system.own_scenarios:
        change = point.states[(scenario + 1) * system.numbering.steps] - point.u  # which keeps an offset's digits out
        sums += problem.scenarios.weights[scenario] * np.array([change, change**2])
    mean, squares = system.members.total(sums)
    named: Named = []
    for name, state in problem.shown_states:
        for label, entries in (("mean", point.u + mean), ("deviation", np.sqrt(np.maximum(squares - mean**2, 0.0)))):
            function = fd.Function(state.function_space())
            problem.forms.layout_of(state).write(function, entries[problem.forms.rows_of(state)])
            for (field, _), part in zip(named_fields(name, state), function.subfunctions, strict=True):
                if label == "mean" or part.ufl_element().mapping() == "identity":
                    named.append((f"{label} of {field}", part))
    return named
