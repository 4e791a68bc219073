"""The cells that a sample may be taken from. On a large mesh they are a random part, so that training stays cheap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.base import Array, total
from fdrom.pde.system import System


@dataclass(frozen=True)
class PoolRules:
    even_share: float = 0.3  # of the pool is drawn evenly, so that no weight is huge


POOL = PoolRules()


def pool_of(system: System, size: int, importance: Callable[[], Array]) -> Assembler:
    """The whole mesh, unless it has twice `size` cells. Then about so many, weighted so that their sums are unbiased.

    Their chances follow the `importance` of each own cell.
    """
    comm = system.comm
    places = system.cell_places
    cells = comm.allreduce(system.patch.owned_cells)
    if cells < 2 * size:
        return system.patch
    sizes = importance()
    summed = float(total(comm, sizes.sum()))
    by_size = sizes / summed if summed else np.full(len(sizes), 1 / cells)
    chances = np.minimum(1.0, size * (POOL.even_share / cells + (1 - POOL.even_share) * by_size))
    # One draw at even intervals along the cells' order, which keeps neighbours together, so the pool is well spread.
    in_order = total(comm, np.bincount(places, chances, cells))
    drawn = np.diff(np.floor(np.cumsum(np.r_[0.5, in_order]))) > 0
    return system.patch.weighted(drawn[places] / chances)


def sampled_fraction(system: System, patch: Assembler) -> float:
    if patch.weights is None:
        return 1.0
    used, cells = total(system.comm, [np.count_nonzero(patch.weights[: patch.owned_cells]), patch.owned_cells])
    return float(used / cells)
