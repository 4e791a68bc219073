"""The basis for many instants: the POD of a few tangents at some of them. A centre near the last keeps it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from fdrom.assembly.basis_blocks import BasisBlock, basis_blocks
from fdrom.base import Array, Options, on_root, split, stacked, total
from fdrom.base.rounding import HALF_PRECISION, TINY
from fdrom.base.trajectory_store import Track
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling, ascents
from fdrom.models.full.tangents import KEEPING, KeptTangents
from fdrom.models.reduced.basis import ReducedBasis, ReducedTangents, initial_changes
from fdrom.models.reduced.local import ReducedLocal
from fdrom.models.reduced.quadrature_rows import ROWS
from fdrom.optimize.protocol import Accuracy
from fdrom.optimize.quadratic import Quadratic
from fdrom.pde.trajectory import Trajectory
from fdrom.reduction.basis import Basis
from fdrom.reduction.pod import Pod

Changes = Callable[[int], Array]  # of the states at an instant, with a column for each trajectory


@dataclass(frozen=True)
class SnapshotRules:
    count: int = 50  # of each trajectory, at even intervals, so that the cost does not grow with the instants
    faintest: float = 1e-3  # a snapshot's energy, or a curvature, counts as no less than this share of the others'
    left_out: float = 1e-7  # the share of the snapshots' energy that needs no vectors, near the tangents' own error
    spare: float = 1.5  # so many times the wanted modes are carried along, as later snapshots may need them
    # A mixture of tangents with less than this share of their energy may be their solver's error.
    distinct: float = 1e-5
    drift: float = 0.03  # in natural steps: a centre this near to where the basis was built keeps it,
    followed: float = 0.01  # and so does one whose states the model predicted to this relative error


SNAPSHOTS = SnapshotRules()


@dataclass(frozen=True)
class Modes:
    """The parts of a `ReducedBasis` that outlast its centre. `boundary` gives w from the values on Dirichlet nodes."""

    vectors: Basis
    lifting: Basis
    boundary: Array
    measured: Array
    error: float

    def at(self, point: FullPoint) -> ReducedBasis:
        return ReducedBasis(
            point, self.vectors, self.lifting, cache(partial(self._driving, point)), self.measured, self.error
        )

    def _driving(self, point: FullPoint, n: int) -> Array:
        system = point.system
        if not self.lifting.size:
            return np.zeros((0, len(point.x)))
        if n <= 0:
            weighted = system.step.mass_times(self.measured[:, None] * initial_changes(point, n))
            return total(system.comm, weighted.T @ self.lifting).T
        lifted = system.lifted(point.x, np.eye(system.step.controls.size), n)[system.is_fixed]
        return total(system.comm, self.boundary @ lifted) @ system.controls.at(n, np.eye(len(point.x)))


class PodBases:
    def __init__(self, scaling: Scaling, options: Options) -> None:
        self.scaling = scaling
        self.most_modes = options.reduction.time_modes
        self._built: tuple[Array, Modes] | None = None  # with the controls there

    def __call__(
        self, point: FullPoint, accuracy: Accuracy, last: ReducedLocal | None
    ) -> tuple[ReducedBasis, ReducedTangents | None]:
        if last is not None and self._built is not None:
            there, modes = self._built
            drift = np.linalg.norm(last.hessian.frame.back @ (point.x - there))
            if drift <= SNAPSHOTS.drift or _missed_step(last, point) <= SNAPSHOTS.followed:
                return modes.at(point), None
        gradient = np.r_[1.0, accuracy.multipliers] @ point.gradients
        steps = probing_steps(point, gradient, self.scaling.step_scales)
        if last is not None and steps.shape[1] < len(steps):
            steps = _whitened_steps(last.quadratic, gradient, steps.shape[1])
        tangents = point.tangents.kept or point.tangents.keep(steps)
        earlier = None if last is None else last.point.states
        with point.system.counters.doing("basis"):
            modes = _modes(point.system, _changes(point, tangents, earlier), self.most_modes)
        self._built = (point.x, modes)
        basis = modes.at(point)
        sizes = np.sqrt(np.diag(tangents.gram))
        natural = np.divide(self.scaling.length, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        reduced = cache(lambda n: basis.coordinates(tangents.changes[n]) * natural)
        return basis, ReducedTangents(tangents.steps * natural, reduced)


def _missed_step(last: ReducedLocal, point: FullPoint) -> float:
    """The relative error of the changes of state that the last model predicted for this centre."""
    predicted = last.predict(point.x)
    squares = np.zeros(2)
    for n in point.system.evenly_spaced(ROWS.instants):
        misses = point.states[n][:, None] - np.column_stack([predicted(n), last.point.states[n]])
        squares += np.einsum("ij,ij->j", misses, last.iterate.model.basis.weighted(misses))
    error, change = total(point.comm, squares)
    return float(np.sqrt(error / (change or 1.0)))


def probing_steps(point: FullPoint, gradient: Array, step_scales: Array | None = None) -> Array:
    """Steps whose tangents make the basis: each entry's steepest signal and a random one; or mixtures of those."""
    steepest, bundles, _ = ascents(point, gradient, by_entry=True)
    random = np.random.default_rng(0)
    signals = np.flatnonzero(np.bincount(bundles) > 1)
    steps = np.hstack([steepest, (bundles[:, None] == signals) * random.standard_normal((len(point.x), 1))])
    if steps.shape[1] <= KEEPING.columns or step_scales is None:
        return steps
    return step_scales[:, None] * steps @ random.standard_normal((steps.shape[1], KEEPING.columns))


