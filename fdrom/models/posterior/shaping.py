"""Shapes Laplace's Gaussian to the posterior, so that the chains can reach all of it.

What the data fix best is a nonlinear function of the controls. So the posterior lies along a thin ridge that curves,
and most of its weight may be many deviations from the Gaussian. Bends follow that ridge, a shift goes to where it is
wide, and stretches reach into long tails.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from fdrom.base import Array, SolveError
from fdrom.base.rounding import HALF_PRECISION
from fdrom.models.posterior.likelihood import Likelihood
from fdrom.models.posterior.mean_shift import mean_shifts
from fdrom.models.posterior.noise_maps import Bend, MappedGaussian, Swell
from fdrom.models.posterior.spectrum import LANCZOS, spectrum
from fdrom.models.posterior.starts import SETTLING
from fdrom.models.posterior.tails import long_tail, number_lines


@dataclass(frozen=True)
class Shaping:
    bends: int = 16  # their sizes fall with the root of the eigenvalue
    shifts: int = 6  # each is a Newton step with the Gaussian's Hessian
    least: float = 0.2  # a shift, or twice a bend, in deviations; a smaller one costs no acceptance
    probes: int = 4  # random columns, which measure a bend
    vectors: int = 150  # in a bend; the last ones add little
    draws: int = 16  # whose full solves say whether a bend does harm,
    harm: float = 2.0  # by this factor on the deviation of the excess; chance can raise that by a third
    guarded: int = 8  # numbers; among more, a wide draw would seldom suit a tail in one
    widths: tuple[float, ...] = (1.0, 1.6, 2.5, 5.0)  # of the Gaussians in that mixture,
    shares: tuple[float, ...] = (0.87, 0.07, 0.04, 0.02)  # which so wastes about a tenth of the draws
    knots: int = 100  # for its quantiles, in the core and again in the tail


SHAPING = Shaping()


def shaped(likelihood: Likelihood, random: np.random.Generator) -> MappedGaussian:
    proposal = _bent(likelihood, random)
    for _, direction in number_lines(likelihood):
        if (profile := long_tail(likelihood, proposal, direction)) is not None:
            proposal = proposal.after(profile.stretch())
    return _shifted(likelihood, proposal, random)


def guarded(likelihood: Likelihood, proposal: MappedGaussian) -> MappedGaussian:
    """With some wider draws, along the numbers and the first bends.

    Where the posterior has more weight than the proposal, a chain arrives too seldom, and then sticks.
    """
    lines = [direction for _, direction in number_lines(likelihood)]
    bends = [own.direction for own in reversed(proposal.maps) if isinstance(own, Bend)]
    if not (directions := [*lines[: SHAPING.guarded], *bends[: SHAPING.guarded // 2]]):
        return proposal
    vectors = linalg.orth(np.column_stack(directions), HALF_PRECISION)
    size = vectors.shape[1]
    # Lengths, of which a mixture of Gaussians exceeds each as often as the noise exceeds its counterpart.
    after = np.sqrt(special.chdtri(size, np.geomspace(0.99, HALF_PRECISION, SHAPING.knots)))
    after = np.union1d(after, after[-1] * np.linspace(1, SHAPING.widths[-1], SHAPING.knots))
    tails = special.chdtrc(size, np.divide.outer(after, SHAPING.widths) ** 2) @ SHAPING.shares
    before = np.sqrt(special.chdtri(size, tails))
    return proposal.after(likelihood.agreed(Swell(vectors, np.r_[0, before], np.r_[0, after])))


def _bent(likelihood: Likelihood, random: np.random.Generator) -> MappedGaussian:
    """Without the bends that make the excess far less even."""
    gaussian = likelihood.gaussian
    proposal = MappedGaussian(gaussian)
    directions = likelihood.agreed(gaussian.eigenvectors(1.0)[:, : min(SHAPING.bends, len(gaussian.centre) - 1)])
    tests = random.standard_normal((SHAPING.draws, len(gaussian.centre)))
    excesses = None
    for count in range(1, directions.shape[1] + 1):
        if (bend := _bend(likelihood, directions[:, :count], random)) is None:
            continue
        if excesses is None:
            excesses = likelihood.solved_excesses(proposal.drawn(tests))
        others = likelihood.solved_excesses(proposal.after(bend).drawn(tests))
        are_known = np.isfinite(excesses + others)
        is_harmless = are_known.any() and np.std(others[are_known]) < SHAPING.harm * np.std(excesses[are_known])
        if likelihood.agreed(is_harmless):
            proposal = proposal.after(bend)
            excesses = others
    return proposal


def _shifted(likelihood: Likelihood, proposal: MappedGaussian, random: np.random.Generator) -> MappedGaussian:
    """The nearest to the posterior's mean. A shift may leave the ridge, and the next one return to it."""
    best = proposal
    shortest = np.inf
    for _ in range(SHAPING.shifts):
        shifts = mean_shifts(likelihood, proposal, random)
        if len(shifts) < 2:
            break
        mean = shifts.mean(axis=0)
        length = float(np.linalg.norm(mean))
        scatter = shifts.var(axis=0, ddof=1).sum() / len(shifts)
        if likelihood.agreed(length < shortest):
            best = proposal
            shortest = length
        if likelihood.agreed(length**2 - scatter <= SHAPING.least**2 or length > SETTLING.longest):
            break
        shift = Bend(mean / length, np.zeros((len(mean), 0)), np.zeros(0), length - scatter / length)
        proposal = proposal.after(likelihood.agreed(shift))
    return best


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
        probed = products(random.standard_normal((len(direction), SHAPING.probes)))
        if not likelihood.agreed(np.linalg.norm(probed) > SHAPING.least * np.sqrt(SHAPING.probes)):
            return None
        found = spectrum(products, np.zeros(len(direction), bool), random, likelihood.agreed, SHAPING.vectors)
    except SolveError:
        return None
    curvatures, vectors = np.linalg.eigh(found.matrix)
    are_kept = np.abs(curvatures) > LANCZOS.negligible
    return likelihood.agreed(Bend(direction, across(found.basis @ vectors[:, are_kept]), curvatures[are_kept]))
