"""Natural sizes, measured at a point, that make the optimizers independent of units.

Steps are measured by the change that they cause in the state. `length` is the state change of a natural step. The
objective and each constraint are divided by how much they change over such a step.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, Options
from fdrom.base.stored_matrix import row_blocks
from fdrom.models.full.point import FullPoint
from fdrom.models.full.sizes import SHORTEST, along
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import whitening

# Shares of the metric's diagonal added to it, for combinations of controls that the state hardly feels.
STEP_FLOOR, OPTIMALITY_FLOOR, START_FLOOR = 1e-6, 1e-4, 1e-3
SIGNAL_FLOOR = 1e-4  # the same for a signal, whose quick changes the state hardly feels
WEAKEST = 1e-3  # over its span, a control counts as moving the state at least this share of what the strongest does
# Shares of `uncancelled` below which a slope is the adjoint's error, and a curvature that of its differences.
FLAT_SLOPE, FLAT_BEND = 1e-9, 1e-7
LONGEST = 10  # a natural step is at most this many of the objective's steps
NO_CURVATURE, UNFELT, UNSCALED_FLOOR = 1e6, 1e-10, 1e-12  # a minimum so many steps away is none; such an effect too
SPANS, VALUE_SHARE = 1e2, 1e-4  # a constraint's scale: at most its change over so many spans; or this of its value
DECADES, WIDE_BOUNDS = 10, 1e3  # a span this far from one is round-off, and bounds this much wider are a formality


@dataclass
class Scaling:
    """`metric` and `floor` are in units of `length`; with many controls the metric is a diagonal.

    `first_scale` is the objective's at the start of the run, if the scales have been renewed since.
    """

    scales: Array
    metric: Array
    floor: Array
    reach: Array
    length: float
    state_size: float
    radius: float
    first_scale: float = 0.0

    @property
    def objective_unit(self) -> float:
        """One for the whole run, so that a charge on the mesh's distortion does not change with the scales."""
        return self.first_scale or float(self.scales[0])

    def stretched(self, factors: Array) -> "Scaling":
        """With the natural step of each of a few controls so many times longer."""
        metric = self.metric / np.outer(factors, factors)
        return replace(self, metric=metric, floor=self.floor / factors**2, reach=self.reach * factors)

    def region_metric(self, gram: Array, options: Options) -> Array:
        """The trust region's metric, from the Gram matrix of the present sensitivities."""
        if options.trust_region.norm == "start":
            return self.start_metric()
        if options.trust_region.norm == "controls":
            return np.eye(len(gram)) * np.diag(self.metric).mean()
        gram = gram / self.length**2
        return gram + np.diag(np.maximum(self.floor, STEP_FLOOR * np.diag(gram)))

    def start_metric(self) -> Array:
        """One metric for all steps. Its floor is higher, as it cannot follow the state."""
        return self.metric + START_FLOOR * np.diag(np.diag(self.metric))

    def optimality_metric(self) -> Array:
        return self.metric if self.metric.ndim == 1 else self.metric + OPTIMALITY_FLOOR * np.diag(np.diag(self.metric))


def has_few_controls(point: FullPoint, options: Options) -> bool:
    """A field counts in full even if it acts on a boundary alone, whose nodes grow in number with the mesh too."""
    return sum(group.control.size for group in point.system.controls.groups) <= options.dense_limit


class _MetricParts(NamedTuple):
    """The parts of a `Scaling` whose length is one, and the share of each control's effect that is real."""

    metric: Array
    floor: Array
    reach: Array
    felt: Array


def _user_gradients(point: FullPoint) -> Array:
    return point.gradients * point.scales[:, None]


def _state_metric(point: FullPoint, limits: Limits, dense: bool) -> _MetricParts:
    # A tangent for each knot of a signal would cost more than it tells.
    is_coupled = dense and all(group.control.knots is None for group in point.system.controls.groups)
    return _dense_metric(point, limits) if is_coupled else _diagonal_metric(point, limits, dense)


