"""Directions along which a stationary point may still be no minimum. Only full solves can settle them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.base import Array
from fdrom.models.convergence.point_sizes import THRESHOLDS, Survey
from fdrom.models.full.accuracy import PRECISION
from fdrom.optimize.subspace import RitzPairs, Subspace
from fdrom.optimize.verdict import Direction


class Errors(NamedTuple):
    """What the Lagrangian's derivatives may be off by. `by_state` is the size of its derivative by the state."""

    by_state: float
    round_off: float
    state_size: float

    def of_gradient(self, length: Array | float, moved: Array | float) -> Array | float:
        """Along a step of this length, which has `moved` the state so far."""
        return PRECISION.gradient * self.by_state * moved + self.round_off * length

    def of_curvature(self, moved: Array) -> Array:
        return PRECISION.difference * self.by_state / (self.state_size or 1.0) * moved**2


@dataclass(frozen=True)
class Doubts:
    """Finds such directions. Each is as long as it takes to change the objective by its `size`.

    The point's own size would not do for a control that is zero, or that has hardly any effect on the state.
    """

    survey: Survey
    space: Subspace
    modes: RitzPairs
    errors: Errors
    size: float
    tolerance: float

    @cached_property
    def _vectors(self) -> Array:
        return self.modes.directions @ self.space.basis

    @cached_property
    def _moved(self) -> Array:
        """How far each mode really moves the state."""
        return self.space.spread.norm(self._vectors * self.survey.real_shares)

    @property
    def _value(self) -> float:
        return abs(float(self.survey.point.values[0]))

    def escapes(self, gradient: Array) -> list[Direction]:
        """Those that promise enough within the limits."""
        curved = (self._direction(step) for step in self._along_negative_curvature())
        least = self.tolerance * self.size
        first = next((own for own in curved if own.curvature < 0 and own.gain() > least), None)
        found = [] if first is None else [replace(first, least_gain=least)]
        # A gradient may be an error altogether, so its gain must show beyond the objective's own.
        least = max(least, PRECISION.tight * self._value)
        for step in self._along_faint_gradients(gradient):
            found.append(replace(self._direction(step), curvature=0.0, least_gain=least))
        return [own for own in found if own.gain() > own.least_gain]

    def _direction(self, step: Array) -> Direction:
        face = self.space.face
        return self.space.direction(face.nearest(face.onto + step))

    def _along_negative_curvature(self) -> Iterator[Array]:
        curvatures = self.modes.curvatures
        lengths = self.modes.lengths
        negative = np.flatnonzero(self.modes.is_negative & (-curvatures > self.errors.of_curvature(self._moved)))
        for mode in sorted(negative, key=lambda own: curvatures[own] / lengths[own] ** 2)[: THRESHOLDS.doubts]:
            amount = np.sqrt(2 * max(self._value, self.size) / -curvatures[mode])
            amount = max(amount, self.survey.radius / lengths[mode]) or 1 / lengths[mode]
            yield from (amount * self._vectors[mode], -amount * self._vectors[mode])

    def _along_faint_gradients(self, gradient: Array) -> Iterator[Array]:
        """Newton's step has left these out, as they would be errors if their controls moved the state in full."""
        errors = self.errors
        lengths = self.modes.lengths
        derivatives = self.space.spread.dot(self._vectors, gradient)
        sizes = np.abs(derivatives)
        curvatures = self.modes.curvatures - errors.of_curvature(lengths)
        is_faint = (errors.of_gradient(lengths, self._moved) < sizes) & (sizes <= errors.of_gradient(lengths, lengths))
        may_gain = sizes**2 / 2 > self.tolerance * self.size * curvatures
        faint = np.flatnonzero(is_faint & may_gain)
        for mode in sorted(faint, key=lambda own: -sizes[own] / lengths[own])[: THRESHOLDS.doubts]:
            yield -max(self._value, self.size) / derivatives[mode] * self._vectors[mode]
