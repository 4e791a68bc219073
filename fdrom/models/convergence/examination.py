"""The test of convergence, for every method and model.

A constraint is judged by its bound, and the objective by what a Newton step would still gain, each against its size at
the present point. A point that passes is then searched for negative curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, Options
from fdrom.models.convergence.doubts import Doubts, Errors
from fdrom.models.convergence.survey import THRESHOLDS, Survey, ratio
from fdrom.optimize.face import ActiveSet, Face
from fdrom.optimize.metric import DenseMetric, DiagonalMetric, Norm
from fdrom.optimize.newton_step import exact_newton_step, krylov_newton_step
from fdrom.optimize.quadratic import Hessian
from fdrom.optimize.subspace import Modes, Products, Subspace
from fdrom.optimize.verdict import Direction, Verdict


class HessianProducts(NamedTuple):
    """The Lagrangian's. So many `columns` cost about as much as one; None if the matrix is at hand."""

    products: Products
    columns: int | None = None

    @classmethod
    def of(cls, hessian: Hessian) -> "HessianProducts":
        """For one that is a matrix."""
        return cls(lambda rows: hessian.times(rows.T).T)


class _Gain(NamedTuple):
    """What Newton's method promises within a subspace, and the objective's `size` that it is held against."""

    modes: Modes
    gain: float
    size: float
    residual: Array  # the gradient that Newton's step leaves, outside the subspace
    noise: float  # the gain that the state's error explains


