"""The sampled cells and their weights, kept for as long as they serve."""

from functools import partial

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.base import Array, ReductionOptions, anywhere, total
from fdrom.models.full.point import FullPoint
from fdrom.models.reduced import quadrature_rows
from fdrom.models.reduced.galerkin import Galerkin, Linearization
from fdrom.models.reduced.pool import pool_of, sampled_fraction, trained_on
from fdrom.models.reduced.sampled_hessian import Defect
from fdrom.pde.system import System
from fdrom.reduction.basis import Basis
from fdrom.reduction.nnls_weights import greedy_weights
from fdrom.reduction.quadrature import train

MEAN_MISS = 0.5  # the root mean square of what the rows may miss, over their tolerances


class Sample:
    """Until it is trained, it is the whole mesh. `failures` counts the centres since then where its Hessian was off."""

    def __init__(self, system: System, options: ReductionOptions) -> None:
        self.system = system
        self.options = options
        self.whole_mesh = self.patch = system.patch
        self.weights: Array | None = None
        self.defect: Defect | None = None
        self.failures = self._trainings = 0

    @property
    def fraction(self) -> float:
        return sampled_fraction(self.system, self.patch)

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
        if self.options.rows == "both":
            return whole
        importance = partial(quadrature_rows.rough_curvatures, whole, linear, factors, steps)
        patch = pool_of(self.system, self.options.pool, importance)
        return whole if patch is self.whole_mesh else Galerkin(point, basis, patch)

    def train(self, families: list[quadrature_rows.Rows], pool: Assembler) -> None:
        """`families` holds the shares of the pool's cells."""
        shares = np.hstack([family.shares for family in families])
        tolerances = np.concatenate([family.tolerances for family in families])
        families.clear()
        self.weights = trained_on(self.system, pool, partial(self._factors, shares, tolerances))
        self.patch = self.patch.weighted(self.weights)
        self.failures = 0
        self._trainings += 1

    def _factors(self, shares: Array, tolerances: Array, places: Array) -> Array:
        """The paper's proof needs each of its rows held, as its linear program does. Ours need only be near."""
        comm = self.system.comm
        if anywhere(comm, not (np.isfinite(shares).all() and np.isfinite(tolerances).all())):
            return np.ones(len(shares))
        if self.options.rows != "curvature":  # the pool is the whole mesh
            return train(comm, shares, tolerances, self.weights, self.options.rows == "paper", places)
        shares /= np.where(tolerances > 0, tolerances, np.inf)
        target = total(comm, shares.sum(axis=0))
        allowed = MEAN_MISS * np.sqrt(len(target))
        return greedy_weights(comm, shares, target, min(allowed / np.linalg.norm(target), MEAN_MISS), places)
