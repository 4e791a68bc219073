"""The default's local model, `eqp`: values and gradients exact at the centre, and a Hessian from sampled cells."""

import logging
from dataclasses import replace

import numpy as np

from fdrom.base import Array
from fdrom.models.reduced import paper, quadrature_rows
from fdrom.models.reduced.galerkin import Galerkin, Linearization
from fdrom.models.reduced.local import ReducedLocal
from fdrom.models.reduced.sampled_hessian import Defect, Probes
from fdrom.optimize.dense_hessian import DenseHessian
from fdrom.optimize.quadratic import Hessian, Quadratic
from fdrom.pde.trajectory import Guide

logger = logging.getLogger("fdrom")

VOLUME_TOLERANCE = 0.05  # keeps the sample spread over the mesh


class SampledLocal(ReducedLocal):
    _untrained: tuple[Galerkin, list[quadrature_rows.Rows]] | None = None
    _probes: Probes | None = None

    def _at_the_centre(self) -> tuple[Linearization, Array]:
        sample = self.sample
        steps = self.frame.basis
        pool = None
        if sample.still_serves and sample.defect is not None:
            curvature = sample.defect.added_to(self._curvature_of(self._sampled()), steps)
        else:
            with self.counters.doing("training"):
                pool = sample.pool(self.point, self.basis, self.whole, self.linear, self.factors, steps)
                tolerance = self.options.curvature_tolerance
                family, curvature = quadrature_rows.curvature_rows(pool, self.linear, self.factors, steps, tolerance)
                if self.options.rows == "both":
                    first_order = list(paper.families(self).values())
                else:
                    first_order = [quadrature_rows.volume_row(pool, VOLUME_TOLERANCE)]
            # The weights wait for the first step, which tells where the nonlinear model will be used.
            self._untrained = (pool, [family, *first_order])
        if pool is not self.whole:
            self._probes = Probes(curvature[0], self.whole.hessian_product(self.linear, self.factors, steps))
        return self.linear, curvature

    @property
    def quadratic(self) -> Quadratic:
        """Only the centre's Hessian is probed."""
        model = self.expansion
        return replace(model, hessian=self._probed(model)) if self.iterate.model is None else model

    def _probed(self, model: Quadratic) -> Hessian:
        assert isinstance(model.hessian, DenseHessian)
        return replace(model.hessian, refinement=None if self._probes is None else self._refined)

    def _refined(self, step: Array, tolerance: float) -> Hessian | None:
        """Make the Hessian exact along the step. Where the sample is far off, take the whole mesh's."""
        probes = self._probes
        if probes is None or not probes.probe(self.frame.back @ step, tolerance):
            return None
        logger.debug("The sampled Hessian is off by %.2g.", probes.error)
        curvature = np.array([self.curvature[0] + probes.correction, self.curvature[1]])
        if not probes.error <= self.options.largest_error:
            self.curvature = curvature = self._curvature_of(self.whole)
            self._probes = None
            if self._untrained is None:
                self.sample.failures += 1
                self._renew_defect()
        linear = self.linear
        return self._probed(
            self._quadratic(self.point.x, linear.integrals, linear, curvature, self.accuracy.multipliers)
        )

    def _corrected(self, curvature: Array) -> Array:
        if self.sample.defect is not None:
            curvature = self.sample.defect.added_to(curvature, self.frame.basis)
        return curvature if self._probes is None else np.array([curvature[0] + self._probes.correction, curvature[1]])

    def _renew_defect(self) -> None:
        self.sample.defect = Defect(self.curvature, self._curvature_of(self._sampled()), self.frame.back)

    def _finish_training(self, x: Array) -> None:
        if self._untrained is not None:
            (pool, families) = self._untrained
            self._untrained = None
            with self.counters.doing("training"):
                step = x - self.point.x
                tolerance = self.options.curvature_tolerance
                families.append(quadrature_rows.remainder_rows(pool, self.linear, step, tolerance))
                self.sample.train(families, pool.patch)
            self._renew_defect()

    def predict(self, x: Array) -> Guide:
        self._finish_training(x)
        return super().predict(x)

    def recentred(self, x: Array, multipliers: Array) -> ReducedLocal | None:
        self._finish_training(x)
        return super().recentred(x, multipliers)
