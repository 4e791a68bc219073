"""Long tails of the controls that are numbers, as where a reading saturates. Draws near the optimum show none."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from fdrom.base import Array
from fdrom.models.posterior.likelihood import Likelihood
from fdrom.models.posterior.noise_maps import MappedGaussian, Stretch


@dataclass(frozen=True)
class Probing:
    """Distances are in deviations, and rises are those of minus the log-posterior."""

    most: int = 32  # numbers, as each takes two full solves
    probe: float = 4.0  # where a Gaussian has risen by 8
    long: float = 6.0  # a tail that has risen less there is followed,
    nodes: tuple[float, ...] = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512)  # through these,
    end: float = 15.0  # until it has risen by this
    parts: int = 8  # between two nodes, in the quadrature


PROBING = Probing()


class Profile(NamedTuple):
    """The posterior along a line of noise: the `weights` between its `edges`."""

    direction: Array
    edges: Array
    weights: Array

    @property
    def spread(self) -> float:
        """The root mean square, which is one for the Gaussian."""
        return float(np.sqrt(self.weights @ ((self.edges[1:] + self.edges[:-1]) / 2) ** 2))

    def stretch(self) -> Stretch:
        """It takes a Gaussian's quantiles to these."""
        return Stretch(self.direction, special.ndtri(np.cumsum(self.weights)[:-1]), self.edges[1:-1])


def number_lines(likelihood: Likelihood) -> Iterator[tuple[int, Array]]:
    """The places of the numbers that the data fix best, each with the line of noise that changes it most."""
    gaussian = likelihood.gaussian
    groups = likelihood.system.controls.groups
    places = [place for group in groups if not group.control.is_field for place in range(group.at.start, group.at.stop)]
    places.sort(key=lambda place: gaussian.deviations[place] ** 2 / gaussian.noise.variances[place])
    for place in likelihood.agreed(places[: PROBING.most]):
        direction = gaussian.by_noise(np.eye(len(gaussian.centre), 1, -place))[:, 0]
        yield place, direction / np.linalg.norm(direction)


def long_tail(likelihood: Likelihood, proposal: MappedGaussian, direction: Array) -> Profile | None:
    """None unless the line has one."""

    def rise(distance: float) -> float:
        (excess,) = likelihood.solved_excesses(proposal.drawn(distance * direction[None]))
        return likelihood.agreed(float(excess + distance**2 / 2))

    rises = {0.0: rise(0.0) if proposal.maps else 0.0}
    if min(rise(PROBING.probe), rise(-PROBING.probe)) >= rises[0.0] + PROBING.long:
        return None
    for side in (-1, 1):
        for distance in side * np.array(PROBING.nodes):
            rises[distance] = rise(distance)
            if rises[distance] >= min(rises.values()) + PROBING.end:
                break
    nodes, values = np.array(sorted(rises.items())).T
    values = np.minimum(values - values.min(), PROBING.end)
    edges = np.interp(np.arange(PROBING.parts * (len(nodes) - 1) + 1) / PROBING.parts, np.arange(len(nodes)), nodes)
    weights = np.diff(edges) * np.exp(-interpolate.pchip_interpolate(nodes, values, (edges[1:] + edges[:-1]) / 2))
    return likelihood.agreed(Profile(direction, edges, weights / weights.sum()))
