"""The choice of the method and the model, from errors that are measured and costs that are counted.

No rule asks what kind of problem it has, and none reads a clock, so a run repeats exactly.
"""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.base import WHOLE, Array, ControlLayout, InputError, Options, ReductionOptions, SolveError, optional
from fdrom.base.options import BASELINES
from fdrom.models.convergence.searches import KRYLOV
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.local import MatrixFree
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling, has_few_controls
from fdrom.models.full.solver import FullModel
from fdrom.models.scenarios.model import ScenarioModel, repays
from fdrom.optimize.progress import Progress
from fdrom.pde.trajectory import Trajectory
from fdrom.statement.problem import Statement

MOST_SLSQP_CONTROLS = 5000


@dataclass(frozen=True)
class BreakEven:
    """A basis, a sample and the reduced steps save a share of the full steps, and take time of their own."""

    work: float = 1.5e8  # of a full step, see `System.work`; on a small mesh, their own time is mostly Python's
    unknowns: int = 50_000  # with more, their sweeps and long vectors take over, and that work grows in proportion
    instants: int = 3  # the sweeps over so many further ones cost as much as that work; reduced steps batch them


@dataclass(frozen=True)
class NewtonRules:
    """Where Newton's steps repay their products with the Hessian, if the controls are many."""

    nonlinear: float = 0.1  # a tangent that leaves less of the residual is good; layouts and shapes left 0.18 to 1000
    coupling: float = 1e-3  # of the curvature, well above the differences' error; ducts and shapes had 0.05 to 5
    own_share: float = 0.1  # of the whole curvature; fits had over 0.2, and layouts under 1e-6
    solves: int = 100  # linear ones for each instant, which is about what a short run of `pqn` takes in all
    first_steps: int = 12  # of `pqn` over coupled instants, which cost about as much as a low-rank Hessian does
    error: float = 0.5  # of the objective's own curvature; a layout's PDE added as much again, and a source's under 0.2
    optimality: float = 1e-3  # from nearer, it finishes sooner than a new method would


BREAK_EVEN = BreakEven()
METHOD_CHOICE = NewtonRules()


class Choice:
    """`method` is None until the first solve has shown which one suits many controls.

    `model` may be "auto", which `model_in_use` resolves as the run goes. `spread` is how the ranks hold the controls.
    """

    def __init__(self, problem: Statement, method: str | None, model: str, options: Options) -> None:
        count = sum(control.size for control in problem.controls)
        self._count = count
        self._may_switch = method is None
        self._has_own_norm = any(control.norm == "H1" for control in problem.controls)
        self.model = model
        self.options = options
        self._is_replayed = problem.replay is not None
        if self._is_replayed:  # there are no forms to reduce, and a product with the Hessian costs as much as a step
            self.model = "full"
            method = method or "pqn"
        self._take("sqp" if method is None and count <= options.dense_limit else method)
        is_spread = method not in BASELINES and count > self.options.dense_limit
        self.spread = ControlLayout(problem.comm) if is_spread and problem.comm.size > 1 else WHOLE
        if method == "ipopt":
            optional.ipopt()
        if self.model != "full":
            optional.slepc()

    def _take(self, method: str | None) -> None:
        self.method = method
        if method in BASELINES:
            self.model = "full"
        elif method == "pqn" and self.model == "auto":
            self.model = "eqp"  # its reduced model counts its own costs
        if method == "pqn" and self._has_own_norm:
            self.options = replace(self.options, dense_limit=0)  # a dense metric would be the state's norm
        elif method != "sqp" and self._is_replayed:  # past this, a Krylov method needs fewer products than a matrix
            self.options = replace(self.options, dense_limit=min(self.options.dense_limit, KRYLOV.probes**2))

    def go_on_with(self, earlier: str | None) -> None:
        """The method of a checkpoint, whose scales are made for it. One that names none is of `auglag`."""
        if self._may_switch and (self.method is None or earlier == "pqn"):
            self._take(earlier or "auglag")

    @property
    def needs_every_gradient(self) -> bool:
        """These methods have no model that could predict the gradients of a constraint at every step."""
        return self.method in (*BASELINES, "pqn")

    def solver_for(self, system: Trajectory) -> FullModel:
        """Steady scenarios share a basis, if they are enough to repay the full solves that it takes."""
        if self.model == "full" or system.depth or not repays(system.count):
            # The Galerkin model about a full pass takes all instants on one member. For a few steady scenarios, it
            # needs the very tangents that give the full model's Hessian, and so saves no solve of those.
            saves_nothing = self.model == "auto" and system.are_independent and system.count > 1
            if (system.members.size > 1 or saves_nothing) and self._count <= self.options.dense_limit:
                self.model = "full"
            return FullModel(system, self.needs_every_gradient)
        self.model = "rom" if self.model == "rom" else "eqp"
        return ScenarioModel(system, self.model == "eqp", self.options)

    def check_size(self, unknowns: int) -> None:
        if self.method == "slsqp" and unknowns > MOST_SLSQP_CONTROLS:
            raise InputError(f"slsqp keeps dense matrices, and cannot take {unknowns} controls; use auglag or ipopt")

    def settle(self, point: FullPoint, scaling: Scaling) -> str:
        if self.method is None:
            self.method = "auglag" if suits_newton(point, scaling, True) else "pqn"
        return self.method

    def has_switched(self, point: FullPoint, scaling: Scaling, progress: Progress) -> bool:
        if not self._may_switch:
            return False
        if self.method == "auglag" and self._gives_way(point, scaling, progress):
            self.method = "pqn"
            return True
        is_due = self.method == "pqn" and progress.state.iteration == METHOD_CHOICE.first_steps
        if is_due and not point.system.is_single and suits_newton(point, scaling, False):
            self.method = "auglag"
            return True
        return False

    def _gives_way(self, point: FullPoint, scaling: Scaling, progress: Progress) -> bool:
        """Newton's method does once it has cost as much as `pqn` would, while the bounds decide most of its steps.

        It stays while the Gauss-Newton Hessian is near the exact one, as its steps then settle the bounds quickly.
        """
        system = point.system
        limits = progress.limits
        is_expensive = system.counts["linear_solves"] > METHOD_CHOICE.solves * system.count
        is_at_a_bound = (point.x <= limits.lower) | (point.x >= limits.upper)
        if not (
            is_expensive and progress.optimality > METHOD_CHOICE.optimality and limits.spread.mostly(is_at_a_bound)
        ):
            return False
        whole, own = _curvatures(point, _steepest_step(point, scaling)).sum(axis=(1, 2))
        return bool(abs(whole - own) > METHOD_CHOICE.error * abs(own))


