"""Sizes that take the units out of a state and its equations.

A *part* is one component of one field. Each part has a *scale*, which is its own size unless it is too small to be
told from round-off. Each row of the residual is judged against the size of its terms: Σⱼ |Jacobianᵢⱼ| · scaleⱼ.
"""

import numpy as np

from fdrom.assembly.layout import Layout
from fdrom.base import Array, total

# The least scale of a part, as a share of the size at which it would balance the other terms of an equation.
# Round-off in its own equation reaches it directly; that of another only through the solver's pivoting.
OWN_EQUATION, ANY_EQUATION = 1e-3, 1e-11
# Rows of a part within this factor of its typical one get one weight, or those on the boundary would count too much.
ALIKE = 10
IGNORED = 1e30  # the size given to rows with no terms and no residual


class Units:
    """`magnitudes` holds, for each owned row of the Jacobian, the sum of its entries' magnitudes in each part."""

    def __init__(self, layout: Layout, magnitudes: Array) -> None:
        self.layout, self.magnitudes = layout, magnitudes
        self._coupling = np.column_stack([layout.part_sizes(column) for column in magnitudes.T])

    def scales(self, sizes: Array) -> Array:
        """From each part's root mean square."""
        others = (self._coupling * sizes) @ (1 - np.eye(len(sizes)))
        with np.errstate(all="ignore"):
            balancing = np.where(self._coupling > 0, others / self._coupling, np.inf)
        anywhere = np.where(others > 0, balancing, np.inf).min(axis=0)
        anywhere[np.isinf(anywhere)] = 0.0
        own = np.where(np.isfinite(np.diag(balancing)), np.diag(balancing), anywhere)
        own, anywhere = np.minimum([own, anywhere], sizes.max())
        return np.maximum.reduce([sizes, OWN_EQUATION * own, ANY_EQUATION * anywhere])

    def row_weights(self, scales: Array, residual: Array) -> Array:
        """One over the size of each row's terms. Where the Jacobian shows none, other rows or the residual stand in."""
        terms, layout = self.magnitudes @ scales, self.layout
        typical = self.typical(terms)
        if not typical.all():
            rest = layout.part_sizes(residual)
            typical = np.where(typical > 0, typical, np.where(rest > 0, rest, IGNORED * (typical.max() or 1.0)))
        usual = typical[layout.parts]
        return 1 / np.where(terms > 0, np.clip(usual, terms / ALIKE, terms * ALIKE), usual)

    def loads(self, scales: Array, residual: Array) -> Array:
        """What drives each part: its residual, or else the other fields' terms. Infinite where nothing does."""
        fields = np.searchsorted(self.layout.first_parts, np.arange(len(scales)), side="right")
        own, others = self.layout.part_sizes(residual), (self._coupling * (fields[:, None] != fields)) @ scales
        return np.where(own > 0, own, np.where(others > 0, others, np.inf))

    def typical(self, values: Array) -> Array:
        """The geometric mean of each part's positive entries, or zero."""
        parts, count = self.layout.parts[values > 0], self.layout.part_count
        sums = [np.bincount(parts, weights, count) for weights in (None, np.log(values[values > 0]))]
        counts, logarithms = total(self.layout.comm, sums)
        return np.exp(logarithms / np.maximum(counts, 1)) * (counts > 0)

    def backward_error(self, scales: Array, residual: Array) -> float:
        """The residual's share of the terms, in the part where that is largest. The state's error is no smaller."""
        terms = self.magnitudes @ scales + np.abs(residual)
        return float(self.layout.part_sizes(residual / np.where(terms > 0, terms, 1.0)).max())
