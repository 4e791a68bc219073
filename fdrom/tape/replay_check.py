"""Holds pyadjoint's replay against the taped value and a difference, as it is sometimes wrong."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pyadjoint import ReducedFunctional

from fdrom.assembly.controls.control_map import ControlMap
from fdrom.base import Array, MismatchError, SolveError
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.tape.agreement import CAUSES
from fdrom.tape.given import Given
from fdrom.tape.replayed_problem import ReplayedProblem


@dataclass(frozen=True)
class ReplayRules:
    # Of a control's size. The second rises above an iterative solver's error, and the third resolves a sharp turn.
    lengths: tuple[float, ...] = (1e-3, 3e-2, 1e-5)
    short_length: float = 1e-5  # over which the curvature adds too little to be worth a second gradient
    tolerance: float = 1e-3  # of the gradient; a smaller error moves the least value by its square
    alike: float = 30.0  # controls whose sizes are within this factor of the usual one are taken to be in its units


RULES = ReplayRules()


class ReplayCheck:
    """It also gives the problem the sizes of its controls, for which it needs the first gradient."""

    def __init__(self, problem: ReplayedProblem, given: Given) -> None:
        self.problem = problem
        self.given = given
        self.replay = problem.replay
        self.controls = ControlMap(problem.forms, problem.controls)
        self.x = self.controls.present
        self._has_missed = False  # a short step from the tape's own values, which need not be tried again

    def _at(self, x: Array) -> tuple[Array, Array]:
        own = self.controls.values(x)
        self.controls.install(x)
        try:
            return self.replay.values(own), np.array(list(map(self.controls.pull_back, self.replay.gradients(own))))
        finally:
            self.controls.install(self.x)

    def measure_sizes(self) -> Array:
        """For each unknown. A control's is its range or its value, or else a change that cancels the objective."""
        values, gradients = self._at(self.x)
        ranges = self.controls.upper - self.controls.lower
        sizes = []
        for group in self.controls.groups:
            span = np.median(ranges[group.at])
            value = np.abs(self.x[group.at]).max()
            sizes.append(span if 0 < span < value / RULES.tolerance or (0 < span < np.inf and not value) else value)
        with np.errstate(all="ignore"):
            cancelling = abs(values[0]) / np.abs(gradients[0]).sum()
        usual = np.median([size for size in sizes if size] or [cancelling if 0 < cancelling < np.inf else 1.0])
        for group, size in zip(self.controls.groups, sizes, strict=True):
            self.replay.sizes[group.terminal] = float(size or usual)
            self.problem.units[group.terminal].assign(np.clip(usual, size / RULES.alike, size * RULES.alike) or usual)
        return np.concatenate(
            [np.full(group.size, self.replay.sizes[group.terminal]) for group in self.controls.groups]
        )

    def passes_at_once(self, taped: float) -> bool:
        """Whether one replay, a short step away, has the value that the tape's own value and gradient foretell.

        That confirms all three. It fails where the objective curves strongly, and then the two longer checks decide.
        """
        given = self.given
        if given.plain is None or given.off_the_tape or len(self.replay.numbers) > 1 or not self.problem.is_as_taped:
            return False
        self.replay.start_from_the_tape(self.controls.values(self.x), given.sign * given.plain.scale * taped)
        with suppress(SolveError):
            if self._is_foretold(self.measure_sizes()):
                return True
            self._has_missed = True
        self.replay.forget()
        return False

    def _is_foretold(self, sizes: Array) -> bool:
        """Whether the gradients give the values a short step away. That takes one replay, and no further adjoint."""
        values, gradients = self._at(self.x)
        step = self._step(gradients[0], sizes, RULES.short_length)
        self.controls.install(self.x + step)
        try:
            changes = self.replay.values(self.controls.values(self.x + step)) - values
        except SolveError:
            return False
        finally:
            self.controls.install(self.x)
        return bool((np.abs(changes - gradients @ step) < RULES.tolerance * np.abs(gradients) @ np.abs(step)).all())

    def _step(self, gradient: Array, sizes: Array, length: float) -> Array:
        """Downhill in each entry, unless a bound is in the way."""
        step = length * np.where(gradient > 0, -1, 1) * sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        is_outside = (self.x + step < self.controls.lower) | (self.x + step > self.controls.upper)
        return np.where(is_outside, -step, step)

    def hold_against_the_tape(self, taped: float, allowed: float) -> None:
        """`taped` is the tape's own number, which a replay may miss by the share `allowed`."""
        plain = self.given.plain
        assert plain is not None
        controls = self.controls.values(self.x)
        if type(self.given.functional).__call__ is not ReducedFunctional.__call__:  # it may change the controls first
            with self.replay.running():
                ReducedFunctional.__call__(plain, self.problem.objective_number.for_all(self.replay.objects(controls)))
            replayed = float(plain.functional.block_variable.saved_output)
        else:
            replayed = self.given.sign * self.replay.values(controls)[0] / plain.scale
        miss = abs(replayed - taped)
        if not miss <= allowed * abs(taped) and not miss * abs(plain.scale) <= HALF_PRECISION * self._swing():
            raise MismatchError(f"pyadjoint's replay gives {replayed:.10g}, where the tape has {taped:.10g}. {CAUSES}")

    def _swing(self) -> float:
        """What the controls' own sizes change in the objective. That is its size, if its terms cancel."""
        return float(np.abs(self._at(self.x)[1][0]) @ self.measure_sizes())

    def hold_against_a_difference(self, sizes: Array) -> None:
        """Where a value curves, the trapezoidal rule ties its change to its gradients at both ends."""
        if not self._has_missed and self._is_foretold(sizes):
            return
        values, gradients = self._at(self.x)
        findings = []
        for length in RULES.lengths:
            step = self._step(gradients[0], sizes, length)
            try:
                ends, last = self._at(self.x + step)
            except SolveError as error:
                findings.append(str(error))
                continue
            expected = (gradients + last) @ step / 2
            terms = (np.abs(gradients) + np.abs(last)) @ np.abs(step) / 2
            is_wrong = ~(np.abs(ends - values - expected) <= RULES.tolerance * terms + ROUND_OFF * np.abs(values))
            if not is_wrong.any():
                return
            row = int(is_wrong.argmax())
            name = "a constraint" if row else "the objective"
            findings.append(
                f"{name} changes by {ends[row] - values[row]:.6g}, and its gradient says {expected[row]:.6g}"
            )
        raise MismatchError(
            f"pyadjoint's gradient does not fit its own replay: over a short step, {findings[0]}. A solver may stop"
            " early, a callback may change data, or a solver object's boundary data may depend on a control"
        )
