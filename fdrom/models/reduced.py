"""Local models from the Galerkin projection: `eqp` on sampled cells, and `rom`, which is `eqp` with all weights one."""

import logging
from functools import cached_property, partial

import numpy as np

from fdrom.arrays import Array
from fdrom.errors import SolveError
from fdrom.fem.patch import Patch
from fdrom.fem.system import System
from fdrom.models import rows
from fdrom.models.exact import Frame, Predicting, dense_local
from fdrom.models.excursion import Excursion
from fdrom.models.full import FullPoint
from fdrom.models.galerkin import Galerkin, Linearization
from fdrom.models.sampled_hessian import Defect, Probes
from fdrom.models.scaling import Scaling
from fdrom.models.snapshots import Snapshots
from fdrom.optimize.protocol import Demand, Estimate, Quadratic
from fdrom.options import Options
from fdrom.parallel import anywhere
from fdrom.reduction.quadrature import train

logger = logging.getLogger("fdrom")


class Reducer:
    """Keeps the snapshots and the sample from centre to centre."""

    def __init__(self, system: System, scaling: Scaling, options: Options, hyperreduce: bool) -> None:
        self.system, self.scaling, self.options, self.hyperreduce = system, scaling, options, hyperreduce
        self.snapshots = Snapshots(system, options.reduction)
        self.patch, self.fraction = system.patch, 1.0
        self.weights: Array | None = None
        self.defect: Defect | None = None
        self.cells = system.comm.allreduce(system.forms.cells.owned)
        self.pool_size = options.reduction.pool
        self.error = 0.0  # of the sampled Hessian, as last probed

    def forget(self, keep: int) -> None:
        self.snapshots.forget(keep)

    def expand(self, point: FullPoint, demand: Demand) -> Predicting:
        try:
            return ReducedLocal(self, point, demand)
        except SolveError as error:
            logger.debug("This step uses the full model, as %s.", error)
            return dense_local(point, demand.multipliers, self.scaling, self.options)

    def sampled(self, point: FullPoint, basis: Array, linear: Linearization) -> Galerkin:
        return Galerkin(point, basis, self.patch, None if self.options.reduction.rows == "paper" else linear)

    def train(self, families: list[rows.Rows], pool: Patch) -> None:
        """`families` holds the shares of the pool's cells."""
        system, cells = self.system, self.system.forms.cells.owned
        shares, tolerances = np.hstack([f.shares for f in families]), np.concatenate([f.tolerances for f in families])
        families.clear()
        weights = np.ones(cells) if pool.weights is None else pool.weights[:cells].copy()
        drawn = weights > 0
        if not anywhere(system.comm, not (np.isfinite(shares).all() and np.isfinite(tolerances).all())):
            weights[drawn] *= train(
                system.comm, shares, tolerances, None if self.weights is None else self.weights[drawn]
            )
        self.weights, self.patch = weights, Patch(system.forms, system.patch.fixed, weights)
        self.fraction = system.comm.allreduce(np.count_nonzero(weights)) / self.cells
        system.ledger.counts["trainings"] += 1


