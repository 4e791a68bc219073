"""Steps on the nonlinear reduced model, between two full solves."""

import logging
from collections.abc import Callable
from dataclasses import replace

from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Local
from fdrom.optimize.trust_region import Proposal, Unusable

logger = logging.getLogger("fdrom")

TRUSTED_INDICATOR = 0.5  # beyond this, the reduced state is too poor to steer by
import os
ENOUGH = float(os.environ.get("ENOUGH", 1e-6))
REACH = 3  # in radii: how far from the centre these steps may lead


def advance(
    progress: Progress, local: Local, first: Proposal, onward: Callable[[Proposal, Local, float], Proposal]
) -> Proposal:
    """Go on from a step while the estimates improve and can be trusted. `onward` steps from a model about its end.

    The full model still judges the result against the first step's promise, so convergence does not rest on this.
    """
    centre, radius, best = local.quadratic, progress.memory.radius, first
    if first.estimate is None or progress.was_rejected:
        return first
    for _ in range(progress.options.reduction.steps):
        if best.predicted < max(1e2 * first.noise, ENOUGH * first.predicted):
            break
        model = local.recentre(best.x, best.step.multipliers)
        if model is None or (estimate := local.estimate(best.x)) is None or estimate.indicator > TRUSTED_INDICATOR:
            break
        further = None
        for _ in range(3):
            try:
                candidate = onward(best, Local(model), radius)
            except Unusable as unusable:
                radius = unusable.length / 2
                continue
            assert candidate.estimate is not None
            moved, ratio = candidate.x - centre.x, candidate.ratio(model.values, candidate.estimate.values)
            logger.debug("A reduced step promises %.1e and gains %.2f of it; indicators %.1e %.1e.", candidate.predicted, ratio, estimate.indicator, candidate.estimate.indicator)
            near = moved @ centre.metric @ moved <= (REACH * progress.memory.radius) ** 2
            if ratio > 0.1 and near and candidate.estimate.indicator <= 2 * TRUSTED_INDICATOR:
                further = candidate
                break
            radius = candidate.step.length / 3
        if further is None:
            break
        best = further
    return replace(first, x=best.x, estimate=best.estimate)
