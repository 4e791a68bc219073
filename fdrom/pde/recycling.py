"""Rough solves with an equation's Jacobian: Galerkin's method on its last states and adjoints."""

from dataclasses import dataclass

import numpy as np

from fdrom.base import Array, SolveError, norm, total
from fdrom.base.rounding import ROUND_OFF, TINY
from fdrom.pde.jacobian import Jacobian
from fdrom.reduction.pod import Pod, Weighted


@dataclass(frozen=True)
class Recycling:
    """Costs are in applications of the preconditioner."""

    snapshots: int = 16  # the latest states and adjoints; older ones are of another design
    trusted: float = 0.1  # the error that the residual shows, over the change from the last solution
    parallel: float = 1e-6  # an adjoint whose cosine with the state is this near to one adds nothing
    share: float = 0.5  # of a full solve's cost, that a rough one may take
    projection: int = 4  # what it costs to project the Jacobian
    least_budget: int = 3  # with fewer further vectors, a rough solve is seldom trusted
    steps: int = 3  # of Newton's method; more would cost as much as a full solve


RECYCLING = Recycling()


def budget(jacobian: Jacobian) -> int:
    """The further vectors with which a rough solve still saves time."""
    return max(0, int(RECYCLING.share * jacobian.inverse.cost) - RECYCLING.projection)


def pays(jacobian: Jacobian) -> bool:
    return budget(jacobian) >= RECYCLING.least_budget


class RecentSpace:
    """Where the residual is too large, the preconditioner turns it into a further vector, for this matrix alone."""

    def __init__(self, jacobian: Jacobian, mass: Weighted) -> None:
        self.jacobian = jacobian
        self.comm = jacobian.comm
        self.counters = jacobian.counters
        self.pod = Pod(self.comm, mass, jacobian.layout.owned, 2 * RECYCLING.snapshots)
        self.size = 0
        self._version = -1

    def remember(self, state: Array, adjoints: Array) -> None:
        """Both are zero on Dirichlet nodes."""
        columns = np.column_stack([state, adjoints])
        sizes = norm(self.comm, columns)
        is_new = np.abs(total(self.comm, state @ columns)) <= (1 - RECYCLING.parallel) * sizes[0] * sizes
        is_new[0] = True
        self.pod.add(columns[:, is_new & (sizes > 0)])

    def _project(self) -> None:
        self.pod.keep_latest(RECYCLING.snapshots)
        frame = self.pod.frame
        self._version = self.jacobian.version
        size = frame.shape[1]
        self.size = size
        self._vectors = np.empty((size + 2 * budget(self.jacobian), len(frame)))  # for a state's and an adjoint's
        self._products = np.empty_like(self._vectors)
        self._vectors[:size] = frame.T
        self._products[:size] = self.jacobian.apply(frame).T
        self._matrix = total(self.comm, self._vectors[:size] @ self._products[:size].T)

    def _extend(self, vector: Array) -> None:
        if (size := self.size) == len(self._vectors):
            raise SolveError("the reduced model would cost more than it saves")
        self._vectors[size] = vector
        self._products[size] = self.jacobian.apply(vector[:, None])[:, 0]
        column, row = total(
            self.comm, [self._vectors[: size + 1] @ self._products[size], self._products[: size + 1] @ vector]
        )
        self._matrix = np.block([[self._matrix, column[:-1, None]], [row]])
        self.size = size + 1

    def solve(self, right: Array, transpose: bool = False, guess: Array | None = None) -> Array:
        """For a vector or for columns. Raises `SolveError` if the budget does not buy a solution to be trusted."""
        jacobian = self.jacobian
        columns = right.reshape(len(right), -1).copy()
        with self.counters.doing("reduced solves"):
            if self._version != jacobian.version:
                self._project()
            solutions = np.zeros_like(columns) if guess is None else guess.reshape(columns.shape).copy()
            columns[jacobian.fixed] = 0.0
            for column, solution in zip(columns.T, solutions.T, strict=True):
                if norm(self.comm, column):
                    rest = column - jacobian.apply(solution[:, None], transpose)[:, 0]
                    solution += self._change(jacobian.null.remove(rest, left=not transpose), transpose)
                else:
                    solution[:] = 0.0
        return solutions.reshape(right.shape)

    def _change(self, load: Array, transpose: bool) -> Array:
        jacobian = self.jacobian
        for _ in range(1 + budget(self.jacobian)):
            vectors = self._vectors[: self.size]
            matrix = self._matrix.T if transpose else self._matrix
            scale = 1 / np.sqrt(np.abs(np.diag(matrix)) + TINY)
            tested = scale * total(self.comm, vectors @ load)
            y = scale * np.linalg.lstsq(scale[:, None] * matrix * scale, tested, rcond=ROUND_OFF)[0]
            change = y @ vectors
            rest = load - (
                jacobian.apply(change[:, None], True)[:, 0] if transpose else y @ self._products[: self.size]
            )
            error = jacobian.precondition(rest, transpose)
            # These products have the same units in every field, and for a symmetric matrix they are energies.
            left, whole = total(self.comm, [np.abs(rest * error).sum(), np.abs(load * change).sum()])
            if left <= RECYCLING.trusted**2 * whole:
                return change
            if not np.isfinite(left):
                break
            self._extend(error)
        raise SolveError("the reduced model's residual stays large")