class ReducedLocal(Predicting):
    def __init__(self, reducer: Reducer, point: FullPoint, demand: Demand) -> None:
        self.reducer, self.point, self.demand, self.options = reducer, point, demand, reducer.options.reduction
        self.basis, self.linear = reducer.snapshots.project(point, demand)
        self.basis_size, self.ledger = self.linear.size, point.system.ledger
        self.frame = Frame(
            point, self._state(self.linear.sensitivities, np.eye(len(point.x))), reducer.scaling, reducer.options
        )
        self.factors = point.mix(demand.multipliers) @ point.slopes
        self.origin = (np.zeros(self.basis_size), np.zeros(len(point.x)))
        self._untrained: tuple[Galerkin, list[rows.Rows], Array] | None = None
        self._probes: Probes | None = None
        self.excursion = Excursion(point, self.basis, self.linear, reducer.scaling, partial(reducer.sampled, point))
        if reducer.hyperreduce and self.options.rows == "paper":
            linear, curvature = self._as_in_the_paper()
        else:
            linear, curvature = self.linear, self._curvature()
        self._lifting = self.frame.basis.T @ point.lifting_curvature(self.frame.basis, self.factors)
        curvature[0] += self._lifting
        self.quadratic = self.frame.quadratic(
            point, point.x, linear.integrals, linear.gradients, curvature, demand.multipliers
        )

    @property
    def sampled_fraction(self) -> float:  # type: ignore[override]
        return self.reducer.fraction

    @cached_property
    def whole(self) -> Galerkin:
        return Galerkin(self.point, self.basis, self.point.system.patch)

    @cached_property
    def sampled(self) -> Galerkin:
        return self.reducer.sampled(self.point, self.basis, self.linear)

    def _state(self, y: Array, delta: Array) -> Array:
        change = self.basis @ y
        return change + self.point.forcing[0] @ delta if self.point.system.lifting.is_active else change

    def _paper_rows(self) -> list[rows.Rows]:
        return list(rows.paper_rows(self.point, self.whole, self.linear, self.demand, self.options.kappa).values())

    def _as_in_the_paper(self) -> tuple:
        """Train at every centre, and take the value, the gradient and the Hessian from the sampled cells."""
        with self.ledger.doing("training"):
            self.reducer.train(self._paper_rows(), self.whole.patch)
        y = self.sampled.solve(self.origin[1], self.origin[0], 1e-11 * (self.reducer.scaling.state_size or 1.0))
        linear = self.sampled.linearize(y, self.origin[1])
        return linear, self.sampled.curvature(y, self.origin[1], linear, self.factors, self.frame.basis)

    def _curvature(self) -> Array:
        reducer, steps = self.reducer, self.frame.basis
        if not reducer.hyperreduce:
            return self.whole.curvature(*self.origin, self.linear, self.factors, steps)
        if (
            reducer.defect is not None
            and self.options.rows == "curvature"
            and reducer.error <= self.options.retrain_above
        ):
            sampled = self.sampled.curvature(*self.origin, self.linear, self.factors, steps)
            curvature = reducer.defect.added_to(sampled, steps)
            if np.isfinite(curvature).all():
                self._probes = Probes(curvature[0], self.whole.hessian_product(self.linear, self.factors, steps))
                return curvature
            del self.sampled
        with self.ledger.doing("training"):
            pool, tolerance = self._pool(), self.options.curvature_tolerance
            family, curvature = rows.curvature_rows(pool, self.linear, self.factors, steps, tolerance)
            first_order = self._paper_rows() if self.options.rows == "both" else [rows.volume_row(pool, 0.05)]
        if pool is not self.whole:
            self._probes = Probes(curvature[0], self.whole.hessian_product(self.linear, self.factors, steps))
        # The weights wait for the first step, which tells where the nonlinear model will be used.
        self._untrained, reducer.error = (pool, [family, *first_order], curvature.copy()), 0.0
        return curvature

    def _pool(self) -> Galerkin:
        """The model on the cells that the sample may be taken from. On a large mesh, they are a random part."""
        reducer, system = self.reducer, self.point.system
        if self.options.rows == "both" or reducer.cells < 2 * reducer.pool_size:
            return self.whole
        weights = rows.pool_weights(self.whole, self.linear, self.factors, self.frame.basis, reducer.pool_size)
        return Galerkin(self.point, self.basis, Patch(system.forms, system.patch.fixed, weights))

    def sharpen(self, step: Array, tolerance: float) -> bool:
        back, hessian = self.frame.back, self.quadratic.hessian
        if self._probes is None or callable(hessian) or (change := self._probes.probe(back @ step)) is None:
            return False
        hessian += back.T @ change @ back
        self.reducer.error = self._probes.error
        logger.debug("The sampled Hessian is off by %.2g.", self.reducer.error)
        return True

    def _finish_training(self, delta: Array) -> None:
        if self._untrained is None:
            return
        (pool, families, exact), self._untrained, back = self._untrained, None, self.frame.back
        with self.ledger.doing("training"):
            families.append(rows.remainder_rows(pool, self.linear, delta, self.options.curvature_tolerance))
            self.reducer.train(families, pool.patch)
        if self.reducer.error > self.options.retrain_above:  # the pool itself was too small
            self.reducer.pool_size *= 2
        sampled = self.sampled.curvature(*self.origin, self.linear, self.factors, self.frame.basis)
        self.reducer.defect = Defect(exact, sampled, back)

    def estimate(self, x: Array) -> Estimate:
        visit = self.excursion.visit(x)
        return self.judge(x, visit.integrals, visit.residual)

    def predict(self, x: Array) -> Array:
        self._finish_training(x - self.point.x)
        return self.excursion.visit(x).u

    def recentre(self, x: Array, multipliers: Array) -> Quadratic | None:
        excursion, point, steps, delta = self.excursion, self.point, self.frame.basis, x - self.point.x
        self._finish_training(delta)
        try:
            factors = point.mix(multipliers) @ point.system.problem.outputs.expand(excursion.visit(x).integrals)[1]
            excursion.recentre(x, factors)
            assert excursion.model is not None
            guide, linear = excursion.guide, excursion.linear
            factors = point.mix(multipliers) @ point.system.problem.outputs.expand(guide.integrals)[1]
            curvature = excursion.model.curvature(guide.y, delta, linear, factors, steps)
            if self.reducer.defect is not None:
                curvature = self.reducer.defect.added_to(curvature, steps)
            curvature[0] += self._lifting + (0.0 if self._probes is None else self._probes.correction)
            quadratic = self.frame.quadratic(point, x, guide.integrals, linear.gradients, curvature, multipliers)
            quadratic.gradients[0] += excursion.gradient(factors) - factors @ linear.gradients
        except SolveError as error:
            logger.debug("No further reduced step, as %s.", error)
            return None
        return quadratic if np.isfinite(np.r_[quadratic.values, quadratic.gradients.ravel()]).all() else None
