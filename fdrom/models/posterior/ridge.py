"""Laplace's Gaussian, bent along the posterior's ridge.

What the data fix best is a nonlinear function of the controls. So the posterior lies along a thin ridge that curves,
and most of its weight may be many deviations from the Gaussian, where no chain would find it. A *bend* shifts one
well-fixed direction by a quadratic function of the later ones. That keeps volumes, so the bent density is known.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, SolveError
from fdrom.models.posterior.gaussian import Departures, LowRankGaussian
from fdrom.models.posterior.likelihood import Likelihood
from fdrom.models.posterior.spectrum import LANCZOS, spectrum


@dataclass(frozen=True)
class Bending:
    most: int = 16  # directions; the shifts fall with the root of the eigenvalue
    least: float = 0.2  # twice a shift, in deviations; a smaller one costs no acceptance
    probes: int = 4  # random columns, which measure that
    vectors: int = 150  # in a bend; the last ones add little
    draws: int = 16  # whose full solves say whether a bend helps


BENDING = Bending()


class Bend(NamedTuple):
    """In the Gaussian's noise. The `vectors` are orthogonal to this `direction`, and to those of earlier bends."""

    direction: Array
    vectors: Array
    curvatures: Array

    def shifts(self, noise: Array) -> Array:
        return np.outer(-((noise @ self.vectors) ** 2) @ self.curvatures / 2, self.direction)


@dataclass(frozen=True)
class Ridge:
    gaussian: LowRankGaussian
    bends: tuple[Bend, ...] = ()

    def drawn(self, noise: Array) -> Departures:
        """From rows of white noise."""
        shifts = sum((bend.shifts(noise) for bend in self.bends), np.zeros(noise.shape))
        _, changes, offsets = self.gaussian.drawn(noise + shifts)
        return Departures(noise, changes, offsets + np.einsum("ij,ij->i", noise + shifts / 2, shifts))

    def noise_of(self, changes: Array) -> Array:
        """That from which `drawn` gives these rows."""
        noise = self.gaussian.noise_of(changes)
        for bend in reversed(self.bends):
            noise -= bend.shifts(noise)
        return noise

    def by_noise(self, noise: Array, gradient: Array) -> Array:
        """From a gradient by the controls."""
        straight = self.gaussian.by_noise(gradient[:, None])[:, 0]
        turns = (b.vectors @ (b.curvatures * (noise @ b.vectors)) * (b.direction @ straight) for b in self.bends)
        return straight - sum(turns)


def ridge_of(likelihood: Likelihood, random: np.random.Generator) -> Ridge:
    """With each bend that brings the Gaussian nearer to the posterior."""
    gaussian = likelihood.gaussian
    ridge = Ridge(gaussian)
    directions = likelihood.agreed(gaussian.best_fixed(BENDING.most))
    tests = random.standard_normal((BENDING.draws, len(gaussian.centre)))
    excesses = None
    for count in range(1, directions.shape[1] + 1):
        if (bend := _bend(likelihood, directions[:, :count], random)) is None:
            continue
        if excesses is None:
            excesses = likelihood.solved_excesses(ridge.drawn(tests))
        bent = replace(ridge, bends=(*ridge.bends, bend))
        others = likelihood.solved_excesses(bent.drawn(tests))
        are_known = np.isfinite(excesses + others)
        if likelihood.agreed(are_known.any() and np.std(others[are_known]) < np.std(excesses[are_known])):
            ridge = bent
            excesses = others
    return ridge


def _bend(likelihood: Likelihood, directions: Array, random: np.random.Generator) -> Bend | None:
    """Of the last direction. Its curvatures are the Hessian's change over one deviation along that."""
    gaussian = likelihood.gaussian
    direction = directions[:, -1]
    (point,) = likelihood.points(gaussian.drawn(direction[None]))
    if point is None:
        return None

    def across(columns: Array) -> Array:
        return columns - directions @ (directions.T @ columns)

    def products(columns: Array) -> Array:
        changes = gaussian.drawn(across(columns).T).changes.T
        return across(gaussian.by_noise(hessian(changes) + gaussian.priors.hessian_times(changes)) - columns)

    try:
        hessian = likelihood.hessian_at(point)
        probed = products(random.standard_normal((len(direction), BENDING.probes)))
        if not likelihood.agreed(np.linalg.norm(probed) > BENDING.least * np.sqrt(BENDING.probes)):
            return None
        found = spectrum(products, np.zeros(len(direction), bool), random, likelihood.agreed, BENDING.vectors)
    except SolveError:
        return None
    curvatures, vectors = np.linalg.eigh(found.matrix)
    are_kept = np.abs(curvatures) > LANCZOS.negligible
    return likelihood.agreed(Bend(direction, across(found.basis @ vectors[:, are_kept]), curvatures[are_kept]))
