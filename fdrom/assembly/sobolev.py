"""The norm of many controls, of which some fields are measured in H¹, or by their priors."""

import numpy as np

from fdrom.assembly.controls.maps import FieldGroup
from fdrom.assembly.controls.schedule import Schedule
from fdrom.assembly.patch import Patch
from fdrom.assembly.priors.joint import Priors
from fdrom.base import Array


def smooth_fields(controls: Schedule) -> list[tuple[FieldGroup, slice]]:
    """Each with its place."""
    groups = [(g.instant, g.at) for g in controls.groups if g.control.norm == "H1" and g.control.prior is None]
    return [(group, at) for group, at in groups if isinstance(group, FieldGroup)]


class Sobolev:
    """The optimizers' `Norm`. `metric` is its L² part, which within a control is a multiple of the masses.

    The priors share one factor, with which a change as large as their deviations is as long as in L².
    """

    is_diagonal = False

    def __init__(self, fields: list[tuple[FieldGroup, slice]], metric: Array, patch: Patch, priors: Priors) -> None:
        self.plain = metric
        self.diagonal = metric.copy()
        self._parts = []
        for group, at in fields:
            masses = group.masses(patch)
            matrix = group.sobolev_matrix(masses)
            factor = group.spread.total(metric[at].sum()) / group.spread.total(masses.sum())
            self.diagonal[at] = factor * group.shared(matrix.diagonal())
            self._parts.append((group, at, matrix, factor))
        self._priors = priors.parts
        deviations = [np.sqrt(part.covariance.variances) for part in self._priors]
        plain = sum(part.whole(metric[part.at]) @ own**2 for part, own in zip(self._priors, deviations, strict=True))
        squares = sum(part.covariance.squared_length(own) for part, own in zip(self._priors, deviations, strict=True))
        self._factor = plain / (squares or 1.0)
        for part in self._priors:
            self.diagonal[part.at] = self._factor * part.covariance.precision.diagonal()[part.numbers]

    def times(self, vector: Array) -> Array:
        product = self.plain * vector
        for group, at, matrix, factor in self._parts:
            product[at] = factor * group.shared(matrix.times(group.owned(vector[at])))
        for part in self._priors:
            product[part.at] = self._factor * part.precision_times(vector[part.at])
        return product

    def solve(self, rows: Array, free: Array | None = None) -> Array:
        free = np.ones(len(self.plain), bool) if free is None else free
        solved = rows * (free / self.plain)
        for group, at, matrix, factor in self._parts:
            for row, solution in zip(rows, solved, strict=True):
                solution[at] = group.shared(matrix.solve(group.owned(row[at]), group.owned(free[at]))) / factor
        for part in self._priors:
            solved[:, part.at] = part.solve(rows[:, part.at].T, free[part.at]).T / self._factor
        return solved
