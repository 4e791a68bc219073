"""The sampled cells and their weights, kept for as long as they serve."""

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.base import Array, anywhere
from fdrom.models.reduced.defect import MissedCurvature
from fdrom.models.reduced.quadrature_rows import Rows
from fdrom.pde.system import System
from fdrom.reduction.nnls_weights import greedy_weights
from fdrom.reduction.quadrature import train


class Sample:
    """Until it is trained, it is the whole mesh. `missed` is known only for a single instant."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.patch = system.patch
        self.weights: Array | None = None
        self.missed: MissedCurvature | None = None
        self._failures = 0
        self._trainings = 0

    def note_failure(self, missed: MissedCurvature) -> None:
        """Its Hessian was far off at this centre."""
        self.missed = missed
        self._failures += 1

    @property
    def still_serves(self) -> bool:
        """Each new sample gets more patience, as some problems defeat them all."""
        return self._trainings > 0 and self._failures < 2 ** (self._trainings - 1)

    def fit(self, families: list[Rows], pool: Assembler) -> None:
        """By nonnegative least squares: in the mean, the families are within their tolerances."""
        factors = [1 / (rows.tolerances * np.sqrt(len(rows.targets))) for rows in families]
        shares = np.hstack([rows.shares * own for rows, own in zip(families, factors, strict=True)])
        targets = np.concatenate([rows.targets * own for rows, own in zip(families, factors, strict=True)])
        tolerance = np.sqrt(len(families)) / np.linalg.norm(targets)
        owned = pool.owned_cells
        weights = np.ones(owned) if pool.weights is None else pool.weights[:owned].copy()
        drawn = weights > 0
        weights[drawn] *= greedy_weights(self.system.comm, shares, targets, tolerance, self.system.cell_places[drawn])
        self._take(weights)

    def hold(self, families: list[Rows], is_least: bool) -> None:
        """By the paper's linear program, on the whole mesh. Its proof needs each row within its tolerance."""
        system = self.system
        shares = np.hstack([rows.shares for rows in families])
        tolerances = np.concatenate([rows.tolerances for rows in families])
        families.clear()  # they are as large as the copy
        if anywhere(system.comm, not (np.isfinite(shares).all() and np.isfinite(tolerances).all())):
            self._take(np.ones(len(shares)))
        else:
            self._take(train(system.comm, shares, tolerances, self.weights, is_least, system.cell_places))

    def _take(self, weights: Array) -> None:
        self.weights = weights
        self.patch = self.patch.weighted(weights)
        self._failures = 0
        self._trainings += 1
        self.system.counters.counts["trainings"] += 1