def model_in_use(wanted: str, full: FullModel, is_dense: bool, options: Options) -> str:
    """For "auto", it is "eqp" from the moment at which a full step's counted work shows that this saves time."""
    if wanted != "auto":
        return wanted
    # With many controls, each reduced model counts its own costs. An option for the reduction asks for one.
    if not is_dense or options.reduction != ReductionOptions():
        return "eqp"
    system = full.system
    size = max(1.0, system.comm.allreduce(len(system.guess)) / BREAK_EVEN.unknowns)
    break_even = BREAK_EVEN.work * size
    sweeps = break_even * (system.count - 1) / BREAK_EVEN.instants
    return "eqp" if system.step.work / full.solves + sweeps > break_even else "full"


def needs_proximal_term(point: FullPoint, options: Options) -> bool:
    """Few controls make no layout that could lock early. Six numbers took 10 solves with the term, and 6 without."""
    return not has_few_controls(point, options)


def suits_newton(point: FullPoint, scaling: Scaling, is_start: bool) -> bool:
    """Whether the Gauss-Newton Hessian, its fallback far from the optimum, is a good model.

    Over coupled instants it is dear, and must serve many steps. If the PDE couples the controls with the state, as a
    coefficient does and a source does not, it does not outlast the long steps at the start.
    """
    step = _steepest_step(point, scaling)
    whole, own = curvatures = _curvatures(point, step)
    is_kept = is_start and not point.system.is_single
    if is_kept and 2 * abs(whole[0, 1]) > METHOD_CHOICE.coupling * np.trace(own):
        return False
    return is_least_squares(point, step, curvatures) or is_nearly_linear(point, scaling)


def is_least_squares(point: FullPoint, step: Array, curvatures: Array) -> bool:
    """Whether the objective curves as a sum of squares does, along its gradient.

    Far from the optimum, Newton's method leaves out the PDE's curvature. The objective's own is a convex model if it
    does not couple the state with the controls. It is large enough if it is a fair share of the whole, or if it
    promises no more than the objective has to give.
    """
    whole, own = curvatures
    squares = np.trace(own)
    if not 2 * abs(own[0, 1]) < METHOD_CHOICE.coupling * squares:
        return False
    promise = point.system.controls.spread.dot(point.gradients[0], step) ** 2 / (2 * squares)
    # A perfect fit promises just the objective, so that needs a margin.
    return bool(squares >= METHOD_CHOICE.own_share * abs(whole.sum()) or promise <= 2 * abs(point.values[0]))


def is_nearly_linear(point: FullPoint, scaling: Scaling) -> bool:
    """Whether a tangent solves the PDE after a step that changes the state by its own size.

    The objective's own curvature is then all that there is.
    """
    step = _steepest_step(point, scaling) * max(1.0, scaling.state_size / scaling.length)
    local = MatrixFree(point, np.zeros(len(point.outputs) - 1), scaling)
    try:
        estimate = local.estimate(point.x + step)
    except SolveError:
        return False
    return estimate is not None and estimate.indicator <= METHOD_CHOICE.nonlinear


def _steepest_step(point: FullPoint, scaling: Scaling) -> Array:
    """A natural step down the objective's gradient; or one of all controls alike, where that is zero."""
    spread = point.system.controls.spread
    gradient = point.gradients[0]
    step = -gradient / scaling.metric if spread.any(gradient) else scaling.step_scales
    return step / spread.norm(step * np.sqrt(scaling.metric))


def _curvatures(point: FullPoint, step: Array) -> Array:
    """The objective's with and without the PDE's, between a step's change of the states and that of the controls."""
    system = point.system
    no_multipliers = np.zeros(len(point.outputs) - 1)
    objective = point.lagrangian(no_multipliers)
    controls = set(point.step.controls.terminals)
    for_states, for_controls = np.eye(2)
    curvatures = np.zeros((2, 2, 2))
    for instant, _, directions in point.tangents.sweep(step[:, None]):
        n = instant.number
        parts = {key: own * (for_controls if key in controls else for_states) for key, own in directions.items()}
        with system.counters.doing("Hessian"):
            inputs = point.with_adjoint(instant, objective.adjoint(n))
            curvatures += system.patch.curvature(inputs, parts, objective.loads[n - 1], PRECISION.difference)
    curvatures = system.total(curvatures)
    # A function of integrals may square them. One that curves downward, as a norm's root does, has the same optimum.
    curvatures[:, 0, 0] += max(system.controls.spread.dot(step, point.outer_products(no_multipliers, step)), 0.0)
    return curvatures
