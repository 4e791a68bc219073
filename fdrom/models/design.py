"""A steady problem behind the optimizers' model protocol."""

import logging

import numpy as np

from fdrom.base import Array, Options, ReductionOptions, SolveError
from fdrom.models import paper
from fdrom.models.convergence import Hessian
from fdrom.models.costs import Costs
from fdrom.models.exact import MatrixFree, Predicting, dense_local
from fdrom.models.full import FullModel, FullPoint
from fdrom.models.low_rank import LowRankReducer
from fdrom.models.reduced import ReducedLocal, Reduction
from fdrom.models.sample import Sample
from fdrom.models.sampled import SampledLocal
from fdrom.models.scaled import Scaled
from fdrom.models.scaling import Scaling
from fdrom.models.sketches import Foresight, Sketcher
from fdrom.models.snapshots import Snapshots, basis_vectors
from fdrom.models.solved import Solved
from fdrom.models.system import System
from fdrom.optimize.protocol import Demand, Local, Point

logger = logging.getLogger("fdrom")


class Design(Scaled):
    full: FullModel
    system: System
    _costs: Costs | None  # while it is open whether to reduce

    def __init__(
        self, full: FullModel, start: FullPoint, model: str, options: Options, scaling: Scaling | None
    ) -> None:
        super().__init__(full, start, options, scaling)
        self.kept: Reduction | None = None
        self._is_trusted, self._costs = True, None
        if model == "auto":
            # With many controls, `eqp` has its own ways to skip what does not pay.
            is_open = self.is_dense and options.reduction == ReductionOptions()
            model, self._costs = ("full", Costs(self.system)) if is_open else ("eqp", None)
        self.model = model
        # Without assembled derivatives, a reduced product takes sweeps that cost as much as two back-substitutions.
        pays = self.system.has_control_blocks or not self.system.has_factorization
        is_low_rank = not self.is_dense and (model == "rom" or (model == "eqp" and pays))
        self.low_rank = LowRankReducer(self.system, self.scaling) if is_low_rank else None
        self.surrogate = (Foresight if model == "full" else Sketcher)(full, start)
        if model != "full" and self.is_dense:
            self._reduce(model)
        self._weigh_the_costs()
        is_papers = options.reduction.rows == "paper"
        self._vectors = paper.basis_vectors if is_papers else basis_vectors
        self._local = ReducedLocal if model == "rom" else paper.PaperLocal if is_papers else SampledLocal

    def _reduce(self, model: str) -> None:
        system, reduction = self.system, self.options.reduction
        self.kept = Reduction(Snapshots(system, reduction), Sample(system, reduction), self.scaling, self.options)
        self.model, self._costs = model, None

    def _weigh_the_costs(self) -> None:
        if self._costs is not None and self._costs.favour_reduction:
            self._reduce("eqp")

    @property
    def weights(self) -> Array | None:
        return None if self.kept is None else self.kept.sample.weights

    def evaluate(self, x: Array, local: Local | None = None) -> FullPoint:
        x = self.full.agreed(x)
        if isinstance(local, Predicting):
            return self.full.evaluate(x, local.predict(x))
        if self.is_dense or self.full.anchor is None:
            return self.full.evaluate(x, None)
        length = self.spread.norm((x - self.full.anchor.x) * np.sqrt(self.metric))
        return self.full.evaluate(x, None, float(length) * self.full.resolution)

    def _local_model(self, point: Point, demand: Demand) -> Local:
        assert isinstance(point, FullPoint)
        self._weigh_the_costs()
        if self.low_rank is not None:
            return self.low_rank.expand(point, demand)
        if self.kept is not None and self._is_trusted:
            try:
                return self._local(self.kept, point, demand, self._vectors)
            except SolveError as error:
                logger.debug("This step uses the full model, as %s.", error)
        if self.is_dense:
            return dense_local(point, demand.multipliers, self.scaling, self.options)
        return MatrixFree(point, demand.multipliers, self.scaling)

    def _exact_hessian(self, point: Solved, scaling: Scaling, multipliers: Array) -> Hessian:
        assert isinstance(point, FullPoint)
        if self.is_dense:
            matrix = dense_local(point, multipliers, scaling, Options()).quadratic.hessian
            return Hessian.of(matrix)
        product = MatrixFree(point, multipliers, scaling).product
        return Hessian(lambda rows: np.array([product(row) for row in rows]), columns=1)

    def distrust(self) -> bool:
        was_trusted, self._is_trusted, self._costs = self._is_trusted, False, None
        return was_trusted and self.kept is not None

    def forget(self, keep: int) -> None:
        if memory := self.low_rank or (self.kept and self.kept.snapshots):
            memory.forget(keep)
