"""What the optimizers may ask of a problem.

`values` are the scaled objective followed by the scaled constraints, and `gradients` has a row for each.
The Lagrangian is objective + multipliers · constraints.
"""

from dataclasses import dataclass
from typing import Protocol

from fdrom.arrays import Array
from fdrom.base.options import Options
from fdrom.optimize.limits import Limits
from fdrom.optimize.metric import Metric, Norm
from fdrom.optimize.quadratic import Quadratic
from fdrom.optimize.verdict import Verdict


class Point(Protocol):
    """A model, solved at `x`."""

    @property
    def x(self) -> Array: ...

    @property
    def values(self) -> Array: ...

    @property
    def gradients(self) -> Array: ...


@dataclass(frozen=True)
class Accuracy:
    """What a local model is built for. The augmented Lagrangian also gives the paper's θ, τ and min(‖χ‖, Δ)."""

    multipliers: Array
    estimates: Array | None = None
    penalty: float = 1.0
    tolerance: float = 1.0
    major: int = 0
    is_exact: bool = False  # a nonlinear reduced model has misled, and the full model's own derivatives are wanted


@dataclass(frozen=True)
class Estimate:
    """Values without a full solve. `indicator` is the PDE's residual there, over an unchanged state's."""

    values: Array
    indicator: float


class Approximation(Protocol):
    """What has proposed a step in the full model's place. The history records its size."""

    @property
    def basis_size(self) -> int: ...

    @property
    def sampled_fraction(self) -> float: ...


class LocalModel(Approximation, Protocol):
    """The model around one point, for the methods with a trust region."""

    @property
    def quadratic(self) -> Quadratic: ...

    @property
    def reduced(self) -> "NonlinearModel | None":
        """The nonlinear reduced model behind it, if there is one."""

    def estimate(self, x: Array) -> Estimate | None:
        """Better values than the quadratic's, if there are any. Raises `SolveError` where `x` is unusable."""


class NonlinearModel(Protocol):
    """A reduced model on which inner iterations can go beyond the quadratic's step."""

    @property
    def resolution(self) -> float:
        """Its own error, as a share of that step's promise. An inner iteration that promises less is the last."""

    @property
    def most_steps(self) -> int:
        """How many inner iterations it is good for."""

    def recentred(self, x: Array, multipliers: Array) -> LocalModel | None:
        """A new local model about `x`; None if the reduced model cannot follow there."""


class Surrogate(Approximation, Protocol):
    """What a line search can learn without a full solve."""

    def sketch(self, x: Array) -> Point | None:
        """Values and gradients from a reduced model, if it can be trusted there and saves time."""

    def foresee(self, x: Array) -> Array:
        """The values of the constraints that need no solve, and NaN for the rest. Raises `SolveError` if unusable."""


class ConvergenceTest(Protocol):
    """That of one polished point. Both verdicts raise `SolveError` if the second derivatives cannot be had."""

    def verdict(self) -> Verdict | None:
        """None far outside a constraint."""

    def verdict_on_the_violation(self) -> Verdict:
        """With half the squared violation as the objective."""


class Model(Protocol):
    @property
    def limits(self) -> Limits: ...

    @property
    def start(self) -> Array:
        """The controls with which the run began."""

    @property
    def scales(self) -> Array:
        """What the objective and the constraints have been divided by."""

    @property
    def metric(self) -> Metric:
        """The fixed one in which optimality is measured."""

    @property
    def norm(self) -> Norm:
        """The one that the user has chosen. Its L² part is the diagonal of `metric`."""

    @property
    def surrogate(self) -> Surrogate: ...

    @property
    def rescues(self) -> int:
        """How often Newton's method has needed help so far."""

    @property
    def value_error(self) -> float:
        """That of the present point's values, if a reduced model has given them."""

    def evaluate(self, x: Array, local: LocalModel | None = None) -> Point:
        """A full solve, started from the prediction of `local`. Raises `SolveError`."""

    def expand(self, point: Point, accuracy: Accuracy) -> LocalModel: ...

    def polished(self, point: Point, multipliers: Array) -> Point:
        """The same point, more accurately; or the point itself, once it is as accurate as it gets."""

    def judge(self, point: Point, options: Options) -> ConvergenceTest: ...
