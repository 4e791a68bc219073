"""What an optimizer carries from step to step, and so what a checkpoint keeps of it."""

from dataclasses import asdict, dataclass, field
from typing import Any

STORED_AS = {"proximal_strength": "pull", "indicator_limit": "easy"}  # the checkpoint format's names for these fields


@dataclass
class OptimizerState:
    """For `pqn`, the `radius` is one over its model's curvature."""

    radius: float
    iteration: int = 0
    major: int = 0
    penalty: float = 0.0
    estimates: list[float] = field(default_factory=list)
    optimality_goal: float = 0.0
    violation_goal: float = 0.0
    proximal_strength: float | None = None  # of `pqn`, once it has begun
    stage: int = 0  # of a continuation
    method: str | None = None
    tolerance_share: float = 1.0  # of the user's optimality tolerance, to which the method works
    indicator_limit: float | None = None  # the largest of a step that Newton's method is expected to follow
    smoothings: list[list[float]] = field(default_factory=list)  # of the risk measures: a width, then the estimates
    first_quantities: list[list[float]] = field(default_factory=list)  # in each scenario, for the report
    is_reduced: bool = False  # whether a reduced model has given the point's values

    def stored(self) -> dict[str, Any]:
        return {STORED_AS.get(name, name): value for name, value in asdict(self).items()}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "OptimizerState":
        names = {key: name for name, key in STORED_AS.items()}
        return cls(**{names.get(key, key): value for key, value in stored.items()})

    def for_stage(self, stage: int, first_radius: float) -> "OptimizerState":
        """A trust region and its penalties have closed in on the last optimum, and start anew. A curvature stays."""
        strength = self.proximal_strength
        radius = first_radius if strength is None else self.radius
        state = OptimizerState(radius, self.iteration, proximal_strength=strength, stage=stage, method=self.method)
        state.first_quantities = self.first_quantities
        return state

    def renewed(self, first_radius: float) -> "OptimizerState":
        """For new scales, in which no radius, penalty or curvature holds. A proximal term does not come back."""
        state = OptimizerState(first_radius, self.iteration, self.major, stage=self.stage, method=self.method)
        state.tolerance_share = self.tolerance_share
        state.smoothings = self.smoothings
        state.first_quantities = self.first_quantities
        if self.proximal_strength is not None:
            state.radius = 1.0
            state.proximal_strength = 0.0
        return state
