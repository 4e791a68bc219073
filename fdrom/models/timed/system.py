"""What the models know of a trajectory. `pde/trajectory.py` explains each part."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

from fdrom.assembly.basis_blocks import FieldGroup
from fdrom.assembly.controls.signals import Schedule
from fdrom.assembly.patch import Values
from fdrom.base import Array
from fdrom.base.trajectory_store import Store, Track
from fdrom.models.system import Pde, System
from fdrom.statement.spaces import Terminal
from fdrom.statement.time import TimeSteps
from fdrom.statement.time_integrals import Tally

States = Track | Mapping[int, Array]
Slopes = Callable[[int, Values], Values]


class Trajectory(Pde, Protocol):
    time: TimeSteps
    tally: Tally
    store: Store
    count: int  # of steps
    depth: int  # of previous values
    variables: list[Terminal]  # a step's states, previous values and controls
    lags: dict[Terminal, tuple[int, int]]  # for each previous value: its equation's number, and how many steps ago
    lengths: list[int]  # of each equation's owned rows
    is_fixed: Array  # the rows with Dirichlet values
    is_lifting_affine: bool

    @property
    def step(self) -> System: ...
    @property
    def controls(self) -> Schedule: ...

    def field_groups(self) -> list[FieldGroup]: ...
    def values(self, x: Array, states: States, n: int) -> Values: ...
    def directions(self, steps: Array, changes: States, n: int) -> Values: ...
    def lifted(self, x: Array, steps: Array, n: int) -> Array: ...
    def lifting_curvature(self, x: Array, adjoint: Callable[[int], Array], steps: Array) -> Array: ...

    def forward(
        self, x: Array, guide: Callable[[int], Array] | None, tolerance: float, pseudo_steps: int, states: Track
    ) -> Iterator[tuple[int, Values]]: ...
    def tangents(self, x: Array, states: Track, steps: Array, tolerance: float) -> Iterator[tuple[int, Array]]: ...
    def backward(
        self, x: Array, states: Track, slopes: Slopes, tolerance: float, gradients: Array
    ) -> Iterator[tuple[int, Values, Array]]: ...
