"""What a replayed tape adds to a point's integrals, and to their derivatives by the flat controls."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from fdrom.base import Array
from fdrom.pde.system import System
from fdrom.statement.replay import Replay


class Replayed:
    """At the controls `x`. `values` and `gradients` have a row for each of the problem's integrals."""

    def __init__(self, system: System, replay: Replay, x: Array) -> None:
        self.system = system
        self.replay = replay
        self.x = x
        self._controls = system.controls.values(x)
        self._places = np.equal.outer([id(form) for form in system.outputs.forms], list(map(id, replay.forms)))
        with system.counters.doing("replay"):
            self.values = self._places @ replay.values(self._controls)

    @contextmanager
    def _counting(self) -> Iterator[None]:
        """A derivative may need the tape at this point again, or at one nearby."""
        counters = self.system.counters
        before = self.replay.evaluations
        try:
            with counters.doing("replay"):
                yield
        finally:
            counters.counts["full_solves"] += self.replay.evaluations - before

    @cached_property
    def gradients(self) -> Array:
        with self._counting():
            shares = self.replay.gradients(self._controls)
        return self._places @ np.array([self.system.controls.pull_back(own) for own in shares])

    def hessian_times(self, factors: Array, steps: Array) -> Array:
        """Of the integrals times their factors, for a step or for columns of steps."""
        controls = self.system.controls
        weights = factors @ self._places
        columns = steps.reshape(len(steps), 1) if steps.ndim == 1 else steps
        products = np.zeros(columns.shape)
        with self._counting():
            for number, step in enumerate(columns.T):
                if controls.spread.any(step):
                    shares = self.replay.hessian_times(self._controls, weights, controls.directions(step))
                    products[:, number] = controls.pull_back(shares)
        return products.reshape(steps.shape)

    @cached_property
    def sizes(self) -> Array:
        """In place of the terms that a state would show. An offset inflates either of these two, but rarely both."""
        dot = self.system.controls.spread.dot
        units = np.eye(len(self.values)) * self._places.any(axis=1)
        curvatures = [dot(self.x, self.hessian_times(unit, self.x)) if unit.any() else 0.0 for unit in units]
        return np.minimum(np.abs(self.values), np.abs(curvatures))
