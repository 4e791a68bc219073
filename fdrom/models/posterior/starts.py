"""Where the chains start: at draws of the shaped Gaussian, each moved onto the posterior's ridge.

Bends follow the ridge only so far. Chains that began beside it would fall to the optimum, agree with each other there,
and give bars that are too short. So each draw takes a few steps of randomized maximum likelihood (Oliver, He and
Reynolds, 1996).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, SolveError
from fdrom.models.full.point import FullPoint
from fdrom.models.posterior.likelihood import Likelihood, misfits_of
from fdrom.models.posterior.noise_maps import MappedGaussian


@dataclass(frozen=True)
class Settling:
    halvings: int = 30  # of a draw toward the centre, until it lies within the limits
    steps: int = 5  # a start need only be near the ridge
    enough: float = 1.0  # a step that is shorter, in deviations, is left to the chains
    longest: float = 8.0  # a longer one could lead where the equations have no solution


SETTLING = Settling()


class ChainStart(NamedTuple):
    """The `noise` that gives its departure, the full solve there, and the excess."""

    noise: Array
    point: FullPoint
    excess: float


def start_from(likelihood: Likelihood, proposal: MappedGaussian, noise: Array) -> ChainStart:
    """It lowers the excess, plus half the squared distance from the draw."""
    start = first = _within_the_limits(likelihood, proposal, noise)
    share = 1.0
    for _ in range(SETTLING.steps):
        moved = start.noise - first.noise
        gradient = proposal.by_noise(start.noise[None], likelihood.gradient(start.point)[None])[0] - first.noise
        length = likelihood.agreed(float(np.linalg.norm(gradient)))
        if not share * length > SETTLING.enough:
            break
        share = min(share, SETTLING.longest / length)
        trial = _at(likelihood, proposal, start.noise - share * gradient)
        distances = np.linalg.norm([moved, moved - share * gradient], axis=1) ** 2 / 2
        if trial is not None and likelihood.agreed(trial.excess + distances[1] < start.excess + distances[0]):
            start = trial
        else:
            share /= 2
    return start


def _at(likelihood: Likelihood, proposal: MappedGaussian, noise: Array) -> ChainStart | None:
    departures = proposal.drawn(noise[None])
    (point,) = likelihood.points(departures)
    return None if point is None else ChainStart(noise, point, likelihood.excesses(departures, misfits_of([point]))[0])


def _within_the_limits(likelihood: Likelihood, proposal: MappedGaussian, noise: Array) -> ChainStart:
    (centre,) = proposal.noise_of(np.zeros((1, len(noise))))
    for _ in range(SETTLING.halvings):
        if (start := _at(likelihood, proposal, noise)) is not None:
            return start
        noise = (noise + centre) / 2
    raise SolveError("the chains cannot start, as no point near the optimum can be solved and meets the limits")
