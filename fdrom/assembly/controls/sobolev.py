"""The norm of many controls, of which some fields are measured in H¹."""

import numpy as np

from fdrom.assembly.controls.maps import FieldGroup
from fdrom.assembly.controls.schedule import Schedule
from fdrom.assembly.patch import Patch
from fdrom.base import Array


def smooth_fields(controls: Schedule) -> list[tuple[FieldGroup, slice]]:
    """Each with its place."""
    groups = [(g.instant, g.at) for g in controls.groups if g.control.norm == "H1"]
    return [(group, at) for group, at in groups if isinstance(group, FieldGroup)]


class Sobolev:
    """The optimizers' `Norm`. `metric` is its L² part, which within a control is a multiple of the masses."""

    is_diagonal = False

    def __init__(self, fields: list[tuple[FieldGroup, slice]], metric: Array, patch: Patch) -> None:
        self.plain = metric
        self.diagonal = metric.copy()
        self._parts = []
        for group, at in fields:
            masses = group.masses(patch)
            matrix = group.sobolev_matrix(masses)
            factor = group.spread.total(metric[at].sum()) / group.spread.total(masses.sum())
            self.diagonal[at] = factor * group.shared(matrix.diagonal())
            self._parts.append((group, at, matrix, factor))

    def times(self, vector: Array) -> Array:
        product = self.plain * vector
        for group, at, matrix, factor in self._parts:
            product[at] = factor * group.shared(matrix.times(group.owned(vector[at])))
        return product

    def solve(self, rows: Array, free: Array | None = None) -> Array:
        free = np.ones(len(self.plain), bool) if free is None else free
        solved = rows * (free / self.plain)
        for group, at, matrix, factor in self._parts:
            for row, solution in zip(rows, solved, strict=True):
                solution[at] = group.shared(matrix.solve(group.owned(row[at]), group.owned(free[at]))) / factor
        return solved
