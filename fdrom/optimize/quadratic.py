"""The quadratic model, its Hessian as an operator, and the subproblems of a trust region.

How a Hessian is stored decides how a subproblem is best solved. So each kind of Hessian brings its own solvers, and no
method asks which kind it has. The kinds are in `dense_hessian.py` and `product_hessian.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from fdrom.arrays import Array
from fdrom.base.options import TrustRegionOptions
from fdrom.optimize.limits import Limits
from fdrom.optimize.merit import AugmentedLagrangian
from fdrom.optimize.metric import Metric, Norm

# Takes a step and a tolerance. Gives a better Hessian if the product with that step is off by more, and else None.
Refinement = Callable[[Array, float], "Hessian | None"]


@dataclass(frozen=True)
class RadiusShares:
    normal: float = 0.8  # for the step toward the constraints, which leaves the rest to the objective (Byrd, Omojokun)
    filled: float = 0.95  # a step this long has been ended by the radius, to which the solvers fit it no more finely


SHARES = RadiusShares()


@dataclass(frozen=True)
class Subproblem:
    """The trust region, and how to minimize a quadratic model in it. `tolerance` is on the projected gradient."""

    radius: float
    tolerance: float
    norm: Norm  # preconditions an iterative solver,
    start: Array | None = None  # which begins at this step
    options: TrustRegionOptions = TrustRegionOptions()
    is_near: bool = False  # to the optimum
    is_rough: bool = False  # the Hessian is a sample's, and deserves caution


@dataclass(frozen=True)
class Step:
    """A subproblem's solution. `values` are the model's after it, with the Lagrangian's curvature as the objective's.

    `hessian` is the one to go on with at this centre: the model's, or one that the solver has turned to.
    """

    change: Array
    length: float
    values: Array
    multipliers: Array
    hessian: "Hessian"
    is_cut_short: bool = False  # the radius has kept it from meeting the constraints

    def fills(self, radius: float) -> bool:
        return self.is_cut_short or self.length > SHARES.filled * radius


class Hessian(Protocol):
    """That of the Lagrangian, objective + multipliers · constraints."""

    @property
    def refinement(self) -> Refinement | None:
        """None if it is as good as it gets."""

    @property
    def error(self) -> float:
        """What the last refinement found in a product, if it is costly to solve a subproblem more finely; else zero."""

    def times(self, vector: Array) -> Array: ...

    def constrained_step(self, model: "Quadratic", limits: Limits, multipliers: Array, subproblem: Subproblem) -> Step:
        """Minimizes the model within the bounds and the linearized constraints, whose multipliers are guessed.

        Where the region cannot meet the constraints, they are relaxed to what a normal step attains.
        """

    def penalized_step(self, model: "Quadratic", merit: AugmentedLagrangian, subproblem: Subproblem) -> Step:
        """Minimizes the model's augmented Lagrangian within the bounds."""


@dataclass(frozen=True)
class Quadratic:
    """A second-order model about `x`. Its steps are measured in the `metric`."""

    x: Array
    values: Array
    gradients: Array
    hessian: Hessian
    metric: Metric
