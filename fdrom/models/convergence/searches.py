"""How the test of convergence searches a face: with the Hessian as a matrix, or with its products alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fdrom.base import Array
from fdrom.optimize.face import Face
from fdrom.optimize.metric import DenseMetric, DiagonalMetric, Metric, Norm
from fdrom.optimize.newton_step import exact_newton_step, krylov_newton_step
from fdrom.optimize.subspace import RitzPairs, Subspace

Lacking = Callable[[], list[Array]]  # the vectors that the subspace needs next; none if it decides the test


@dataclass(frozen=True)
class KrylovRules:
    probes: int = 6  # steps from random vectors, which find negative curvature that the gradient does not show
    vectors: int = 400  # in a basis, as each step takes the eigenvectors of a matrix of that size


KRYLOV = KrylovRules()


class Search(Protocol):
    @property
    def has_a_matrix(self) -> bool: ...

    def identity(self, count: int) -> Metric:
        """The metric of whitened controls."""

    def explore(self, space: Subspace, gradient: Array, lacking: Lacking) -> None:
        """Extends the subspace."""

    def newton_step(self, space: Subspace, modes: RitzPairs, curvatures: Array, gradient: Array) -> Array:
        """See `optimize/newton_step.py`."""


class WholeSearch:
    """For few controls: the subspace is the whole face."""

    has_a_matrix = True

    def identity(self, count: int) -> Metric:
        return DenseMetric(np.eye(count))

    def explore(self, space: Subspace, gradient: Array, lacking: Lacking) -> None:
        space.extend(list(np.eye(len(gradient))[space.face.free]))

    def newton_step(self, space: Subspace, modes: RitzPairs, curvatures: Array, gradient: Array) -> Array:
        return exact_newton_step(space, modes, curvatures, gradient)


@dataclass(frozen=True)
class KrylovSearch:
    """For many controls. The `norm` preconditions it, and so many `columns` cost about as much as one."""

    norm: Norm
    columns: int
    megabytes: float
    has_a_matrix = False

    def identity(self, count: int) -> Metric:
        return DiagonalMetric(np.ones(count))

    def explore(self, space: Subspace, gradient: Array, lacking: Lacking) -> None:
        # A seed of its own for each rank, or their parts of a vector would be alike.
        random = np.random.default_rng(space.spread.comm.rank if space.spread else 0)
        probes = list(random.standard_normal((max(self.columns - 2, 1), len(gradient))))
        wanted = [gradient]
        most_vectors = self._most_vectors(space.face)
        for step in range(1, most_vectors):
            known = len(space)
            images = space.extend([self._smoothed(vector, space.face) for vector in (*probes, *wanted)])
            wanted = lacking()
            is_probed = step >= KRYLOV.probes or len(space) >= KRYLOV.probes**2
            # Where further columns cost next to nothing, they speed up the search for Newton's step too.
            goes_on = not is_probed or (self.columns > 1 and bool(wanted))
            probes = [image for image in images[: len(probes)] if image is not None and goes_on]
            if not (probes or wanted) or len(space) == known or len(space) >= most_vectors:
                break

    def newton_step(self, space: Subspace, modes: RitzPairs, curvatures: Array, gradient: Array) -> Array:
        return krylov_newton_step(space, modes, curvatures, gradient, self._most_vectors(space.face))

    def _most_vectors(self, face: Face) -> int:
        """Each has an image too. The probes get their room whatever the budget is."""
        size = face.spread.largest(np.array([2 * face.roots.nbytes]))
        return int(np.clip(self.megabytes * 1e6 / size, KRYLOV.probes**2, KRYLOV.vectors))

    def _smoothed(self, vector: Array, face: Face) -> Array:
        if self.norm.is_diagonal:
            return vector
        return self.norm.solve(vector[None] * face.roots, face.free)[0] * face.roots
