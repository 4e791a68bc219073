"""`Scenarios`: the cases in which one design must hold, and the outputs that are taken over them."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.base import Array, InputError
from fdrom.base.hints import called_as
from fdrom.base.members import ALONE, Members
from fdrom.statement.functionals import EveryScenario, Functional, Measured, inputs_of, integrals_of, scalar_form
from fdrom.statement.risk_measures import Deviation, Mean, Measure, TailMean, Variance, WeightedSum
from fdrom.statement.spaces import Terminal, name_of
from fdrom.statement.time import kinds

Quantity: TypeAlias = ufl.Form | Functional


class Scenarios:
    """The cases in which one design must hold.

    `values` maps each `Constant` or `Function` that varies to a sequence with one entry for each scenario: a number, an
    array like its `dat.data`, a `Function` or an expression. They are read at the start of each run. An array is
    not in the order of `Sensors`; give `sensors.data(row)` for that.

    `weights` are equal by default, and are scaled to sum to one. Firedrake's `ensemble` shares the scenarios out
    among its members. Each member builds the same problem, with all entries, on a mesh of its own.

    `states` maps a state to a list with a `Function` for each scenario. A run leaves that scenario's solution there.
    Without time steps, it is also the first guess.
    """

    @called_as("fdrom.Scenarios({k: list_of_values})")
    def __init__(
        self,
        values: Mapping[Terminal, Iterable[Any]],
        *,
        weights: Sequence[float] | Array | None = None,
        ensemble: fd.Ensemble | None = None,
        states: Mapping[fd.Function, Iterable[fd.Function]] | None = None,
    ) -> None:
        if not (isinstance(values, Mapping) and values):
            raise InputError("Scenarios needs a dictionary from each Constant or Function that varies to its values")
        for key in (key for key in values if not isinstance(key, Terminal)):
            raise InputError(
                f"each key of Scenarios must be a Constant or a Function, but one is a {type(key).__name__}"
            )
        self.values = {coefficient: _entries(coefficient, given) for coefficient, given in values.items()}
        counts = [len(entries) for entries in self.values.values()]
        if len(set(counts)) > 1:
            found = ", ".join(f"{count} for {name_of(own)!r}" for own, count in zip(self.values, counts, strict=True))
            raise InputError(f"each coefficient needs an entry for every scenario, but their lengths differ: {found}")
        self.weights = _weights(np.ones(counts[0]) if weights is None else weights, counts[0])
        if not isinstance(states, Mapping | None):
            raise InputError("`states` must be a dictionary from a state to a list with a Function for each scenario")
        self.states = {state: _functions(state, given, counts[0]) for state, given in (states or {}).items()}
        if not isinstance(ensemble, fd.Ensemble | None):
            raise InputError(f"`ensemble` must be Firedrake's Ensemble, not {type(ensemble).__name__}")
        self.ensemble = ensemble
        self.members = ALONE if ensemble is None or ensemble.ensemble_size == 1 else Members(ensemble.ensemble_comm)
        if self.members.size > counts[0]:
            raise InputError(f"the ensemble has {self.members.size} members, but there are only {counts[0]} scenarios")

    def __len__(self) -> int:
        return len(self.weights)


def _entries(coefficient: Terminal, given: Iterable[Any]) -> list[Any]:
    what = f"the values of {name_of(coefficient)!r}"
    if isinstance(given, str | Mapping | set | Expr) or not np.iterable(given):
        raise InputError(f"{what} must be a sequence with an entry for each scenario, not {type(given).__name__}")
    entries = [
        _entry(coefficient, entry, f"the value of {name_of(coefficient)!r} in scenario {number}")
        for number, entry in enumerate(given)
    ]
    if not entries:
        raise InputError(f"{what} are empty, and there must be at least one scenario")
    return entries


def _entry(coefficient: Terminal, entry: Any, what: str) -> Expr | Array:
    if isinstance(entry, list | tuple) and any(isinstance(part, Expr) for part in entry):
        entry = ufl.as_tensor(entry)
    if isinstance(entry, Expr):
        if entry.ufl_shape != coefficient.ufl_shape:
            raise InputError(f"{what} has the shape {entry.ufl_shape}, and must have {coefficient.ufl_shape}")
        return entry
    try:
        if isinstance(coefficient, fd.Function) and len(coefficient.subfunctions) > 1 and np.iterable(entry):
            entry = np.concatenate([np.ravel(part) for part in entry])  # as `dat.data` is a tuple
        numbers = np.asarray(entry).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a number, an array of numbers, a Function or an expression") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} is not finite")
    return numbers


def _functions(state: fd.Function, given: Iterable[fd.Function], count: int) -> list[fd.Function]:
    if not isinstance(state, fd.Function):
        raise InputError(f"each key of `states` must be a state's Function, but one is a {type(state).__name__}")
    functions = list(given) if np.iterable(given) and not isinstance(given, Expr) else []
    space = state.function_space()
    if len(functions) != count or not all(
        isinstance(f, fd.Function) and f.function_space() == space for f in functions
    ):
        raise InputError(f"`states` needs a list of {count} Functions in the space of {name_of(state)!r}")
    return functions


def _weights(given: Sequence[float] | Array, count: int) -> Array:
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("`weights` must be a list of numbers") from error
    if weights.shape != (count,):
        raise InputError(
            f"`weights` needs a number for each of the {count} scenarios, but has the shape {weights.shape}"
        )
    if not np.isfinite(weights).all():
        raise InputError(f"the weight of scenario {np.argmin(np.isfinite(weights))} is not finite")
    if (weights < 0).any():
        raise InputError(f"the weight of scenario {np.argmax(weights < 0)} is negative")
    if not weights.any():
        raise InputError("the weights are all zero")
    return weights / weights.sum()


def quantity(x: Quantity, function: str) -> Quantity:
    """`x`, if it has a value in each scenario."""
    if isinstance(x, Functional) and any(isinstance(own, Measured) for own in inputs_of(x)):
        raise InputError(f"{function} needs a value in each scenario, but it holds a measure over all of them")
    return x if isinstance(x, Functional) else scalar_form(x, f"the argument of {function}")


def measured(measure: Measure, x: Quantity, name: str) -> Functional:
    if any("at_every_step" in kinds(form) for form in integrals_of(quantity(x, name))):
        raise InputError(f"{name} needs one number for each scenario, and cannot hold at_every_step")
    return Functional(lambda value: value, Measured(measure, x, name))


def mean(x: Quantity) -> Functional:
    """The weighted mean over the scenarios of a form, a `Functional` or an `over_time`."""
    return measured(Mean(), x, "mean")


def variance(x: Quantity) -> Functional:
    """The weighted mean of the squared deviations from the mean."""
    return measured(Variance(), x, "variance")


def std(x: Quantity) -> Functional:
    """The square root of the variance."""
    return measured(Deviation(), x, "std")


def cvar(x: Quantity, level: float) -> Functional:
    """The conditional value at risk: the mean of the largest values, whose weights make up the share 1 − `level`."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"the level of cvar must be a number between 0 and 1, such as 0.9, and not {level!r}")
    return measured(TailMean(1 - float(level)), x, "cvar")


def worst(x: Quantity) -> Functional:
    """The largest value in any scenario, whatever its weight."""
    return measured(TailMean(0.0), x, "worst")


def in_scenario(x: Quantity, number: int) -> Functional:
    """The value in one scenario. They count from 0."""
    if not (isinstance(number, Integral) and number >= 0):
        raise InputError(f"in_scenario needs the number of a scenario, counted from 0, and not {number!r}")
    return measured(WeightedSum(((int(number), 1.0),)), x, "in_scenario")


def in_every_scenario(x: Quantity) -> EveryScenario:
    """For a `Constraint` whose bounds hold in each scenario. `x` may be an `at_every_step`."""
    return EveryScenario(quantity(x, "in_every_scenario"))
