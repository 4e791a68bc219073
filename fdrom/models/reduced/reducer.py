"""Builds the Galerkin model of a steady problem at each centre."""

from fdrom.base import Array, Options
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced import paper
from fdrom.models.reduced.local import ReducedLocal, Reduction
from fdrom.models.reduced.sample import Sample
from fdrom.models.reduced.sampled_local import SampledLocal
from fdrom.models.reduced.snapshots import Snapshots, basis_vectors
from fdrom.optimize.protocol import Accuracy
from fdrom.pde.system import System


class SteadyReducer:
    def __init__(self, system: System, scaling: Scaling, options: Options, is_sampled: bool) -> None:
        reduction = options.reduction
        self.kept = Reduction(Snapshots(system, reduction), Sample(system, reduction), scaling, options)
        is_papers = reduction.rows == "paper"
        self._vectors = paper.basis_vectors if is_papers else basis_vectors
        self._local = ReducedLocal if not is_sampled else paper.PaperLocal if is_papers else SampledLocal

    @property
    def weights(self) -> Array | None:
        return self.kept.sample.weights

    def expand(self, point: FullPoint, accuracy: Accuracy) -> ReducedLocal:
        return self._local(self.kept, point, accuracy, self._vectors)

    def forget(self, keep: int) -> None:
        self.kept.snapshots.forget(keep)
