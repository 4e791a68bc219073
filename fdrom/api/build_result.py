"""What a run reports of its progress: a row of the history, and the `Result`."""

from itertools import compress

import numpy as np

from fdrom.api.control_table import control_table
from fdrom.api.distributions import distributions
from fdrom.api.history import Iteration
from fdrom.api.result import Counts, Result, versions
from fdrom.api.series import nearest_rows, series
from fdrom.api.status import Ending
from fdrom.base import Array, Options
from fdrom.base.settings import flatten
from fdrom.models.full.point import FullPoint
from fdrom.models.model import ScaledModel
from fdrom.models.scenarios.model import ScenarioModel
from fdrom.optimize.progress import Progress
from fdrom.optimize.protocol import Approximation


def point_of(progress: Progress) -> FullPoint:
    assert isinstance(progress.point, FullPoint)
    return progress.point


def _violations(design: ScaledModel, point: FullPoint) -> Array:
    """In the user's units."""
    return np.abs(design.user_limits.excess(point.exact_outputs))


def history_row(design: ScaledModel, progress: Progress, accepted: bool, source: Approximation | None) -> Iteration:
    """`source` has proposed the step."""
    optimizer = progress.state
    point = point_of(progress)
    counters = design.system.counters
    if point.is_reduced and isinstance(design.full, ScenarioModel):
        source = design.full
    return Iteration(
        iteration=optimizer.iteration,
        objective=point.objective,
        violation=float(_violations(design, point).max(initial=0.0)),
        optimality=progress.optimality,
        full_solves=design.system.counts["full_solves"],
        seconds=counters.seconds,
        accepted=accepted,
        basis_size=source.basis_size if source else 0,
        # At the start, no cell has a weight yet.
        sampled_fraction=float(source.sampled_fraction if source else design.model != "eqp"),
        radius=float(optimizer.radius),
        major=optimizer.major,
        stage=optimizer.stage,
    )


def result_of(
    design: ScaledModel, progress: Progress, status: str, history: list[Iteration], options: Options
) -> Result:
    """`status` is the optimizer's own, and `options` are the user's."""
    system = design.system
    problem = system.problem
    counts = system.counts
    point = point_of(progress)
    scales = design.scales
    rows = point.exact_outputs[1:]
    judged = progress.verdict or progress
    reported = progress.verdict and progress.verdict.reported_multipliers
    multipliers = (judged.multipliers if reported is None else reported) * scales[0] / scales[1:]
    violations = _violations(design, point)
    is_violated = violations / scales[1:] > options.violation_tolerance
    ending = Ending(
        status=status,
        failure=progress.failure,
        full_solves=counts["full_solves"],
        first_objective=history[0].objective,
        objective=point.objective,
        violated=list(compress(problem.limit_names, (is_violated[own].any() for own in problem.limit_rows))),
        violation=float(violations.max(initial=0.0)),
    )
    is_limited = any(multipliers[own].any() for own in problem.limit_rows[len(problem.constraint_rows) :])
    status, message = ending.verdict(system.squeeze(point.x), is_limited)
    if point.is_reduced:
        message += " These values and the state are the reduced model's; fdrom.solve gives the exact ones."
    times = system.counters.breakdown()
    return Result(
        converged=status == "converged",
        status=status,
        message=message,
        objective=point.objective,
        initial_objective=history[0].objective,
        controls=system.controls.entries(point.x),
        constraints=rows[nearest_rows(problem, rows)],
        multipliers=np.array([multipliers[own].sum() for own in problem.constraint_rows]),
        violation=ending.violation,
        optimality=float(judged.optimality),
        counts=Counts(counts),
        seconds=sum(times.values()),
        method=str(progress.state.method),
        model=design.model if problem.replay is None else "replay",
        constraint_names=problem.constraint_names,
        constraint_bounds=[[b if np.isfinite(b) else None for b in (c.lower, c.upper)] for c in problem.constraints],
        times=times,
        options=flatten(options),
        versions=versions(),
        history=history,
        series=series(problem, rows, multipliers),
        control_table=control_table(problem, system.controls, point.x),
        scenarios=distributions(problem, progress.state.first_quantities, point),
    )
