"""Empirical quadrature: few nonnegative cell weights that reproduce given sums over all cells.

The rows stay on the ranks that own their cells. HiGHS sees only a working set of cells, on the first rank, and every
rank prices its own cells to enlarge it (column generation). Each choice is made among the cells of all ranks, so that
the sample does not depend on the partition.
"""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import highspy
import numpy as np

from fdrom.base import Array, Comm, on_root, total
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF, TINY
from fdrom.reduction.candidates import Candidates

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class ColumnGeneration:
    tight: float = 1e4  # rows that are this many times their tolerance get orthogonalized
    held: float = 1.01  # the share of a tolerance that is allowed in the end, for round-off
    negligible: float = 0.25  # a row that cannot reach this share of its tolerance is left out, and keeps that much
    rounds: int = 200  # of pricing, after which every cell is kept
    least_batch: int = 8  # cells or rows that join in a round
    first_batches: int = 3  # the first working set has so many cells for each row, and is then mostly feasible
    penalty: float = 1e3  # the cost, for each cell, of the column that stands for all of them


PROGRAM = ColumnGeneration()
SIMPLEX = {"output_flag": False, "presolve": "off", "threads": 1, "simplex_scale_strategy": 0}
ACCURACY = {"primal_feasibility_tolerance": 1e-10, "small_matrix_value": 1e-12}


def train(
    comm: Comm,
    shares: Array,
    tolerances: Array,
    previous: Array | None = None,
    least: bool = False,
    places: Array | None = None,
) -> Array:
    """Weights w ≥ 0, mostly zero, with |Σₑ (wₑ − 1) · sharesₑ| ≤ tolerances. Overwrites `shares`, a row per own cell.

    The cells that `previous` used start the working set. If the rows cannot be held, all weights are one.
    With `least`, Σ w is the least possible; otherwise the first sparse solution is taken.
    `places` number the cells in a way that is the same on any partition.
    """
    cells = Candidates(comm, len(shares), places)
    sizes = total(comm, np.abs(shares).sum(axis=0))
    shares /= np.maximum(np.maximum(tolerances, HALF_PRECISION * sizes), TINY)  # a simplex method holds none tighter
    rows, room = _conditioned(comm, shares, cells.count)
    weights = _least(cells, rows, room, previous) if least else _solve(cells, rows, room, previous, least)
    if weights is not None and np.abs(total(comm, (weights - 1) @ shares)).max(initial=0.0) <= PROGRAM.held:
        return weights
    logger.debug("The quadrature rows could not be held, so every cell is kept.")
    return np.ones(len(shares))


def _least(cells: Candidates, rows: Array, room: Array, previous: Array | None) -> Array | None:
    """Most of the paper's rows are loose, and hold by themselves. So a row joins the program once it is violated."""
    held = total(cells.comm, np.abs(rows).sum(axis=0)) > room * PROGRAM.tight
    while (weights := _solve(cells, rows[:, held], room[held], previous, least=True)) is not None:
        misses = ~held * np.abs(total(cells.comm, (weights - 1) @ rows)) / room
        worst = np.argsort(-misses)[: min(PROGRAM.least_batch + held.sum() // 2, (misses > 1).sum())]
        if not len(worst):
            break
        held[worst] = True
        previous = weights
    return weights


def _conditioned(comm: Comm, scaled: Array, cells: int) -> tuple[Array, Array]:
    """Equivalent rows of unit length, and their tolerances. Tight rows become orthonormal ones, dependent ones gone."""
    lengths = np.sqrt(total(comm, np.einsum("er,er->r", scaled, scaled)))
    # Weights sum to about the number of cells, so a row below this cannot be violated.
    negligible = PROGRAM.negligible / cells
    tight = lengths * np.sqrt(cells) > PROGRAM.tight
    loose = ~tight & (lengths > negligible)
    rows = [scaled[:, loose] / lengths[loose]]
    room = [1 / lengths[loose]]
    if tight.any():
        triangles = comm.gather(np.linalg.qr(scaled[:, tight], mode="r"))
        singular, right = on_root(comm, lambda: np.linalg.svd(np.vstack(triangles), full_matrices=False)[1:])
        kept = singular > negligible
        rows.append(scaled[:, tight] @ (right[kept].T / singular[kept]))
        room.append((1 - PROGRAM.negligible) / (singular[kept] * np.sqrt(kept.sum())))
    return np.hstack(rows), np.concatenate(room)


def _solve(cells: Candidates, rows: Array, room: Array, previous: Array | None, least: bool) -> Array | None:
    comm = cells.comm
    target = total(cells.comm, rows.sum(axis=0))
    master = _Master(target, room, cells.count) if comm.rank == 0 else None
    batch = max(PROGRAM.least_batch, rows.shape[1])
    # Cells with large shares are the likeliest to be needed; some chance keeps the set spread over the mesh.
    appeal = (np.einsum("er,er->e", rows, rows) + ROUND_OFF) / cells.random
    if previous is not None:
        appeal[previous > 0] = 1 / TINY
    chosen = cells.best(appeal, PROGRAM.first_batches * batch)
    columns = np.full(len(rows), -1)
    known = 0
    for _ in range(PROGRAM.rounds):
        offers, own = cells.offered(rows, chosen)
        columns[chosen] = known + own
        answer = on_root(comm, lambda: master.solve(offers))  # type: ignore[union-attr, arg-type]  # noqa: B023
        if answer is None:
            return None
        remainder, values, duals = answer
        if remainder <= ROUND_OFF and not least:
            break
        chosen = cells.best(np.where(columns < 0, rows @ duals - 1 - HALF_PRECISION, 0.0), batch)
        known = len(values)
        if not comm.allreduce(len(chosen)):
            break
    if remainder > ROUND_OFF:
        return None
    weights = np.r_[values, 0.0][columns]
    return np.where(weights > ROUND_OFF, weights, 0.0)


class _Master:
    """The paper's program, min Σ w, on the working set.

    One more column stands for all cells at weight one. It keeps the program feasible, and is expensive enough to be
    driven out; the first vertex without it has no more cells than the program has rows, and is taken.
    """

    def __init__(self, target: Array, room: Array, cells: int) -> None:
        self.highs = highspy.Highs()
        for name, value in (SIMPLEX | ACCURACY).items():
            self.highs.setOptionValue(name, value)
        none = np.zeros(0, np.int32)
        self.highs.addRows(len(target), target - room, target + room, 0, np.zeros(len(target), np.int32), none, none)
        self._add(target[None], PROGRAM.penalty * cells)

    def _add(self, columns: Array, cost: float) -> None:
        count, height = columns.shape
        starts = np.arange(count, dtype=np.int32) * height
        indices = np.tile(np.arange(height, dtype=np.int32), count)
        costs, lower, upper = (np.full(count, value) for value in (cost, 0.0, np.inf))
        self.highs.addCols(count, costs, lower, upper, columns.size, starts, indices, columns.ravel())

    def solve(self, columns: Array) -> tuple[float, Array, Array] | None:
        """Add cells and solve from the last basis: the weight left on all cells, the cells' weights, the duals."""
        self._add(columns, 1.0)
        # HiGHS keeps a scheduler for each calling thread, and fails a run that asks for another number of threads than
        # the first did. On a thread of our own, we and the user's script cannot break each other's programs.
        with ThreadPoolExecutor(max_workers=1) as thread:
            thread.submit(self.highs.run).result()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self.highs.getSolution()
        values = np.array(solution.col_value)
        return values[0], values[1:], np.array(solution.row_dual)
