"""The optimizers' options. The defaults solve a problem in any units."""

from dataclasses import dataclass, field
from typing import Literal

from fdrom.base.errors import InputError
from fdrom.base.settings import option, unknown, updated, validate

METHODS = ("sqp", "auglag", "pqn", "slsqp", "ipopt")
BASELINES = ("slsqp", "ipopt")
MODELS = ("auto", "eqp", "rom", "full")
USUAL_PASSES = 1000


@dataclass(frozen=True)
class _Checked:
    def __post_init__(self) -> None:
        validate(self)


@dataclass(frozen=True)
class TrustRegionOptions(_Checked):
    """The paper's Δ₀, η₁, η₂ and γ₁, and the growth factor."""

    radius: float | None = option(None, "The first radius; none estimates it.", above=0)
    accept: float = option(0.1, "Accept a step that gains this share of what the model promised.", above=0, below=1)
    very_good: float = option(0.75, "Grow after a step to the boundary that gains this share.", above=0, below=1)
    shrink: float = option(0.3, "After a rejection, the radius is this times the step.", above=0, below=1)
    grow: float = option(3.0, "The factor by which the radius grows.", least=1)
    norm: Literal["state", "start", "controls"] = option(
        "state", "Measure steps by their effect on the present state, on the starting state, or as they are."
    )
    convexify: bool = option(True, "Replace an indefinite Hessian by a convex one.")
    look_ahead: bool = option(True, "Fit the radius to cheap estimates before spending a full solve.")
    truncation: float = option(0.0, "If set, auglag solves for its steps only to this accuracy.", least=0, below=1)


@dataclass(frozen=True)
class AugLagOptions(_Checked):
    """The paper's τ₀ and a."""

    penalty: float = option(100.0, "The first penalty.", above=1)
    growth: float = option(10.0, "The factor by which the penalty grows.", above=1)
    max_steps: int = option(50, "Trust-region steps in one major iteration.", least=1)
    inherit: int | None = option(None, "Snapshots kept from one major iteration to the next; none keeps all.", least=0)
    unit: float | None = option(
        None, "Judge a major iteration by its gradient's largest entry in this unit; none takes its length.", above=0
    )


@dataclass(frozen=True)
class ReductionOptions(_Checked):
    """The basis and the empirical quadrature."""

    basis: Literal["affine", "linear"] = option("affine", "Reduce the change from the centre's state, or the state.")
    sensitivities: Literal["fresh", "major", "initial"] = option(
        "fresh", "Renew the sensitivities as they drift, at each major iteration, or never."
    )
    pod_modes: int = option(4, "POD modes of earlier states, and of earlier adjoints.", least=0, most=200)
    rows: Literal["curvature", "paper", "both"] = option(
        "curvature", "Sample only the nonlinear remainder, with curvature rows; the paper's nine families; or both."
    )
    curvature_tolerance: float = option(0.02, "The relative tolerance of the curvature rows.", above=0)
    largest_error: float = option(0.5, "Use the whole mesh's Hessian where the sampled one is this far off.", above=0)
    pool: int = option(
        800, "On a mesh over twice this size, train on a random pool of so many cells. Time steps double it.", least=10
    )
    kappa: float = option(1e-6, "The paper's factor between criticality and row tolerances.", above=0)
    steps: int = option(6, "Further steps on the nonlinear reduced model between full solves.", least=0)
    time_modes: int = option(100, "With time steps, the most basis vectors for each field.", least=1, most=500)


@dataclass(frozen=True)
class BaselineOptions(_Checked):
    """For slsqp and ipopt."""

    whiten: bool = option(False, "Whiten the controls with the starting point's state metric.")
    control_scale: float = option(1.0, "A factor on the scale that fdrom chooses for each control.", above=0)
    pairs: int = option(100, "IPOPT's L-BFGS pairs. With many controls, fewer make its own steps quicker.", least=1)


@dataclass(frozen=True)
class Options(_Checked):
    """All that `minimize` takes by keyword."""

    optimality_tolerance: float = option(
        1e-6, "About the length of Newton's step, relative to the point's size.", above=0
    )
    violation_tolerance: float = option(1e-8, "On each constraint's violation, relative to its size.", above=0)
    max_iterations: int = option(1000, "Stop after this many steps, rejected ones included.", least=0)
    max_full_solves: int | None = option(
        None, f"Stop after this many full solves; none is {USUAL_PASSES:,} for each scenario.", least=1
    )
    scale: bool = option(True, "Scale the objective and the constraints for the method's steps.")
    dense_limit: int = option(100, "With more controls than this, form nothing per control.", least=0)
    trust_region: TrustRegionOptions = field(default_factory=TrustRegionOptions)
    auglag: AugLagOptions = field(default_factory=AugLagOptions)
    reduction: ReductionOptions = field(default_factory=ReductionOptions)
    baseline: BaselineOptions = field(default_factory=BaselineOptions)
    cross_check: bool = option(True, "At the start and the end, hold every form against plain Firedrake.")
    memory_budget: float = option(
        2000.0, "Megabytes on each rank for states and scenarios' factors; more states go to disk.", least=0
    )
    stage_tolerance: float = option(1e-3, "Both tolerances in a continuation, until its last stage.", above=0)
    stage_steps: int = option(40, "The most steps in each of those stages.", least=1)


PRESETS = {
    "paper": {
        "optimality_tolerance": 1e-5,
        "violation_tolerance": 1e-6,
        "max_full_solves": 200,
        "trust_region": {
            "radius": 1.0,
            "shrink": 0.5,
            "grow": 2.0,
            "norm": "start",
            "convexify": False,
            "look_ahead": False,
            "truncation": 0.1,
        },
        "auglag": {"penalty": 10.0, "growth": 50.0, "inherit": 0, "unit": 4.0},
        "reduction": {"basis": "affine", "sensitivities": "major", "pod_modes": 20, "rows": "paper"},
    }
}


def preset_options(preset: str | None) -> Options:
    if preset is not None and preset not in PRESETS:
        raise unknown("preset", str(preset), PRESETS)
    return updated(Options(), PRESETS[preset] if preset else {})


def check_names(method: str | None, model: str, preset: str | None) -> None:
    for name, other, given, others in (("method", "model", method, MODELS), ("model", "method", model, METHODS)):
        if given in others:
            raise InputError(f"{given!r} is a {other}, and no {name}; write {other}={given!r}, or --{other} {given}")
    if "bfgs" in str(method).lower():
        raise InputError(f"unknown method {method!r}; leave it out, or write 'pqn' for a quasi-Newton method")
    if method is not None and method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if model not in MODELS:
        raise unknown("model", str(model), MODELS)
    if preset == "paper" and method in ("sqp", "pqn"):
        raise InputError(f"the preset 'paper' is an augmented Lagrangian method, so it cannot run {method}")


def method_of(method: str | None, preset: str | None) -> str | None:
    """The one preset is an augmented Lagrangian method."""
    return method or ("auglag" if preset else None)
