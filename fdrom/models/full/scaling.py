"""Natural sizes, measured at a point, that make the optimizers independent of units.

Steps are measured by the change that they cause in the state. `length` is the state change of a natural step. The
objective and each constraint are divided by how much they change over such a step.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, Options
from fdrom.base.rounding import ROUND_OFF
from fdrom.base.stored_matrix import row_blocks
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.differences import along
from fdrom.models.full.point import FullPoint
from fdrom.models.full.sizes import LEAST_VALUE, SHORTEST, uncancelled
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import whitening


@dataclass(frozen=True)
class ScalingRules:
    """The floors are shares of the metric's diagonal that are added to it, for steps that hardly move the state."""

    step_floor: float = 1e-6  # in the trust region, where it bounds a step that the state does not
    optimality_floor: float = 1e-4  # higher, or a gradient's error along such a step would count as optimality
    start_floor: float = 1e-3  # higher again, in a metric that cannot follow the state
    signal_floor: float = 1e-4  # for a signal, whose quick changes hardly move the state
    # Over its span, a control counts as moving the state this share of what the strongest does. Without that, one with
    # hardly any effect gets so long a step that a run may converge far from the optimum.
    weakest: float = 1e-3
    longest: int = 10  # a natural step is at most this many of the objective's steps


RULES = ScalingRules()


@dataclass
class Scaling:
    """`metric` and `floor` are in units of `length`; with many controls the metric is a diagonal.

    `first_scale` is the objective's at the start of the run, if the scales have been renewed since.
    """

    scales: Array
    metric: Array
    floor: Array
    step_scales: Array
    length: float
    state_size: float
    radius: float
    first_scale: float = 0.0

    @property
    def objective_unit(self) -> float:
        """One for the whole run, so that a charge on the mesh's distortion does not change with the scales."""
        return self.first_scale or float(self.scales[0])

    @property
    def diagonal(self) -> Array:
        return self.metric if self.metric.ndim == 1 else np.diag(self.metric)

    @property
    def typical_step(self) -> Array:
        """Of natural size, and with a part of each step along which the Hessian is differenced."""
        if self.metric.ndim == 1:
            return self.step_scales
        return whitening(self.metric).sum(axis=1) / np.sqrt(len(self.metric))

    def stretched(self, factors: Array) -> "Scaling":
        """With the natural step of each of a few controls so many times longer."""
        metric = self.metric / np.outer(factors, factors)
        return replace(self, metric=metric, floor=self.floor / factors**2, step_scales=self.step_scales * factors)

    def times_as_long(self, factor: float) -> "Scaling":
        """The same metric, with all natural steps so many times as long."""
        metric = self.metric / factor**2
        floor = self.floor / factor**2
        step_scales = self.step_scales * factor
        return replace(self, metric=metric, floor=floor, step_scales=step_scales, length=self.length * factor)

    def region_metric(self, gram: Array, options: Options) -> Array:
        """The trust region's metric, from the Gram matrix of the present sensitivities."""
        if options.trust_region.norm == "start":
            return self.start_metric()
        if options.trust_region.norm == "controls":
            return np.eye(len(gram)) * np.diag(self.metric).mean()
        gram = gram / self.length**2
        return gram + np.diag(np.maximum(self.floor, RULES.step_floor * np.diag(gram)))

    def start_metric(self) -> Array:
        """One metric for all steps. Its floor is higher, as it cannot follow the state."""
        return self.metric + RULES.start_floor * np.diag(np.diag(self.metric))

    def optimality_metric(self) -> Array:
        if self.metric.ndim == 1:
            return self.metric
        return self.metric + RULES.optimality_floor * np.diag(self.diagonal)


def has_few_controls(point: FullPoint, options: Options) -> bool:
    """A field counts in full even if it acts on a boundary alone, whose nodes grow in number with the mesh too."""
    return sum(group.control.size for group in point.system.controls.groups) <= options.dense_limit


class _MetricParts(NamedTuple):
    """The parts of a `Scaling` whose length is one, and the share of each control's effect that is real."""

    metric: Array
    floor: Array
    step_scales: Array
    real_shares: Array


def _user_gradients(point: FullPoint) -> Array:
    return point.gradients * point.scales[:, None]


def _state_metric(point: FullPoint, limits: Limits, dense: bool) -> _MetricParts:
    # A tangent for each knot of a signal would cost more than it tells.
    is_coupled = dense and all(group.control.knots is None for group in point.system.controls.groups)
    return _dense_metric(point, limits) if is_coupled else _diagonal_metric(point, limits, dense)


def for_differences(point: FullPoint, limits: Limits, dense: bool) -> tuple[Scaling, Array]:
    """A natural step as long as the controls, or the state if that is less; and the `real_shares`."""
    metric, floor, step_scales, real_shares = _state_metric(point, limits, dense)
    unit = Scaling(point.scales, metric, floor, step_scales, 1.0, point.state_size, 1.0)
    controls = limits.spread.norm(point.x * np.sqrt(unit.diagonal))
    least, most = sorted([float(controls), point.state_size])
    return unit.times_as_long(max(least, SHORTEST * most) or 1.0), real_shares


