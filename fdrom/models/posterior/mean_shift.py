"""The way from a proposal's centre to the posterior's mean, which lies toward where the ridge is wider."""

from dataclasses import dataclass

import numpy as np

from fdrom.base import Array
from fdrom.models.posterior.likelihood import Likelihood
from fdrom.models.posterior.noise_maps import MappedGaussian


@dataclass(frozen=True)
class Shifting:
    pairs: int = 8  # of full solves with adjoints; with half as many, a shift of three deviations may go unseen
    informed: float = 0.1  # a direction with a smaller eigenvalue has nearly the prior's width everywhere


SHIFTING = Shifting()


def mean_shifts(likelihood: Likelihood, proposal: MappedGaussian, random: np.random.Generator) -> Array:
    """Rows of noise that each estimate it: minus the mean gradient at two opposite points.

    Those are one deviation out along each direction that the data inform. In any other direction, they would leave a
    curved ridge, whose walls then drown the estimate.
    """
    directions = likelihood.agreed(likelihood.gaussian.eigenvectors(SHIFTING.informed))
    shifts = []
    for row in random.choice([-1.0, 1.0], (SHIFTING.pairs, directions.shape[1])) @ directions.T:
        departures = proposal.drawn(np.array([row, -row]))
        gradients = [likelihood.gradient(point) for point in likelihood.points(departures) if point is not None]
        if len(gradients) == len(departures.noise):
            shifts.append(-proposal.by_noise(departures.noise, np.array(gradients)).mean(axis=0))
    return likelihood.agreed(np.array(shifts))
