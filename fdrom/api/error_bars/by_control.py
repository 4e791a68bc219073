"""Vectors of all controls as their user sees them: a number, an array or a `Function` for each control."""

from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import pyadjoint

from fdrom.assembly.controls.schedule import Schedule, Signal
from fdrom.base import Array, InputError
from fdrom.statement.controls import Control
from fdrom.statement.dependence import is_uniform
from fdrom.statement.problem import Statement
from fdrom.statement.spaces import Terminal

Key: TypeAlias = Control | Terminal | str
Value: TypeAlias = float | Array | fd.Function


class ByControl:
    def __init__(self, problem: Statement, controls: Schedule) -> None:
        self.names = problem.control_names
        self.groups = controls.groups

    def find(self, key: Key) -> tuple[str, Signal]:
        """By the `Control`, its coefficient or its name."""
        key = key.control if isinstance(key, pyadjoint.Control) else key
        for name, group in zip(self.names, self.groups, strict=True):
            if key is group.control or key is group.terminal or (isinstance(key, str) and key == name):
                return name, group
        known = ", ".join(map(repr, self.names))
        raise InputError(f"give one of the problem's controls, or its name: {known}. For anything else, use a form")

    def value(self, key: Key, x: Array, is_change: bool = False, label: str = "") -> Value:
        """A `Function` for a whole field, whose name the `label` begins. Otherwise as in `Result.control`."""
        name, group = self.find(key)
        control = group.control
        entries = group.whole(x[group.at], is_change)
        if control.is_field and control.knots is None:
            function = fd.Function(group.terminal.function_space(), name=f"{label} of {name}")
            group.write(function, entries)
            return function
        shape = group.terminal.ufl_shape if is_uniform(group.terminal) else (control.instant.size,)
        entries = entries.reshape(shape if control.knots is None else (len(control.knots), *shape))
        return entries.copy() if entries.ndim else float(entries)

    def numbers(self) -> list[tuple[str, int]]:
        """The name and the place of each entry of the controls that are no fields."""
        return [
            (name if group.size == 1 else f"{name}[{entry}]", group.at.start + entry)
            for name, group in zip(self.names, self.groups, strict=True)
            for entry in range(0 if group.control.is_field else group.size)
        ]

    def entries(self, rows: Array) -> dict[Terminal, list[Any]]:
        """For `Scenarios`, from rows of controls. A signal's are like its `signal`."""
        return {group.terminal: [self._entry(group, x) for x in rows] for group in self.groups}

    def _entry(self, group: Signal, x: Array) -> Value:
        terminal = group.terminal
        if is_uniform(terminal) or group.control.knots is not None:
            return self.value(terminal, x)
        owned = group.instant.values(x[group.at])[: group.instant.forms.layout_of(terminal).owned]
        return np.array(owned).reshape(terminal.dat.data_ro.shape if len(terminal.subfunctions) == 1 else -1)

    def rows(self, *columns: Array) -> list[list[str]]:
        """For a table: one for each number, and one with the ranges of each field."""
        rows = [[name, *(f"{own[place]:.6g}" for own in columns)] for name, place in self.numbers()]
        for name, group in zip(self.names, self.groups, strict=True):
            if group.control.is_field:
                rows.append([name, *(f"{own[group.at].min():.4g} to {own[group.at].max():.4g}" for own in columns)])
        return rows
