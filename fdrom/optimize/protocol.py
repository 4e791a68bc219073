"""What the optimizers know of a problem.

`values` are the scaled objective followed by the scaled constraints, and `gradients` has a row for each.
The Lagrangian is objective + multipliers · constraints.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fdrom.arrays import Array
from fdrom.base.control_layout import WHOLE, Spread
from fdrom.base.options import Options


@dataclass(frozen=True)
class Limits:
    """Bounds on the controls (`lower`, `upper`) and on the constraints' values (`floor`, `ceiling`).

    `spread` says how the ranks hold the controls. With few of them, each rank has all.
    """

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    spread: Spread = WHOLE

    def excess(self, values: Array) -> Array:
        """How far each constraint is above its ceiling (positive) or below its floor (negative)."""
        return values[1:] - np.clip(values[1:], self.floor, self.ceiling)

    def infeasibility(self, values: Array) -> float:
        return float(np.linalg.norm(self.excess(values)))

    def free(self, x: Array, slope: Array) -> Array:
        """Which controls no bound keeps from going downhill."""
        return ~(((x <= self.lower) & (slope >= 0)) | ((x >= self.upper) & (slope <= 0)))

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)


class Point(Protocol):
    """The full model, solved at `x`."""

    @property
    def x(self) -> Array: ...

    @property
    def values(self) -> Array: ...

    @property
    def gradients(self) -> Array: ...


@dataclass(frozen=True)
class Quadratic:
    """A second-order model about `x`.

    With few controls, `hessian` (the Lagrangian's) and `metric` are matrices. With many, `hessian` multiplies a vector
    and `metric` is a diagonal.
    """

    x: Array
    values: Array
    gradients: Array
    hessian: Array | Callable[[Array], Array]
    metric: Array
    gauss_newton: Array | None = None


@dataclass(frozen=True)
class Demand:
    """What a model is built for. The augmented Lagrangian also gives the paper's θ, τ and min(‖χ‖, Δ)."""

    multipliers: Array
    estimates: Array | None = None
    penalty: float = 1.0
    accuracy: float = 1.0
    major: int = 0


@dataclass(frozen=True)
class Estimate:
    """Values without a full solve. `indicator` is the PDE's residual there, over an unchanged state's."""

    values: Array
    indicator: float


@dataclass(frozen=True)
class Direction:
    """A change of the controls, with the Lagrangian's first and second derivative along it."""

    change: Array
    derivative: float
    curvature: float
    least_gain: float = 0.0  # a shorter step that promises no more is not worth a solve

    def gain(self, share: float = 1.0) -> float:
        return -share * (self.derivative + share * self.curvature / 2)


@dataclass(frozen=True)
class Verdict:
    """What the test of convergence found. `distance` is the optimality or a violation, over its tolerance.

    A point `is_noise` if all that is left to gain is within the error of a solve. `value_error` is the Lagrangian's,
    and `worthwhile` the least gain in it that counts. `escapes` may lead off a saddle, a maximum or a plateau.
    """

    optimality: float
    distance: float
    is_noise: bool
    multipliers: Array
    value_error: float = 0.0
    worthwhile: float = 0.0
    newton: Direction | None = None
    escapes: Sequence[Direction] = ()

    @property
    def has_passed(self) -> bool:
        return self.distance <= 1 and not self.escapes


class Norm(Protocol):
    """The inner product in which steps are measured: a matrix G, with this `diagonal`.

    `plain` is its L² part, which is a diagonal too.
    """

    diagonal: Array
    plain: Array
    is_diagonal: bool

    def times(self, vector: Array) -> Array: ...

    def solve(self, rows: Array, free: Array | None = None) -> Array:
        """G⁻¹ times each row. With `free`, for those entries alone; the others are held at zero."""


class Diagonal:
    """The `Norm` of L², with a lumped mass matrix."""

    is_diagonal = True

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = self.plain = diagonal

    def times(self, vector: Array) -> Array:
        return self.diagonal * vector

    def solve(self, rows: Array, free: Array | None = None) -> Array:
        return rows * ((1.0 if free is None else free) / self.diagonal)


class Surrogate:
    """What proposes a step in the full model's place. This base has no reduced model."""

    basis_size = 0
    sampled_fraction = 1.0

    def sketch(self, x: Array) -> Point | None:
        """Values and gradients from a reduced model, if it can be trusted there and saves time."""
        return None

    def foresee(self, x: Array) -> Array | None:
        """The values at `x` of the constraints that need no solve, and NaN for the rest; None if there are none.

        Raises `SolveError` where `x` is unusable.
        """
        return None


class Local(Surrogate):
    """The model around one point. This base offers the quadratic alone."""

    resolution = 1e-6  # a further step that promises less than this share of the first is the last
    most_steps = sys.maxsize  # of such further steps
    error = 0.0  # what `sharpen` last found in a product, if it is costly to solve a subproblem more finely

    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic = quadratic

    def estimate(self, x: Array) -> Estimate | None:
        """Better values than the quadratic's, if there are any. Raises `SolveError` where `x` is unusable."""
        return None

    def recentre(self, x: Array, multipliers: Array) -> Quadratic | None:
        """The quadratic of a nonlinear reduced model about `x`, if there is one."""
        return None

    def rewind(self) -> None:
        """After a rejection: estimates start from the centre again, and not from where `recentre` last went."""

    def simplify(self) -> bool:
        """Make a Hessian that multiplies vectors the Gauss-Newton one; say whether that changed it."""
        return False

    def sharpen(self, step: Array, tolerance: float) -> bool:
        """Improve the Hessian if its product with `step` is off by more than `tolerance`; say whether it was."""
        return False


class Model(Protocol):
    limits: Limits
    start: Array  # the controls with which the run began
    surrogate: Surrogate

    @property
    def metric(self) -> Array:
        """The fixed matrix, or diagonal, in which optimality is measured."""

    @property
    def norm(self) -> Norm:
        """The one that the user has chosen. Its L² part is `metric`, or the diagonal of that."""

    @property
    def scales(self) -> Array:
        """What the objective and the constraints have been divided by."""

    @property
    def rescues(self) -> int:
        """How often Newton's method has needed help so far."""

    def evaluate(self, x: Array, local: Local | None = None) -> Point:
        """A full solve, started from the prediction of `local`. Raises `SolveError`."""

    def expand(self, point: Point, demand: Demand) -> Local: ...

    def polished(self, point: Point, multipliers: Array) -> Point:
        """The same point, to full accuracy."""

    def judge(self, point: Point, options: Options) -> Verdict | None:
        """The test of convergence, at a polished point; None far outside a constraint. Raises `SolveError`."""

    def judge_violation(self, point: Point, options: Options) -> Verdict:
        """The same test, with half the squared violation as the objective."""

    def distrust(self) -> bool:
        """Expand with the full model's own derivatives from now on; say whether that is a change."""

    def forget(self, keep: int) -> None:
        """Drop all but the latest snapshots."""
