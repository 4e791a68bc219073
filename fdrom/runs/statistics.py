"""The mean and the standard deviation of the states over the scenarios, for pictures and files."""

from typing import TypeAlias

import firedrake as fd
import numpy as np

from fdrom.api.problem import Problem
from fdrom.base import Array, split
from fdrom.models.full.point import FullPoint
from fdrom.statement.names import named_fields

Named: TypeAlias = list[tuple[str, fd.Function]]


def mean_and_deviation(problem: Problem, point: FullPoint) -> Named:
    """Of each field, after the last step. A deviation is that of each entry, and so needs entries that are values."""
    if problem.scenarios is None:
        return []
    system = point.system
    layouts = [(state, problem.forms.layout_of(state)) for _, state in problem.shown_states]

    def entries_of(u: Array) -> Array:
        """The user's states may hold more than the solved ones, such as boundary data from another equation."""
        problem.forms.layout.write(u)
        return np.concatenate([layout.read(state) for state, layout in layouts])

    last = entries_of(point.u)
    sums = np.zeros((2, len(last)))
    for scenario in system.own_scenarios:
        u = point.states[(scenario + 1) * system.numbering.steps]
        change = entries_of(u) - last  # which keeps an offset's digits out
        sums += problem.scenarios.weights[scenario] * np.array([change, change**2])
    problem.forms.layout.write(point.u)
    mean, squares = system.members.total(sums)
    figures = np.column_stack([last + mean, np.sqrt(np.maximum(squares - mean**2, 0.0))])
    by_state = split(figures, [layout.owned for _, layout in layouts])
    named: Named = []
    for (name, state), own in zip(problem.shown_states, by_state, strict=True):
        for label, entries in zip(("mean", "deviation"), own.T, strict=True):
            function = fd.Function(state.function_space())
            problem.forms.layout_of(state).write(function, entries)
            for (field, _), part in zip(named_fields(name, state), function.subfunctions, strict=True):
                if label == "mean" or part.ufl_element().mapping() == "identity":
                    named.append((f"{label} of {field}", part))
    return named
