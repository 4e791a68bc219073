"""A trust region's subproblems about one point: their accuracy, the Hessian's refinement, and their proposals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fdrom.arrays import Array
from fdrom.base.errors import SolveError
from fdrom.optimize.common_tuning import COMMON
from fdrom.optimize.limits import Limits
from fdrom.optimize.loop import Proposal
from fdrom.optimize.merit import AugmentedLagrangian, Merit
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Estimate, LocalModel
from fdrom.optimize.quadratic import Quadratic, Step, Subproblem


@dataclass(frozen=True)
class SubproblemTuning:
    near: float = 1e-2  # an optimality from which convergence should be quadratic, so the tolerance is its square
    finest: float = 0.2  # of the final tolerance; more accuracy takes products, and saves no solve
    edge_slack: float = 10.0  # on the tolerance of a penalized step that the radius ends, which need not be accurate
    refinements: int = 100  # of a Hessian for one step; a guard, as the models stop long before


TUNING = SubproblemTuning()


@dataclass(frozen=True, kw_only=True)
class RegionProposal(Proposal):
    """Its promise is the quadratic model's for `step`."""

    step: Step
    estimate: Estimate | None = None
    failure: str = ""  # why no solve can start at `x`, if none can
    is_extended: bool = False  # `x` lies beyond `step`, by inner iterations


class LocalProblem:
    """`local` gives the estimates. The `quadratic` is replaced whenever its Hessian gets better.

    It `is_inner` if its point has had no full solve.
    """

    def __init__(self, progress: Progress, local: LocalModel, quadratic: Quadratic, is_inner: bool = False) -> None:
        self.progress = progress
        self.local = local
        self.quadratic = quadratic
        self.is_inner = is_inner

    def constrained_step(self, limits: Limits, radius: float, start: Array | None = None) -> Step:
        def solve(model: Quadratic, subproblem: Subproblem) -> Step:
            return model.hessian.constrained_step(model, limits, self.progress.multipliers, subproblem)

        return self._refined_step(solve, replace(self._subproblem(radius), start=start))

    def penalized_step(self, merit: AugmentedLagrangian, radius: float, is_cautious: bool) -> Step:
        def solve(model: Quadratic, subproblem: Subproblem) -> Step:
            return model.hessian.penalized_step(model, merit, subproblem)

        subproblem = self._subproblem(radius)
        is_rough = is_cautious and self.local.sampled_fraction < 1 and not subproblem.is_near
        return self._refined_step(solve, replace(subproblem, is_rough=is_rough), TUNING.edge_slack)

    def proposal(self, step: Step, merit: Merit, noise: float) -> RegionProposal:
        model = self.quadratic
        options = self.progress.options.trust_region
        proposal = RegionProposal(
            x=self.progress.limits.clip(model.x + step.change),
            multipliers=step.multipliers,
            merit=merit,
            reference=merit(model.values if self.is_inner else self.progress.point.values),
            predicted=merit(model.values) - merit(step.values),
            noise=noise,
            least_ratio=options.accept,
            source=self.local,
            local=self.local,
            step=step,
        )
        if not options.look_ahead:
            return proposal
        try:
            return replace(proposal, estimate=self.local.estimate(proposal.x))
        except SolveError as error:
            return replace(proposal, failure=str(error))

    def _subproblem(self, radius: float) -> Subproblem:
        """Its tolerance gives fast convergence without waste."""
        progress = self.progress
        distance = max(progress.optimality, progress.violation)
        wanted = max(min(TUNING.near, distance) * distance, TUNING.finest * progress.tolerance)
        return Subproblem(
            radius,
            tolerance=min(wanted, COMMON.forcing * distance),
            norm=progress.model.norm,
            options=progress.options.trust_region,
            is_near=progress.optimality <= TUNING.near,
        )

    def _refined_step(
        self, solve: Callable[[Quadratic, Subproblem], Step], subproblem: Subproblem, edge_slack: float = 1.0
    ) -> Step:
        """Solves again for as long as the Hessian turns out wrong along the step."""
        tolerance = subproblem.tolerance
        for _ in range(TUNING.refinements):
            step = solve(self.quadratic, subproblem)
            allowed = tolerance * (edge_slack if step.fills(subproblem.radius) else 1)
            refinement = step.hessian.refinement
            better = None if refinement is None else refinement(step.change, allowed)
            self.quadratic = replace(self.quadratic, hessian=better or step.hessian)
            if better is None and subproblem.tolerance == tolerance:
                break
            rough = 0.0 if better is None else COMMON.forcing * better.error  # more would be thrown away
            subproblem = replace(subproblem, start=step.change, tolerance=max(tolerance, rough))
        return step
