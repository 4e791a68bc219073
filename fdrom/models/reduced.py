"""Local models from the Galerkin projection: `eqp` on sampled cells, and `rom`, which is `eqp` with all weights one."""

import logging
from functools import cached_property, partial

import numpy as np

from fdrom.arrays import Array
from fdrom.errors import SolveError
from fdrom.fem.system import System
from fdrom.models import rows
from fdrom.models.exact import Frame, Predicting, dense_local
from fdrom.models.excursion import Excursion
from fdrom.models.full import FullPoint
from fdrom.models.galerkin import Galerkin, Linearization
from fdrom.models.sample import Sample
from fdrom.models.sampled_hessian import Defect, Probes
from fdrom.models.scaling import Scaling
from fdrom.models.snapshots import Snapshots
from fdrom.optimize.protocol import Demand, Estimate, Quadratic
from fdrom.options import Options

logger = logging.getLogger("fdrom")


class Reducer:
    """Keeps the snapshots and the sample from centre to centre."""

    def __init__(self, system: System, scaling: Scaling, options: Options, hyperreduce: bool) -> None:
        self.scaling, self.options, self.hyperreduce = scaling, options, hyperreduce
        self.snapshots, self.sample = Snapshots(system, options.reduction), Sample(system, options.reduction)

    def forget(self, keep: int) -> None:
        self.snapshots.forget(keep)

    def expand(self, point: FullPoint, demand: Demand) -> Predicting:
        try:
            return ReducedLocal(self, point, demand)
        except SolveError as error:
            logger.debug("This step uses the full model, as %s.", error)
            return dense_local(point, demand.multipliers, self.scaling, self.options)


