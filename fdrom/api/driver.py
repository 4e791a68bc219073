"""`minimize`: joins a problem, a model and a method, and keeps the record."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from fdrom.api.control_table import control_table
from fdrom.api.cross_check import hold_against_firedrake
from fdrom.api.history import Iteration, describe, is_watched
from fdrom.api.problem import Problem, check_is_problem
from fdrom.api.result import Counts, Result, versions
from fdrom.api.series import nearest_rows, series
from fdrom.api.snapshot import Snapshot
from fdrom.api.status import Ending
from fdrom.base import Array, InputError, SolveError, anywhere, optional, together
from fdrom.base.hints import OPTIONS, check_takes
from fdrom.base.interrupts import Interrupts
from fdrom.base.options import BASELINES, Options, check_names, method_of, preset_options
from fdrom.base.settings import flatten, updated
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import measure
from fdrom.models.full.solver import FullModel
from fdrom.models.model import ScaledModel
from fdrom.models.policy import Choice
from fdrom.optimize import auglag, baselines, pqn, sqp
from fdrom.optimize.finish import Ends
from fdrom.optimize.progress import ROUND_OFF, STATIONARY, UNBOUNDED, Progress, Stop
from fdrom.optimize.protocol import Approximation
from fdrom.optimize.state import OptimizerState
from fdrom.pde.trajectory import Trajectory

logger = logging.getLogger("fdrom")
Callback = Callable[[Iteration], Any]
NEXT_STAGE = "next stage"
CALLED_OFF = "stopped by the callback"
SPENT = "full solve limit"


class _Switch(Exception):
    """Another method goes on from here."""


def minimize(
    problem: Problem,
    method: str | None = None,
    model: str = "auto",
    *,
    options: Options | None = None,
    preset: str | None = None,
    callback: Callback | None = None,
    verbose: bool | None = None,
    **changes: Any,
) -> Result:
    """Optimize, and leave the best point in the problem's state and controls.

    `method` is "sqp", "auglag", "pqn", or a baseline, "slsqp" or "ipopt"; None picks. `model` is "eqp", "rom" or
    "full"; "auto" is "full" until the work counted so far shows that "eqp" will save time. Further
    keywords change single `Options`. `callback` gets each row of the history, with that point in the state and
    controls, and stops the run by returning True. `verbose` prints a line for each step, by default in a terminal or
    a notebook.
    """
    check_is_problem(problem, "minimize")
    if options is not None and (preset is not None or not isinstance(options, Options)):
        advice = "give single options as keywords, such as max_iterations=20"
        raise InputError(f"`options` must be an fdrom.Options, and cannot be combined with a preset; {advice}")
    for name in changes.keys() & OPTIONS.keys():
        raise InputError(f"unknown option {name!r}; {OPTIONS[name]}")
    check_takes(callback, "callback", "row")
    check_names(method, model, preset)
    chosen = updated(options or preset_options(preset), changes)
    optimization = Optimization(problem, method_of(method, preset), model, chosen)
    optimization.prints = is_watched() if verbose is None else bool(verbose)
    return optimization.run(callback)


class Optimization:
    """One run. `keep` gets a snapshot after each step; `weights` are those of the last sample, if there was one.

    Afterwards, `point` is the last one. It can be read, but solves no more.
    """

    def __init__(self, problem: Problem, method: str | None, model: str, options: Options) -> None:
        self.choice = Choice(problem, method, options)
        # The reduced model of `pqn` is itself used only while it saves time.
        model = "eqp" if (model, self.choice.method) == ("auto", "pqn") else model
        self.model = "full" if method in BASELINES else model
        self.problem = problem
        self.options = options
        self.keep: Callable[[Snapshot], None] | None = None
        self.prints = False
        self.history: list[Iteration] = []
        self.weights: Array | None = None
        self._earlier: Trajectory | None = None  # the last stage's system
        if self.model != "full":
            optional.slepc()

    def run(self, callback: Callback | None, resume: Snapshot | None = None, signals: tuple[int, ...] = ()) -> Result:
        """An interruption is raised again once the best point is in the user's functions."""
        self.callback = callback
        stage = resume.optimizer.stage if resume else 0
        with stop_annotating(), Interrupts(self.problem.comm, signals) as interrupts:
            while isinstance(ending := self._stage(stage, resume, interrupts), Snapshot):
                stage = stage + 1
                resume = ending
                # The next stage measures its controls from the same origin.
                self.system.install(self.system.guess, self.system.controls.present)
            return ending

    def _stage(self, stage: int, resume: Snapshot | None, interrupts: Interrupts) -> Result | Snapshot:
        """One stage of a continuation, or the whole run. A snapshot is the next stage's start."""
        self.problem.stages.enter(stage)
        with Trajectory(self.problem, self.options, self.choice.spread, interrupts.poll, self._earlier) as system:
            self.system = self._earlier = system
            self.counters = system.counters
            is_next = resume is not None and resume.optimizer.stage < stage
            if resume and is_next:  # a bound may have moved with the stage
                resume = replace(resume, x=np.clip(resume.x, system.controls.lower, system.controls.upper))
            best = (resume.u, resume.x) if resume and is_next else (system.guess, system.controls.present)
            try:
                progress = self._start(resume, stage)
                try:
                    status = self._iterate(progress, fresh=resume is None or is_next)
                finally:
                    best = (self._point(progress).u, progress.point.x)
                self.point = self._point(progress)
                self._cross_check(self.point, "at the end")
                return self._snapshot(progress) if status == NEXT_STAGE else self._result(progress, status)
            finally:
                system.install(*best)

    def _start(self, resume: Snapshot | None, stage: int) -> Progress:
        self.choice.check_size(self.system.controls.size)
        self.system.controls.enter_bounds()
        if resume is not None:
            self.history = list(resume.history)
            self.counters.counts.update(resume.counts)
            for activity, seconds in resume.times.items():
                self.counters.times[activity] += seconds
        try:
            point = self._first_point(resume)
        except SolveError as error:
            if not stage:
                raise
            raise SolveError(f"in stage {stage + 1} of the continuation, {error}") from error
        optimizer = OptimizerState(self.options.trust_region.radius or self.design.scaling.radius)
        if resume is not None and resume.optimizer.stage == stage:
            resume.refuse_another_problem(point, self.design.user_limits)
            optimizer = resume.optimizer
        elif resume is not None:
            optimizer = resume.optimizer.for_stage(stage, optimizer.radius)
        optimizer.method = self.choice.settle(self.design, point, (optimizer.method or "auglag") if resume else None)
        return Progress(self.design, point, self._stage_options(optimizer), optimizer, self._observe)

    def _first_point(self, resume: Snapshot | None) -> FullPoint:
        """It also sets the `design`, whose scales the first point gives."""
        full = FullModel(self.system, self.choice.method in (*BASELINES, "pqn"))
        outputs = self.system.outputs
        outputs.weight = self.problem.quality.charge * resume.scaling.objective_unit if resume else 0.0
        point = full.start(resume.x, resume.u) if resume else full.start()
        self._cross_check(point, "at the start")
        try:
            if not self.choice.spread.is_finite(point.gradients):
                raise SolveError("they are not finite")
            self.design = ScaledModel(full, point, self.model, self.choice.options, resume.scaling if resume else None)
        except SolveError as error:
            raise SolveError(f"the derivatives cannot be taken at the starting point: {error}") from error
        outputs.weight = self.problem.quality.charge * self.design.scaling.objective_unit
        # A mesh that an earlier run has moved is charged for from the start.
        is_charged = resume is None and outputs.surcharge(point.integrals) > ROUND_OFF * outputs.weight
        return full.start(point.x, point.u) if is_charged else point

    def _stage_options(self, optimizer: OptimizerState) -> Options:
        options = self.choice.options
        if optimizer.stage == self.problem.stages.count - 1:
            return options
        return replace(
            options,
            optimality_tolerance=max(options.stage_tolerance, options.optimality_tolerance),
            violation_tolerance=max(options.stage_tolerance, options.violation_tolerance),
            max_iterations=min(options.max_iterations, self._first_step(optimizer) + options.stage_steps),
        )

    def _first_step(self, optimizer: OptimizerState) -> int:
        return next((row.iteration for row in self.history if row.stage == optimizer.stage), optimizer.iteration)

    def _cross_check(self, point: FullPoint, when: str) -> None:
        if self.options.cross_check:
            hold_against_firedrake(point, when)

    def _iterate(self, progress: Progress, fresh: bool) -> str:
        is_last = progress.state.stage == self.problem.stages.count - 1
        try:
            with suppress(_Switch):
                progress.begin(fresh)
            status = self._converge(progress) if is_last else self._run_method(progress)
        except Stop as stop:
            status = "converged" if is_last and stop.status != UNBOUNDED and _has_passed(progress) else stop.status
        except SolveError as error:
            progress.failure = str(error)
            status = "stalled"
        if is_last or status in (CALLED_OFF, SPENT, UNBOUNDED):
            return status
        return NEXT_STAGE if progress.state.iteration < self.options.max_iterations else "iteration limit"

    def _converge(self, progress: Progress) -> str:
        """Wherever the method stops short of the test of convergence, it goes on with scales from there."""
        ends = Ends()
        while True:
            stopped = self._run_method(progress)
            with suppress(_Switch):
                if status := ends.status(progress, stopped):
                    return status
            self._renew(progress)

    def _renew(self, progress: Progress) -> None:
        point = self._point(progress)
        options = self.choice.options
        old = self.design
        scaling = replace(measure(point, old.user_limits, options), first_scale=old.scaling.objective_unit)
        self.design = ScaledModel(old.full, point, self.model if old.model == "full" else old.model, options, scaling)
        progress.renew(self.design, progress.state.renewed(options.trust_region.radius or scaling.radius))

    def _run_method(self, progress: Progress) -> str:
        """Why the method has stopped. A limit of the whole run is raised as a `Stop`."""
        while True:
            method = progress.state.method
            try:
                if method in BASELINES:
                    baselines.run(progress, method, self.design.baseline_metric())
                {"sqp": sqp, "pqn": pqn}.get(method or "", auglag).run(progress)
            except _Switch:
                continue
            except SolveError as error:
                progress.failure = str(error)
                return "stalled"
            except Stop as stop:
                if stop.status in (STATIONARY, "stalled", "infeasible"):
                    return stop.status
                raise

    @staticmethod
    def _point(progress: Progress) -> FullPoint:
        assert isinstance(progress.point, FullPoint)
        return progress.point

    def _violations(self, progress: Progress) -> Array:
        return np.abs(self.design.user_limits.excess(self._point(progress).outputs))

    def _observe(self, progress: Progress, accepted: bool, local: Approximation | None) -> None:
        system = self.system
        optimizer = progress.state
        point = self._point(progress)
        counters = self.counters
        row = Iteration(
            iteration=optimizer.iteration,
            objective=point.objective,
            violation=float(self._violations(progress).max(initial=0.0)),
            optimality=progress.optimality,
            full_solves=counters.counts["full_solves"],
            seconds=counters.seconds,
            accepted=accepted,
            basis_size=local.basis_size if local else 0,
            # At the start, no cell has a weight yet.
            sampled_fraction=float(local.sampled_fraction if local else self.design.model != "eqp"),
            radius=float(optimizer.radius),
            major=optimizer.major,
            stage=optimizer.stage,
        )
        self.history.append(row)
        self.weights = self.design.weights
        if self.keep is not None:
            with counters.doing("checkpoints"):
                self.keep(self._snapshot(progress))
        if system.comm.rank == 0:
            logger.info(line := describe(row, progress.failure))
            if self.prints:
                print(line, flush=True)
        for watcher in self.problem.watchers * accepted:
            system.install(point.u, point.x)
            watcher(row.objective)
        if self.callback is not None:
            system.install(point.u, point.x)
            if anywhere(system.comm, together(system.comm, partial(_wants_stop, self.callback, row))):
                raise Stop(CALLED_OFF)
        system.step.tidy()
        system.poll()
        if row.full_solves >= self.options.max_full_solves:
            raise Stop(SPENT)
        if self.choice.has_switched(self.design, point, progress):
            optimizer.method = self.choice.method
            optimizer.penalty = 0.0
            raise _Switch

    def _snapshot(self, progress: Progress) -> Snapshot:
        point = self._point(progress)
        spent = (dict(self.counters.counts), self.counters.breakdown())
        return Snapshot(point.x, point.u, self.design.scaling, progress.state, self.history, *spent)

    def _result(self, progress: Progress, status: str) -> Result:
        point = self._point(progress)
        counters = self.counters
        scales = self.design.scaling.scales
        names = self.problem.constraint_names
        violations = self._violations(progress)
        is_violated = violations / scales[1:] > self.options.violation_tolerance
        own_rows = self.problem.constraint_rows
        violated = list(compress(self.problem.limit_names, (is_violated[own].any() for own in self.problem.limit_rows)))
        judged = progress.verdict or progress
        rows = point.outputs[1:]
        multipliers = judged.multipliers * scales[0] / scales[1:]
        violation = float(violations.max(initial=0.0))
        objectives = (self.history[0].objective, point.objective)
        ending = Ending(status, progress.failure, counters.counts["full_solves"], *objectives, violated, violation)
        is_limited = any(multipliers[own].any() for own in self.problem.limit_rows[len(own_rows) :])
        status, message = ending.verdict(self.system.squeeze(point.x), is_limited)
        bounds = [[b if np.isfinite(b) else None for b in (c.lower, c.upper)] for c in self.problem.constraints]
        times = counters.breakdown()
        return Result(
            converged=status == "converged",
            status=status,
            message=message,
            objective=point.objective,
            initial_objective=self.history[0].objective,
            controls=self.system.controls.entries(point.x),
            constraints=rows[nearest_rows(self.problem, rows)],
            multipliers=np.array([multipliers[own].sum() for own in own_rows]),
            violation=violation,
            optimality=float(judged.optimality),
            counts=Counts(counters.counts),
            seconds=sum(times.values()),
            method=str(progress.state.method),
            model=self.design.model,
            constraint_names=names,
            constraint_bounds=bounds,
            times=times,
            options=flatten(self.options),
            versions=versions(),
            history=self.history,
            series=series(self.problem, rows, multipliers),
            control_table=control_table(self.problem, self.system.controls, point.x),
        )


def _has_passed(progress: Progress) -> bool:
    """For a run that a limit has ended, and that takes no further step."""
    with suppress(SolveError):
        return progress.is_stationary and (verdict := progress.judge()) is not None and verdict.has_passed
    return False


def _wants_stop(callback: Callback, row: Iteration) -> bool:
    try:
        return bool(callback(row))
    except StopIteration:
        return True
