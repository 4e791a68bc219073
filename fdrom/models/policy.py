"""Which method runs, and how the ranks hold its controls."""

from dataclasses import dataclass, replace

from fdrom.base import WHOLE, ControlLayout, InputError, Options, optional
from fdrom.base.options import BASELINES
from fdrom.models import layouts
from fdrom.models.full.point import FullPoint
from fdrom.models.model import ScaledModel
from fdrom.optimize.progress import Progress
from fdrom.statement.problem import Statement
from fdrom.statement.shape.free_shape import FreeShape

MOST_SLSQP_CONTROLS = 5000


@dataclass(frozen=True)
class Switching:
    """Newton's method is slow if so many steps leave it at this optimality."""

    steps: int = 10  # in which it solves most problems that suit it
    optimality: float = 1e-3  # from nearer, it finishes sooner than a new method would


SWITCHING = Switching()


class Choice:
    """`method` is None until the first solve has shown which one suits many controls."""

    def __init__(self, problem: Statement, method: str | None, options: Options) -> None:
        count = sum(control.size for control in problem.controls)
        self.is_open = method is None
        if method is None and any(isinstance(control, FreeShape) for control in problem.controls):
            method = "pqn"
        elif method is None and count <= options.dense_limit:
            method = "sqp"
        self.method = method
        is_smoothed = method == "pqn" and any(control.norm == "H1" for control in problem.controls)
        self.options = replace(options, dense_limit=0) if is_smoothed else options  # that norm is not the state's
        is_spread = problem.time is None and method not in BASELINES and count > self.options.dense_limit
        self.spread = ControlLayout(problem.comm) if is_spread and problem.comm.size > 1 else WHOLE
        if method == "ipopt":
            optional.ipopt()

    def check_size(self, unknowns: int) -> None:
        if self.method == "slsqp" and unknowns > MOST_SLSQP_CONTROLS:
            raise InputError(f"slsqp keeps dense matrices, and cannot take {unknowns} controls; use auglag or ipopt")

    def settle(self, design: ScaledModel, point: FullPoint, earlier: str | None) -> str:
        """`earlier` is the method of the run that this one goes on from."""
        if self.method is None:
            self.method = earlier or ("pqn" if layouts.looks_like_a_layout(design, point) else "auglag")
        return self.method

    def has_switched(self, design: ScaledModel, point: FullPoint, progress: Progress) -> bool:
        """Newton's method gives way where it turns out slow, with most controls at a bound."""
        is_slow = (
            self.method == "auglag"
            and progress.state.iteration >= SWITCHING.steps
            and progress.optimality > SWITCHING.optimality
        )
        may_switch = self.is_open and is_slow and layouts.may_be_a_layout(design, point)
        if has_switched := may_switch and layouts.is_mostly_at_bounds(design, point):
            self.method = "pqn"
        return has_switched
