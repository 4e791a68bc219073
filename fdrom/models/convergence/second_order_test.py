"""The test of convergence, for every method and model.

A constraint is judged by its bound, and the objective by what a Newton step would still gain, each against its size at
the present point. A point that passes is then searched for negative curvature.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, Options
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF, TINY
from fdrom.models.convergence.escape_directions import Doubts, Errors
from fdrom.models.convergence.point_sizes import THRESHOLDS, Survey, ratio
from fdrom.models.convergence.searches import Search
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.sizes import LEAST_VALUE
from fdrom.optimize.face import ActiveSet, Face
from fdrom.optimize.subspace import Products, RitzPairs, Subspace
from fdrom.optimize.verdict import Direction, Verdict

HessianFor = Callable[[Array], Products]  # the Lagrangian's, for these multipliers


class _Gain(NamedTuple):
    """What Newton's method promises within a subspace, and the objective's `size` that it is held against."""

    modes: RitzPairs
    gain: float
    size: float
    residual: Array  # the gradient that Newton's step leaves, outside the subspace
    noise: float  # the gain that the state's error explains


class Examination:
    """That of one point, on the face of the limits that hold it."""

    def __init__(self, survey: Survey, options: Options, search: Search) -> None:
        self.survey = survey
        self.options = options
        self.search = search
        self.spread = survey.limits.spread
        # A finer tolerance asks for more than second derivatives from differences can show.
        self.tolerance = max(options.optimality_tolerance, HALF_PRECISION)
        self.violations = survey.violations() / options.violation_tolerance
        # A method may leave controls as far from the bounds that hold them as from the optimum.
        self._find_the_face(THRESHOLDS.slack * self.tolerance)

    def _find_the_face(self, share: float) -> None:
        """A limit may hold the point if it lies within this share of the point's size."""
        survey = self.survey
        distance = share * (survey.radius or 1.0)
        identity = self.search.identity(len(survey.roots))
        active_set = ActiveSet(survey.point, survey.limits, survey.roots, distance, identity, self.violations > 1)
        weights = np.abs(np.r_[1.0, active_set.multipliers])
        self.terms = float(weights @ survey.terms)
        self.centred_terms = float(weights @ survey.centred_terms)
        state_terms = float(weights @ survey.state_terms)
        self.centred_share = min(ratio(self.centred_terms, state_terms), 1.0)  # of the state, without its offsets
        by_state = state_terms / survey.state_size if survey.state_size else 0.0
        round_off = ROUND_OFF * weights @ self.spread.norm(active_set.gradients)
        self.errors = Errors(float(by_state), float(round_off), survey.state_size)
        self.gradient_error = float(self.errors.of_gradient(1.0, 1.0))
        self.face = Face(active_set, self.gradient_error)
        self.value_error = ROUND_OFF * float(weights @ np.abs(survey.point.values) + self.terms)

    def _on_the_face(self, hessian_for: HessianFor) -> Subspace:
        """A limit is too far to hold the point if the curvature on the way there outweighs the gradient."""
        for shorter in (HALF_PRECISION, ROUND_OFF, None):
            face = self.face
            is_off = self.spread.any(face.onto)
            space = Subspace(face, hessian_for(face.multipliers) if face.dimension > 0 or is_off else np.zeros_like)
            change = space.times(face.onto[None])[0] if is_off else face.onto
            self.gradient = face.along(face.gradient + change)
            if shorter is None or not face.is_reaching or self.spread.dot(face.onto, change) <= face.slack:
                break
            self._find_the_face(shorter)
        return space

    def verdict(self, hessian_for: HessianFor) -> Verdict:
        """Raises `SolveError` if the second derivatives cannot be had."""
        space = self._on_the_face(hessian_for)
        face = self.face
        controls = self.survey.point.x * face.roots * face.free * (face.dimension > 0)
        self.curvature_by_controls = abs(space.direction(controls).curvature)
        self.search.explore(space, self.gradient, partial(self._lacking, space))
        found = self._gain(space)
        first_order = max(face.slack, self._unexplored(found))
        optimality = max(np.sqrt(ratio(found.gain, found.size)) / THRESHOLDS.slack, ratio(first_order, found.size))
        newton = self._newton(space, found) if optimality > self.tolerance else None
        if newton and not found.modes.is_negative.any() and abs(newton.gain()) <= self._allowed_gain(found):
            # Further limits block the step. The gain without them is then only a bound, as the gaps to them are.
            optimality = min(optimality, ratio(max(first_order, found.gain), found.size))
        distance = float(self.violations.max(initial=optimality / self.tolerance))
        if optimality <= self.tolerance:  # a step along the constraints would only violate them anew
            newton = space.direction(face.onto) if distance > 1 else None
        # An offset blurs the values, but not the gradients from which the gain is known.
        noise = ROUND_OFF * self.terms + found.noise
        is_noise = found.gain <= noise and first_order <= max(self.tolerance * found.size, noise)
        is_noise &= self.survey.violations(PRECISION.tight).max(initial=0.0) <= self.options.violation_tolerance
        doubts = Doubts(self.survey, space, found.modes, self.errors, found.size, self.tolerance)
        escapes = doubts.escapes(self.gradient) if distance <= 1 or is_noise else []
        return Verdict(
            optimality=float(optimality),
            distance=distance,
            is_noise=bool(is_noise),
            multipliers=face.multipliers,
            value_error=self.value_error,
            worthwhile=self._allowed_gain(found),
            newton=newton,
            escapes=escapes,
            reported_multipliers=face.balancing_multipliers(),
        )

    def _lacking(self, space: Subspace) -> list[Array]:
        """Negative curvature ends the search for a point that has failed, as it has no Newton step to refine."""
        found = self._gain(space)
        if found.modes.is_negative.any() and found.gain > self._allowed_gain(found):
            return []
        is_decided = self._unexplored(found) <= max(self.tolerance * found.size, THRESHOLDS.forcing * found.gain)
        return [] if is_decided else [found.residual]

    def _allowed_gain(self, found: _Gain) -> float:
        return (THRESHOLDS.slack * self.tolerance) ** 2 * found.size

    def _gain(self, space: Subspace) -> _Gain:
        modes = space.modes()
        survey = self.survey
        gradient = self._modal_gradient(space, modes)
        is_curved = modes.convex > 0
        amounts = np.divide(-gradient, modes.convex, out=np.zeros_like(gradient), where=is_curved)
        step = amounts @ modes.directions
        gain = np.inf if gradient[~is_curved].any() else float(-gradient @ amounts / 2)
        # The second-order term: over a step as long as the controls, and over one that changes the state by itself.
        per_length = float(-gradient @ amounts / (step @ step)) if step.any() else 0.0
        by_controls = self.curvature_by_controls
        by_state = per_length * survey.state_size**2
        # Either may be zero, and then the other's error sets the floor.
        noise = PRECISION.tight**2 * by_state + ROUND_OFF**2 * by_controls
        least = min(by_controls, by_state * self.centred_share**2)
        # A perfect fit has only that term. It is a square, and so is its least share.
        curved = max(LEAST_VALUE**2 * max(least, per_length * survey.vanished**2), noise)
        objective = abs(survey.point.values[0])
        value = np.clip(min(objective, self.centred_terms), LEAST_VALUE * self.terms, self.terms)
        # Offsets inflate the second-order term, so it counts only where the objective may have no other size.
        has_a_size = space.is_complete and gain + noise < THRESHOLDS.perfect * objective and objective <= self.terms
        size = float(value if has_a_size else max(value, curved))
        residual = space.outside(self.gradient + step @ space.images) * (not space.is_complete)
        return _Gain(modes, gain, size, residual, noise)

    def _modal_gradient(self, space: Subspace, modes: RitzPairs) -> Array:
        """Less what may be its error, which a direction without curvature would turn into an endless gain."""
        gradient = modes.directions @ space.coordinates(self.gradient)
        return np.where(np.abs(gradient) > self.gradient_error * modes.lengths, gradient, 0.0)

    def _unexplored(self, found: _Gain) -> float:
        """The most that the directions outside the subspace can gain, over a step as long as the point's size."""
        length = max(float(self.spread.norm(found.residual)) - self.gradient_error, 0.0)
        return length * (self.survey.radius or np.inf) if length else 0.0

    def _newton(self, space: Subspace, found: _Gain) -> Direction:
        modes = found.modes
        gradient = self._modal_gradient(space, modes)
        # Without curvature, the step is as long as the point's size.
        flat = np.maximum(np.abs(gradient), TINY) * modes.lengths / (self.survey.radius or 1.0)
        curvatures = np.where(modes.convex > 0, modes.convex, flat)
        return space.direction(self.search.newton_step(space, modes, curvatures, gradient))
