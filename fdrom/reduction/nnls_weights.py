"""Empirical quadrature by nonnegative least squares: few cell weights that reproduce given sums over all cells."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from fdrom.base import Array, Comm, on_root, total
from fdrom.reduction.candidates import TIE, Candidates


@dataclass(frozen=True)
class Greedy:
    first: int = 20  # cells join in each round, as one at a time would take a solve for each,
    growth: float = 0.25  # and this share of those that are chosen, so that a large sample needs few rounds
    rounds: int = 60  # after which the rows count as beyond any small sample


GREEDY = Greedy()
QR_BLOCK = 32  # columns, as LAPACK takes for its other QR


def greedy_weights(comm: Comm, shares: Array, target: Array, tolerance: float, places: Array | None = None) -> Array:
    """Weights w ≥ 0, mostly zero, with ‖Σₑ wₑ · sharesₑ − target‖ ≤ tolerance · ‖target‖; or else all one.

    `shares` has a row for each own cell, and `places` are those of `Candidates`. Each round adds the cells that point
    most nearly along what is missing, and solves for nonnegative weights on all that are chosen.
    """
    cells = Candidates(comm, len(shares), places)
    lengths = np.linalg.norm(shares, axis=1)
    lengths[lengths == 0] = np.inf
    units = shares / lengths[:, None]
    # A faint price on each cell, as one more sum to keep at zero, decides between cells that differ by round-off.
    priced = np.column_stack([units, min(TIE, tolerance) * cells.random])
    missing = target
    weights = np.zeros(len(shares))
    for _ in range(GREEDY.rounds):
        if np.linalg.norm(missing) <= tolerance * np.linalg.norm(target):
            return weights / lengths
        batch = GREEDY.first + int(GREEDY.growth * comm.allreduce(int(np.count_nonzero(weights))))
        joining = cells.best(np.where(weights > 0, 0.0, units @ missing), batch)
        chosen = np.union1d(np.flatnonzero(weights), joining)
        offers, own = cells.offered(priced, chosen)
        solution = on_root(comm, partial(_nonnegative, offers, np.r_[target, 0.0]))
        if solution is None:
            break
        weights[chosen] = solution[own]
        missing = target - total(comm, weights[chosen] @ units[chosen])
    return np.ones(len(shares))


def _nonnegative(rows: Array | None, target: Array) -> Array | None:
    if rows is None or not len(rows):
        return None
    columns = np.vstack([rows, target]).T
    size = min(columns.shape)
    # On a tall matrix, this recursive QR is nearly twice as fast as the usual one.
    triangle = np.triu(lapack.dgeqrt(min(size, QR_BLOCK), columns, overwrite_a=True)[0][:size])
    try:
        return optimize.nnls(triangle[:, :-1], triangle[:, -1])[0]
    except RuntimeError:  # it has run out of iterations
        return None
