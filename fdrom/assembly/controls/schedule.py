"""From the flat controls of a whole problem to those of one instant, and back."""

import numpy as np
from scipy import sparse

from fdrom.assembly.controls.control_map import ControlMap
from fdrom.assembly.controls.maps import Group
from fdrom.assembly.patch import Patch
from fdrom.base import Array, InputError, together
from fdrom.base.rounding import ROUND_OFF
from fdrom.statement.bounds import check_order
from fdrom.statement.controls import Control, LeftSignal


class Signal:
    """One control's entries at each of its knots. A control without knots has one. `instant` is it within a step.

    A rank holds the same unknowns at every knot, so no value at a time needs another rank's.
    """

    def __init__(self, control: Control, instant: Group, times: Array, start: int) -> None:
        self.control = control
        self.instant = instant
        self.terminal = instant.terminal
        knots = times[:1] if control.knots is None else control.knots
        self.knots = knots
        self.size = len(knots) * instant.size
        self.at = slice(start, start + self.size)
        self.read = instant.read
        self.write = instant.write
        place = np.interp(times, knots, np.arange(len(knots)))
        place = np.floor(place) if control.is_stepwise else place
        # For each time, the knots before and after it, and their shares.
        self._near = np.minimum(place.astype(int)[:, None] + [0, 1], len(knots) - 1)
        self._shares = np.column_stack([1 - place % 1, place % 1])
        self._spans = np.convolve(np.diff(knots), [0.5, 0.5]) if len(knots) > 1 else np.ones(1)

    def by_knot(self, x: Array) -> Array:
        """A view of its part of all controls, or of columns of them."""
        return x[self.at].reshape(len(self.knots), self.instant.size, *x.shape[1:])

    def own(self, entries: Array) -> Array:
        return np.concatenate([self.instant.own(row) for row in entries.reshape(len(self.knots), -1)])

    def whole(self, mu: Array, is_change: bool = False) -> Array:
        return np.concatenate([self.instant.whole(row, is_change) for row in mu.reshape(len(self.knots), -1)])

    def value(self, n: int | Array, by_knot: Array) -> Array:
        if len(self.knots) == 1 and not np.ndim(n):
            return by_knot[0]
        near = by_knot[self._near[n].T]
        shares = self._shares[n].T
        return (near * shares.reshape(*shares.shape, *[1] * (by_knot.ndim - 1))).sum(axis=0)

    def hats(self) -> sparse.csr_array:
        """The share of each knot in the value at each time."""
        times = np.arange(len(self._near)).repeat(2)
        return sparse.csr_array((self._shares.ravel(), (times, self._near.ravel())), (len(self._near), len(self.knots)))

    def add(self, n: int, gradient: Array, by_knot: Array) -> None:
        for knot, share in zip(self._near[n].tolist(), self._shares[n].tolist(), strict=True):
            if share:
                by_knot[knot] += share * gradient

    def present(self) -> Array:
        """The control's signal. It is a constant one if there is none, or if only the coefficient was set since."""
        now = self.instant.present()
        signal = self.control.signal
        left = self.control.left
        constant = np.tile(now, len(self.knots))
        if signal is None:
            return constant
        if left is not None and np.array_equal(signal, left.signal):
            change = self.instant.spread.largest(np.abs(self.instant.own(left.last) - now))
            if change > ROUND_OFF * np.abs(signal).max():
                return constant
        return self.own(signal)

    def leave(self, x: Array) -> None:
        """In the control, for the user and for the next run."""
        signal = self.whole(x[self.at]).reshape(len(self.knots), -1)
        self.control.signal = signal
        self.control.left = LeftSignal(signal, self.value(-1, signal))

    def bound(self, bound: Array) -> Array:
        return self.own(bound) if isinstance(bound, np.ndarray) else np.resize(self.instant.bound(bound), self.size)

    def masses(self, patch: Patch) -> Array:
        return np.outer(self._spans, self.instant.masses(patch)).ravel()


class Schedule:
    """The controls of all instants. `instant` is the map of one, and a control without knots is the same in all.

    `readers` has a signal for each of its groups: the controls, and then their previous values. There are `size`
    unknowns on this rank, and `count` in all. Each of the `scenarios` goes through all `times` but the first.
    """

    def __init__(self, instant: ControlMap, controls: list[Control], times: Array, scenarios: int) -> None:
        steps = np.r_[0, np.tile(np.arange(1, len(times)), scenarios)]
        self.instant = instant
        self.spread = instant.spread
        self.size = 0
        self.groups: list[Signal] = []
        for control, own in zip(controls, instant.groups, strict=False):
            self.groups.append(Signal(control, own, times[steps], self.size))
            self.size += self.groups[-1].size
        self.count = int(self.spread.total(self.size))
        self.readers = self.groups.copy()
        for own, (_, number, ago) in zip(instant.groups[len(controls) :], instant.forms.lagged_controls, strict=True):
            earlier = times[np.maximum(steps - ago, 0)]
            self.readers.append(Signal(controls[number], own, earlier, self.groups[number].at.start))
        self.lower, self.upper, self.present = np.hstack([self._bounds_and_values(group) for group in self.groups])
        together(instant.comm, self._check)
        self.start = np.clip(self.present, self.lower, self.upper)

    def _check(self) -> None:
        for group in self.groups:
            check_order(self.lower[group.at], self.upper[group.at], group.control.label)
        if not np.isfinite(self.present).all():
            raise InputError("a control's signal is not finite")

    def _bounds_and_values(self, group: Signal) -> Array:
        instant = self.instant
        control = group.control
        if control.knots is None:
            return np.array([own[group.instant.at] for own in (instant.lower, instant.upper, instant.present)])
        return np.array([group.bound(control.bound("lower")), group.bound(control.bound("upper")), group.present()])

    def enter_bounds(self) -> None:
        self.instant.enter_bounds()

    def bundles(self, by_entry: bool) -> Array:
        """The same at all knots."""
        own = self.instant.bundles(by_entry)
        return np.concatenate([np.tile(own[group.instant.at], len(group.knots)) for group in self.groups])

    def entries(self, x: Array) -> Array:
        """As `Result.controls` has them."""
        return np.concatenate([group.whole(x[group.at]) for group in self.groups])

    def at(self, n: int | Array, x: Array) -> Array:
        """The controls of instant `n`, or a row of them for each of several. `x` may have columns."""
        n = n * (n > 0)  # all initial states have those of the first time
        return np.concatenate([group.value(n, group.by_knot(x)) for group in self.readers], axis=np.ndim(n))

    def add(self, n: int, gradient: Array, total: Array) -> None:
        """Add a gradient by the controls of step `n` to one by all controls."""
        for group in self.readers:
            group.add(max(n, 0), gradient[group.instant.at], group.by_knot(total))

    def leave(self, x: Array) -> None:
        """Each signal, in its control."""
        for group in self.groups:
            if group.control.knots is not None:
                group.leave(x)
