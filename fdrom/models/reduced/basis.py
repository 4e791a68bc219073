"""The reduced basis at one centre, and the coordinates of an instant in it.

    state at instant n = the centre's + vectors · yₙ + lifting · wₙ,   at controls = the centre's + δ.

The reduced equations determine y. The boundary data drive w, which is linear in δ. An instant's coordinates z are its
own y and those of the instants that it reads; then their w; and last the change in its controls.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.batches import Batches, Move
from fdrom.base import Array, total
from fdrom.models.full.point import FullPoint
from fdrom.models.reduced.projected_derivatives import Projection
from fdrom.reduction.basis import Basis
from fdrom.statement.spaces import Terminal


@dataclass(frozen=True)
class Reducing:
    worst_miss: float = 0.3  # of the reduced tangents, relative to the full ones; past it, the full model serves


REDUCING = Reducing()


class ReducedTangents(NamedTuple):
    """The full model's tangents for columns of natural `steps`. `at` gives an instant's y for them."""

    steps: Array
    at: Callable[[int], Array]


@dataclass(frozen=True)
class ReducedBasis:
    """The `vectors` vanish on Dirichlet nodes, and are orthonormal in L² on the `measured` rows.

    `driving` gives an instant's w for each control. `error` is the relative one of the snapshots' projections. A batch
    of one instant has its `projection` at hand.
    """

    point: FullPoint
    vectors: Basis
    lifting: Basis
    driving: Callable[[int], Array]
    measured: Array
    error: float = 0.0
    projection: Projection | None = None
    _derivatives: dict[int, Array] = field(default_factory=dict, init=False)
    _starts: dict[int, Array] = field(default_factory=dict, init=False)

    @property
    def size(self) -> int:
        return self.vectors.size

    @property
    def is_single(self) -> bool:
        return self.projection is not None

    @property
    def unknowns(self) -> int:
        """How many of an instant's coordinates are y."""
        return (1 + self.point.system.depth) * self.size

    @property
    def width(self) -> int:
        """How many it has in all."""
        system = self.point.system
        return self.unknowns + (1 + system.depth) * self.lifting.size + system.step.controls.size

    def weighted(self, columns: Array) -> Array:
        """The matrix of the norm, times columns."""
        return self.point.step.mass_times(columns * self.measured[:, None]) * self.measured[:, None]

    def coordinates(self, changes: Array) -> Array:
        """The y for columns of changes of state, if the lifting is orthogonal to the vectors."""
        return total(self.point.comm, self.weighted(changes).T @ self.vectors).T

    @cached_property
    def gram(self) -> Array:
        """The inner products of the vectors, followed by those of the lifting."""
        weighted = self.weighted(self.lifting @ np.eye(self.lifting.size)).T
        mixed = total(self.point.comm, weighted @ self.vectors)
        return np.block([[np.eye(self.size), mixed.T], [mixed, total(self.point.comm, weighted @ self.lifting)]])

    def start(self, n: int) -> Array:
        """The y of the states before a scenario's first instant for each control, as (state, coordinate, control)."""
        system = self.point.system
        if not system.depth:
            return np.zeros((0, self.size, len(self.point.x)))
        if n not in self._starts:
            self._starts[n] = np.tile(self.coordinates(initial_changes(self.point, n)), (system.depth, 1, 1))
        return self._starts[n]

    def given(self, instants: Array) -> Array:
        """The coordinates after y for each control, at a run of instants, as (instant, coordinate, control)."""
        system = self.point.system
        depth = system.depth
        numbers = instants.tolist()
        driven = np.array([self.driving(n) for n in (*system.numbering.read_by(numbers[0]), *numbers)])
        lagged = [driven[depth - lag :][: len(instants)] for lag in range(depth + 1)]
        return np.concatenate([*lagged, system.controls.at(instants, np.eye(len(self.point.x)))], axis=1)

    def along(self, tangents: ReducedTangents, n: int) -> Array:
        """An instant's z for each of the tangents."""
        states = [tangents.at(key) for key in (n, *reversed(self.point.system.numbering.read_by(n)))]
        return np.vstack([*states, self.given(np.array([n]))[0] @ tangents.steps])

    def state(self, n: int, y: Array, delta: Array) -> Array:
        state = self.point.states[n] + self.vectors @ y
        return state + self.lifting @ (self.driving(n) @ delta) if self.lifting.size else state

    def batches(self, patch: Assembler) -> Batches:
        """The sums over a patch, as functions of z."""
        system = self.point.system
        vectors = self.vectors.with_rows(patch.restrict_state)
        lifting = self.lifting.with_rows(patch.restrict_state)
        lags = {state: (number, 0) for number, state in enumerate(patch.states)} | system.lags
        unknown: dict[Terminal, Move] = {}
        moves: dict[Terminal, Move] = {}
        for state, (number, lag) in lags.items():
            unknown[state] = Move(vectors.blocks[number], lag * self.size + vectors.places[number])
            driven = self.unknowns + lag * lifting.size + lifting.places[number]
            moves[state] = unknown[state].joined(Move(lifting.blocks[number], driven))
        first = self.width - system.step.controls.size
        for group in system.step.controls.groups:
            directions = patch.restrict(group.terminal, group.directions(np.eye(group.size)))
            moves[group.terminal] = Move(directions, first + np.arange(group.at.start, group.at.stop))
        return patch.batches(unknown, moves, self.width, self.unknowns)

    def exact_derivatives(self, n: int) -> Array:
        """Those of `Batches` at an instant of the centre, on the whole mesh."""
        if n not in self._derivatives:
            self._derivatives[n] = np.nan_to_num(self._projected(n), posinf=0.0, neginf=0.0)
        return self._derivatives[n]

    def _projected(self, n: int) -> Array:
        point = self.point
        if self.projection is not None:
            return self.projection.derivatives(point, self.lifting.size)
        values = {terminal: own[None] for terminal, own in point.solve.instant(n).values.items()}
        return total(point.comm, self.batches(point.system.patch).derivatives(values, {})[0])

    def extended(self, columns: Array) -> tuple["ReducedBasis", Array]:
        """With these vectors too; and their coordinates."""
        step = self.point.step
        vectors, coordinates = self.vectors.extended(step.masses, step.homogeneous(columns))
        projection = None if self.projection is None else self.projection.extended(self.point, vectors)
        return replace(self, vectors=vectors, projection=projection), coordinates


def initial_changes(point: FullPoint, key: int) -> Array:
    """The change in the initial states of time steps, for each control, in the scenario that has this key."""
    system = point.system
    return system.lifted(point.x, system.controls.at(0, np.eye(len(point.x))), system.numbering.initial(key))
