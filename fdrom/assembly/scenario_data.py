"""The values that the varying coefficients have in each scenario."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fdrom.assembly.forms import Forms
from fdrom.assembly.patch import Values
from fdrom.backend.forms import evaluated
from fdrom.base import COMPILATION, Array, InputError, anywhere, split, together
from fdrom.base.trajectory_store import Store, Track
from fdrom.statement.dependence import is_uniform
from fdrom.statement.saved import Saved
from fdrom.statement.scenarios import Scenarios
from fdrom.statement.spaces import Terminal, name_of


class ScenarioData:
    """Reads this member's once, and the last. `restore` gives the coefficients the user's own values again."""

    def __init__(self, scenarios: Scenarios, forms: Forms, store: Store) -> None:
        self.forms = forms
        self.changing = list(scenarios.values)
        self._own = Saved(self.changing)
        self._track = Track(store)
        try:
            for place, (coefficient, entries) in enumerate(scenarios.values.items()):
                for number in sorted({*scenarios.members.share_of(len(entries)), len(entries) - 1}):
                    what = f"the value of {name_of(coefficient)!r} in scenario {number}"
                    self._track[place, number] = self._read(coefficient, entries[number], what)
        finally:
            self.restore()

    def __getitem__(self, scenario: int) -> Values:
        return {coefficient: self._track[place, scenario] for place, coefficient in enumerate(self.changing)}

    def restore(self) -> None:
        self._own.restore()

    def _read(self, coefficient: Terminal, entry: Expr | Array, what: str) -> Array:
        if isinstance(entry, Expr) and is_uniform(coefficient):
            entry = _numbers(entry, what)
        if isinstance(entry, fd.Function) and entry.function_space() == coefficient.function_space():
            coefficient.assign(entry)
        elif isinstance(entry, Expr):
            with self.forms.counters.doing(COMPILATION):
                _interpolate(coefficient, entry, what)
        else:
            together(self.forms.comm, lambda: _fill(coefficient, entry, what))
        values = self.forms.read(coefficient)
        if anywhere(self.forms.comm, not np.isfinite(values).all()):
            raise InputError(f"{what} is not finite")
        return values


def _numbers(entry: Expr, what: str) -> Array:
    if isinstance(entry, Terminal) and is_uniform(entry):
        return np.array(entry.dat.data_ro)
    if extract_domains(entry):
        raise InputError(f"{what} varies in space, so the coefficient must be a Function")
    parts = [entry[index] if index else entry for index in np.ndindex(entry.ufl_shape)]
    return np.array([evaluated(part) for part in parts], dtype=float)


def _interpolate(coefficient: fd.Function, entry: Expr, what: str) -> None:
    """Its numbers become constants, so that expressions which differ only in those share one kernel."""
    numbers: dict[Any, Any] = {own: fd.Constant(float(own)) for own in extract_type(entry, ufl.classes.FloatValue)}
    try:
        coefficient.interpolate(ufl.replace(entry, numbers))
    except (NotImplementedError, ValueError) as error:
        raise InputError(f"{what} cannot be interpolated: {error}. Give a Function in the same space") from error


def _fill(coefficient: Terminal, entry: Array, what: str) -> None:
    """From one number, one value for all nodes, or an array like its data."""
    parts = [part.dat for part in coefficient.subfunctions]
    shapes = [part.data_ro.shape for part in parts]
    sizes = [int(np.prod(shape)) for shape in shapes]
    if len(parts) == 1 and entry.shape in (shapes[0], coefficient.ufl_shape) or not entry.ndim:
        pieces = [entry] * len(parts)
    elif entry.shape == (sum(sizes),):
        pieces = [piece.reshape(shape) for piece, shape in zip(split(entry, sizes), shapes, strict=True)]
    else:
        wanted = shapes[0] if len(parts) == 1 else shapes
        raise InputError(f"{what} has the shape {entry.shape}, but the coefficient's data have {wanted}")
    for part, piece in zip(parts, pieces, strict=True):
        part.data_wo[...] = piece
