"""The states of one forward sweep, and the sums over them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, total
from fdrom.base.trajectory_store import Track
from fdrom.pde.instant import Instant
from fdrom.pde.trajectory import Trajectory


@dataclass(frozen=True)
class Sums:
    """The `summands` at each instant, and this rank's share of the residuals tested with each integral's adjoint."""

    summands: Array
    tested: Array

    @classmethod
    def over(cls, system: Trajectory, instants: Iterable[Instant], adjoints: Track | None) -> "Sums":
        summands = np.zeros(system.time_integrals.weights.shape)
        tested = np.zeros(system.time_integrals.total)
        with system.members.agreeing():
            for instant in instants:
                summands[instant.number - 1] = system.step.integrals(instant.values)
                if adjoints is not None:
                    tested[system.time_integrals.places(instant.number)] += instant.residual @ adjoints[instant.number]
        return cls(system.members.total(summands), system.members.total(tested))

    def integrals(self, system: Trajectory) -> Array:
        """The adjoint-weighted residuals take the states' errors out of them, to first order."""
        return system.time_integrals.integrals(self.summands) - total(system.comm, self.tested)

    def outputs(self, system: Trajectory, x: Array) -> Array:
        """The objective and the constraints."""
        rows = system.time_integrals
        whole = system.priors.added(system.outputs.expand(self.integrals(system))[0], x)
        return rows.joined(whole, self.summands[:, rows.each])


class Adjoints(NamedTuple):
    """Of each instant, to this relative error, which is infinite for those of a reduced model."""

    track: Track
    error: float


@dataclass(frozen=True)
class ForwardSolve:
    """The `states` at the controls `x`, each solved to the relative `error`.

    The `last` instant stays in memory with all that is assembled there. The others are made anew for each use.
    Some solves give the `adjoints` with the states, and their `sums` are then tested with those.
    """

    system: Trajectory
    x: Array
    states: Track
    last: Instant
    sums: Sums
    error: float
    adjoints: Adjoints | None

    @classmethod
    def of_one_instant(
        cls, system: Trajectory, x: Array, u: Array, error: float, adjoints: Track | None
    ) -> "ForwardSolve":
        """From a state that was found in another way."""
        states = Track(system.store)
        states[1] = u
        instant = system.instant(x, states, 1)
        return cls(system, x, states, instant, Sums.over(system, [instant], adjoints), error, None)

    def instant(self, n: int) -> Instant:
        return self.last if n == self.last.number else self.system.instant(self.x, self.states, n)

    def instants(self) -> Iterator[Instant]:
        return map(self.instant, self.system.numbers)

    def first_and_last(self) -> list[Instant]:
        """Once, if they are the same."""
        return [self.instant(n) for n in sorted({self.system.numbers[0], self.system.count})]

    def share_of_gram(self, n: int, columns: Array) -> Array:
        """What one instant adds on this rank to the inner products of states, which are means over the instants."""
        return self.system.time_integrals.shares_of_time[n - 1] * (columns.T @ self.system.step.mass_times(columns))

    def gram(self, changes: Iterable[tuple[int, Array]]) -> Array:
        """The inner products of columns of states, which are given instant by instant."""
        return self.system.total(sum(self.share_of_gram(n, columns) for n, columns in changes if n > 0))

    @cached_property
    def state_size(self) -> float:
        return float(np.sqrt(self.gram((n, self.states[n][:, None]) for n in self.system.numbers)[0, 0]))