def measure(point: FullPoint, limits: Limits, options: Options) -> Scaling:
    """`limits` are in the user's units."""
    count = len(point.x)
    dense = has_few_controls(point, options)
    size = point.state_size
    spread = limits.spread
    if not options.scale:
        ones = np.ones(count)
        scales = np.ones(len(point.outputs))
        return Scaling(scales, np.diag(ones) if dense else ones, ROUND_OFF * ones, ones, 1.0, size, 1.0)
    metric, floor, step_scales, _ = _state_metric(point, limits, dense)
    gradients = _user_gradients(point)
    unit = Scaling(np.ones(0), metric, floor, step_scales, 1.0, size, 1.0)
    metric = unit.optimality_metric()
    basis = whitening(metric) if dense else None
    steepest = gradients[0] / metric if basis is None else gradients[0] @ basis @ basis.T
    rates = spread.norm(gradients / np.sqrt(metric) if basis is None else gradients @ basis)

    value = abs(point.outputs[0])
    guess = size or (value / rates[0] if value and rates[0] else 1.0)
    step = guess * (steepest / rates[0] if rates[0] else step_scales / np.sqrt(count if dense else 1))
    changes = point.tangents.track(step[:, None])
    terms = uncancelled(point, changes)
    curvature = abs(along(point, step, np.zeros(len(limits.floor)), changes).curvature) * point.scales[0]
    if rates[0] * guess <= PRECISION.gradient * terms and curvature <= PRECISION.difference * terms:
        rates[0] = curvature = 0.0  # both are errors
    curvature /= guess**2

    # The natural step: to the minimum along the gradient if that is near, and far enough to meet the constraints.
    newton = rates[0] / curvature if curvature * guess > PRECISION.difference * rates[0] else guess
    largest = max(size, min(newton, 2 * value / rates[0] or newton) if rates[0] else 0.0)
    excess = np.abs(limits.excess(point.outputs))
    to_feasible = np.divide(excess, rates[1:], out=np.zeros_like(excess), where=rates[1:] > 0).max(initial=0.0)
    length = max(min(newton, largest), min(to_feasible, RULES.longest * largest or np.inf), SHORTEST * size) or 1.0

    objective = max(rates[0], curvature * min(length, SHORTEST * size or length)) * length
    scales = np.r_[objective or max(value, terms), _constraint_scales(point, limits, rates * length)]
    radius = float(np.clip(largest / length, 1, RULES.longest) if dense and size else RULES.longest)
    return replace(unit.times_as_long(length), scales=np.where(scales > 0, scales, 1.0), radius=radius)


def _constraint_scales(point: FullPoint, limits: Limits, changes: Array) -> Array:
    """`changes` are those of the outputs over a natural step."""
    values = point.outputs[1:]
    to_bound = np.nan_to_num(np.minimum(np.abs(values - limits.floor), np.abs(values - limits.ceiling)), posinf=0.0)
    scales = np.maximum(changes[1:], to_bound)
    # The value may be mostly an offset, so it serves only where nothing else shows beyond its round-off.
    return np.where(scales > PRECISION.tight * np.abs(values), scales, LEAST_VALUE * np.abs(values))


def _spans(point: FullPoint, limits: Limits) -> Array:
    """A plausible range for each control. One far too small would hide its gradient, so a tiny value is no evidence."""
    # The change that would cancel an output. Where its value or gradient is round-off, that is absurdly far from one.
    nearest = np.full(len(point.x), np.inf)
    for numbers, block in row_blocks(point.gradients):
        with np.errstate(all="ignore"):
            decades = np.log10(np.abs(point.values[numbers, None] / block))
        decades = np.vstack([nearest, np.where(np.abs(decades) < -np.log10(PRECISION.tight), decades, np.inf)])
        nearest = np.take_along_axis(decades, np.abs(decades).argmin(axis=0)[None], axis=0)[0]
    cancelling = 10**nearest
    spans = np.maximum(np.abs(point.x), np.where(point.x == 0, cancelling, np.minimum(cancelling, 1.0)))
    spans = np.where(np.isfinite(spans), spans, 1.0)
    ranges = limits.upper - limits.lower
    return np.where((ranges > 0) & (ranges < spans), ranges, spans)


def _filled(effects: Array, spans: Array, size: float) -> tuple[Array, Array]:
    """The state change per unit of each control, made up from its span where there is none; and where it is not."""
    is_real = effects * np.maximum(spans, 1.0) > PRECISION.tight * size
    # A control that the state barely feels would get a natural step so long that it dwarfs all other gradients.
    least = RULES.weakest * min(np.max(effects * spans), size or np.inf) / spans
    made_up = (size or np.max(effects * spans) or 1.0) / spans
    return np.where(is_real, np.maximum(effects, least), made_up), is_real & (effects >= least)


def _dense_metric(point: FullPoint, limits: Limits) -> _MetricParts:
    matrix = point.tangents.gram()
    effects, is_real = _filled(np.sqrt(np.diag(matrix)), _spans(point, limits), point.state_size)
    floor = np.where(is_real, RULES.step_floor, 1.0) * effects**2
    return _MetricParts(
        matrix + np.diag(floor), floor, 1 / effects, np.sqrt(np.diag(matrix) / (np.diag(matrix) + floor))
    )


def ascents(point: FullPoint, gradient: Array, by_entry: bool) -> tuple[Array, Array, Array]:
    """The controls fall into *bundles*: each `Control`, or `by_entry` each of its entries at all knots.

    Returns each bundle's steepest step in the L² norm, as a column; and each control's bundle, and share of that norm.
    """
    system = point.system
    bundles = system.controls.bundles(by_entry)
    spread = system.controls.spread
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
    steps, bundles, masses = ascents(point, point.gradients[0], dense)
    spans = _spans(point, limits)
    spans = np.array([limits.spread.median(spans[bundles == number]) for number in range(steps.shape[1])])
    real = np.sqrt(np.diag(point.tangents.gram(steps)))
    effects, is_real = _filled(real, spans, point.state_size)
    shares = (real / effects)[bundles]
    metric = masses * effects[bundles] ** 2
    step_scales = 1 / effects[bundles]
    if not dense:
        return _MetricParts(metric, np.zeros(len(metric)), step_scales, shares)
    return _MetricParts(
        np.diag(metric), np.where(is_real[bundles], RULES.signal_floor, 1.0) * metric, step_scales, shares
    )
