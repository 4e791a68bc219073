"""Sizes that take the units out of a state and its equations.

A *part* is one component of one field. Each part has a *scale*, which is its own size unless it is too small to be
told from round-off. Each row of the residual is judged against the size of its terms: Σⱼ |Jacobianᵢⱼ| · scaleⱼ.
"""

from dataclasses import dataclass

import numpy as np

from fdrom.assembly.dof_layout import Layout
from fdrom.base import Array, total
from fdrom.base.rounding import EPSILON, ROUND_OFF


@dataclass(frozen=True)
class ScaleFloors:
    """The least scale of a part is a share of the size at which it would balance the other terms of an equation."""

    own_equation: float = 1e-3  # its round-off reaches a part directly, and that of another only through pivoting
    alike: float = 10.0  # rows within this factor of their part's typical one share a weight, or boundary rows dominate


FLOORS = ScaleFloors()


class Equilibration:
    """`magnitudes` holds, for each owned row of the Jacobian, the sum of its entries' magnitudes in each part."""

    def __init__(self, layout: Layout, magnitudes: Array) -> None:
        self.layout = layout
        self.magnitudes = magnitudes
        self._coupling = np.column_stack([layout.part_sizes(column) for column in magnitudes.T])

    def scales(self, sizes: Array) -> Array:
        """From each part's root mean square."""
        others = (self._coupling * sizes) @ (1 - np.eye(len(sizes)))
        with np.errstate(all="ignore"):
            balancing = np.where(self._coupling > 0, others / self._coupling, np.inf)
        in_any = np.where(others > 0, balancing, np.inf).min(axis=0)
        in_any[np.isinf(in_any)] = 0.0
        own = np.where(np.isfinite(np.diag(balancing)), np.diag(balancing), in_any)
        own = np.minimum(own, sizes.max())
        in_any = np.minimum(in_any, sizes.max())
        return np.maximum.reduce([sizes, FLOORS.own_equation * own, ROUND_OFF * in_any])

    def row_weights(self, scales: Array, residual: Array) -> Array:
        """One over the size of each row's terms. Where the Jacobian shows none, other rows or the residual stand in."""
        terms = self.magnitudes @ scales
        layout = self.layout
        typical = self.typical(terms)
        if not typical.all():
            rest = layout.part_sizes(residual)
            ignored = (typical.max() or 1.0) / EPSILON**2  # such rows' round-off is below that of any other
            typical = np.where(typical > 0, typical, np.where(rest > 0, rest, ignored))
        usual = typical[layout.parts]
        return 1 / np.where(terms > 0, np.clip(usual, terms / FLOORS.alike, terms * FLOORS.alike), usual)

    def loads(self, scales: Array, residual: Array) -> Array:
        """What drives each part: its residual, or else the other fields' terms. Infinite where nothing does."""
        fields = np.searchsorted(self.layout.first_parts, np.arange(len(scales)), side="right")
        own = self.layout.part_sizes(residual)
        others = (self._coupling * (fields[:, None] != fields)) @ scales
        return np.where(own > 0, own, np.where(others > 0, others, np.inf))

    def typical(self, values: Array) -> Array:
        """The geometric mean of each part's positive entries, or zero."""
        parts = self.layout.parts[values > 0]
        count = self.layout.part_count
        sums = [np.bincount(parts, weights, count) for weights in (None, np.log(values[values > 0]))]
        counts, logarithms = total(self.layout.comm, sums)
        return np.exp(logarithms / np.maximum(counts, 1)) * (counts > 0)

    def backward_error(self, scales: Array, residual: Array) -> float:
        """The residual's share of the terms, in the part where that is largest. The state's error is no smaller."""
        terms = self.magnitudes @ scales + np.abs(residual)
        return float(self.layout.part_sizes(residual / np.where(terms > 0, terms, 1.0)).max())
