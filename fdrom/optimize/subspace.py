"""The Hessian on a growing subspace of a face (Rayleigh and Ritz).

The basis is kept orthogonal in full. Conjugate gradients lose that, and never reach the weakest curvatures of a problem
whose weights differ widely.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.base.rounding import EPSILON, ROUND_OFF
from fdrom.optimize.face import Face
from fdrom.optimize.verdict import Direction

Products = Callable[[Array], Array]  # the Hessian times each row


@dataclass(frozen=True)
class SubspaceTuning:
    unresolved: float = 1e-6  # a negative curvature that differences of gradients cannot tell from zero


TUNING = SubspaceTuning()


class RitzPairs(NamedTuple):
    """Directions that the Hessian does not couple, as rows of coordinates in the basis, with their `curvatures`.

    They are scaled so that the Hessian's diagonal is one, and so the curvatures show how well each is resolved.
    """

    directions: Array
    curvatures: Array

    @property
    def lengths(self) -> Array:
        return np.linalg.norm(self.directions, axis=1)

    @property
    def is_negative(self) -> Array:
        return self.curvatures < -TUNING.unresolved

    @property
    def convex(self) -> Array:
        return np.maximum(np.abs(self.curvatures), EPSILON * np.abs(self.curvatures).max(initial=0.0))


class Subspace:
    """`basis` has orthonormal rows in whitened controls, and `images` are the Hessian times them."""

    def __init__(self, face: Face, products: Products) -> None:
        self.face = face
        self.spread = face.spread
        self.basis = np.zeros((0, len(face.roots)))
        self.images = np.zeros((0, len(face.roots)))
        self._products = products
        self._matrix = np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self.basis)

    @property
    def is_complete(self) -> bool:
        return len(self) >= self.face.dimension

    def times(self, rows: Array) -> Array:
        products = self._products(rows / self.face.roots) / self.face.roots
        if not self.spread.is_finite(products):
            raise SolveError("the second derivatives are not finite")
        return products

    def coordinates(self, vector: Array) -> Array:
        return self.spread.dot(self.basis, vector)

    def outside(self, vector: Array) -> Array:
        """Its part along the face that the basis lacks."""
        for _ in range(2):  # the second pass removes the first one's round-off
            vector = self.face.along(vector - self.coordinates(vector) @ self.basis)
        return vector

    def extend(self, vectors: list[Array]) -> list[Array | None]:
        """For each vector, the image of what it added to the basis, if anything."""
        known = len(self)
        places: list[int | None] = []
        for vector in vectors:
            new = self.outside(vector)
            length = self.spread.norm(new)
            is_new = length > ROUND_OFF * self.spread.norm(vector) and not self.is_complete
            places.append(len(self) if is_new else None)
            if is_new:
                self.basis = np.vstack([self.basis, new / length])
        if len(self) > known:
            images = self.times(self.basis[known:])
            below = self.spread.dot(self.basis[known:], self.images.T)
            self.images = np.vstack([self.images, images])
            self._matrix = np.hstack([np.vstack([self._matrix, below]), self.spread.dot(self.basis, images.T)])
        return [None if place is None else self.images[place] for place in places]

    def modes(self) -> RitzPairs:
        matrix = (self._matrix + self._matrix.T) / 2
        diagonal = np.maximum(np.abs(np.diag(matrix)), EPSILON * np.abs(matrix).max(axis=0, initial=0.0))
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0))
        curvatures, vectors = np.linalg.eigh(scales[:, None] * matrix * scales)
        # Ranks on unlike processors may disagree on the sign of a vector.
        return self.spread.from_first(RitzPairs(vectors.T * scales, curvatures))

    def direction(self, step: Array) -> Direction:
        """The step in the controls' own units, with the Lagrangian's derivatives. It takes a product."""
        dot = self.spread.dot
        curvature = dot(step, self.times(step[None])[0]) if self.spread.any(step) else 0.0
        return Direction(step / self.face.roots, float(dot(self.face.gradient, step)), float(curvature))

    def released(self) -> "Subspace":
        """A copy whose basis may leave the face."""
        whole = copy(self)
        whole.face = self.face.released()
        return whole
