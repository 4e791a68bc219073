"""A problem with time steps behind the optimizers' model protocol."""

import logging

import numpy as np

from fdrom.base import Array, Options, SolveError
from fdrom.models.convergence import Hessian
from fdrom.models.scaled import Scaled
from fdrom.models.scaling import Scaling, has_few_controls
from fdrom.models.solved import Solved
from fdrom.models.timed.exact import PRODUCT, MatrixFree, Predicting, dense_local
from fdrom.models.timed.full import KEPT_TANGENTS, TimedModel, TimedPoint
from fdrom.models.timed.low_rank import LowRankReducer
from fdrom.models.timed.reducer import TimedReducer, probes
from fdrom.optimize.protocol import Demand, Local, Point

logger = logging.getLogger("fdrom")


class TimedDesign(Scaled):
    full: TimedModel

    def __init__(
        self, full: TimedModel, start: TimedPoint, model: str, options: Options, scaling: Scaling | None
    ) -> None:
        self.model = model = "eqp" if model == "auto" else model
        is_reduced = model != "full" and has_few_controls(start, options)
        if is_reduced and (steps := probes(start, np.zeros(len(start.outputs) - 1))).shape[1] <= KEPT_TANGENTS:
            start.keep_tangents(steps)  # which serve the scaling too
        super().__init__(full, start, options, scaling)
        self.reducer = TimedReducer(self.scaling, options, model == "eqp") if is_reduced else None
        self.low_rank = LowRankReducer(self.scaling) if model != "full" and not self.is_dense else None
        self._is_trusted = True
        if self.reducer is None:
            start.tangents = None

    @property
    def weights(self) -> Array | None:
        return None if self.reducer is None else self.reducer.weights

    def evaluate(self, x: Array, local: Local | None = None) -> TimedPoint:
        anchor, x = self.full.anchor, self.system.comm.bcast(x)  # ranks on unlike processors may differ in the last bit
        assert anchor is not None
        step, metric = x - anchor.x, self.scaling.metric if local is None else local.quadratic.metric
        length = float(np.sqrt(step @ (metric @ step if self.is_dense else metric * step)))
        guide, outlook, rows = None, None, anchor.tally.steps
        if isinstance(local, Predicting):
            guide, outlook = local.predict(x), local.latest.gradients[rows] * anchor.scales[rows, None]
        elif local is None:  # a baseline, which began with all rows
            outlook = anchor.step_gradients
        return self.full.evaluate(x, guide, length * self.full.resolution, outlook)

    def _local_model(self, point: Point, demand: Demand) -> Local:
        assert isinstance(point, TimedPoint)
        if self.low_rank is not None:
            return self.low_rank.expand(point, demand.multipliers)
        if self.reducer is not None and self._is_trusted:
            try:
                return self.reducer.expand(point, demand.multipliers)
            except SolveError as error:
                logger.debug("This step uses the full model, as %s.", error)
        if self.is_dense:
            return dense_local(point, demand.multipliers, self.scaling, self.options)
        return MatrixFree(point, demand.multipliers, self.scaling)

    def distrust(self) -> bool:
        was_trusted, self._is_trusted = self._is_trusted, False
        return was_trusted and self.reducer is not None

    def _exact_hessian(self, point: Solved, scaling: Scaling, multipliers: Array) -> Hessian:
        assert isinstance(point, TimedPoint)
        if self.is_dense:
            matrix = dense_local(point, multipliers, scaling, Options()).quadratic.hessian
            return Hessian.of(matrix)
        products = MatrixFree(point, multipliers, scaling).products
        return Hessian(lambda rows: products(rows.T, PRODUCT).T, columns=KEPT_TANGENTS)

    def forget(self, keep: int) -> None:
        """No snapshot outlives its centre and the next."""
