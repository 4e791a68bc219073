"""The basis for a single instant: all its sensitivities, its adjoints, and the POD of earlier centres' snapshots."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fdrom.base import Array, Options, SolveError, anywhere, norm, on_root, stacked
from fdrom.base.rounding import HALF_PRECISION, TINY
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.basis import REDUCING, ReducedBasis, ReducedTangents
from fdrom.models.reduced.projected_derivatives import SINGULAR, Projection
from fdrom.optimize.metric import whitening
from fdrom.optimize.protocol import Accuracy
from fdrom.pde.system import System
from fdrom.reduction.basis import Basis
from fdrom.reduction.pod import Pod

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Renewal:
    """With a factorization at hand, new sensitivities are cheap, and come once the old have drifted measurably."""

    iterative_drift: float = 0.5  # how far they may drift where each takes a Krylov solve
    direct_miss: float = 0.03  # between the reduced sensitivities and the full ones
    miss_per_drift: int = 3  # more is allowed, as it mends the drift too
    enrichments: int = 3  # rounds of supremizers, after which the full model serves


RENEWAL = Renewal()


class Pods:
    """A proper orthogonal decomposition for each equation."""

    def __init__(self, system: System, rank: int) -> None:
        self.system = system
        lengths = enumerate(system.layout.lengths)
        self.pods = [Pod(system.comm, partial(system.mass_times_one, n), length, rank) for n, length in lengths]

    def add(self, snapshots: Array) -> None:
        for pod, rows in zip(self.pods, self.system.by_equation(snapshots), strict=True):
            pod.add(rows)

    def keep_latest(self, count: int) -> None:
        for pod in self.pods:
            pod.keep_latest(count)

    def modes(self, count: int, about_latest: bool = False) -> Array:
        """Each equation's, in its rows. One that has fewer than another has zeros for the rest."""
        modes = [pod.modes(count, about_latest) for pod in self.pods]
        width = max(own.shape[1] for own in modes)
        return stacked([np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in modes])


