"""Whether Laplace's Gaussian may stand for the posterior: what rules it out, and what makes it doubtful."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fdrom.base import InputError
from fdrom.models.posterior.likelihood import Likelihood
from fdrom.models.posterior.spectrum import LANCZOS


@dataclass(frozen=True)
class Doubting:
    """Distances are in the Gaussian's deviations."""

    off_centre: float = 0.2  # from the optimum, with which a 90 % interval still holds 89 %
    held: float = 0.01  # a limit this near holds the optimum; an interior-point method leaves a far smaller gap
    cut: float = 2.0  # one this near cuts off over 2 % of the Gaussian
    draws: int = 16  # that get a full solve, in opposite pairs, so that a skew shows on either side
    # Of the log-posterior, for each number that the data fix. As a deviation, it shifts one or two numbers by 0.4.
    # Twice as much as a mean doubles the misfit that is expected of them.
    error: float = 0.25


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
    noise = random.standard_normal((DOUBTING.draws // 2, len(gaussian.centre)))
    failures = likelihood.failures
    errors = likelihood.solved_excesses(gaussian.drawn(np.vstack([noise, -noise])))
    known = errors[np.isfinite(errors)]
    error = np.hypot(known.std(), known.mean() / 2) if len(known) else 0.0
    if failed := likelihood.failures - failures:
        cause = f"the equations cannot be solved at {failed} of {DOUBTING.draws} of its draws"
    elif error > (allowed := DOUBTING.error * max(gaussian.informed_count, 2)):
        cause = f"at its draws it misses the log-posterior by {error:.3g}, where {allowed:.2g} would be harmless"
    else:
        return likelihood.agreed(doubts)
    return likelihood.agreed([*doubts, f"Laplace's Gaussian is far off, so do not trust its bars: {cause}. {REMEDY}"])
