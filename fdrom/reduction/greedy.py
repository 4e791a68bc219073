"""Empirical quadrature for thousands of rows, which are held in the least-squares sense and not one by one."""

import numpy as np
from scipy import optimize

from fdrom.base import Array, Comm, on_root, total

FIRST_BATCH, GROWTH, ROUNDS = 20, 0.25, 60  # cells that join in a round, and more as a share of those chosen


def greedy_weights(comm: Comm, shares: Array, target: Array, tolerance: float) -> Array:
    """Weights w ≥ 0, mostly zero, with ‖Σₑ wₑ · sharesₑ − target‖ ≤ tolerance · ‖target‖; or else all one.

    `shares` has a row for each own cell. Each round adds the cells that point most nearly along what is missing, and
    solves for nonnegative weights on all that are chosen.
    """
    missing, weights, lengths = target, np.zeros(len(shares)), np.linalg.norm(shares, axis=1) + 1e-300
    for _ in range(ROUNDS):
        if np.linalg.norm(missing) <= tolerance * np.linalg.norm(target):
            return weights
        appeal = np.where(weights > 0, -np.inf, shares @ missing / lengths)
        batch = FIRST_BATCH + int(GROWTH * comm.allreduce(int(np.count_nonzero(weights))))
        best = np.sort(np.concatenate([[0.0], *comm.allgather(np.sort(appeal)[-batch:])]))[-batch:]
        chosen = np.flatnonzero((weights > 0) | (appeal >= max(best[0], 1e-300)))
        offers, first = comm.gather(shares[chosen] / lengths[chosen, None]), comm.scan(len(chosen)) - len(chosen)
        solution = on_root(comm, lambda: _nonnegative(np.vstack(offers), target))  # noqa: B023
        if solution is None:
            break
        weights[chosen] = solution[first : first + len(chosen)] / lengths[chosen]
        missing = target - total(comm, weights[chosen] @ shares[chosen])
    return np.ones(len(shares))


def _nonnegative(rows: Array, target: Array) -> Array | None:
    triangle = np.asarray(np.linalg.qr(np.column_stack([rows.T, target]), mode="r"))
    try:
        return optimize.nnls(triangle[:, :-1], triangle[:, -1])[0] if len(rows) else None
    except RuntimeError:  # it has run out of iterations
        return None
