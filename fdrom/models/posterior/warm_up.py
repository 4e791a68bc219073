"""Before the draws: brings the chains into the posterior, tunes their steps, and enriches the reduced model there.

Each choice follows from a measured error or rate, and none from a clock, so that a seed repeats a run.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from fdrom.base import Array, SolveError
from fdrom.models.full.point import FullPoint
from fdrom.models.posterior.chains import Positions, Sampler
from fdrom.models.posterior.likelihood import Likelihood, misfits_of
from fdrom.models.posterior.reduced_likelihood import ReducedLikelihood
from fdrom.models.posterior.shaping import guarded, shaped
from fdrom.models.posterior.starts import start_from

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Warming:
    """Errors are deviations of the log-likelihood's."""

    first: int = 16  # draws of the shaped Gaussian that get a full solve, for a first basis
    most: int = 150  # full solves in a basis, which then has all the vectors that it may
    error: float = 0.3  # with which a full solve accepts five of six proposals
    useless: float = 1.5  # with which it accepts a third
    iteration_error: float = 0.1  # beside the basis's own; it has outliers, at which a chain would stick
    tolerances: tuple[float, ...] = (1e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.2)  # that are tried
    acceptance: float = 0.3  # near which a random walk goes farthest
    longest: float = 1.5  # step; most are then independent draws
    gain: float = 0.3  # on the logarithm of the length, at the start of a round
    memories: float = 3.0  # in a round, and in a run; a chain in the tails takes longer to forget than the mean one
    least_steps: int = 24  # in a round, to tune the length
    most_steps: int = 200
    longest_run: int = 64  # of reduced steps for a draw; chains that need more do not mix in any case


WARMING = Warming()


class WarmUp:
    """Afterwards, the `sampler` is tuned, and the chains are at `departures`."""

    def __init__(self, likelihood: Likelihood, generators: list[np.random.Generator], may_reduce: bool) -> None:
        self.likelihood = likelihood
        self.generators = generators
        self._memory = 1.0  # the steps over which a chain's correlation falls by the factor e
        noise = generators[0].standard_normal((max(WARMING.first, len(generators)), len(likelihood.centre.x)))
        proposal = shaped(likelihood, generators[0])
        starts = [start_from(likelihood, proposal, row) for row in noise]
        changes = proposal.drawn(np.array([start.noise for start in starts[: len(generators)]])).changes
        proposal = guarded(likelihood, proposal)
        self.departures = proposal.drawn(proposal.noise_of(changes))
        error = likelihood.agreed(float(np.std([start.excess for start in starts])))
        self.sampler = Sampler(likelihood, proposal, length=1 / np.sqrt(max(error, 1.0)))
        if self._is_gaussian(error, np.array_equal(noise, [start.noise for start in starts])):
            self.sampler = replace(self.sampler, length=WARMING.longest)
            return
        if may_reduce:
            try:
                self._enrich([start.point for start in starts])
            except SolveError as failure:
                logger.debug("The chains use the full model, as %s.", failure)
                self.sampler = replace(self.sampler, reduced=None)
        for _ in range(1 if self.sampler.reduced else 3):
            self._round(1)
        if self.sampler.reduced is not None:
            steps = min(math.ceil(WARMING.memories * self._memory), WARMING.longest_run)
            self.sampler = replace(self.sampler, steps=steps)

    def _is_gaussian(self, error: float, are_unmoved: bool) -> bool:
        """Whether the shaped Gaussian is as good as a reduced model would be. Its draws are then the proposals."""
        return are_unmoved and error <= WARMING.error

    def _enrich(self, points: list[FullPoint]) -> None:
        """Each round's full solves test the model, and then join its basis, which so doubles."""
        likelihood = self.likelihood
        snapshots: list[FullPoint] = []
        while True:
            snapshots += points
            reduced = ReducedLikelihood(likelihood.centre, snapshots)
            reduced.tolerance = self._loosest(reduced, points[: WARMING.first])[0]
            self.sampler = replace(self.sampler, reduced=reduced)
            count = min(len(snapshots), max(WARMING.most - len(snapshots), 2 * WARMING.first))
            visits = self._round(math.ceil(count / len(self.generators)))
            points = [point for own in visits for point in likelihood.points(own.departures, own.guides) if point]
            reduced.tolerance, error = self._loosest(reduced, points)
            logger.debug("With %d vectors, the log-likelihood's error is %.2g.", reduced.basis.size, error)
            if error <= WARMING.error or len(snapshots) + len(points) > WARMING.most:
                break
        if not error <= WARMING.useless:
            raise SolveError("no small basis gives the likelihood")

    def _loosest(self, reduced: ReducedLikelihood, points: list[FullPoint]) -> tuple[float, float]:
        """The tolerance that adds little to the basis's own error, and the error with it."""
        if len(points) < 2:
            raise SolveError("the reduced model leads where the full one cannot follow")
        rows = np.array([point.x for point in points])
        exact = misfits_of([*points])
        errors: list[float] = []
        for tolerance in WARMING.tolerances:
            reduced.tolerance = tolerance
            misses = reduced(rows).misfits - exact
            known = misses[np.isfinite(misses)]
            errors.append(float(np.std(known)) if len(known) > 0.9 * len(rows) else np.inf)
        allowed = np.hypot(min(errors), WARMING.iteration_error)
        place = self.likelihood.agreed(max(place for place, error in enumerate(errors) if error <= allowed))
        return WARMING.tolerances[place], self.likelihood.agreed(errors[place])

    def _round(self, count: int) -> list[Positions]:
        """Steps that tune their own length. Returns so many positions, at even intervals."""
        steps = int(np.clip(WARMING.memories * self._memory, max(WARMING.least_steps, 2 * count), WARMING.most_steps))
        positions = self.sampler.positions(self.departures)
        stops = np.linspace(0, steps, count + 1).round()
        visits = []
        forgotten = []
        for number in range(1, steps + 1):
            chance = self.sampler.chance(self.generators)
            positions, have_moved = self.sampler.step(positions, chance)
            forgotten.append(np.mean(have_moved * (1 - chance.kept_shares)))
            change = WARMING.gain * (have_moved.mean() / WARMING.acceptance - 1) / np.sqrt(number)
            self.sampler = replace(self.sampler, length=min(self.sampler.length * np.exp(change), WARMING.longest))
            visits += [positions] * (number in stops)
        self.departures = positions.departures
        self._memory = _memory_of(np.array(forgotten[steps // 4 :]))
        return visits


def _memory_of(forgotten: Array) -> float:
    return float(1 / max(forgotten.mean(), 1 / WARMING.most_steps))
