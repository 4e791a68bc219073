"""Whether Laplace's Gaussian may stand for the posterior: what rules it out, and what makes it doubtful."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fdrom.base import InputError, SolveError
from fdrom.base.rounding import ROUND_OFF
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.models.full.solver import FullModel
from fdrom.models.posterior.gaussian import LowRankGaussian
from fdrom.models.posterior.likelihood import Likelihood
from fdrom.models.posterior.mean_shift import mean_shifts
from fdrom.models.posterior.noise_maps import MappedGaussian
from fdrom.models.posterior.spectrum import LANCZOS
from fdrom.models.posterior.tails import long_tail, number_lines


@dataclass(frozen=True)
class Doubting:
    """Distances are in the Gaussian's deviations."""

    off_centre: float = 0.2  # from the optimum, with which a 90 % interval still holds 89 %
    held: float = 0.01  # a limit this near holds the optimum; an interior-point method leaves a far smaller gap
    cut: float = 2.0  # one this near cuts off over 2 % of the Gaussian
    draws: int = 16  # that get a full solve, in opposite pairs, so that a skew shows on either side
    # Of the log-posterior, for each number that the data fix. Twice as much, as a mean, doubles their expected misfit.
    error: float = 0.25
    fewest: int = 4  # numbers that count; a smaller error matters only if it shows in a mean or a tail
    shift: float = 0.4  # of one control's mean, with which a 90 % interval holds 87 %
    spread: float = 1.3  # along a line, with which it holds 79 %
    curved: float = 0.5  # what a prediction has beyond first order, in its deviations; that adds an eighth to them


DOUBTING = Doubting()
REMEDY = "fdrom.sample draws from the true posterior."


def _gaps(likelihood: Likelihood) -> Iterator[tuple[str, float]]:
    """Each finite limit's name, with its least distance from the centre."""
    problem = likelihood.system.problem
    point = likelihood.centre
    limits = likelihood.limits
    gaussian = likelihood.gaussian
    for name, group in zip(problem.control_names, likelihood.system.controls.groups, strict=True):
        for side, gaps in (("lower", point.x - limits.lower), ("upper", limits.upper - point.x)):
            if np.isfinite(gaps[group.at]).any():
                yield f"the {side} bound of {name!r}", float((gaps / gaussian.deviations)[group.at].min())
    gaps = np.minimum(point.outputs[1:] - limits.floor, limits.ceiling - point.outputs[1:])
    for name, rows in zip(problem.limit_names, problem.limit_rows, strict=True):
        if np.isfinite(gaps[rows]).any():
            deviations = np.array([gaussian.deviation_along(own) for own in np.asarray(point.gradients[1 + rows])])
            with np.errstate(divide="ignore", invalid="ignore"):
                yield f"the constraint {name!r}", float(np.nan_to_num(gaps[rows] / deviations, posinf=np.inf).min())


def refuse_unless_free_optimum(likelihood: Likelihood, function: str) -> None:
    for limit, gap in likelihood.agreed(list(_gaps(likelihood))):
        if gap <= DOUBTING.held:
            raise InputError(
                f"{function} needs an optimum that no limit holds, but {limit} is active. Leave it out, and write"
                " what it ensures into the forms, as exp(m) does for a positive coefficient"
            )
    eigenvalues = likelihood.agreed(likelihood.gaussian.eigenvalues)
    if 1 <= -eigenvalues[-1] <= ROUND_OFF * eigenvalues[0]:
        raise InputError(
            f"the data are {np.sqrt(eigenvalues[0]):.0e} times as precise as the prior, which is past what {function}"
            " can resolve in double precision. Check the noise's deviation, which should cover the model's error too"
        )
    if not likelihood.agreed(likelihood.gaussian.is_convex):
        cause = "the objective curves downward in some direction"
    elif not (distance := likelihood.distance) <= DOUBTING.off_centre:
        cause = f"they are about {distance:.2g} deviations from it"
    else:
        return
    raise InputError(
        f"the controls are not at an optimum, which {function} needs: {cause}. Call fdrom.minimize(problem) first; if"
        " that has converged, give it a lower optimality_tolerance"
    )


