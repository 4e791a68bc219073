"""`minimize`: runs a method on a model of the problem, stage by stage."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from fdrom.api.build_result import history_row, point_of, result_of
from fdrom.api.cross_check import hold_against_firedrake
from fdrom.api.distributions import quantities_at
from fdrom.api.history import Iteration, describe, is_watched
from fdrom.api.problem import Problem, check_is_problem
from fdrom.api.result import Result
from fdrom.api.run_state import Snapshot
from fdrom.base import Array, InputError, SolveError, together
from fdrom.base.hints import OPTIONS, check_takes
from fdrom.base.interrupts import Interrupts
from fdrom.base.options import BASELINES, USUAL_PASSES, Options, check_names, method_of, preset_options
from fdrom.base.rounding import ROUND_OFF
from fdrom.base.settings import updated
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import measure
from fdrom.models.model import ScaledModel
from fdrom.models.policy import Choice, needs_proximal_term
from fdrom.models.risk_rounds import RiskRounds
from fdrom.models.scenarios.model import ScenarioModel
from fdrom.optimize import auglag, baselines, pqn, sqp
from fdrom.optimize.finish import Ends
from fdrom.optimize.progress import STATIONARY, UNBOUNDED, Progress, Stop
from fdrom.optimize.protocol import Approximation
from fdrom.optimize.state import OptimizerState
from fdrom.pde.trajectory import Trajectory

logger = logging.getLogger("fdrom")
Callback = Callable[[Iteration], Any]
NEXT_STAGE = "next stage"
CALLED_OFF = "stopped by the callback"
SPENT = "full solve limit"


class _Switch(Exception):
    """Another method goes on from here, or the same one from a point whose values have changed."""


class _Confirmed(_Switch):
    """A full pass has found the point so near the optimum that the test of convergence may go first."""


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
        self.choice = Choice(problem, method, model, options)
        self.problem = problem
        self.options = options
        self.keep: Callable[[Snapshot], None] | None = None
        self.prints = False
        self.is_logged = True
        self.history: list[Iteration] = []
        self.weights: Array | None = None
        self._earlier: Trajectory | None = None  # the last stage's system

    def run(self, callback: Callback | None, resume: Snapshot | None = None, signals: tuple[int, ...] = ()) -> Result:
        """An interruption is raised again once the best point is in the user's functions."""
        self.callback = callback
        stage = resume.optimizer.stage if resume else 0
        with stop_annotating(), Interrupts(self.problem.comm, signals) as interrupts:
            while isinstance(ending := self._stage(stage, resume, interrupts), Snapshot):
                stage += 1
                resume = ending
                # The next stage measures its controls from the same origin.
                self.system.install(self.system.guess, self.system.controls.present)
            return ending

    def _stage(self, stage: int, resume: Snapshot | None, interrupts: Interrupts) -> Result | Snapshot:
        """One stage of a continuation, or the whole run. A snapshot is the next stage's start."""
        self.problem.stages.enter(stage)
        with Trajectory(self.problem, self.options, self.choice.spread, interrupts.poll, self._earlier) as system:
            self.system = self._earlier = system
            is_next = resume is not None and resume.optimizer.stage < stage
            if resume and is_next:  # a bound may have moved with the stage
                resume = replace(resume, x=np.clip(resume.x, system.controls.lower, system.controls.upper))
            best = (resume.u, resume.x) if resume and is_next else (system.guess, system.controls.present)
            try:
                progress = self._start(resume, stage)
                try:
                    status = self._iterate(progress, fresh=resume is None or is_next)
                finally:
                    best = (point_of(progress).u, progress.point.x)
                    system.scenario_states.write(point_of(progress).states)
                self.point = point_of(progress)
                self._cross_check(self.point, "at the end")
                if status == NEXT_STAGE:
                    return self._snapshot(progress)
                return result_of(self.design, progress, status, self.history, self.options)
            finally:
                system.install(*best)

    def _start(self, resume: Snapshot | None, stage: int) -> Progress:
        self.choice.check_size(self.system.controls.size)
        self.system.controls.enter_bounds()
        if resume is not None:
            self.choice.go_on_with(resume.optimizer.method)
            self.history = list(resume.history)
            self.system.counters.counts.update(resume.counts if self.system.members.is_first else {})
            for activity, seconds in resume.times.items():
                self.system.counters.times[activity] += seconds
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
        optimizer.smoothings = self.rounds.stored()
        optimizer.first_quantities = optimizer.first_quantities or quantities_at(point)
        optimizer.method = self.choice.settle(point, self.design.scaling)
        point = self._for_the_method(point)
        return Progress(self.design, point, self._stage_options(optimizer), optimizer, self._observe)

    def _first_point(self, resume: Snapshot | None) -> FullPoint:
        """It also sets the `design`, whose scales the first point gives."""
        full = self.choice.solver_for(self.system)
        outputs = self.system.outputs
        outputs.weight = self.problem.quality.charge * resume.scaling.objective_unit if resume else 0.0
        point = full.start(resume.x, resume.u) if resume else full.start()
        self._cross_check(point, "at the start")
        self.rounds = RiskRounds(outputs, self.options)
        self.rounds.begin(point, resume.optimizer.smoothings if resume else [])
        if isinstance(full, ScenarioModel):
            full.is_settled = self.rounds.is_exact
        try:
            point = full.with_new_smoothing(point)
            if not self.choice.spread.is_finite(point.gradients):
                raise SolveError("they are not finite")
            scaling = resume.scaling if resume else None
            self.design = ScaledModel(full, point, self.choice.model, self.choice.options, scaling)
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
            status = "converged" if is_last and stop.status != UNBOUNDED and self._has_passed(progress) else stop.status
        except SolveError as error:
            progress.failure = str(error)
            status = "stalled"
        if is_last or status in (CALLED_OFF, SPENT, UNBOUNDED):
            return status
        return NEXT_STAGE if progress.state.iteration < self.options.max_iterations else "iteration limit"

    def _has_passed(self, progress: Progress) -> bool:
        """For a run that a limit has ended, and that takes no further step."""
        with suppress(SolveError):
            verdict = progress.judge() if progress.is_stationary else None
            return verdict is not None and verdict.has_passed and self.rounds.is_exact(point_of(progress))
        return False

    def _converge(self, progress: Progress) -> str:
        """Wherever the method stops short of the test of convergence, it goes on with scales from there."""
        ends = Ends()
        while True:
            stopped = self._run_method(progress)
            with suppress(_Switch):
                is_exact = self.rounds.is_exact(point_of(progress))
                status = ends.status(progress, stopped) if is_exact else None
                if (status == "converged" or not is_exact) and self.rounds.has_advanced(
                    self.design, progress, is_due=True
                ):
                    ends = Ends()
                    continue
                if status in (None, "stalled") and self.rounds.has_widened(self.design, progress):
                    ends = Ends()
                elif status:
                    return status
            self._renew(progress)

    def _renew(self, progress: Progress) -> None:
        point = point_of(progress)
        options = self.choice.options
        old = self.design
        scaling = replace(measure(point, old.user_limits, options), first_scale=old.scaling.objective_unit)
        model = self.choice.model if old.model == "full" else old.model
        self.design = ScaledModel(old.full, point, model, options, scaling)
        progress.renew(self.design, progress.state.renewed(options.trust_region.radius or scaling.radius))

    def _run_method(self, progress: Progress) -> str:
        """Why the method has stopped. A limit of the whole run is raised as a `Stop`."""
        while True:
            method = progress.state.method
            if isinstance(self.design.full, ScenarioModel):
                self.design.full.follow(progress)
            try:
                if method in BASELINES:
                    baselines.run(progress, method, self.design.baseline_metric())
                elif method == "pqn":
                    pqn.run(progress, needs_proximal_term(point_of(progress), self.choice.options))
                else:
                    (sqp if method == "sqp" else auglag).run(progress)
            except _Confirmed:
                return STATIONARY
            except _Switch:
                continue
            except SolveError as error:
                progress.failure = str(error)
                return "stalled"
            except Stop as stop:
                if stop.status in (STATIONARY, "stalled", "infeasible"):
                    return stop.status
                raise

    def _observe(self, progress: Progress, accepted: bool, source: Approximation | None) -> None:
        system = self.system
        point = point_of(progress)
        row = history_row(self.design, progress, accepted, source)
        self.history.append(row)
        self.weights = self.design.weights
        progress.state.is_reduced = point.is_reduced
        if self.keep is not None or self.callback is not None or self.problem.watchers:
            system.scenario_states.write(point.states)
        if self.keep is not None:
            with system.counters.doing("checkpoints"):
                self.keep(self._snapshot(progress))
        if self.problem.is_root and self.is_logged:
            logger.info(line := describe(row, progress.failure))
            if self.prints:
                print(line, flush=True)
        for watcher in self.problem.watchers * accepted:
            system.install(point.u, point.x)
            watcher(row.objective)
        if self.callback is not None:
            system.install(point.u, point.x)
            with system.members.agreeing():
                wants_stop = together(system.comm, partial(_wants_stop, self.callback, row))
            if system.total(wants_stop):
                raise Stop(CALLED_OFF)
        system.step.tidy()
        with system.members.agreeing():
            system.poll()
        if row.full_solves >= (self.options.max_full_solves or USUAL_PASSES * self.problem.scenario_count):
            raise Stop(SPENT)
        self._adapt(progress, accepted)
        if self.choice.has_switched(point, self.design.scaling, progress):
            progress.state.method = self.choice.method
            progress.state.penalty = 0.0
            if self.choice.method == "auglag":  # for `pqn`, the radius is the inverse of a curvature
                progress.state.radius = self.options.trust_region.radius or self.design.scaling.radius
                progress.state.proximal_strength = None
            progress.point = self._for_the_method(point)
            raise _Switch

    def _adapt(self, progress: Progress, accepted: bool) -> None:
        """With scenarios, the smoothing and the basis follow the steps. The method starts anew if its point changes."""
        shared = self.design.full if isinstance(self.design.full, ScenarioModel) else None
        if accepted:
            is_restated = self.rounds.has_advanced(self.design, progress, is_due=False)
        else:
            is_restated = shared is not None and shared.has_revised(progress)
        if is_restated:
            progress.check_count()
            raise _Switch
        if shared is not None:
            shared.follow(progress)
            if shared.may_be_confirmed(progress):
                raise _Confirmed

    def _for_the_method(self, point: FullPoint) -> FullPoint:
        return self.design.full.with_every_gradient(point) if self.choice.needs_every_gradient else point

    def _snapshot(self, progress: Progress) -> Snapshot:
        point = point_of(progress)
        counters = self.system.counters
        return Snapshot(
            point.x,
            point.u,
            self.design.scaling,
            progress.state,
            self.history,
            dict(self.system.counts),
            counters.breakdown(),
        )


def _wants_stop(callback: Callback, row: Iteration) -> bool:
    try:
        return bool(callback(row))
    except StopIteration:
        return True
