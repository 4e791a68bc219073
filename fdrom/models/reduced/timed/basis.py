"""One spatial basis for all time steps, from a few trajectories of changes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fdrom.assembly.basis_blocks import BasisBlock, basis_blocks
from fdrom.base import Array, on_root, split, stacked, total
from fdrom.pde.trajectory import Trajectory
from fdrom.reduction.basis import Basis
from fdrom.reduction.pod import Pod

Changes = Callable[[int], Array]  # of the states at a time step, with a column for each trajectory


@dataclass(frozen=True)
class SnapshotRules:
    count: int = 50  # of each trajectory, at even intervals, so that the cost does not grow with the steps
    faintest: float = 1e-3  # a snapshot with less than this share of its trajectory's mean energy counts less
    left_out: float = 1e-7  # the share of the snapshots' energy that needs no vectors, near the tangents' own error
    spare: float = 1.5  # so many times the wanted modes are carried along, as later snapshots may need them
    no_trace: float = 1e-9  # of a vector's sum of squares: less than this is not on the boundary


SNAPSHOT_RULES = SnapshotRules()


@dataclass(frozen=True)
class TimedBasis:
    """`projection` gives the coordinates of a state, from its `measured` rows.

    The `driven` vectors are not zero on Dirichlet nodes, so the boundary values set their coordinates, through
    `boundary`. The others are the test functions. `error` is the relative one of the snapshots' projections.
    """

    vectors: Basis
    projection: Basis
    measured: Array
    driven: Array
    boundary: Array
    error: float

    @property
    def size(self) -> int:
        return self.vectors.size

    def coordinates(self, system: Trajectory, changes: Array) -> Array:
        return total(system.comm, changes.T @ self.projection).T


def timed_basis(system: Trajectory, changes: Changes, modes: int) -> TimedBasis:
    """Each snapshot counts equally, whatever its size: an error in a small, early one may grow."""
    groups = basis_blocks(system.forms)
    times = [0, *system.evenly_spaced(SNAPSHOT_RULES.count)]
    each, left_out = zip(*(_modes(system, group, changes, times, modes) for group in groups), strict=True)
    found = list(zip(groups, each, strict=True))
    own = [[pair for pair in found if pair[0].number == number] for number in range(len(system.lengths))]
    blocks = [np.hstack([vectors for _, vectors in pairs]) for pairs in own]
    weighted = [np.hstack([_weighted(system, *pair) for pair in pairs]) for pairs in own]
    sizes = [block.shape[1] for block in blocks]
    places = split(np.arange(sum(sizes)), sizes)
    return _with_boundary(system, Basis(blocks, places), Basis(weighted, places), groups, max(left_out) ** 0.5)


def _modes(
    system: Trajectory, group: BasisBlock, changes: Changes, times: list[int], count: int
) -> tuple[Array, float]:
    def snapshots(n: int) -> Array:
        return split(changes(n), system.lengths)[group.number] * group.rows[:, None]

    weighted = partial(_weighted, system, group)
    energies = total(system.comm, [np.einsum("ij,ij->j", own, weighted(own)) for own in map(snapshots, times)])
    energies = np.maximum(energies, SNAPSHOT_RULES.faintest * energies.mean(axis=0))
    pod = Pod(system.comm, weighted, len(group.rows), int(SNAPSHOT_RULES.spare * count))
    for n, own in zip(times, energies, strict=True):
        pod.add(snapshots(n) / np.sqrt(np.where(own > 0, own, 1.0)))
    vectors, left_out = pod.modes_within(SNAPSHOT_RULES.left_out, count)
    return _traces_first(system, group, vectors), left_out


def _weighted(system: Trajectory, group: BasisBlock, rows: Array) -> Array:
    return system.step.mass_times_one(group.number, rows * group.measured[:, None])


def _traces_first(system: Trajectory, group: BasisBlock, vectors: Array) -> Array:
    """The same space, turned so that the vectors' values on Dirichlet nodes are orthogonal, and most are zero."""
    traces = vectors[split(system.is_fixed, system.lengths)[group.number]]
    gram = total(system.comm, traces.T @ traces)
    return vectors @ on_root(system.comm, lambda: np.linalg.eigh(gram)[1][:, ::-1]) if gram.any() else vectors


def _with_boundary(
    system: Trajectory, vectors: Basis, projection: Basis, groups: list[BasisBlock], error: float
) -> TimedBasis:
    fixed = split(system.is_fixed, system.lengths)
    traces = vectors.with_rows(lambda number, block: block[fixed[number]])
    measured = [np.any([g.measured for g in groups if g.number == number], axis=0) for number in range(len(fixed))]
    inside = vectors.with_rows(lambda number, block: block[measured[number]])
    sizes, whole = total(
        system.comm, [np.concatenate([(b**2).sum(axis=0) for b in own.blocks]) for own in (traces, inside)]
    )
    driven = np.flatnonzero(sizes > SNAPSHOT_RULES.no_trace * whole)
    boundary = (traces @ np.eye(vectors.size)[:, driven] / sizes[driven]).T
    return TimedBasis(vectors, projection, stacked(measured), driven, boundary, error)
