"""Builds the Galerkin model at each centre: its basis, its sample, and the corrections that the whole mesh affords."""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.base import Array, Options, SolveError
from fdrom.models.full.point import FullPoint
from fdrom.models.full.region_metric import Frame, between_controls
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced import paper
from fdrom.models.reduced.basis import REDUCING, ReducedBasis, ReducedTangents
from fdrom.models.reduced.defect import defect_of
from fdrom.models.reduced.enrichment import EnrichedIterate
from fdrom.models.reduced.equations import ReducedEquations
from fdrom.models.reduced.galerkin import Galerkin
from fdrom.models.reduced.iterate import Iterate
from fdrom.models.reduced.local import ReducedLocal
from fdrom.models.reduced.pod_basis import PodBases
from fdrom.models.reduced.pool import pool_of
from fdrom.models.reduced.quadrature_rows import ROWS, Trials
from fdrom.models.reduced.reduced_hessian import ReducedHessian
from fdrom.models.reduced.sample import Sample
from fdrom.models.reduced.sensitivity_basis import SensitivityBases, default_vectors
from fdrom.optimize.protocol import Accuracy
from fdrom.optimize.secant import bfgs_update
from fdrom.pde.trajectory import Trajectory

logger = logging.getLogger("fdrom")

# The basis for a centre, given the local model that has led there. Tangents come with it, unless it is the last one's.
Bases = Callable[[FullPoint, Accuracy, ReducedLocal | None], tuple[ReducedBasis, ReducedTangents | None]]


class _Training(NamedTuple):
    """The `curvature` that it has seen between columns of `steps`. It `is_exact` if the pool is the mesh."""

    curvature: Array
    steps: Array
    is_exact: bool


class GalerkinReducer:
    """Each failure in a row doubles the number of centres at which no reduced model is tried."""

    def __init__(self, system: Trajectory, scaling: Scaling, options: Options, is_sampled: bool) -> None:
        self.scaling = scaling
        self.options = options
        self.is_sampled = is_sampled
        self.sample = Sample(system.step)
        # For one instant, all sensitivities fit in memory, and a sweep over the mesh costs far less than a solve.
        self.is_single = system.is_single
        self.bases: Bases = (
            SensitivityBases(system.step, scaling, options, default_vectors)
            if self.is_single
            else PodBases(scaling, options)
        )
        self._last: ReducedLocal | None = None
        self._solved: tuple[Array, ReducedLocal] | None = None
        self._failures = 0
        self._pause = 0

    def note_solve(self, x: Array, local: ReducedLocal) -> None:
        """If `x` becomes the next centre, this model, which has led there, knows most about it."""
        if self._last is not None:
            self._solved = (x, local)

    def expand(self, point: FullPoint, accuracy: Accuracy) -> ReducedLocal:
        """Raises `SolveError` where the full model must serve."""
        if self._pause:
            self._pause -= 1
            raise SolveError("the last reduced model failed")
        last = self._last
        if self._solved is not None and np.array_equal(self._solved[0], point.x):
            last = self._solved[1]
        self._last = None
        self._solved = None
        try:
            local = self._local_model(point, accuracy, last)
        except SolveError:
            self._pause = 2**self._failures
            self._failures += 1
            raise
        finally:
            point.tangents.kept = None
        self._failures = 0
        # A single instant's next basis does not need this model, which would only take memory.
        if not self.is_single:
            self._last = local
        return local

    def _local_model(self, point: FullPoint, accuracy: Accuracy, last: ReducedLocal | None) -> ReducedLocal:
        multipliers = accuracy.multipliers
        options = self.options.reduction
        basis, tangents = self.bases(point, accuracy, last)
        # Probes tell when a sample has stopped serving. Without them, it lasts as long as its basis.
        is_outdated = not (self.is_single and self.sample.still_serves and options.rows == "curvature")
        training = None
        if self.is_sampled and tangents is not None and is_outdated:
            with point.step.counters.doing("training"):
                training = self._train(basis, tangents, accuracy)
        model_on = partial(_model_on, self.sample.patch, self.scaling)
        model = model_on(basis)
        frame = Frame(point, model.gram(), self.scaling, self.options)
        if last is not None and tangents is None:
            hessian = ReducedHessian(model, frame, multipliers, last.hessian)
            hessian.secant = hessian.secant + _secant_update(last, point, multipliers)
            miss = last.miss
        else:
            assert tangents is not None
            hessian = ReducedHessian(model, frame, multipliers)
            miss = _missed_tangents(model, tangents)
        logger.debug("The basis misses %.2g of the tangents, and the reduced model %.2g.", basis.error, miss)
        if not miss <= REDUCING.worst_miss:
            raise SolveError("a small basis cannot follow this motion")
        iterate = Iterate.at_the_centre(model)
        if self.is_single:
            iterate = EnrichedIterate.of(iterate, model_on, self.scaling.length)
        if self.is_single and self.is_sampled:
            self._correct(hessian, training)
        return ReducedLocal(iterate, hessian, multipliers, miss, options)

    def _train(self, basis: ReducedBasis, tangents: ReducedTangents, accuracy: Accuracy) -> _Training | None:
        point = basis.point
        mesh = point.system.patch
        options = self.options.reduction
        trials = Trials(basis, tangents, point.factors(accuracy.multipliers), self.scaling)
        tolerance = options.curvature_tolerance + basis.error  # a sample need be no finer than its basis
        has_papers_rows = self.is_single and options.rows == "both"
        # Where no probe mends the pool's own error, the sample must, and needs twice the cells to choose from.
        size = options.pool * (1 if self.is_single else 2)
        pool = mesh if has_papers_rows else pool_of(point.step, size, trials.importance)
        rows, curvature = trials.rows(pool, tolerance)
        if has_papers_rows:
            rows += paper.families(basis, tangents.steps, accuracy, self.scaling, options.kappa).values()
            self.sample.hold(rows, is_least=False)
        else:
            self.sample.fit(rows, pool)
        return None if curvature is None else _Training(curvature, tangents.steps, is_exact=pool is mesh)

    def _correct(self, hessian: ReducedHessian, training: _Training | None) -> None:
        """A single instant's sampled Hessian, by what a training has seen, and by probes."""
        hessian.missed = self.sample.missed
        if training is not None:
            self.sample.missed = hessian.take(between_controls(training.curvature, np.linalg.inv(training.steps)))
        if training is None or not training.is_exact:
            hessian.probe_the_steps(self.options.reduction.largest_error, self.sample.note_failure)