def for_differences(point: FullPoint, limits: Limits, dense: bool) -> tuple[Scaling, Array]:
    """A natural step as long as the controls or the state are large, whichever is less; and `Survey.felt`."""
    metric, floor, reach, felt = _state_metric(point, limits, dense)
    controls = limits.spread.norm(point.x * np.sqrt(np.diag(metric) if dense else metric))
    least, most = sorted([float(controls), point.state_size])
    length = max(least, SHORTEST * most) or 1.0
    scaling = Scaling(
        point.scales, metric / length**2, floor / length**2, reach * length, length, point.state_size, 1.0
    )
    return scaling, felt


def measure(point: FullPoint, limits: Limits, options: Options) -> Scaling:
    """`limits` are in the user's units."""
    count, dense, size, spread = len(point.x), has_few_controls(point, options), point.state_size, limits.spread
    if not options.scale:
        ones, scales = np.ones(count), np.ones(len(point.outputs))
        return Scaling(scales, np.diag(ones) if dense else ones, UNSCALED_FLOOR * ones, ones, 1.0, size, 1.0)
    metric, floor, reach, _ = _state_metric(point, limits, dense)
    gradients = _user_gradients(point)
    scaling = Scaling(np.ones(0), metric, floor, reach, 1.0, size, 1.0)
    metric = scaling.optimality_metric()
    basis = whitening(metric) if dense else None
    steepest = gradients / metric if basis is None else gradients @ basis @ basis.T
    slopes = spread.norm(gradients / np.sqrt(metric) if basis is None else gradients @ basis)

    excess = np.abs(limits.excess(point.outputs))
    guess = size or (abs(point.outputs[0]) / slopes[0] if point.outputs[0] and slopes[0] else 1.0)
    direction = steepest[0] / slopes[0] if slopes[0] else reach / np.sqrt(count if dense else 1)
    bend, terms = np.array(along(point, guess * direction, np.zeros(len(excess)))) * point.scales[0]
    is_flat = slopes[0] * guess <= FLAT_SLOPE * terms and abs(bend) <= FLAT_BEND * terms
    slopes[0], bend = (0.0, 0.0) if is_flat else (slopes[0], abs(bend) / guess**2)
    # The natural step: to the minimum along the gradient if that is near, and far enough to meet the constraints.
    newton = slopes[0] / bend if bend * NO_CURVATURE * guess > slopes[0] else guess
    largest = max(size, min(newton, 2 * abs(point.outputs[0]) / slopes[0] or newton) if slopes[0] else 0.0)
    to_feasible = np.divide(excess, slopes[1:], out=np.zeros_like(excess), where=slopes[1:] > 0).max(initial=0.0)
    length = max(min(newton, largest), min(to_feasible, LONGEST * largest or np.inf), SHORTEST * size) or 1.0

    objective = max(slopes[0], bend * min(length, SHORTEST * size or length)) * length
    scales = np.r_[objective or max(abs(point.outputs[0]), terms), _constraint_scales(point, limits, slopes * length)]
    radius = float(np.clip(largest / length, 1, LONGEST) if dense and size else LONGEST)
    metric, floor = scaling.metric / length**2, floor / length**2
    return Scaling(np.where(scales > 0, scales, 1.0), metric, floor, reach * length, length, size, radius)


def _constraint_scales(point: FullPoint, limits: Limits, changes: Array) -> Array:
    """`changes` are those of the outputs over a natural step."""
    values = point.outputs[1:]
    over_spans = limits.spread.dot(np.abs(_user_gradients(point)[1:]), _spans(point, limits))
    to_bound = np.nan_to_num(np.minimum(np.abs(values - limits.floor), np.abs(values - limits.ceiling)), posinf=0.0)
    scales = np.maximum(np.minimum(changes[1:], SPANS * over_spans), to_bound)
    # The value may be mostly an offset, so it serves only where nothing else shows beyond its round-off.
    return np.where(scales > UNFELT * np.abs(values), scales, VALUE_SHARE * np.abs(values))