def _whitened_steps(model: Quadratic, gradient: Array, count: int) -> Array:
    """Newton's step, and random ones. Plain random steps would all stir the few motions that grow the most."""
    basis = model.metric.dense().factor
    curvatures, turn = np.linalg.eigh(basis.T @ model.hessian.times(basis))
    sizes = np.maximum(np.abs(curvatures), SNAPSHOTS.faintest * np.abs(curvatures).max() + TINY)
    newton = turn @ (gradient @ basis @ turn / sizes)
    others = np.random.default_rng(0).standard_normal((basis.shape[1], count - 1))
    return basis @ np.column_stack([newton / (np.linalg.norm(newton) or 1.0), others])


def _changes(point: FullPoint, tangents: KeptTangents, earlier: Track | None) -> Changes:
    """The tangents, mixed to be orthogonal, and the way back to the last centre."""
    sizes = np.sqrt(np.diag(tangents.gram)) + TINY
    energies, turn = on_root(point.comm, partial(np.linalg.eigh, tangents.gram / np.outer(sizes, sizes)))
    distinct = turn[:, energies >= SNAPSHOTS.distinct * energies[-1]] / sizes[:, None]
    if earlier is None:
        return lambda n: tangents.changes[n] @ distinct
    return lambda n: np.column_stack([tangents.changes[n] @ distinct, earlier[n] - point.states[n]])


def _modes(system: Trajectory, changes: Changes, most: int) -> Modes:
    """Each snapshot counts equally, whatever its size: an error in a small, early one may grow."""
    groups = basis_blocks(system.forms)
    instants = system.evenly_spaced(SNAPSHOTS.count).tolist()
    if system.depth:
        instants = [*dict.fromkeys(map(system.numbering.initial, instants)), *instants]
    blocks: list[list[Array]] = [[] for _ in system.lengths]
    measured = [np.zeros(length, bool) for length in system.lengths]
    error = 0.0
    for group in groups:
        vectors, left_out = pod_of(system, group, changes, instants, most)
        blocks[group.number].append(_traces_first(system, group, vectors))
        measured[group.number] |= group.measured
        error = max(error, np.sqrt(left_out))
    modes = Basis.of([np.hstack(own) for own in blocks])
    fixed = split(system.is_fixed, system.lengths)
    traces = modes.with_rows(lambda number, block: block[fixed[number]])
    on_the_boundary = _squares(system, traces)
    inside = _squares(system, modes.with_rows(lambda number, block: block[measured[number]]))
    is_driven = on_the_boundary > HALF_PRECISION * inside
    boundary = (traces @ np.eye(modes.size)[:, is_driven] / on_the_boundary[is_driven]).T
    return Modes(modes.selected(~is_driven), modes.selected(is_driven), boundary, stacked(measured), error)


def _squares(system: Trajectory, basis: Basis) -> Array:
    return total(system.comm, np.concatenate([(block**2).sum(axis=0) for block in basis.blocks]))


def pod_of(
    system: Trajectory, group: BasisBlock, changes: Changes, instants: list[int], most: int
) -> tuple[Array, float]:
    """The modes of one group of fields, and the share of the energy that they leave out."""

    def snapshots(n: int) -> Array:
        return split(changes(n), system.lengths)[group.number] * group.rows[:, None]

    def weighted(rows: Array) -> Array:
        return system.step.mass_times_one(group.number, rows * group.measured[:, None])

    energies = total(system.comm, [np.einsum("ij,ij->j", own, weighted(own)) for own in map(snapshots, instants)])
    energies = np.maximum(energies, SNAPSHOTS.faintest * energies.mean(axis=0))
    pod = Pod(system.comm, weighted, len(group.rows), int(SNAPSHOTS.spare * most))
    for n, own in zip(instants, energies, strict=True):
        pod.add(snapshots(n) / np.sqrt(np.where(own > 0, own, 1.0)))
    return pod.modes_within(SNAPSHOTS.left_out, most)


def _traces_first(system: Trajectory, group: BasisBlock, vectors: Array) -> Array:
    """The same space, turned so that the vectors' values on Dirichlet nodes are orthogonal, and most are zero."""
    traces = vectors[split(system.is_fixed, system.lengths)[group.number]]
    gram = total(system.comm, traces.T @ traces)
    return vectors @ on_root(system.comm, lambda: np.linalg.eigh(gram)[1][:, ::-1]) if gram.any() else vectors
