"""Maps that turn white noise toward the posterior, and Laplace's Gaussian behind them. All take rows of noise."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from fdrom.base import Array
from fdrom.base.rounding import TINY
from fdrom.models.posterior.gaussian import Departures, LowRankGaussian


class NoiseMap(Protocol):
    def moves(self, noise: Array) -> Array: ...

    def inverse(self, moved: Array) -> Array: ...

    def log_determinants(self, noise: Array) -> Array | float: ...

    def pulled_back(self, noise: Array, gradients: Array) -> Array:
        """From gradients by the moved noise."""


class Bend(NamedTuple):
    """Along the `direction`, by a constant less a quadratic in `vectors` that are orthogonal to it."""

    direction: Array
    vectors: Array
    curvatures: Array
    constant: float = 0.0

    def moves(self, noise: Array) -> Array:
        return np.outer(self.constant - (noise @ self.vectors) ** 2 @ self.curvatures / 2, self.direction)

    def inverse(self, moved: Array) -> Array:
        return moved - self.moves(moved)

    def log_determinants(self, noise: Array) -> float:
        return 0.0

    def pulled_back(self, noise: Array, gradients: Array) -> Array:
        slopes = noise @ self.vectors * self.curvatures @ self.vectors.T
        return gradients - (gradients @ self.direction)[:, None] * slopes


class Stretch(NamedTuple):
    """The coordinate along the `direction` goes from `before` to `after`. Both rise, and it is linear between them."""

    direction: Array
    before: Array
    after: Array

    def moves(self, noise: Array) -> Array:
        return np.outer(np.interp(noise @ self.direction, self.before, self.after - self.before), self.direction)

    def inverse(self, moved: Array) -> Array:
        return moved + Stretch(self.direction, self.after, self.before).moves(moved)

    def log_determinants(self, noise: Array) -> Array:
        slopes = np.r_[1.0, np.diff(self.after) / np.diff(self.before), 1.0]
        return np.log(slopes[np.searchsorted(self.before, noise @ self.direction)])

    def pulled_back(self, noise: Array, gradients: Array) -> Array:
        return gradients + np.outer(
            np.expm1(self.log_determinants(noise)) * (gradients @ self.direction), self.direction
        )


class Swell(NamedTuple):
    """The length within the orthonormal `vectors` goes from `before` to `after`. Both rise from zero."""

    vectors: Array
    before: Array
    after: Array

    def _factors(self, noise: Array) -> tuple[Array, Array]:
        """Along the radius, and across it."""
        lengths = np.maximum(np.linalg.norm(noise @ self.vectors, axis=1), TINY)
        slopes = np.r_[np.diff(self.after) / np.diff(self.before), 1.0]
        gains = np.interp(lengths, self.before, self.after - self.before)
        return slopes[np.searchsorted(self.before, lengths) - 1], 1 + gains / lengths

    def moves(self, noise: Array) -> Array:
        return (self._factors(noise)[1] - 1)[:, None] * (noise @ self.vectors) @ self.vectors.T

    def inverse(self, moved: Array) -> Array:
        return moved + Swell(self.vectors, self.after, self.before).moves(moved)

    def log_determinants(self, noise: Array) -> Array:
        along, across = self._factors(noise)
        return np.log(along) + (self.vectors.shape[1] - 1) * np.log(across)

    def pulled_back(self, noise: Array, gradients: Array) -> Array:
        along, across = (own[:, None] for own in self._factors(noise))
        units = noise @ self.vectors
        units /= np.maximum(np.linalg.norm(units, axis=1, keepdims=True), TINY)
        own = gradients @ self.vectors
        radial = units * np.sum(units * own, axis=1, keepdims=True)
        return gradients + ((across - 1) * own + (along - across) * radial) @ self.vectors.T


@dataclass(frozen=True)
class MappedGaussian:
    """The chains' proposal. Noise goes through the `maps` in turn, and then gives a draw of the `gaussian`."""

    gaussian: LowRankGaussian
    maps: tuple[NoiseMap, ...] = ()

    def after(self, first: NoiseMap) -> Self:
        return replace(self, maps=(first, *self.maps))

    def drawn(self, noise: Array) -> Departures:
        moved = noise
        offsets = np.zeros(len(noise))
        are_remote = np.zeros(len(noise), bool)
        for own in self.maps:
            moves = own.moves(moved)
            offsets += np.einsum("ij,ij->i", moved + moves / 2, moves) - own.log_determinants(moved)
            moved = moved + moves
            if isinstance(own, Swell):
                are_remote |= np.linalg.norm(moves, axis=1) > 1
        straight = self.gaussian.drawn(moved)
        return Departures(noise, straight.changes, straight.offsets + offsets, are_remote)

    def noise_of(self, changes: Array) -> Array:
        """That from which `drawn` gives these rows."""
        noise = self.gaussian.noise_of(changes)
        for own in reversed(self.maps):
            noise = own.inverse(noise)
        return noise

    def by_noise(self, noise: Array, gradients: Array) -> Array:
        """From gradients by the controls."""
        stages = [noise]
        for own in self.maps[:-1]:
            stages.append(stages[-1] + own.moves(stages[-1]))
        gradients = self.gaussian.by_noise(gradients.T).T
        for own, stage in zip(self.maps[::-1], stages[::-1], strict=False):
            gradients = own.pulled_back(stage, gradients)
        return gradients
