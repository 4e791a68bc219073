"""An equation's Dirichlet conditions. Firedrake evaluates their data, from what is in the user's coefficients."""

import firedrake as fd
import numpy as np

from fdrom.assembly.dof_layout import Layout
from fdrom.base import Array, InputError
from fdrom.statement.boundary import holders
from fdrom.statement.surfaces import markers


class Dirichlet:
    def __init__(self, layout: Layout, conditions: list[fd.DirichletBC]) -> None:
        self.layout = layout
        self.conditions = conditions
        try:
            self.scratch = holders(layout.space, conditions)
        except LookupError as error:
            known = markers(layout.fields[0].mesh())
            raise InputError(f"a DirichletBC is on a boundary that the mesh lacks; it has {known}") from error
        marks = layout.read(self.scratch).astype(int)
        self.dofs = np.flatnonzero(marks)
        self.is_fixed = marks > 0
        self.holder = marks[self.dofs] - 1
        self.values()  # compiles the interpolations now, as part of building the problem

    def values(self, conditions: dict[int, fd.DirichletBC] | None = None) -> Array:
        """The data at `dofs`; or those of the given stand-ins, by condition number, and zero elsewhere."""
        values = np.zeros(len(self.dofs))
        for number, condition in (dict(enumerate(self.conditions)) if conditions is None else conditions).items():
            condition.apply(self.scratch)
            held = self.holder == number
            values[held] = self.layout.read(self.scratch)[self.dofs[held]]
        return values