class ReducedLocal(Predicting):
    """All curvatures here are between the frame's whitened steps."""

    def __init__(self, reducer: Reducer, point: FullPoint, demand: Demand) -> None:
        self.point, self.demand, self.options, self.sample = point, demand, reducer.options.reduction, reducer.sample
        self.basis, self.linear = reducer.snapshots.project(point, demand)
        self.basis_size, self.ledger = self.linear.size, point.system.ledger
        states = self.basis @ self.linear.sensitivities + (point.forcing[0] if point.system.lifting.is_active else 0.0)
        self.frame = Frame(point, states, reducer.scaling, reducer.options)
        self.factors = point.mix(demand.multipliers) @ point.slopes
        self.origin = (np.zeros(self.basis_size), np.zeros(len(point.x)))
        self.excursion = Excursion(point, self.basis, self.linear, reducer.scaling, partial(self.sample.model, point))
        self._untrained: tuple[Galerkin, list[rows.Rows]] | None = None
        self._probes: Probes | None = None
        self._lifting = self.frame.basis.T @ point.lifting_curvature(self.frame.basis, self.factors)
        linear = self.linear
        if not reducer.hyperreduce:
            self.curvature = self._curvature_of(self.whole)
        elif self.options.rows == "paper":
            linear, self.curvature = self._as_in_the_paper(reducer.scaling.state_size or 1.0)
        else:
            self.curvature = self._sampled_curvature()
        self.quadratic = self._quadratic(point.x, linear.integrals, linear, self.curvature, demand.multipliers)

    @property
    def sampled_fraction(self) -> float:  # type: ignore[override]
        return self.sample.fraction

    @cached_property
    def whole(self) -> Galerkin:
        return Galerkin(self.point, self.basis, self.point.system.patch)

    def _sampled(self) -> Galerkin:
        return self.sample.model(self.point, self.basis, self.linear)

    def _curvature_of(self, model: Galerkin) -> Array:
        return model.curvature(*self.origin, self.linear, self.factors, self.frame.basis)

    def _quadratic(
        self, x: Array, integrals: Array, linear: Linearization, curvature: Array, multipliers: Array
    ) -> Quadratic:
        complete = np.array([curvature[0] + self._lifting, curvature[1]])
        return self.frame.quadratic(self.point, x, integrals, linear.gradients, complete, multipliers)

    def _paper_rows(self) -> list[rows.Rows]:
        return list(rows.paper_rows(self.point, self.whole, self.linear, self.demand, self.options.kappa).values())

    def _as_in_the_paper(self, state_size: float) -> tuple[Linearization, Array]:
        """Train at every centre, and take the value, the gradient and the Hessian from the sampled cells."""
        with self.ledger.doing("training"):
            self.sample.train(self._paper_rows(), self.whole.patch)
        model, (zero, delta) = self._sampled(), self.origin
        y = model.solve(delta, zero, 1e-11 * state_size)
        linear = model.linearize(y, delta)
        return linear, model.curvature(y, delta, linear, self.factors, self.frame.basis)

    def _sampled_curvature(self) -> Array:
        sample, steps, pool = self.sample, self.frame.basis, None
        if sample.still_serves and sample.defect is not None:
            curvature = sample.defect.added_to(self._curvature_of(self._sampled()), steps)
        else:
            with self.ledger.doing("training"):
                pool = sample.pool(self.point, self.basis, self.whole, self.linear, self.factors, steps)
                tolerance = self.options.curvature_tolerance
                family, curvature = rows.curvature_rows(pool, self.linear, self.factors, steps, tolerance)
                first_order = self._paper_rows() if self.options.rows == "both" else [rows.volume_row(pool, 0.05)]
            # The weights wait for the first step, which tells where the nonlinear model will be used.
            self._untrained = (pool, [family, *first_order])
        if pool is not self.whole:
            self._probes = Probes(curvature[0], self.whole.hessian_product(self.linear, self.factors, steps))
        return curvature

    def sharpen(self, step: Array, tolerance: float) -> bool:
        """Make the Hessian exact along the step. Where the sample is far off, take the whole mesh's."""
        probes, model = self._probes, self.quadratic
        if probes is None or not probes.probe(self.frame.back @ step):
            return False
        logger.debug("The sampled Hessian is off by %.2g.", probes.error)
        curvature = np.array([self.curvature[0] + probes.correction, self.curvature[1]])
        if not probes.error <= self.options.largest_error:
            self.curvature = curvature = self._curvature_of(self.whole)
            self._probes = None
            if self._untrained is None:
                self.sample.failures += 1
                self._renew_defect()
        sharper = self._quadratic(model.x, self.linear.integrals, self.linear, curvature, self.demand.multipliers)
        # In place, as a second-order correction works on a copy of the quadratic that shares these.
        model.hessian[...], model.gauss_newton[...] = sharper.hessian, sharper.gauss_newton  # type: ignore[index]
        return True

    def _renew_defect(self) -> None:
        self.sample.defect = Defect(self.curvature, self._curvature_of(self._sampled()), self.frame.back)

    def _finish_training(self, delta: Array) -> None:
        if self._untrained is not None:
            (pool, families), self._untrained = self._untrained, None
            with self.ledger.doing("training"):
                families.append(rows.remainder_rows(pool, self.linear, delta, self.options.curvature_tolerance))
                self.sample.train(families, pool.patch)
            self._renew_defect()

    def estimate(self, x: Array) -> Estimate:
        visit = self.excursion.visit(x)
        return self.judge(x, visit.integrals, visit.residual)

    def predict(self, x: Array) -> Array:
        self._finish_training(x - self.point.x)
        return self.excursion.visit(x).u

    def recentre(self, x: Array, multipliers: Array) -> Quadratic | None:
        excursion, point, steps, delta = self.excursion, self.point, self.frame.basis, x - self.point.x
        mix, expand = point.mix(multipliers), point.system.problem.outputs.expand
        self._finish_training(delta)
        try:
            excursion.recentre(x, mix @ expand(excursion.visit(x).integrals)[1])
            assert excursion.model is not None
            guide, linear, factors = excursion.guide, excursion.linear, mix @ expand(excursion.guide.integrals)[1]
            curvature = excursion.model.curvature(guide.y, delta, linear, factors, steps)
            if self.sample.defect is not None:
                curvature = self.sample.defect.added_to(curvature, steps)
            if self._probes is not None:
                curvature[0] += self._probes.correction
            quadratic = self._quadratic(x, guide.integrals, linear, curvature, multipliers)
            quadratic.gradients[0] += excursion.gradient(factors) - factors @ linear.gradients
        except SolveError as error:
            logger.debug("No further reduced step, as %s.", error)
            return None
        return quadratic if np.isfinite(np.r_[quadratic.values, quadratic.gradients.ravel()]).all() else None