def doubts_of_the_gaussian(likelihood: Likelihood, random: np.random.Generator) -> list[str]:
    gaussian = likelihood.gaussian
    doubts = [
        f"Laplace's Gaussian reaches past {limit}, which is {gap:.2g} deviations from the optimum. {REMEDY}"
        for limit, gap in _gaps(likelihood)
        if gap < DOUBTING.cut
    ]
    if not gaussian.spectrum.is_whole:
        doubts.append(f"The data fix more than the {LANCZOS.most:,} directions that were found; the bars are too wide.")
    if cause := _why_it_is_far_off(likelihood, random):
        doubts.append(f"Laplace's Gaussian is far off, so do not trust its bars: {cause}. {REMEDY}")
    return likelihood.agreed(doubts)


def _why_it_is_far_off(likelihood: Likelihood, random: np.random.Generator) -> str | None:
    gaussian = likelihood.gaussian
    plain = MappedGaussian(gaussian)
    failures = likelihood.failures
    noise = random.standard_normal((DOUBTING.draws // 2, len(gaussian.centre)))
    excesses = likelihood.agreed(likelihood.solved_excesses(gaussian.drawn(np.vstack([noise, -noise]))))
    excesses = excesses[np.isfinite(excesses)]
    if failed := likelihood.failures - failures:
        return f"the equations cannot be solved at {failed} of {DOUBTING.draws} of its draws"
    error = np.hypot(excesses.std(), excesses.mean() / 2) if len(excesses) else 0.0
    if error > (allowed := likelihood.agreed(DOUBTING.error * max(gaussian.informed_count, DOUBTING.fewest))):
        return f"at its draws it misses the log-posterior by {error:.3g}, where {allowed:.2g} would be harmless"
    if len(shifts := mean_shifts(likelihood, plain, random)):
        sizes = likelihood.agreed(np.abs(gaussian.drawn(shifts).changes.mean(axis=0)) / gaussian.deviations)
        if sizes[place := int(sizes.argmax())] > DOUBTING.shift:
            return f"the mean of {_name_at(likelihood, place)!r} is about {sizes[place]:.2g} deviations away"
    for place, direction in number_lines(likelihood):
        if (profile := long_tail(likelihood, plain, direction)) and profile.spread > DOUBTING.spread:
            return (
                f"{_name_at(likelihood, place)!r} has a long tail, and about {profile.spread:.2g} times the deviation"
            )
    return None


def _name_at(likelihood: Likelihood, place: int) -> str:
    groups = zip(likelihood.system.problem.control_names, likelihood.system.controls.groups, strict=True)
    return next(name for name, group in groups if place < group.at.stop)


def doubts_of_a_prediction(
    point: FullPoint, model: FullModel, gaussian: LowRankGaussian, deviation: float
) -> list[str]:
    """Whether the point's objective is linear over the Gaussian. One that is flat may have a threshold nearby."""
    controls = point.system.controls
    changes = gaussian.drawn(np.random.default_rng(0).standard_normal((DOUBTING.draws // 2, len(point.x)))).changes
    misses = []
    for change in (*changes, *-changes):
        x = np.clip(point.x + change, controls.lower, controls.upper)
        try:
            value = model.far_from(point, x, None).objective
        except SolveError:
            value = np.inf
        misses.append(value - point.objective - point.gradients[0] @ (x - point.x))
    miss = float(np.sqrt(np.mean(np.square(misses))))
    if deviation > 0 and miss <= DOUBTING.curved * deviation + PRECISION.loosest * abs(point.objective):
        return []
    return [
        f"The prediction {point.objective:.4g} ± {deviation:.2g} is flat or far from linear in the controls, so do"
        f" not trust its bar: at draws, its linearization misses by {miss:.2g}. {REMEDY}"
    ]
