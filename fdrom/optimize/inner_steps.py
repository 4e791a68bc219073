"""Steps on the nonlinear reduced model, between two full solves."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Local, Quadratic
from fdrom.optimize.trust_region import Proposal, Unusable

logger = logging.getLogger("fdrom")

TRUSTED_INDICATOR = 0.5  # beyond this, the reduced state is too poor to steer by
GAIN = 0.1  # the least share of its promise that a step must gain
REACH = 3  # in radii: how far from the centre these steps may lead
ABOVE_NOISE, SHRINK, KEPT_PROMISE = 1e2, 3, 0.5  # the last is the share of the first step's promise that must remain
Onward = Callable[[Proposal, Local, float], Proposal]


def advance(progress: Progress, local: Local, first: Proposal, onward: Onward) -> Proposal:
    """Go on from a step while the estimates improve and can be trusted. `onward` steps from a model about its end.

    The full model still judges the result against the first step's promise, so convergence does not rest on this.
    """
    centre, steps, best = local.quadratic, min(progress.options.reduction.steps, local.most_steps), first
    radius, reach = min(progress.memory.radius, 2 * first.step.length), REACH * progress.memory.radius
    model, misses, enough = None, 0, max(ABOVE_NOISE * first.noise, local.resolution * first.predicted)
    verified = first
    if first.estimate is None or progress.was_rejected:
        return first
    for _ in range(steps):
        if best.predicted < enough:
            break
        model = model or _trusted_model(local, best)
        if model is None or first.merit(model.values) == np.inf:
            best = verified  # the estimate that led here cannot be believed, or hid how far outside it lies
            break
        verified = best
        try:
            candidate = onward(best, Local(model), radius)
        except Unusable as unusable:
            radius = unusable.length / SHRINK
            continue
        assert candidate.estimate is not None
        moved, ratio, there = candidate.x - centre.x, candidate.ratio(model.values, candidate.estimate.values), None
        if moved @ centre.metric @ moved > reach**2:
            break
        # The estimate's own error may hide a small gain; enriching the model there settles it.
        if ratio < GAIN and candidate.predicted >= enough and (there := _trusted_model(local, candidate)):
            ratio = candidate.ratio(model.values, there.values)
        logger.debug("A reduced step promises %.1e, and gains %.2f of that.", candidate.predicted, ratio)
        if ratio >= GAIN and candidate.estimate.indicator <= 2 * TRUSTED_INDICATOR:
            best, model = candidate, there
        elif candidate.predicted < enough or (misses := misses + 1) == 2:
            break
        else:
            radius = candidate.step.length / SHRINK
    assert best.estimate is not None
    keeps_promise = first.ratio(centre.values, best.estimate.values) >= KEPT_PROMISE
    return replace(first, x=best.x, estimate=best.estimate, is_extended=best is not first) if keeps_promise else first


def _trusted_model(local: Local, proposal: Proposal) -> Quadratic | None:
    model = local.recentre(proposal.x, proposal.step.multipliers)
    estimate = model and local.estimate(proposal.x)
    return model if estimate and estimate.indicator <= TRUSTED_INDICATOR else None