class SensitivityBases:
    """`vectors` gives those that join the sensitivities."""

    def __init__(self, system: System, scaling: Scaling, options: Options, vectors: "BasisVectors") -> None:
        self.system = system
        self.scaling = scaling
        self.options = options.reduction
        self.inherited = options.auglag.inherit
        self.region_metric = partial(scaling.region_metric, options=options)
        self.vectors = vectors
        self.masses = system.masses
        self.states = Pods(system, 2 * self.options.pod_modes + 1)
        self.adjoints = Pods(system, 2 * self.options.pod_modes + 1)
        self.sensitivities: Array | None = None
        self.drift = 0.0
        self._major = 0
        self._last: tuple[Array, Array] | None = None

    def __call__(self, point: FullPoint, accuracy: Accuracy, _: object = None) -> tuple[ReducedBasis, ReducedTangents]:
        if accuracy.major != self._major:
            self._major = accuracy.major
            self._start_anew()
        vectors, projection = self._project(point, point.lagrangian(accuracy.multipliers).factors)
        lifting, driving = self._lifting(point)
        measured = np.ones(len(point.u), bool)
        basis = ReducedBasis(point, vectors, lifting, lambda _: driving, measured, projection=projection)
        changes = np.vstack([projection.sensitivities, driving])
        steps = whitening(self.region_metric(changes.T @ basis.gram @ changes))
        return basis, ReducedTangents(steps, lambda _: projection.sensitivities @ steps)

    def _start_anew(self) -> None:
        """At a major iteration. In the paper, it has the sensitivities of its first centre throughout."""
        if self.inherited is not None:
            self.states.keep_latest(self.inherited + 1)
            self.adjoints.keep_latest(self.inherited)
        if self.options.sensitivities == "major":
            self.sensitivities = None

    def _lifting(self, point: FullPoint) -> tuple[Basis, Array]:
        """Each control's change of each equation's boundary values, and the coordinates that the controls give them."""
        natural = self.scaling.step_scales / self.scaling.length
        blocks = []
        used = []
        for rows in self.system.by_equation(point.last.forcing[0]):
            is_active = self.system.has_lifting and anywhere(point.comm, rows.any())
            own = np.flatnonzero(norm(point.comm, rows)) if is_active else np.zeros(0, int)
            blocks.append(rows[:, own] * natural[own])
            used.append(own)
        return Basis.of(blocks), np.diag(1 / natural)[np.concatenate(used)]

    def state_vectors(self, point: FullPoint) -> list[Array]:
        """An affine basis starts at the centre's state, and needs no vector for it."""
        return [self.system.homogeneous(point.u[:, None])] if self.options.basis == "linear" else []

    def modes(self) -> list[Array]:
        count = self.options.pod_modes
        return [self.states.modes(count, self.options.basis == "affine"), self.adjoints.modes(count)]

    def _project(self, point: FullPoint, factors: Array) -> tuple[Basis, Projection]:
        """A basis on which the Galerkin model is regular, and its projection; or a `SolveError`."""
        self._follow(point)
        with self.system.counters.doing("basis"):
            adjoint = point.last_adjoints @ factors[:, None]
            columns = self.vectors(self, point, adjoint)
            self.adjoints.add(adjoint)
        while True:
            try:
                return self._regular(point, np.hstack(columns))
            except SolveError:
                if not self.drift or self.options.sensitivities != "fresh":
                    raise
                self.sensitivities = point.tangents.sensitivities[1]
                self.drift = 0.0

    def _follow(self, point: FullPoint) -> None:
        """Take in a new centre. How badly the sensitivities predicted it tells how far they have drifted."""
        is_new = self._last is None or self._last[0] is not point.x
        if is_new and self._last is not None and self.sensitivities is not None:
            change = point.u - self._last[1]
            missed = change - self.sensitivities @ (point.x - self._last[0])
            miss, size = np.sqrt(np.diag(point.solve.gram([(1, np.column_stack([missed, change]))])))
            self.drift += miss / (size or np.inf)
        allowed = PRECISION.tangent if self.system.has_factorization else RENEWAL.iterative_drift
        if self.sensitivities is None or (self.drift > allowed and self.options.sensitivities == "fresh"):
            self.sensitivities = point.tangents.sensitivities[1]
            self.drift = 0.0
        if is_new:
            self._last = (point.x, point.u)
            with self.system.counters.doing("basis"):
                self.states.add(self.system.homogeneous(point.u[:, None]))

    def _regular(self, point: FullPoint, others: Array) -> tuple[Basis, Projection]:
        assert self.sensitivities is not None
        count = len(point.x)
        counters = self.system.counters
        whitened = point.context.warm_start.whitened
        steps = np.eye(count) if whitened is None else whitened[0]
        with counters.doing("basis"):
            columns = np.hstack([self.system.homogeneous(self.sensitivities @ steps), others])
            basis, coordinates = Basis.empty(self.masses).extended(self.masses, columns)
        # Krylov solves leave errors in the sensitivities that the projection may well mend.
        known = coordinates[:, :count]
        slack = RENEWAL.direct_miss if self.system.has_factorization else REDUCING.worst_miss
        for _ in range(RENEWAL.enrichments):
            with counters.doing("basis"):
                projection = Projection.of(point, basis)
            if not basis.size:
                return basis, projection
            is_regular, weak = on_root(point.comm, partial(_weak_directions, basis, projection.jacobian))
            if is_regular:
                miss = projection.sensitivities @ steps - np.pad(known, ((0, basis.size - len(known)), (0, 0)))
                allowed = (slack + RENEWAL.miss_per_drift * self.drift) * np.linalg.norm(known) + TINY
                if self.options.sensitivities != "fresh" or np.linalg.norm(miss) <= allowed:
                    return basis, projection
                if self.drift:
                    break
            # A supremizer J⁻ᵀ M φ is the test function that sees the direction φ best.
            logger.debug("The reduced Jacobian is nearly singular; adding %d supremizers.", len(weak))
            loads = self.system.mass_times(basis @ weak.T)
            supremizers = self.system.backward(point.last.values, loads, PRECISION.product)
            with counters.doing("basis"):
                basis, _ = basis.extended(self.masses, self.system.homogeneous(supremizers))
        raise SolveError("the reduced Jacobian is singular")


def _weak_directions(basis: Basis, jacobian: Array) -> tuple[bool, Array]:
    """Whether a reduced Jacobian is regular; and as rows, the directions that each equation feels least."""
    is_regular = True
    weak = []
    for block, place in basis.diagonal_blocks(jacobian):
        _, singular, right = np.linalg.svd(block)
        is_regular &= bool(singular[-1] > SINGULAR * singular[0])
        weak.append(right[singular <= max(HALF_PRECISION * singular[0], singular[-1])] @ np.eye(basis.size)[place])
    return is_regular, np.vstack(weak)


# The vectors that join the sensitivities, given the snapshots, the centre and the Lagrangian's adjoint.
BasisVectors = Callable[[SensitivityBases, FullPoint, Array], list[Array]]


def default_vectors(snapshots: SensitivityBases, point: FullPoint, _: Array) -> list[Array]:
    """With each integral's own adjoint, every output's gradient is exact at the centre."""
    return [*snapshots.state_vectors(point), point.last_adjoints, *snapshots.modes()]
