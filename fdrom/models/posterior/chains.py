"""Markov chains that leave the true posterior as it is, and take their steps side by side.

A step is the preconditioned Crank-Nicolson one (Pinski and others, 2015) in the noise of the shaped Gaussian. Its
acceptance does not fall on finer meshes. A run of steps on the reduced model is one proposal, which a full solve
accepts or rejects (Christen and Fox, 2005; Liu, 2001).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.base import Array
from fdrom.models.full.point import FullPoint
from fdrom.models.posterior.gaussian import Departures
from fdrom.models.posterior.likelihood import Likelihood, misfits_of
from fdrom.models.posterior.noise_maps import MappedGaussian
from fdrom.models.posterior.reduced_likelihood import ReducedLikelihood
from fdrom.pde.trajectory import Guide


@dataclass(frozen=True)
class Stepping:
    # One is drawn for each step, as no one length suits both the peak and the tails.
    factors: tuple[float, ...] = (0.2, 0.4, 0.7, 0.7, 1.0, 1.0, 1.0, 1.4, 1.4, 2.8)
    direct: int = 16  # one draw in so many is a step on the full model, which reaches what the reduced one shuts out


STEPPING = Stepping()


class Positions(NamedTuple):
    """A row for each chain. The `excesses` are those of the model that it steps on, and `guides` have its states."""

    departures: Departures
    excesses: Array
    guides: list[Guide | None]

    def replaced(self, is_chosen: Array, other: "Positions") -> "Positions":
        guides = [b if chosen else a for chosen, a, b in zip(is_chosen, self.guides, other.guides, strict=True)]
        excesses = np.where(is_chosen, other.excesses, self.excesses)
        return Positions(self.departures.replaced(is_chosen, other.departures), excesses, guides)


class Chance(NamedTuple):
    """The random part of one step of each chain."""

    noise: Array
    kept_shares: Array  # of the present noise, in the proposal
    thresholds: Array


class Exact(NamedTuple):
    """The full model's excesses, and rows of minus the log-likelihood and the outputs."""

    excesses: Array
    outputs: Array

    def replaced(self, is_chosen: Array, other: "Exact") -> "Exact":
        outputs = np.where(is_chosen[:, None], other.outputs, self.outputs)
        return Exact(np.where(is_chosen, other.excesses, self.excesses), outputs)


@dataclass(frozen=True)
class Sampler:
    """A step has the usual `length`, which is one for an independent draw. A run has so many `steps`.

    `outputs` gives so many numbers from each full solve.
    """

    likelihood: Likelihood
    proposal: MappedGaussian
    reduced: ReducedLikelihood | None = None
    length: float = 1.0
    steps: int = 1
    outputs: Callable[[FullPoint], Array] = lambda _: np.zeros(0)
    output_count: int = 0

    def positions(self, departures: Departures) -> Positions:
        """Where the reduced model fails, the full one stands in, so that nothing is shut out."""
        likelihood = self.likelihood
        rows, are_inside = likelihood.controls(departures)
        misfits = np.where(are_inside, np.nan, np.inf)
        guides: list[Guide | None] = [None] * len(rows)
        if self.reduced is not None and are_inside.any():
            misfits[are_inside], found = self.reduced(rows[are_inside])
            for place, guide in zip(np.flatnonzero(are_inside), found, strict=True):
                guides[place] = guide
        if (is_unknown := are_inside & ~np.isfinite(misfits)).any():
            misfits[is_unknown] = misfits_of(likelihood.points(departures.rows(is_unknown)))
        return Positions(departures, likelihood.excesses(departures, misfits), guides)

    def exact(self, departures: Departures, guides: list[Guide | None], is_wanted: Array) -> Exact:
        points = self.likelihood.points(
            departures.rows(is_wanted), [guide for guide, wanted in zip(guides, is_wanted, strict=True) if wanted]
        )
        outputs = np.full((len(guides), 1 + self.output_count), np.inf)
        for place, point in zip(np.flatnonzero(is_wanted), points, strict=True):
            outputs[place] = np.inf if point is None else np.r_[point.exact_outputs[0], self.outputs(point)]
        return Exact(self.likelihood.excesses(departures, outputs[:, 0]), outputs)

    def chance(self, generators: Sequence[np.random.Generator]) -> Chance:
        """Each chain has its own generator, so its way does not depend on the others."""
        noise = np.array([random.standard_normal(len(self.likelihood.centre.x)) for random in generators])
        factors = np.array([STEPPING.factors[random.integers(len(STEPPING.factors))] for random in generators])
        thresholds = np.array([random.standard_exponential() for random in generators])
        return Chance(noise, np.sqrt(1 - np.minimum(self.length * factors, 1.0) ** 2), thresholds)

    def proposals(self, departures: Departures, chance: Chance) -> Departures:
        kept = chance.kept_shares[:, None]
        with self.likelihood.system.counters.doing("proposals"):
            return self.proposal.drawn(kept * departures.noise + np.sqrt(1 - kept**2) * chance.noise)

    def step(self, positions: Positions, chance: Chance) -> tuple[Positions, Array]:
        """With which chains have moved."""
        proposed = self.positions(self.proposals(positions.departures, chance))
        have_moved = self.likelihood.agreed(proposed.excesses < positions.excesses + chance.thresholds)
        return positions.replaced(have_moved, proposed), have_moved

    def draw(
        self, positions: Positions, exact: Exact, generators: Sequence[np.random.Generator], number: int
    ) -> tuple[Positions, Exact]:
        """The next of each chain, which has this `number`."""
        if self.reduced is None or number % STEPPING.direct == STEPPING.direct - 1:
            return self._direct(positions, exact, generators)
        proposed = positions
        have_moved = np.zeros(len(generators), bool)
        for _ in range(self.steps):
            proposed, moved = self.step(proposed, self.chance(generators))
            have_moved |= moved
        there = self.exact(proposed.departures, proposed.guides, have_moved)
        thresholds = np.array([random.standard_exponential() for random in generators])
        errors = exact.excesses - positions.excesses
        are_accepted = self.likelihood.agreed(there.excesses - proposed.excesses < errors + thresholds)
        return positions.replaced(are_accepted, proposed), exact.replaced(are_accepted, there)

    def _direct(
        self, positions: Positions, exact: Exact, generators: Sequence[np.random.Generator]
    ) -> tuple[Positions, Exact]:
        chance = self.chance(generators)
        departures = self.proposals(positions.departures, chance)
        no_guides: list[Guide | None] = [None] * len(generators)
        there = self.exact(departures, no_guides, np.ones(len(generators), bool))
        are_accepted = self.likelihood.agreed(there.excesses < exact.excesses + chance.thresholds)
        proposed = self.positions(departures) if self.reduced else Positions(departures, there.excesses, no_guides)
        return positions.replaced(are_accepted, proposed), exact.replaced(are_accepted, there)
