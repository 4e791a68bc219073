"""A search for peaks of the posterior that the chains have missed. No diagnostic of the chains could show those."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass

import numpy as np

from fdrom.api.driver import Optimization
from fdrom.api.problem import Problem
from fdrom.base import Array, Options, SolveError
from fdrom.models.posterior.likelihood import Likelihood


@dataclass(frozen=True)
class Searching:
    sizes: tuple[float, ...] = (1.0, 1.7)  # of draws from the prior, in its deviations; each is tried with both signs
    steps: int = 30  # from each; a fit that takes more has no clear peak there
    rise: float = 5.0  # of minus the log-posterior; a peak that much lower holds under 1 % of the weight
    reached: float = 0.5  # the share of the way to a peak that some draw must have gone


SEARCHING = Searching()


def peaks(problem: Problem, likelihood: Likelihood, random: np.random.Generator) -> tuple[list[Array], int]:
    """Controls about as likely as the optimum, from other starts; and the full solves that this has taken."""
    system = likelihood.system
    gaussian = likelihood.gaussian
    centre = likelihood.centre
    means = np.concatenate([part.normal.mean for part in gaussian.priors.parts])
    noise = random.standard_normal((len(means), len(SEARCHING.sizes)))
    changes = gaussian.noise.changes(noise * SEARCHING.sizes / np.sqrt(np.mean(noise**2, axis=0))).T
    least = centre.objective + gaussian.priors.value(centre.x)
    unwatched = copy(problem)
    unwatched.watchers = []
    found = []
    solves = 0
    for change in (*changes, *-changes):
        system.install(centre.u, likelihood.limits.clip(means + change))
        search = Optimization(unwatched, None, "auto", Options(max_iterations=SEARCHING.steps, cross_check=False))
        search.is_logged = False
        with suppress(SolveError):
            result = search.run(None)
            solves += result.counts.full_solves
            # A fit that has not ended may be on its way along the ridge, unless it has passed the optimum.
            if result.objective <= least + (SEARCHING.rise if result.converged else -1):
                groups = system.controls.groups
                entries = np.split(result.controls, np.cumsum([group.control.size for group in groups]))
                found.append(np.concatenate([group.own(own) for group, own in zip(groups, entries, strict=False)]))
    return found, solves


def is_missed(likelihood: Likelihood, peak: Array, draws: Array) -> bool:
    """Whether no draw goes toward it, in the metric of Laplace's Gaussian. They are (chain, draw, control)."""
    gaussian = likelihood.gaussian
    (way,) = gaussian.noise_of((peak - gaussian.centre)[None])
    reached = ((gaussian.noise_of(chain - gaussian.centre) @ way).max() for chain in draws)
    return bool(way @ way > 1 and max(reached) < SEARCHING.reached * way @ way)
