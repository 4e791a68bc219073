"""The sampled cells and their weights, kept for as long as they serve."""

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.base import Array, ReductionOptions, anywhere
from fdrom.models.full.point import FullPoint
from fdrom.models.reduced import quadrature_rows
from fdrom.models.reduced.galerkin import Galerkin, Linearization
from fdrom.models.reduced.sampled_hessian import Defect
from fdrom.pde.system import System
from fdrom.reduction.blocks import Basis
from fdrom.reduction.quadrature import train


class Sample:
    """Until it is trained, it is the whole mesh. `failures` counts the centres since then where its Hessian was off."""

    def __init__(self, system: System, options: ReductionOptions) -> None:
        self.system, self.options = system, options
        self.cells = system.comm.allreduce(system.patch.owned_cells)
        self.whole_mesh, self.patch, self.fraction = system.patch, system.patch, 1.0
        self.weights: Array | None = None
        self.defect: Defect | None = None
        self.failures = self._trainings = 0

    @property
    def still_serves(self) -> bool:
        """Each new sample gets more patience, as some problems defeat them all."""
        return self.options.rows == "curvature" and self.failures < 2**self._trainings

    def model(self, point: FullPoint, basis: Basis, linear: Linearization) -> Galerkin:
        return Galerkin(point, basis, self.patch, None if self.options.rows == "paper" else linear)

    def pool(
        self, point: FullPoint, basis: Basis, whole: Galerkin, linear: Linearization, factors: Array, steps: Array
    ) -> Galerkin:
        """The model on the cells that a new sample may be taken from. On a large mesh, they are a random part."""
        if self.options.rows == "both" or self.cells < 2 * self.options.pool:
            return whole
        sizes = quadrature_rows.rough_curvatures(whole, linear, factors, steps)
        weights = quadrature_rows.drawn_weights(self.system.comm, sizes, self.system.cell_places, self.options.pool)
        return Galerkin(point, basis, self.patch.weighted(weights))

    def train(self, families: list[quadrature_rows.Rows], pool: Assembler) -> None:
        """`families` holds the shares of the pool's cells."""
        system, owned = self.system, self.patch.owned_cells
        shares, tolerances = np.hstack([f.shares for f in families]), np.concatenate([f.tolerances for f in families])
        families.clear()
        weights = np.ones(owned) if pool.weights is None else pool.weights[:owned].copy()
        drawn = weights > 0
        if not anywhere(system.comm, not (np.isfinite(shares).all() and np.isfinite(tolerances).all())):
            previous = None if self.weights is None else self.weights[drawn]
            least, places = self.options.rows == "paper", system.cell_places[drawn]
            weights[drawn] *= train(system.comm, shares, tolerances, previous, least, places)
        self.weights, self.patch = weights, self.patch.weighted(weights)
        self.fraction = system.comm.allreduce(np.count_nonzero(weights)) / self.cells
        self.failures, self._trainings = 0, self._trainings + 1
        system.counters.counts["trainings"] += 1
