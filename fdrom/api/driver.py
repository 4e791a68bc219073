"""`minimize`: joins a problem, a model and a method, and keeps the record."""

import logging
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import metadata
from itertools import compress
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

import fdrom
from fdrom.api.cross_check import hold_against_firedrake
from fdrom.api.history import Iteration
from fdrom.api.problem import Problem
from fdrom.api.result import Counts, Result
from fdrom.api.series import nearest_rows, series
from fdrom.api.snapshot import Snapshot
from fdrom.api.verdict import Ending
from fdrom.api.wiring import design_of, solver_of, system_of
from fdrom.base import Array, InputError, SolveError, anywhere, optional, together
from fdrom.base.interrupts import Interrupts
from fdrom.base.options import BASELINES, Options, check_names, method_of, preset_options
from fdrom.base.settings import flatten, updated
from fdrom.models.solved import Solved
from fdrom.optimize import auglag, baselines, sqp
from fdrom.optimize.progress import Memory, Progress, Stop
from fdrom.optimize.protocol import Local

logger = logging.getLogger("fdrom")
Callback = Callable[[Iteration], Any]
MOST_SLSQP_CONTROLS = 5000


def minimize(
    problem: Problem,
    method: str | None = None,
    model: str = "eqp",
    *,
    options: Options | None = None,
    preset: str | None = None,
    callback: Callback | None = None,
    **changes: Any,
) -> Result:
    """Optimize, and leave the best point in the problem's state and controls.

    `method` is "sqp", "auglag", or a baseline, "slsqp" or "ipopt"; None picks. `model` is "eqp", "rom" or "full".
    Further keywords change single `Options`. `callback` gets each row of the history, with that point in the state
    and controls, and stops the run by returning True.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"minimize needs an fdrom.Problem, not {type(problem).__name__}")
    if options is not None and (preset is not None or not isinstance(options, Options)):
        raise InputError("`options` must be an fdrom.Options, and cannot be combined with a preset")
    check_names(method, model, preset)
    chosen = updated(options or preset_options(preset), changes)
    return Optimization(problem, method_of(method, preset), model, chosen).run(callback)


class Optimization:
    """One run. `keep` gets a snapshot after each step; `weights` are those of the last sample, if there was one.

    Afterwards, `point` is the last one. It can be read, but solves no more.
    """

    def __init__(self, problem: Problem, method: str | None, model: str, options: Options) -> None:
        count = sum(control.size for control in problem.controls)
        self.method = method or ("sqp" if count <= options.dense_limit else "auglag")
        self.model = "full" if self.method in BASELINES else model
        self.problem, self.options = problem, options
        self.keep: Callable[[Snapshot], None] | None = None
        self.history: list[Iteration] = []
        self.weights: Array | None = None
        if self.model != "full":
            optional.slepc()
        if self.method == "ipopt":
            optional.ipopt()
        if self.method == "slsqp" and count > MOST_SLSQP_CONTROLS:
            raise InputError(f"slsqp keeps dense matrices, and cannot take {count} controls; use auglag or ipopt")

    def run(self, callback: Callback | None, resume: Snapshot | None = None, signals: tuple[int, ...] = ()) -> Result:
        """An interruption is raised again once the best point is in the user's functions."""
        self.callback = callback
        with (
            stop_annotating(),
            system_of(self.problem, self.options) as system,
            Interrupts(system.comm, signals) as interrupts,
        ):
            self.system, self.ledger, system.poll = system, system.ledger, interrupts.poll
            best = (system.guess, system.controls.present)
            try:
                progress = self._start(resume)
                try:
                    status = self._iterate(progress, fresh=resume is None)
                finally:
                    best = (self._point(progress).u, progress.point.x)
                self.point = self._point(progress)
                self._cross_check(self.point, "at the end")
                return self._result(progress, status)
            finally:
                system.install(*best)

    def _start(self, resume: Snapshot | None) -> Progress:
        full, ledger = solver_of(self.system, self.method in BASELINES), self.ledger
        if resume is not None:
            self.history = list(resume.history)
            ledger.counts.update(resume.counts)
            for activity, seconds in resume.times.items():
                ledger.times[activity] += seconds
        point = full.start(resume.x, resume.u) if resume else full.start()
        self._cross_check(point, "at the start")
        try:
            if not np.isfinite(point.gradients).all():
                raise SolveError("they are not finite")
            self.design = design_of(point, self.model, self.options, resume.scaling if resume else None)
        except SolveError as error:
            raise SolveError(f"the derivatives cannot be taken at the starting point: {error}") from error
        if resume is not None:
            resume.refuse_another_problem(point, self.design.user_limits)
        memory = resume.memory if resume else Memory(self.options.trust_region.radius or self.design.scaling.radius)
        return Progress(self.design, point, self.options, memory, self._observe)

    def _cross_check(self, point: Solved, when: str) -> None:
        if self.options.cross_check:
            hold_against_firedrake(point, when)

    def _iterate(self, progress: Progress, fresh: bool) -> str:
        try:
            progress.begin(fresh)
            if self.method in BASELINES:
                baselines.run(progress, self.method, self.design.baseline_transform())
            (sqp if self.method == "sqp" else auglag).run(progress)
        except Stop as stop:
            return "converged" if progress.has_converged else stop.status
        except SolveError as error:
            progress.failure = str(error)
        return "stalled"

    @staticmethod
    def _point(progress: Progress) -> Solved:
        assert isinstance(progress.point, Solved)
        return progress.point

    def _violations(self, progress: Progress) -> Array:
        return np.abs(self.design.user_limits.excess(self._point(progress).outputs))

    def _observe(self, progress: Progress, accepted: bool, local: Local | None) -> None:
        system, memory, point, ledger = self.system, progress.memory, self._point(progress), self.ledger
        row = Iteration(
            iteration=memory.iteration,
            objective=float(point.outputs[0]),
            violation=float(self._violations(progress).max(initial=0.0)),
            optimality=progress.optimality,
            full_solves=ledger.counts["full_solves"],
            seconds=ledger.seconds,
            accepted=accepted,
            basis_size=local.basis_size if local else 0,
            # At the start, no cell has a weight yet.
            sampled_fraction=float(local.sampled_fraction if local else self.model != "eqp"),
            radius=float(memory.radius),
            major=memory.major,
        )
        self.history.append(row)
        self.weights = self.design.weights
        if self.keep is not None:
            with ledger.doing("checkpoints"):
                spent = dict(ledger.counts), ledger.breakdown()
                self.keep(Snapshot(point.x, point.u, self.design.scaling, memory, self.history, *spent))
        if system.comm.rank == 0:
            logger.info(describe(row, progress.failure))
        for watcher in self.problem.watchers * accepted:
            system.install(point.u, point.x)
            watcher(row.objective)
        if self.callback is not None:
            system.install(point.u, point.x)
            if anywhere(system.comm, together(system.comm, partial(_wants_stop, self.callback, row))):
                raise Stop("stopped by the callback")
        system.tidy()
        system.poll()
        if row.full_solves >= self.options.max_full_solves:
            raise Stop("full solve limit")

    def _result(self, progress: Progress, status: str) -> Result:
        point, ledger, scales = self._point(progress), self.ledger, self.design.scaling.scales
        names, violations = self.problem.constraint_names, self._violations(progress)
        is_violated, own_rows = violations / scales[1:] > self.options.violation_tolerance, self.problem.constraint_rows
        violated = list(compress(names, (is_violated[own].any() for own in own_rows)))
        rows, multipliers = point.outputs[1:], progress.multipliers * scales[0] / scales[1:]
        violation, objectives = float(violations.max(initial=0.0)), (self.history[0].objective, float(point.outputs[0]))
        ending = Ending(status, progress.failure, ledger.counts["full_solves"], *objectives, violated, violation)
        status, message = ending.verdict(self.system.squeeze(point.x))
        bounds = [[b if np.isfinite(b) else None for b in (c.lower, c.upper)] for c in self.problem.constraints]
        times = ledger.breakdown()
        return Result(
            converged=status == "converged",
            status=status,
            message=message,
            objective=float(point.outputs[0]),
            initial_objective=self.history[0].objective,
            controls=point.x.copy(),
            constraints=rows[nearest_rows(self.problem, rows)],
            multipliers=np.array([multipliers[own].sum() for own in own_rows]),
            violation=violation,
            optimality=float(progress.optimality),
            counts=Counts(ledger.counts),
            seconds=sum(times.values()),
            method=self.method,
            model=self.model,
            constraint_names=names,
            constraint_bounds=bounds,
            times=times,
            options=flatten(self.options),
            versions=versions(),
            history=self.history,
            series=series(self.problem, rows, multipliers),
        )


def _wants_stop(callback: Callback, row: Iteration) -> bool:
    try:
        return bool(callback(row))
    except StopIteration:
        return True


def describe(row: Iteration, failure: str = "") -> str:
    outcome = "" if row.accepted else f"  rejected{': ' + failure if failure else ''}"
    sample = f"  basis {row.basis_size:3d}  cells {row.sampled_fraction:4.0%}" if row.basis_size else ""
    return (
        f"{row.iteration:4d}  objective {row.objective:15.8e}  violation {row.violation:7.1e}  "
        f"optimality {row.optimality:7.1e}  solves {row.full_solves:3d}  {row.seconds:6.1f} s{sample}{outcome}"
    )


def versions() -> dict[str, str]:
    found = {"fdrom": fdrom.__version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "slepc4py", "numpy", "scipy", "highspy", "cyipopt"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
