"""The full model about the most likely controls: the posterior's density, and Laplace's Gaussian for it."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from fdrom.assembly.priors.joint import Priors, WhiteNoise
from fdrom.base import Array, Options, SolveError
from fdrom.models.full.differences import along
from fdrom.models.full.hessian import ExactHessian
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import for_differences
from fdrom.models.full.solver import FullModel
from fdrom.models.posterior.gaussian import Departures, LowRankGaussian
from fdrom.models.posterior.spectrum import spectrum
from fdrom.optimize.limits import Limits
from fdrom.pde.trajectory import Guide, Trajectory

T = TypeVar("T")


class Likelihood:
    """The `system` has no priors, so its objective is minus the log-likelihood. `centre` is at the present controls.

    The *excess* of a departure is how far minus the posterior's logarithm lies above that of its proposal. It is
    infinite outside the limits. `failures` counts the unsolved controls, unless they are remote.
    """

    def __init__(self, system: Trajectory, random: np.random.Generator) -> None:
        self.system = system
        self.model = FullModel(system, every_gradient=True)
        self.centre = self.model.start()
        self.limits = Limits(system.controls.lower, system.controls.upper, *system.constraint_bounds)
        self.failures = 0
        self._priors = Priors(system.problem, system.controls)
        self._noise = WhiteNoise(self._priors)
        self.gaussian = self._gaussian(random)

    def agreed(self, value: T) -> T:
        """Ranks on unlike processors may differ in the last bit, and must still take the same way."""
        return self.system.members.from_first(self.system.comm.bcast(value) if self.system.comm.size > 1 else value)

    def hessian_at(self, point: FullPoint) -> Callable[[Array], Array]:
        """Multiplies columns by that of minus the log-likelihood."""
        no_multipliers = np.zeros(len(point.outputs) - 1)
        hessian = ExactHessian(point, no_multipliers, self._steps * along(point, self._steps, no_multipliers).share)
        return lambda columns: hessian.sweep(columns).products

    @cached_property
    def _steps(self) -> Array:
        """A natural one for each control."""
        scaling, _ = for_differences(self.centre, self.limits, dense=False)
        return np.minimum(scaling.step_scales, np.sqrt(self._noise.variances))

    def _gaussian(self, random: np.random.Generator) -> LowRankGaussian:
        x = self.centre.x
        hessian = self.hessian_at(self.centre)

        def products(columns: Array) -> Array:
            return self._noise.gradients(hessian(self._noise.changes(columns)))

        apart = np.zeros(len(x), bool)
        for group in self.system.controls.groups:
            apart[group.at] = group.size <= Options().dense_limit
        return LowRankGaussian(x, self._priors, self._noise, spectrum(products, apart, random, self.agreed))

    @property
    def distance(self) -> float:
        """The length of Newton's step to the optimum, in deviations."""
        return self.agreed(self.gaussian.deviation_along(self.gradient(self.centre)))

    def gradient(self, point: FullPoint) -> Array:
        """Of minus the log-posterior."""
        return point.gradients[0] + self._priors.gradient(point.x)

    def controls(self, departures: Departures) -> tuple[Array, Array]:
        """As rows; and which of those are within their bounds."""
        rows = self.centre.x + departures.changes
        return rows, self.agreed(np.all((rows >= self.limits.lower) & (rows <= self.limits.upper), axis=1))

    def _solved(self, x: Array, guide: Guide | None, is_remote: bool) -> FullPoint | None:
        try:
            with np.errstate(all="ignore"):
                return self.model.far_from(self.centre, x, guide)
        except SolveError:
            self.failures += not is_remote
            return None

    def excesses(self, departures: Departures, misfits: Array) -> Array:
        """From minus the log-likelihood at each."""
        return misfits - self.centre.outputs[0] + departures.offsets

    def solved_excesses(self, departures: Departures) -> Array:
        """From full solves, of which only one is held at a time."""
        each = (departures.rows(slice(row, row + 1)) for row in range(len(departures.changes)))
        return self.excesses(departures, np.concatenate([misfits_of(self.points(own)) for own in each]))

    def points(self, departures: Departures, guides: list[Guide | None] | None = None) -> list[FullPoint | None]:
        """A full solve for each. None outside the limits, and where it fails."""
        rows, are_inside = self.controls(departures)
        found = []
        for place, guide in enumerate(guides or [None] * len(rows)):
            point = self._solved(rows[place], guide, departures.are_remote[place]) if are_inside[place] else None
            found.append(None if point is None or self.limits.excess(point.outputs).any() else point)
        return found


def misfits_of(points: list[FullPoint | None]) -> Array:
    return np.array([np.inf if point is None else point.exact_outputs[0] for point in points])
