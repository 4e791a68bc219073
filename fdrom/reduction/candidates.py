"""Choices among the cells of all ranks, made so that a sample does not depend on the partition."""

import numpy as np

from fdrom.base import Array, Comm, largest, numbered
from fdrom.base.parallel import joined_ranks

TIE = 1e-4  # scores as near as this may differ by round-off alone


class Candidates:
    """This rank's `count` cells. `places` number them in a way that is the same on any partition.

    Each has a `random` number that goes with its place.
    """

    def __init__(self, comm: Comm, count: int, places: Array | None = None) -> None:
        self.comm = comm
        self.places = numbered(comm, count) if places is None else places
        self.count = comm.allreduce(count)
        self.random = np.random.default_rng(0).exponential(size=int(largest(comm, self.places)) + 1)[self.places]

    def best(self, scores: Array, count: int) -> Array:
        """Those that are among the `count` highest positive scores of all ranks. Chance settles a tie."""
        scores = scores * (1 + TIE * self.random)
        highest = np.sort(np.concatenate([[0.0], *self.comm.allgather(np.sort(scores)[-count:])]))[-count:]
        return np.flatnonzero((scores >= highest[0]) & (scores > 0))

    def offered(self, rows: Array, chosen: Array) -> tuple[Array | None, Array]:
        """On the first rank, the rows that all have chosen, by their places; and where this rank's stand in them."""
        places = joined_ranks(self.comm, self.places[chosen])
        offers = self.comm.gather(rows[chosen])
        return offers and np.vstack(offers)[places.argsort()], np.searchsorted(np.sort(places), self.places[chosen])