def _model_on(patch: Assembler, scaling: Scaling, basis: ReducedBasis) -> Galerkin:
    with basis.point.step.counters.doing("reduced solves"):
        equations = ReducedEquations(basis, patch)
        return Galerkin(equations if patch.weights is None else equations.with_defect(defect_of(equations, scaling)))


def _secant_update(last: ReducedLocal, point: FullPoint, multipliers: Array) -> Array:
    """What the gradients at `point`, where the last model's step has led, show its Hessian to miss."""
    model = last.quadratic
    step = point.x - last.point.x
    missed = np.r_[1.0, multipliers] @ (point.gradients - model.gradients) - model.hessian.times(point.x - model.x)
    expected = model.hessian.times(step)
    rows, signs = bfgs_update(step, expected, expected + missed)
    return (signs * rows.T) @ rows


def _missed_tangents(model: Galerkin, tangents: ReducedTangents) -> float:
    """The largest relative error of the model's own, at a few instants."""
    basis = model.basis
    checked = model.system.evenly_spaced(ROWS.instants)
    errors = np.zeros(tangents.steps.shape[1])
    sizes = np.zeros(tangents.steps.shape[1])
    for instants, directions in model.directions(model.centre):
        for n in np.intersect1d(instants, checked):
            exact = tangents.at(n)
            errors += ((directions[n - instants[0], : basis.size] @ tangents.steps - exact) ** 2).sum(axis=0)
            sizes += (exact**2).sum(axis=0) + ((basis.driving(n) @ tangents.steps) ** 2).sum(axis=0)
    # A step that hardly moves the state is judged against the mean one.
    relative = errors / np.maximum(sizes, REDUCING.worst_miss**2 * sizes.mean() or 1.0)
    return float(np.hypot(np.sqrt(relative.max()), basis.error))