class Examination:
    """`norm` preconditions the search with many controls. With few, it is None."""

    def __init__(self, survey: Survey, options: Options, norm: Norm | None) -> None:
        self.survey = survey
        self.options = options
        self.norm = norm
        self.spread = survey.limits.spread
        self.tolerance = max(options.optimality_tolerance, THRESHOLDS.finest)
        self.violations = survey.violations() / options.violation_tolerance
        megabytes = 2 * 8e-6 * self.spread.largest(np.array([len(survey.roots)]))  # for a vector and its image
        self.most_vectors = int(np.clip(options.memory_budget / megabytes, *THRESHOLDS.vectors))
        # A method that stops at a loose tolerance may leave controls as far from the bounds that hold them.
        self._find_the_face(max(THRESHOLDS.distances[0], THRESHOLDS.slack * self.tolerance))

    def _find_the_face(self, distance: float) -> None:
        survey = self.survey
        distance = distance * (self.survey.radius or 1.0)
        ones = np.ones(len(survey.roots))
        identity = DenseMetric(np.diag(ones)) if self.norm is None else DiagonalMetric(ones)
        active_set = ActiveSet(survey.point, survey.limits, survey.roots, distance, identity, self.violations > 1)
        weights = np.abs(np.r_[1.0, active_set.multipliers])
        self.terms = float(weights @ survey.terms)
        self.centred_terms = float(weights @ survey.centred_terms)
        state_terms = float(weights @ survey.state_terms)
        self.centred_share = min(ratio(self.centred_terms, state_terms), 1.0)  # of the state, without its offsets
        by_state = state_terms / survey.state_size if survey.state_size else 0.0
        round_off = THRESHOLDS.round_off * weights @ self.spread.norm(active_set.gradients)
        self.errors = Errors(float(by_state), float(round_off), survey.state_size)
        self.gradient_error = float(self.errors.of_gradient(1.0, 1.0))
        self.face = Face(active_set, self.gradient_error)
        self.value_error = THRESHOLDS.round_off * float(weights @ np.abs(survey.point.values) + self.terms)

    def _on_the_face(self, hessian_for: Callable[[Array], HessianProducts]) -> tuple[Subspace, HessianProducts]:
        """A limit is too far to hold the point if the curvature on the way there outweighs the gradient."""
        for shorter in (*THRESHOLDS.distances[1:], None):
            face = self.face
            is_off = self.spread.any(face.onto)
            hessian = hessian_for(face.multipliers) if face.dimension > 0 or is_off else HessianProducts(np.zeros_like)
            space = Subspace(face, hessian.products)
            change = space.times(face.onto[None])[0] if is_off else face.onto
            self.gradient = face.along(face.gradient + change)
            if shorter is None or not face.is_reaching or self.spread.dot(face.onto, change) <= face.slack:
                break
            self._find_the_face(shorter)
        return space, hessian

    def verdict(self, hessian_for: Callable[[Array], HessianProducts]) -> Verdict:
        """`hessian_for` takes the multipliers. Raises `SolveError` if the second derivatives cannot be had."""
        space, hessian = self._on_the_face(hessian_for)
        face = self.face
        rules = THRESHOLDS
        controls = self.survey.point.x * face.roots * face.free * (face.dimension > 0)
        self.curvature_by_controls = abs(space.direction(controls).curvature)
        found = self._search(space, hessian.columns)
        first_order = max(face.slack, self._unexplored(found))
        optimality = max(np.sqrt(ratio(found.gain, found.size)) / rules.slack, ratio(first_order, found.size))
        newton = self._newton(space, found) if optimality > self.tolerance else None
        if newton and not found.modes.is_negative.any() and abs(newton.gain()) <= self._allowed_gain(found):
            # Further limits block the step. The gain without them is then only a bound, as the gaps to them are.
            optimality = min(optimality, ratio(max(first_order, found.gain), found.size))
        distance = float(self.violations.max(initial=optimality / self.tolerance))
        if optimality <= self.tolerance:  # a step along the constraints would only violate them anew
            newton = space.direction(face.onto) if distance > 1 else None
        # An offset blurs the values, but not the gradients from which the gain is known.
        noise = rules.round_off * self.terms + found.noise
        is_noise = found.gain <= noise and first_order <= max(self.tolerance * found.size, noise)
        is_noise &= self.survey.violations(rules.state_error).max(initial=0.0) <= self.options.violation_tolerance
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
        )

    def _search(self, space: Subspace, columns: int | None) -> _Gain:
        face = self.face
        rules = THRESHOLDS
        count = len(self.gradient)
        if columns is None:
            space.extend(list(np.eye(count)[face.free]))
            return self._gain(space)
        # A seed of its own for each rank, or their parts of a vector would be alike.
        random = np.random.default_rng(self.spread.comm.rank if self.spread else 0)
        probes = list(random.standard_normal((max(columns - 2, 1), count)))
        wanted = [self.gradient]
        for step in range(1, self.most_vectors):
            known = len(space)
            images = space.extend([self._smoothed(vector) for vector in (*probes, *wanted)])[: len(probes)]
            found = self._gain(space)
            wanted = [] if self._is_decided(found) else [found.residual]
            is_probed = step >= rules.probes or len(space) >= rules.probes**2
            # Where further columns cost next to nothing, they speed up the search for Newton's step too.
            goes_on = not is_probed or (columns > 1 and bool(wanted))
            probes = [image for image in images if image is not None and goes_on]
            if not (probes or wanted) or len(space) == known or len(space) >= self.most_vectors:
                break
        return found

    def _is_decided(self, found: _Gain) -> bool:
        """Negative curvature ends the search for a point that has failed, as it has no Newton step to refine."""
        if found.modes.is_negative.any() and found.gain > self._allowed_gain(found):
            return True
        return self._unexplored(found) <= max(self.tolerance * found.size, THRESHOLDS.forcing * found.gain)

    def _allowed_gain(self, found: _Gain) -> float:
        return (THRESHOLDS.slack * self.tolerance) ** 2 * found.size

    def _smoothed(self, vector: Array) -> Array:
        if self.norm is None or self.norm.is_diagonal:
            return vector
        return self.norm.solve(vector[None] * self.face.roots, self.face.free)[0] * self.face.roots

    def _gain(self, space: Subspace) -> _Gain:
        modes = space.modes()
        rules = THRESHOLDS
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
        noise = rules.state_error**2 * by_state + rules.control_error**2 * by_controls
        least = min(by_controls, by_state * self.centred_share**2)
        curved = rules.least_curved * max(least, per_length * survey.vanished**2)
        curved = max(curved, noise / rules.least_noisy)
        objective = abs(survey.point.values[0])
        value = np.clip(min(objective, self.centred_terms), rules.least_value * self.terms, self.terms)
        # Offsets inflate the second-order term, so it counts only where the objective may have no other size.
        has_a_size = space.is_complete and gain + noise < rules.perfect * objective <= rules.perfect * self.terms
        size = float(value if has_a_size else max(value, curved))
        residual = space.outside(self.gradient + step @ space.images) * (not space.is_complete)
        return _Gain(modes, gain, size, residual, noise)

    def _modal_gradient(self, space: Subspace, modes: Modes) -> Array:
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
        flat = np.maximum(np.abs(gradient), np.finfo(float).tiny ** 0.5) * modes.lengths / (self.survey.radius or 1.0)
        curvatures = np.where(modes.convex > 0, modes.convex, flat)
        if self.norm is None:
            return space.direction(exact_newton_step(space, modes, curvatures, gradient))
        return space.direction(krylov_newton_step(space, modes, curvatures, gradient, self.most_vectors))