def _spans(point: FullPoint, limits: Limits) -> Array:
    """A plausible range for each control. One far too small would hide its gradient, so a tiny value is no evidence."""
    # The change that would cancel an output. Where its value or slope is round-off, that is absurdly far from one.
    nearest = np.full(len(point.x), np.inf)
    for numbers, block in row_blocks(point.gradients):
        with np.errstate(all="ignore"):
            decades = np.log10(np.abs(point.values[numbers, None] / block))
        decades = np.vstack([nearest, np.where(np.abs(decades) < DECADES, decades, np.inf)])
        nearest = np.take_along_axis(decades, np.abs(decades).argmin(axis=0)[None], axis=0)[0]
    cancelling = 10**nearest
    spans = np.maximum(np.abs(point.x), np.where(point.x == 0, cancelling, np.minimum(cancelling, 1.0)))
    spans, ranges = np.where(np.isfinite(spans), spans, 1.0), limits.upper - limits.lower
    return np.where((ranges > 0) & (ranges < WIDE_BOUNDS * spans), ranges, spans)


def _filled(effects: Array, spans: Array, size: float) -> tuple[Array, Array]:
    """The state change per unit of each control, made up from its span where there is none; and where it is not."""
    felt = effects * np.maximum(spans, 1.0) > UNFELT * size
    # A control that the state barely feels would get a natural step so long that it dwarfs all other gradients.
    least = WEAKEST * min(np.max(effects * spans), size or np.inf) / spans
    made_up = (size or np.max(effects * spans) or 1.0) / spans
    return np.where(felt, np.maximum(effects, least), made_up), felt & (effects >= least)


def _dense_metric(point: FullPoint, limits: Limits) -> _MetricParts:
    matrix = point.tangents.gram()
    effects, felt = _filled(np.sqrt(np.diag(matrix)), _spans(point, limits), point.state_size)
    floor = np.where(felt, STEP_FLOOR, 1.0) * effects**2
    return _MetricParts(
        matrix + np.diag(floor), floor, 1 / effects, np.sqrt(np.diag(matrix) / (np.diag(matrix) + floor))
    )


def ascents(point: FullPoint, gradient: Array, by_entry: bool) -> tuple[Array, Array, Array]:
    """The controls fall into *bundles*: each `Control`, or `by_entry` each of its entries at all knots.

    Returns each bundle's steepest step in the L² norm, as a column; and each control's bundle, and share of that norm.
    """
    system = point.system
    bundles, spread = system.controls.bundles(by_entry), system.controls.spread
    count = int(spread.largest(bundles)) + 1

    def summed(values: Array) -> Array:
        return spread.total(np.bincount(bundles, values, count))[bundles]

    masses = np.concatenate([group.masses(system.patch) for group in system.controls.groups])
    masses /= summed(masses)
    ascent = np.where(summed(np.abs(gradient)) > 0, gradient / masses, 1.0)
    ascent /= np.sqrt(summed(masses * ascent**2))
    return ascent[:, None] * (bundles[:, None] == np.arange(count)), bundles, masses


def _diagonal_metric(point: FullPoint, limits: Limits, dense: bool) -> _MetricParts:
    """Each control's L² norm, weighted by its bundle's effect on the state along the gradient."""
    (steps, bundles, masses), spans = ascents(point, point.gradients[0], dense), _spans(point, limits)
    spans = np.array([limits.spread.median(spans[bundles == number]) for number in range(steps.shape[1])])
    real = np.sqrt(np.diag(point.tangents.gram(steps)))
    effects, felt = _filled(real, spans, point.state_size)
    shares = (real / effects)[bundles]
    metric, reach = masses * effects[bundles] ** 2, 1 / effects[bundles]
    if not dense:
        return _MetricParts(metric, np.zeros(len(metric)), reach, shares)
    return _MetricParts(np.diag(metric), np.where(felt[bundles], SIGNAL_FLOOR, 1.0) * metric, reach, shares)
